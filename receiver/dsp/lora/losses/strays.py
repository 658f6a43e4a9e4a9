"""Loud packets whose carriers lie beyond the range that acquisition searches.

They stay whole in the residual. On any grid their upchirps fall in the bin ν − τ and their
downchirps in ν + τ, which gives ν but for half the bandwidth. The spectrum's centroid settles that.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from receiver.dsp.core.planar import Complexes, Reals
from receiver.dsp.lora.losses import spectra
from receiver.dsp.lora.losses.ghosts import real_packets
from receiver.dsp.lora.state.packets import DECODED
from receiver.dsp.lora.state.scene import TILE, Scene

_LOUD, _LOUD_TILES = 1.5, 3  # over the window's quiet tiles, in so many: no look is taken otherwise
_RUN = 4  # upchirps
_SHARE, _SHARE_BINS = 0.15, 16  # of a block's power in three bins; noise has 7 bins' worth there
_ALIKE = (0.6, 3.0)  # two downchirps over one upchirp; the grid may cut half of one
_BEFORE, _AFTER = 7, 6  # slots that must be in the window: before the downchirps, after the run
_FURTHEST = 0.6  # cycles a chip: the filter leaves too little of a packet beyond
_SAME_SLOTS, _LEFTOVER = 4, 0.03  # between two readings of one preamble; in power
_USUAL_SLOTS = 10  # before the downchirps


class Stray(NamedTuple):
    """Times are the window's."""

    chip: float
    spreading_factor: int
    cfo_cycles: float  # a chip
    power: float


def strays(scene: Scene, stop: int, factors: Iterable[int], signs: Iterable[int]) -> list[Stray]:
    """Those whose last upchirps begin before a chip, where the window is about to be cut."""
    loud, found = _unexplained_tiles(scene, stop), []
    for sf in (sf for sf in factors if loud * TILE >= _RUN + 2 << sf):
        x = spectra.chips(scene, 0, stop + (_BEFORE + _AFTER << sf))
        for sign in signs:
            for down, cfo, power in _preambles(scene, x if sign > 0 else x.conj(), 1 << sf, sign):
                beyond = scene.rules["max_cfo"] < abs(cfo) - 1 / 2**sf < _FURTHEST
                if beyond and 0 <= down - (_BEFORE << sf) < stop:
                    found.append(Stray(down - (_USUAL_SLOTS << sf), sf, sign * cfo, power))
    return [stray for stray in found if not _is_known(scene, stray)]


def _unexplained_tiles(scene: Scene, stop: int) -> int:
    """How many are louder than the noise and the packets' leftovers; 0 if few before a chip are."""
    weights, p = scene.mean_weights[: scene.chips // TILE], scene.packets
    quiet = float(np.sort(weights)[-1 - len(weights) // 10])
    loud = (weights > 0) & (_LOUD * weights < quiet)
    if np.count_nonzero(loud[: stop // TILE]) < _LOUD_TILES:
        return 0
    steps, starts = np.zeros(len(weights) + 1), p["fit"]["origin"]
    for chips, sign in (starts, 1), (starts + (p["observed"] << p["sf"]) + TILE, -1):
        np.add.at(
            steps, (chips // TILE).clip(0, len(weights)).astype(int), sign * p["fit"]["power"]
        )
    loud &= _LEFTOVER * steps.cumsum()[:-1] * weights < 1 - _LOUD * weights / quiet
    return int(np.count_nonzero(loud) * (np.count_nonzero(loud[: stop // TILE]) >= _LOUD_TILES))


def _is_known(scene: Scene, stray: Stray) -> bool:
    """Whether it was acquired with a wrong offset, or is what a loud packet left."""
    p, sf = scene.packets, stray.spreading_factor
    late = stray.chip - p["fit"]["origin"]
    during = (late > -_SAME_SLOTS << sf) & (late < p["header"]["count"] << p["sf"])
    same = (p["sf"] == sf) & (late < _SAME_SLOTS << sf) & (p["state"] != DECODED)
    louder = _LEFTOVER * p["fit"]["power"] > stray.power
    return bool((during & real_packets(scene)[0] & (same | louder)).any())


def _peaks(power: Reals) -> tuple[np.ndarray, Reals]:
    """Each block's loudest bin, and the power in it and its neighbours."""
    best = power.argmax(1)
    around = (best[:, None] + np.arange(-1, 2)) % power.shape[1]
    return best, np.take_along_axis(power, around, 1).sum(1)


def _preambles(
    scene: Scene, x: Complexes, q: int, sign: int
) -> Iterator[tuple[float, float, float]]:
    """When each one's downchirps start, its offset in cycles a chip, and its power."""
    if x.shape[1] < (_RUN + _AFTER) * q:
        return
    blocks = spectra.dechirped(x, q).mean(0)
    bins, peaks = _peaks(blocks)
    clear = peaks > max(_SHARE, _SHARE_BINS / q) * blocks.sum(1)
    steady = clear[1:] & clear[:-1] & ((np.diff(bins) + 1) % q <= 2)
    runs = np.convolve(steady, np.ones(_RUN - 1))[: len(steady)] == _RUN - 1
    for last in np.flatnonzero(runs[:-1] & ~runs[1:]).tolist():
        first, level = (last + 1) * q + int(-bins[last] % q), float(peaks[last])
        chip, cfo, power = find_downchirps(scene, first, q, sign)
        if _ALIKE[0] < power / level < _ALIKE[1]:
            yield chip, cfo, level


def find_downchirps(
    scene: Scene, first: int, q: int, sign: int, but: float | None = None
) -> tuple[float, float, float]:
    """The start, offset and power of the clearest pair in the slots after a chip.

    On that chip's grid the upchirps fall in bin 0. The offset `but` is left out. Offsets are in
    cycles a chip, and of the conjugate if `sign` is −1. The power is 0 if no pair is clear.
    """
    x = spectra.chips(scene, first, first + _AFTER * q)
    if first < 0 or x.shape[1] < 2 * q:
        return 0.0, 0.0, 0.0
    down = spectra.dechirped(x if sign > 0 else x.conj(), q, True).mean(0)
    down = down[1:] + down[:-1]
    if but is not None:
        down[:, (round(2 * but * q) + np.arange(-2, 3)) % q] = 0
    bins, pairs = _peaks(down)
    slot = int(pairs.argmax())
    start = first + slot * q
    whole, half = (spectra.chips(scene, start, start + 2 * q, half) for half in (0, 1))
    cfo, centroid = bins[slot] / (2 * q), sign * np.angle(np.vdot(whole, half)) / np.pi
    cfo = float(cfo + round(2 * (centroid - cfo)) / 2)
    clear = pairs[slot] > _SHARE_BINS / q * down[slot].sum()
    return start + cfo * q, cfo, float(pairs[slot] * clear)
