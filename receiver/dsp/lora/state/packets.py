"""A packet and its slots, as records, and where in time and phase each slot lies.

A slot is one chirp of one packet. Times are chips since the window's first sample, frequencies
are bins of the packet's own spreading factor, and phases are cycles.
"""

from typing import Annotated, Any

import numpy as np
from numba import from_dtype

from comma_sdr.jit import inline

# A packet's state.
HEADLESS, OPEN, DECODED, DROPPED = range(4)

# What its preamble and header say was sent.
_HEADER = [
    ("upchirps", "i4"),
    ("data", "i4"),  # its first data slot
    ("count", "i4"),  # slots, as far as its length is known
    ("length", "i4"),  # bytes
    ("parity", "i4"),  # chirps in a block
    ("sync", "i4"),
    ("software", "?"),  # a software modulator's form: q/4 chips, and chirp + 1
    ("inverted", "?"),  # its conjugate is on the air: its gains are true, its offsets are negated
    ("crc", "?"),
    ("low_rate", "?"),
    ("comma", "?"),
]
# The estimate of how it arrived.
_FIT = [
    ("origin", "f8"),  # where its first slot would start, with no delay
    ("cfo", "f8"),
    ("pole", "f4"),  # chips over which its frequency steps are rounded
    ("clock", "f4"),  # the relative error of its chips' length
    ("process_noise", "f4"),  # variance that its frequency gains in a slot, beyond a crystal's
    ("forgetting", "f4"),  # forgetting factor of the channel estimate, per symbol
    ("doppler", "f4"),  # of a channel that fades, in cycles a slot; 0 if it has a steady phase
    ("drift", "f4"),  # of such a packet's dechirped tone, in bins a slot
    ("power", "f4"),  # per antenna
    ("side_power", "f4"),  # what fading within a slot spreads to other bins
    ("evidence", "f4"),  # log-likelihood ratio of what follows its upchirps
    ("symbol_errors", "f4"),  # expected
]
# The taps beside its main path, half a chip apart.
_ECHOES = [
    ("first", "i4"),  # in half chips after the main path
    ("taps", "i4"),  # 0 if it needs none
    ("slots", "i4"),  # whose echoes are subtracted
    ("inverse_noise", "f4"),  # power around it, before they were last fitted
]
# When it is worth more work.
_SCHEDULE = [
    ("inverse_noise", "f4"),  # power around it, at its last update
    ("first_inverse_noise", "f4"),  # when it was acquired
    ("idle", "i4"),  # updates since that last changed
    ("retries", "i4"),  # times that its neighbours were refitted because it failed
    ("untried", "?"),  # its posteriors have changed since the decoder saw them
    ("misled", "?"),  # its fit rests on chirps that proved wrong
]
# What is to be said of it.
_VERDICT = [
    ("late", "i4"),  # slots by which it proved to start later; negative if earlier
    ("risk", "f4"),  # that an ordinary packet was decoded wrong
    ("counted", "?"),  # `late` is settled
    ("shadow", "?"),  # it may be what a stronger packet left
    ("unreported", "?"),  # it is decoded, and no echo, and its message is still to be given
    ("refuted", "?"),  # it is decoded, but the signal does not bear its chirps out
    ("unknown_coding", "?"),  # its header is valid, and names rate 4/4 or the long interleaver
    ("cut_short", "?"),  # it fell silent before the end that its header promised
    ("stray_header", "i2"),  # the 12 bits of a valid header where the profile has none, or 0
    ("payload", "u1", 255),
]
PACKET = np.dtype(
    [
        ("sf", "i4"),
        ("state", "i4"),
        ("slot0", "i8"),  # its first row in the scene's `slots` and `gains`
        ("cost0", "i8"),  # its first byte in `costs`
        ("room", "i4"),  # rows that are its own
        ("observed", "i4"),  # slots that have a replica, which is subtracted
        ("header", _HEADER),
        ("fit", _FIT),
        ("echoes", _ECHOES),
        ("schedule", _SCHEDULE),
        ("verdict", _VERDICT),
    ],
    align=True,
)

SLOT = np.dtype(
    [
        ("phase", "f8"),  # at its centre, beyond the packet's `cfo`
        ("measured_phase", "f8"),  # or if the channel fades, the measured `cfo` − `delay`
        ("begin", "f8"),  # of the span that is subtracted, from the packet's origin
        ("end", "f8"),
        ("start", "f8"),  # of its chirp as it is subtracted, and that chirp's relative length
        ("stretch", "f8"),
        ("cfo", "f4"),  # beyond the packet's
        ("delay", "f4"),
        ("measured_delay", "f4"),
        ("precision", "f4"),  # Es/N0 of what was seen, less for an unsure chirp
        ("delay_precision", "f4"),  # the same for its delay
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


@inline
def polarity(p: Packet) -> float:
    """−1 for an inverted packet, and 1 for any other."""
    return 1.0 - 2.0 * p.header.inverted


@inline
def upright(p: Packet, value: complex) -> complex:
    """A correlation as the packet's offsets see it."""
    return complex(value.real, value.imag * polarity(p))


@inline
def is_train(p: Packet) -> bool:
    """Whether it is nothing but upchirps: a sender that is stuck, or part of a long preamble."""
    return bool(p.header.count == p.header.upchirps)


@inline
def is_blurred(p: Packet) -> bool:
    """Whether fading within a slot puts a tenth of its power in other bins."""
    return bool(p.fit.doppler > 0 and p.fit.side_power > 0.1 * p.fit.power)


@inline
def downchirps(p: Packet) -> int:
    """The slot of the first one. Two slots on comes the quarter."""
    return p.header.upchirps + 2


@inline
def slot_chips(p: Packet, i: int) -> int:
    """A slot's length. A chip's last downchirp is one chip short of a quarter."""
    q = 1 << p.sf
    return q if i != downchirps(p) + 2 else q // 4 - 1 + p.header.software


@inline
def slot_offset(p: Packet, i: int) -> int:
    """Chips from the packet's origin to the slot."""
    quarter = downchirps(p) + 2
    return i << p.sf if i <= quarter else (i - 1 << p.sf) + slot_chips(p, quarter)


@inline
def slot_start(p: Packet, s: Slot, i: int) -> float:
    """The same with the slot's delay, which is measured at its centre."""
    return slot_offset(p, i) + np.float64(s.delay) - p.fit.clock * slot_chips(p, i) / 2


@inline
def carrier(p: Packet, s: Slot, i: int, time: float) -> tuple[float, float]:
    """The slot's phase at a time since the packet's origin, and its slope in cycles a chip."""
    q, chips = 1 << p.sf, slot_chips(p, i)
    phase = s.phase + (p.fit.cfo * time + s.cfo * (time - slot_offset(p, i) - chips / 2)) / q
    if i > downchirps(p) + 2:  # the phase carries on from where the last downchirp stopped
        last = slot_chips(p, downchirps(p) + 2)
        phase += last / 2 - last * last / (2 * q)
    return phase - np.floor(phase), (p.fit.cfo + s.cfo) / q
