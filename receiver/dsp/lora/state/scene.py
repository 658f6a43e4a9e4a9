"""What the kernels of unslotted access work on: one channel's residual, and the packets in it.

    r_m(t) = y_m(t) − Σ_packets Σ_slots h[slot, m] · E[x_c](t − start) · exp(j2π·carrier(t))

A slot is one chirp of one packet. Times are chips since the window's first sample, frequencies
are bins of the packet's own spreading factor, and phases are cycles.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numba import from_dtype
from numpy.typing import NDArray

from comma_sdr.jit import inline
from receiver.dsp.core.linking import (
    Bytes1,
    Complexes2,
    Floats2,
    Floats3,
    entry,
    leaf,
)
from receiver.dsp.core.simd import LANES, lane_sum, load, splat

TILE = 128  # chips that share a weight
MARGIN = 32  # chips at each end of the window that only filters may reach
_QUIETEST = 1e-9  # in power, against the window's mean: float32 holds nothing below that

# A packet's state.
HEADLESS, OPEN, DECODED, DROPPED = range(4)

PACKET = np.dtype(
    [
        ("origin", "f8"),  # where its first slot would start, with no delay
        ("cfo", "f8"),
        ("slot0", "i8"),  # its first row in `slots` and `gains`
        ("cost0", "i8"),  # its first byte in `costs`
        ("sf", "i4"),
        ("upchirps", "i4"),
        ("late", "i4"),  # slots by which it turned out to start later; negative if earlier
        ("data", "i4"),  # its first data slot
        ("count", "i4"),  # slots, as far as its length is known
        ("room", "i4"),  # rows that are its own
        ("seen", "i4"),  # slots that have an estimate, which is subtracted
        ("state", "i4"),
        ("length", "i4"),  # bytes that the radio sent
        ("parity", "i4"),  # chirps in a block
        ("sync", "i4"),
        ("idle", "i4"),  # turns since its surroundings last changed
        ("pole", "f4"),  # chips over which its frequency steps are rounded
        ("clock", "f4"),  # the relative error of its chips' length
        ("agility", "f4"),  # variance that its frequency gains in a slot, beyond a crystal's
        ("memory", "f4"),  # what is left of a slot's say in the channel, one slot on
        ("power", "f4"),  # per antenna
        ("evidence", "f4"),  # log-likelihood ratio of what follows its upchirps
        ("entropy", "f4"),  # expected number of wrong chirps
        ("risk", "f4"),  # that an ordinary packet was decoded wrong
        ("clarity", "f4"),  # mean weight around it, at its last turn
        ("first_clarity", "f4"),
        ("software", "?"),  # a software modulator's form: q/4 chips, and chirp + 1
        ("crc", "?"),
        ("low_rate", "?"),
        ("comma", "?"),
        ("untried", "?"),  # its posteriors have changed since the decoder saw them
        ("counted", "?"),  # `late` is settled
        ("shadow", "?"),  # it may be what a stronger packet left
        ("unreported", "?"),  # it is decoded, and no echo, and its message is still to be given
        ("refuted", "?"),  # it is decoded, but the signal does not bear its chirps out
        ("payload", "u1", 255),
    ],
    align=True,
)

SLOT = np.dtype(
    [
        ("phase", "f8"),  # at its centre, beyond the packet's `cfo`
        ("seen_phase", "f8"),
        ("begin", "f8"),  # of the span that is subtracted, from the packet's origin
        ("end", "f8"),
        ("start", "f8"),  # of its chirp as it is subtracted, and that chirp's relative length
        ("stretch", "f8"),
        ("cfo", "f4"),  # beyond the packet's
        ("delay", "f4"),
        ("seen_delay", "f4"),
        ("precision", "f4"),  # Es/N0 of what was seen, less for an unsure chirp
        ("phase_variance", "f4"),
        ("step", "f4"),  # in frequency at its start, in cycles a chip
        ("evidence", "f4"),
        ("weight", "f4"),  # the posterior of `chirp`
        ("other_weight", "f4"),
        ("chirp", "i2"),  # the likeliest, as on the air
        ("other", "i2"),  # the next likeliest
        ("known", "?"),
    ],
    align=True,
)

Packet = Annotated[Any, from_dtype(PACKET)]
Slot = Annotated[Any, from_dtype(SLOT)]


class Scene(NamedTuple):
    """The arrays that a step changes in place."""

    residual: Floats3  # (antennas, 4, chips): real and imaginary at whole chips, then at halves
    weights: Floats2  # (antennas, tiles): one over the residual's power; 0 where there is none
    packets: Annotated[NDArray[Any], from_dtype(PACKET)[::1]]
    slots: Annotated[NDArray[Any], from_dtype(SLOT)[::1]]
    gains: Complexes2  # (slots, antennas)
    costs: Bytes1  # minus the log-posteriors: q for each data slot of an open packet


@inline
def downchirps(p: Packet) -> int:
    """The slot of the first one. Two slots on comes the quarter."""
    return p.upchirps + 2


@inline
def slot_chips(p: Packet, i: int) -> int:
    """A slot's length. A chip's last downchirp is one chip short of a quarter."""
    q = 1 << p.sf
    return q if i != downchirps(p) + 2 else q // 4 - 1 + p.software


@inline
def slot_offset(p: Packet, i: int) -> int:
    """Chips from the packet's origin to the slot."""
    quarter = downchirps(p) + 2
    return i << p.sf if i <= quarter else (i - 1 << p.sf) + slot_chips(p, quarter)


@inline
def slot_start(p: Packet, s: Slot, i: int) -> float:
    """The same with the slot's delay, which is measured at its centre."""
    return slot_offset(p, i) + np.float64(s.delay) - p.clock * slot_chips(p, i) / 2


@inline
def carrier(p: Packet, s: Slot, i: int, time: float) -> tuple[float, float]:
    """The slot's phase at a time since the packet's origin, and its slope in cycles a chip."""
    q, chips = 1 << p.sf, slot_chips(p, i)
    phase = s.phase + (p.cfo * time + s.cfo * (time - slot_offset(p, i) - chips / 2)) / q
    if i > downchirps(p) + 2:  # the phase carries on from where the last downchirp stopped
        last = slot_chips(p, downchirps(p) + 2)
        phase += last / 2 - last * last / (2 * q)
    return phase - np.floor(phase), (p.cfo + s.cfo) / q


@inline
def fits(scene: Scene, start: float, stop: float) -> bool:
    """Whether a span lies in the window."""
    return start >= MARGIN and stop <= scene.residual.shape[2] - MARGIN


@entry
def weigh(residual: Floats3, weights: Floats2, first: int, stop: int) -> None:
    """Measure the weights of some tiles afresh. A loud neighbour comes and goes."""
    chips = residual.shape[2]
    for m in range(len(residual)):
        for tile in range(max(first, 0), min(stop, weights.shape[1])):
            total = splat(0.0)
            for n in range(tile * TILE, (tile + 1) * TILE, LANES):
                at = 4 * m * chips + n
                a, b = load(residual, at), load(residual, at + chips)
                c, d = load(residual, at + 2 * chips), load(residual, at + 3 * chips)
                total += a * a + b * b + (c * c + d * d)
            power = lane_sum(total) / (2 * TILE)
            weights[m, tile] = 1 / power if power > _QUIETEST else 0


@leaf
def clarity(scene: Scene, start: float, stop: float) -> float:
    """The mean weight over a span. It rises as neighbours are cancelled."""
    first, last = max(0, int(start) // TILE), min(scene.weights.shape[1], int(stop) // TILE + 1)
    total = 0.0
    for m in range(len(scene.weights)):
        for tile in range(first, last):
            total += scene.weights[m, tile]
    return total / (len(scene.weights) * max(1, last - first))
