"""Narrow lines in a short-time spectrum, each antenna by itself.

A preamble is a comb of equal lines, and a long chirp is a hump. So a foreign line is one that
stands over both the spectrum's other crests and its own neighbours.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

_CELLS = 64  # of the spectrum: each is wide enough to hold a line of any preamble
_MOST_LINES = 12  # a LoRa signal has crests in more cells than this
_OVER_CRESTS = 6.0  # about 25 times the noise in a bin, which noise alone never reaches
_OVER_NEIGHBOURS, _NEIGHBOURS = 10.0, np.arange(-16, 17)  # their median; bins
_WIDEST = np.arange(-64, 65)  # bins of one notch

# Transforms are "ortho" because NumPy computes an unscaled one in double precision.


@cache
def _window(points: int) -> NDArray[np.float32]:
    """A sine, whose squares half a block apart sum to 1. Bin k away has 1/(4k²)² of a line."""
    return np.sin(np.pi * (np.arange(points) + 0.5) / points).astype(np.float32)


def _lines(power: NDArray[np.float32]) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray]:
    """The row and the bin of each line in (rows, bins), and its power over the other crests."""
    cells = power.reshape(len(power), _CELLS, -1)
    crests = np.ascontiguousarray(cells.swapaxes(1, 2)).max(1)
    usual = np.sort(crests)[:, -1 - _MOST_LINES] + np.float32(1e-30)
    rows, cell = np.nonzero(crests > _OVER_CRESTS * usual[:, None])
    if not len(rows):
        return rows, cell, usual[:0]
    bins, crest = cell * cells.shape[2] + cells[rows, cell].argmax(1), crests[rows, cell]
    around = np.sort(power[rows[:, None], (bins[:, None] + _NEIGHBOURS) % power.shape[1]])
    narrow = (crest == around[:, -1]) & (crest > _OVER_NEIGHBOURS * around[:, around.shape[1] // 2])
    return rows[narrow], bins[narrow], crest[narrow] / usual[rows[narrow]].astype(np.float64)


def has_steady_line(y: NDArray[np.complex64]) -> bool:
    """Whether the first and last third of (antennas, n) have one line. A chirp has moved on."""
    ends = y.reshape(len(y), 3, -1)[:, ::2]
    power = np.abs(np.fft.fft(ends * _window(ends.shape[2]), norm="ortho")) ** 2
    return bool(len(_lines(np.minimum(power[:, 0], power[:, 1]))[0]))


def line_signal(y: NDArray[np.complex64], points: int) -> NDArray[np.complex64] | None:
    """The lines in (antennas, n), or None. They fade at the ends. n is whole half blocks."""
    hop, window = points // 2, _window(points)
    blocks = np.lib.stride_tricks.sliding_window_view(y, points, axis=1)[:, ::hop]
    spectra = np.fft.fft(blocks * window, norm="ortho").reshape(-1, points)
    rows, bins, heights = _lines(np.abs(spectra) ** 2)
    if not len(rows):
        return None
    line, offset = np.nonzero(np.abs(_WIDEST) <= 2 + heights[:, None] ** 0.25 / 1.4)
    notched, lines = (rows[line], (bins[line] + _WIDEST[offset]) % points), np.zeros_like(spectra)
    lines[notched] = spectra[notched]
    halves = (np.fft.ifft(lines, norm="ortho") * window).reshape(len(y), -1, 2, hop)
    signal = np.zeros((len(y), y.shape[1] // hop, hop), np.complex64)
    signal[:, :-1] = halves[:, :, 0]
    signal[:, 1:] += halves[:, :, 1]
    return signal.reshape(y.shape)
