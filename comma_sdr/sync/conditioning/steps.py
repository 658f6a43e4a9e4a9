"""Gain steps: jumps in power that move the noise floor just as far as the total.

A packet's edge leaves the floor where it was, and a clipped or noiseless packet shows no floor that
is steady like noise. Sizes are natural logarithms of power ratios.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.jit import inline, plain_kernel
from comma_sdr.sync.cleaning import power
from comma_sdr.sync.fft import fft
from comma_sdr.sync.limits import MAX_AMPLITUDE

# In tiles: the two windows on each side of a jump, and how far from its tile's edge it may be.
_SHORT, _LONG, SLACK_TILES = 4, 16, 2
# Of jumps this close only the sharpest counts. Noise blurs a faint one over more tiles.
_APART, _FAINT_APART = 2 * SLACK_TILES - 1, 7
_FAINT = math.log(10**0.8)
REACH_TILES = _LONG + _FAINT_APART
_LEAST = math.log(10**0.2)  # 2 dB: a smaller step costs less than the noise does
_POINTS = 32
_WINDOW = np.kaiser(_POINTS + 1, 9)[:-1].astype(np.float32)
_DFT = np.fft.fft(np.diag(_WINDOW)).astype(np.complex64)
_QUIET = _POINTS // 3  # the bins that show the floor
_MOST_SEGMENTS, _GLANCE_SEGMENTS = 128, 12
_DEEPEST = 1e-5  # a floor further under the mean is the signal's own leakage
_ABOVE = math.log(10**0.6)  # a bin 6 dB over the quiet ones is not the floor
_SURE = 6.0  # deviations

Reader = Callable[[int, int], NDArray[np.complex64]]


class _Change(NamedTuple):
    """On each antenna. The floor's variance is infinite where there is no floor."""

    total: NDArray[np.float64]
    total_variance: NDArray[np.float64]
    floor: NDArray[np.float64]
    floor_variance: NDArray[np.float64]


@plain_kernel
def find_jumps(tiles: NDArray[np.float32], first: int, stop: int) -> list[tuple[int, int, float]]:
    """The (tile, antenna, size) of the sharpest jumps in power that start tiles in a range."""
    scores, leads = np.zeros(tiles.shape[1]), np.zeros(tiles.shape[1], np.int64)
    bar = math.exp(_LEAST / 2)
    for m in range(len(tiles)):
        for tile in range(first - _FAINT_APART, stop + _FAINT_APART):
            before, after = _sides(tiles[m], tile, _SHORT)
            if not 0 < bar * min(before, after) < max(before, after):
                continue
            near = math.log(after / before)
            before, after = _sides(tiles[m], tile, _LONG)
            far = math.log(after / before)
            score = (near + 2 * far) / 3
            if max(_LEAST, abs(scores[tile])) < abs(score) < np.inf and near / score > 0.7:
                scores[tile], leads[tile] = score, m
    jumps = []
    for tile in range(first, stop):
        size = abs(scores[tile])
        sharpest = size > 0
        for k in range(1, (_FAINT_APART if size < _FAINT else _APART) + 1):
            sharpest &= abs(scores[tile - k]) < size and abs(scores[tile + k]) <= size
        if sharpest:
            jumps.append((tile, leads[tile], scores[tile]))
    return jumps


@inline
def _sides(row: NDArray[np.float32], tile: int, count: int) -> tuple[float, float]:
    before, after = 0.0, 0.0
    for k in range(count):
        before += row[np.uint64(tile - 1 - k)]
        after += row[np.uint64(tile + k)]
    return before, after


def measure_step(
    read: Reader, at: int, tile: int, lead: int, size: float
) -> tuple[NDArray[np.int64], NDArray[np.float64]] | None:
    """Each antenna's first sample at the new gain and its step (or 0), if a jump is a gain step.

    The jump of `size` is on the antenna `lead` near sample `at`, and a tile has `tile` samples.
    """
    # Most jumps are packets, and one quick look says so.
    reach = _SHORT * tile + tile // 2
    if not _glance(read(at - reach, at + reach)[:, lead].copy(), _SHORT * tile, _DFT) / size > 0.4:
        return None
    reach = (_LONG + SLACK_TILES) * tile
    x = _finite(np.ascontiguousarray(read(at - reach, at + reach).T))
    edges = _edges(power(x), tile)
    steps = np.zeros(len(x))
    for span in (_LONG * tile, _SHORT * tile):
        left = np.flatnonzero(steps == 0)
        if len(left):
            sides = np.stack([x[m, edges[m] - span : edges[m] + span] for m in left])
            steps[left] = _agreed(_change(sides.reshape(len(left), 2, span)))
    return (edges + (at - reach), steps) if steps.any() else None


@plain_kernel
def _glance(x: NDArray[np.complex64], span: int, dft: NDArray[np.complex64]) -> float:
    """The change in the quietest bins, from the first `span` samples to the last."""
    sums, bins = np.zeros((2, _POINTS)), np.zeros(_POINTS, np.complex64)
    for side in range(2):
        for segment in range(_GLANCE_SEGMENTS):
            start = side * (len(x) - span) + segment * (span - _POINTS) // (_GLANCE_SEGMENTS - 1)
            for n in range(_POINTS):
                for k in range(_POINTS):
                    bins[k] += x[start + n] * dft[n, k]
            for k in range(_POINTS):
                sums[side, k] += bins[k].real ** 2 + bins[k].imag ** 2
                bins[k] = 0
    change = 0.0
    for k in range(_POINTS):
        quieter = 0
        for other in range(_POINTS):
            quieter += sums[0, other] * sums[1, other] < sums[0, k] * sums[1, k]
        if quieter < _QUIET:
            change += math.log(sums[1, k] / sums[0, k])
    return change / _QUIET


def _finite(x: NDArray[np.complex64]) -> NDArray[np.complex64]:
    return np.where(np.abs(x) < MAX_AMPLITUDE, x, np.complex64(0))


def _spectra(x: NDArray[np.complex64]) -> NDArray[np.float64]:
    """Power by (..., segment, bin), of segments spread over the last axis."""
    count = min(_MOST_SEGMENTS, 2 * x.shape[-1] // _POINTS - 1)
    starts = np.arange(count) * (x.shape[-1] - _POINTS) // max(count - 1, 1)
    return power(fft(x[..., starts[:, None] + np.arange(_POINTS)], _WINDOW)) + np.float64(1e-60)


def _edges(powers: NDArray[np.float32], tile: int) -> NDArray[np.int64]:
    """The likeliest sample at which each row changes from one variance to another."""
    first, stop = _LONG * tile, (_LONG + 2 * SLACK_TILES) * tile
    before = powers[:, first - 2 * tile : first + tile].mean(1, np.float64)[:, None] + 1e-60
    after = powers[:, stop - tile : stop + 2 * tile].mean(1, np.float64)[:, None] + 1e-60
    odds = np.log(after / before) + powers[:, first : stop - 1] * (1 / after - 1 / before)
    return first + 1 + odds.cumsum(1).argmax(1)


def _change(sides: NDArray[np.complex64]) -> _Change:
    """From (antennas, 2, n): the samples before and after."""
    powers = power(sides)
    parts = np.log(powers.reshape(len(sides), 2, 4, -1).mean(3, np.float64) + 1e-60)
    total = np.diff(np.log(np.exp(parts).sum(2)))[:, 0]
    spectra = _spectra(sides)
    count, means = spectra.shape[2], spectra.mean(2)
    levels = np.log(means)
    # In noise, the log of the mean is Euler's constant above the mean of the logs.
    steady = levels - np.log(spectra).mean(2) < np.euler_gamma + 0.15 + 1.5 / math.sqrt(count)
    shallow = (means > np.maximum(_DEEPEST * means.mean(2, keepdims=True), 1e-50)).all(1)
    # If loud packets' splatter unsteadies the quiet bins, a crowd's own must not stand in.
    lowest = np.sort(np.where(shallow, levels.sum(1), np.inf))[:, _QUIET, None]
    usable = steady.all(1) & shallow & (levels.sum(1) < lowest + 2 * _ABOVE)
    usable &= ~(_is_clipped(powers) | _is_clipped(np.abs(sides.view(np.float32))))[:, None]
    quiet = np.argsort(np.where(usable, levels.sum(1), np.inf))[:, :_QUIET]
    used = np.take_along_axis(usable, quiet, 1)
    bins = np.maximum(used.sum(1), 1)
    floor = (np.take_along_axis(levels[:, 1] - levels[:, 0], quiet, 1) * used).sum(1) / bins
    # With few segments, or beside bins that are too deep, a few steady bins may be signal.
    enough = bins >= np.where(shallow.all(1) & (count > 2 * _GLANCE_SEGMENTS), _QUIET // 2, _QUIET)
    # The window makes about two bins into one.
    variance = np.where(enough, 4 / (count * bins), np.inf)
    return _Change(total, parts.var(2, ddof=1).sum(1) / 4 + 1e-6, floor, variance)


def _is_clipped(sizes: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Whether values pile up at the top on either side. Distortion then passes for the floor."""
    return np.asarray(((sizes > 0.9999 * sizes.max(2, keepdims=True)).mean(2) > 0.02).any(1))


def _agreed(change: _Change) -> NDArray[np.float64]:
    """Each antenna's step, or 0. Antennas whose totals moved alike are judged together."""
    total, steps = change.total, np.zeros(len(change.total))
    open_ = np.abs(total) > _LEAST / 2
    while (judges := open_ & np.isfinite(change.floor_variance)).any():
        middle = np.sort(total[judges])[np.count_nonzero(judges) // 2]
        alike = np.abs(total - middle) < 0.2 + np.minimum(3 * np.sqrt(change.total_variance), 0.4)
        group = judges & alike
        floor, floor_variance = _pooled(change.floor[group], change.floor_variance[group])
        size, variance = _pooled(total[group], change.total_variance[group])
        # A crowd is the same on all antennas, so they do not average its swings away.
        variance *= np.count_nonzero(group)
        doubt = 3 * math.sqrt(floor_variance + min(variance, 0.1))
        if abs(floor) > max(0.8 * _LEAST, _SURE * math.sqrt(floor_variance)) and abs(
            size - floor
        ) < min(doubt + 0.1 * abs(size), 0.35 * abs(size)):
            both = np.array([floor, size]), np.array([floor_variance, variance])
            steps[open_ & alike] = _pooled(*both)[0]
        open_ &= ~alike
    return steps


def _pooled(values: NDArray[np.float64], variances: NDArray[np.float64]) -> tuple[float, float]:
    weights = 1 / variances
    return float(weights @ values / weights.sum()), float(1 / weights.sum())
