"""What the kernels work on: one channel's residual, and the packets in it.

    r_m(t) = y_m(t) − Σ_packets Σ_slots h[slot, m] · E[x_c](t − start) · exp(j2π·carrier(t))

less each packet's echoes. The noise is whatever r still holds. Its power is measured for each
antenna and tile.
"""

from typing import Annotated, Any

from numba import from_dtype
from numpy.typing import NDArray

from comma_sdr.jit import inline
from receiver.dsp.core.linking import (
    Bytes1,
    Complexes2,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    entry,
    leaf,
)
from receiver.dsp.core.simd import LANES, lane_sum, load, splat
from receiver.dsp.core.structs import Struct
from receiver.dsp.lora.state.packets import PACKET, SLOT
from receiver.dsp.lora.state.tables import Rules, Scratch, Tables

TILE = 128  # chips that share a weight
MARGIN = 32  # chips at each end of the window that only filters may reach
INVERTED = 13  # a slope is a spreading factor, or that plus this for inverted chirps
UNWEIGHED, UNDECIMATED = 1, 2  # the bits of `stale`
CHANGED = UNWEIGHED | UNDECIMATED
# Noise fills both halves of the residual's band and other packets one, so a correlation has 1 to 2
# times the variance that the weights imply.
COLOUR = 1.5
_QUIETEST = 1e-9  # in power, against the window's peak: float32 holds nothing below that


class Scene(Struct):
    """Arrays over chips and tiles have room beyond `chips`, and those over slots beyond `used`."""

    chips: int
    residual: Floats3  # (antennas, 4, chips): real and imaginary at whole chips, then at halves
    weights: Floats2  # (antennas, tiles): the inverse noise power; 0 where there are no samples
    mean_weights: Floats1  # over the antennas
    decimated: Floats2  # (2·antennas, chips): the search's scratch space, valid for one frame
    stale: Bytes1  # by tile: what has not been done again since it changed
    searched: Floats2  # (slopes, tiles): the mean weight at the last search from there, or 0
    foreign: Floats1  # by tile: the power on one antenna that is known to be no LoRa packet's

    packets: Annotated[NDArray[Any], from_dtype(PACKET)[::1]]
    slots: Annotated[NDArray[Any], from_dtype(SLOT)[::1]]
    gains: Complexes2  # (slots, antennas)
    slopes: Complexes2  # the same: how much a fading packet's gains change within the slot
    echo_slots: Annotated[NDArray[Any], from_dtype(SLOT)[::1]]  # as their echoes were subtracted
    echoes: Floats3  # (slots, antennas, 2·LAGS): real and then imaginary parts of the taps
    costs: Bytes1  # minus the log-posteriors: q for each data slot of an open packet
    used: Ints1  # packets, slots and cost bytes

    # What `replica.correlate` has measured of the packet in hand, by (slot, antenna).
    correlations: Complexes2  # each slot's own view of the channel
    timing_correlations: Complexes2  # the same, with each sample times its frequency
    weight_sums: Floats2  # of the samples behind them

    running_sums: Complexes2  # scratch space of `tracking`
    seen_echoes: Floats3  # the same

    rules: Rules
    tables: Tables
    scratch: Scratch


@inline
def fits(scene: Scene, start: float, stop: float) -> bool:
    """Whether a span lies in the window."""
    return start >= MARGIN and stop <= scene.chips - MARGIN


@entry
def weigh(scene: Scene, first: int, stop: int) -> None:
    """Measure the noise afresh where it is stale, between two chips."""
    residual, row = scene.residual, scene.residual.shape[2]
    for tile in range(max(first, 0) // TILE, min(stop // TILE + 1, scene.chips // TILE)):
        if not scene.stale[tile] & UNWEIGHED:
            continue
        scene.stale[tile], scene.mean_weights[tile] = UNDECIMATED, 0
        for m in range(len(residual)):
            total = splat(0.0)
            for at in range(4 * m * row + tile * TILE, 4 * m * row + (tile + 1) * TILE, LANES):
                a, b = load(residual, at), load(residual, at + row)
                c, d = load(residual, at + 2 * row), load(residual, at + 3 * row)
                total += a * a + b * b + (c * c + d * d)
            power = lane_sum(total) / (2 * TILE)
            scene.weights[m, tile] = 1 / power if power > _QUIETEST else 0
            scene.mean_weights[tile] += scene.weights[m, tile] / len(residual)


@leaf
def inverse_noise(scene: Scene, start: float, stop: float) -> float:
    """The mean weight over a span. It rises as neighbours are cancelled."""
    first, last = max(0, int(start) // TILE), min(scene.chips // TILE, int(stop) // TILE + 1)
    total = 0.0
    for tile in range(first, last):
        total += scene.mean_weights[tile]
    return total / max(1, last - first)
