"""Impulses: bursts far louder than what comes before them and than what comes after.

A packet has itself on one side, so its edges never qualify. The work is done on the mean power of
cells of about two chips, as (antennas, cells). Cells outside the stream are infinite.
"""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.jit import inline, plain_kernel
from comma_sdr.sync.limits import MAX_AMPLITUDE

TILE = 8  # cells
# On each side. Half of it is the longest impulse; the shortest beacon is 160 cells.
SIDE_TILES = 8
_SIDE = SIDE_TILES * TILE
# Times the median. A cell of white noise never reaches the first, nor one of a crowd the second.
_LEAST_RATIO, _SURE_RATIO = 5.0, 16.0
_SAMPLE_RATIO = 4.0  # in and beside an impulse's cells, louder samples are part of it
_DAMAGE = MAX_AMPLITUDE**2
_LANES = 32  # floats that fill the vector units


def cell_powers(samples: NDArray[np.complex64], cell: int) -> NDArray[np.float32]:
    """(antennas, cells) from (cells·cell, antennas). `cell` is a power of two. Damage gives 0."""
    antennas, fold = samples.shape[1], 1
    while (2 * antennas * fold < _LANES or antennas == 1) and fold < cell:
        fold *= 2
    values = samples.view(np.float32).reshape(-1, cell // fold, 2 * antennas * fold)
    values.flags.writeable = False  # one kind of array means one compiled kernel
    return _cell_powers(values, antennas)


@plain_kernel
def _cell_powers(values: NDArray[np.float32], antennas: int) -> NDArray[np.float32]:
    cells, rows, width = values.shape
    powers, sums = np.empty((antennas, cells), np.float32), np.zeros(width, np.float32)
    stride, scale = np.uint64(2 * antennas), np.float32(2 * antennas / (rows * width))
    for cell in range(cells):
        if antennas == 1:  # one sum, which the vector units can share
            total, whole = np.float32(0), values[cell, 0]
            for k in range(width):
                total += whole[k] * whole[k]
            powers[0, cell] = total * scale if total < np.float32(_DAMAGE) else 0
            continue
        for row in range(rows):
            for k in range(width):
                sums[k] += values[cell, row, k] * values[cell, row, k]
        for m in range(antennas):
            total, at = np.float32(0), np.uint64(2 * m)
            while at < np.uint64(width):
                total += sums[at] + sums[at + np.uint64(1)]
                at += stride
            powers[m, cell] = total * scale if total < np.float32(_DAMAGE) else 0
        for k in range(width):
            sums[k] = 0
    return powers


@plain_kernel
def find_impulses(
    powers: NDArray[np.float32],
) -> tuple[NDArray[np.float32], NDArray[np.float32], int]:
    """The power of each tile without impulses, each cell's limit for a sample, and the hits.

    A limit of 0 is none. The first and last SIDE_TILES tiles are not judged.
    """
    antennas, count = len(powers), powers.shape[1] // TILE
    tiles, limits = np.empty((antennas, count), np.float32), np.zeros_like(powers)
    means, peaks, hits = np.empty(count, np.float32), np.empty(count, np.float32), 0
    for m in range(antennas):
        row = powers[m]
        for tile in range(count):
            total, peak = np.float32(0), np.float32(0)
            for k in range(TILE):
                value = row[np.uint64(tile * TILE + k)]
                total, peak = total + value, max(peak, value)
            tiles[m, tile] = means[tile] = total / TILE
            peaks[tile] = peak
        for tile in range(SIDE_TILES, count - SIDE_TILES):
            before, after = means[tile - 1], means[tile + 1]
            for k in range(2, SIDE_TILES + 1):
                before = min(before, means[np.uint64(tile - k)])
                after = min(after, means[np.uint64(tile + k)])
            least = _LEAST_RATIO * max(before, after)
            if not least < peaks[tile] < np.inf:
                continue
            rest = 0.0
            for cell in range(tile * TILE, (tile + 1) * TILE):
                level = _level_under(row, cell) if row[cell] > least else 0.0
                if level > 0:
                    hits += 1
                    for k in range(cell - 1, cell + 2):
                        limits[m, k] = _SAMPLE_RATIO * level
                rest += level if level > 0 else row[cell]
            tiles[m, tile] = rest / TILE
    return tiles, limits, hits


@inline
def _level_under(row: NDArray[np.float32], cell: int) -> float:
    """The louder side's median if the cell stands out from it, or else 0."""
    before, after = row[cell - _SIDE : cell], row[cell + 1 : cell + 1 + _SIDE]
    bar = np.float32(row[cell] / _LEAST_RATIO)
    if 2 * min(_count_under(before, bar), _count_under(after, bar)) <= _SIDE:
        return 0.0
    level = max(_ranked(before, _SIDE // 2), _ranked(after, _SIDE // 2))
    if row[cell] > _SURE_RATIO * level:
        return level
    # The steadier the cells, the less it takes.
    both = row[cell - _SIDE : cell + 1 + _SIDE]
    spread = _ranked(both, 3 * _SIDE // 2) / _ranked(both, _SIDE // 2)
    return level if row[cell] > spread**4 * level else 0.0


@inline
def _count_under(values: NDArray[np.float32], bar: np.float32) -> int:
    count = np.int32(0)
    for i in range(len(values)):
        count = np.int32(count + (values[i] < bar))
    return int(count)


@inline
def _ranked(values: NDArray[np.float32], rank: int) -> float:
    """The value with `rank` smaller ones. Counting is quicker than sorting so few."""
    low, high = np.float32(0), np.float32(np.inf)
    for i in range(len(values)):
        if low < values[i] < high:
            if _count_under(values, values[i]) <= rank:
                low = values[i]
            else:
                high = values[i]
    return np.float64(low)


@plain_kernel
def blank(
    samples: NDArray[np.complex64], first: int, limits: NDArray[np.float32], cell: int
) -> None:
    """Zero the samples over their cell's limit. `first` is their index from the first cell."""
    for m in range(len(limits)):
        for k in range(first // cell, (first + len(samples) + cell - 1) // cell):
            if limits[m, k] > 0:
                for n in range(max(k * cell - first, 0), min((k + 1) * cell - first, len(samples))):
                    if limits[m, k] < samples[n, m].real ** 2 + samples[n, m].imag ** 2 < _DAMAGE:
                        samples[n, m] = 0
