"""Narrow signals in a short-time spectrum, each antenna by itself.

A preamble is a comb of equal lines, and a long chirp is a hump that moves on. So a foreign signal
is what stands over the spectrum's other crests, and is also there one block earlier or later.
Its bins are pressed down to those crests, as Wiener's filter would.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CELL = 16  # bins: wide enough to hold a line of any preamble
_MOST_LINES = 12  # a LoRa signal has crests in more cells than this
_OVER_CRESTS = 4.0  # about 12 times the noise in a bin, which three bins of noise never reach twice
_SKIRTS = 0.03  # of a chirp's hump, where it meets its hump of a block later
_PRESSED_TO = 1.3  # of the crests
_ONSET = 8.0  # a signal that starts or hops may stand so far over what it is a block away

# Transforms are "ortho" because NumPy computes an unscaled one in double precision.


@cache
def _window(points: int) -> NDArray[np.float32]:
    """A sine, whose squares half a block apart sum to 1. Bin k away has 1/(4k²)² of a line."""
    return np.sin(np.pi * (np.arange(points) + 0.5) / points).astype(np.float32)


def _shares(spectra: NDArray[Any]) -> NDArray[np.float32] | None:
    """Of each bin of (antennas, blocks, bins) that is foreign, or None if there is none."""
    power = np.square(np.abs(spectra))
    power += np.roll(power, 1, 2) + np.roll(power, -1, 2)
    cells = power.reshape(*power.shape[:2], -1, _CELL)
    crests = np.ascontiguousarray(cells.swapaxes(2, 3)).max(2)
    usual = np.sort(crests)[..., -1 - _MOST_LINES, None] + np.float32(1e-30)
    if not (crests > _OVER_CRESTS * usual).any():
        return None
    least = np.maximum(_SKIRTS * crests.max(2, keepdims=True), _OVER_CRESTS * usual)
    # Where a packet's upchirps turn into downchirps, two blocks are alike, but never three.
    lasting = np.minimum(np.minimum(power[:, :-4], power[:, 4:]), power[:, 2:-2])
    if not (lasting > least[:, 2:-2]).any():
        return None
    nearby = np.zeros_like(power)
    nearby[:, 2:] = power[:, :-2]
    np.maximum(nearby[:, :-2], power[:, 2:], out=nearby[:, :-2])
    held = (np.minimum(power, nearby) > least).any(2, keepdims=True)
    steady = np.minimum(power, nearby * np.clip(nearby / usual, 1, _ONSET))
    return np.maximum(1 - _PRESSED_TO * usual / (steady + np.float32(1e-30)), 0) * held


def line_signal(y: NDArray[np.complex64], points: int) -> NDArray[np.complex64] | None:
    """The narrow signals in (antennas, n), faded at the ends, or None. n is whole half blocks."""
    hop, window = points // 2, _window(points)
    blocks = np.lib.stride_tricks.sliding_window_view(y, points, axis=1)[:, ::hop]
    spectra = np.fft.fft(blocks * window, norm="ortho")
    if (shares := _shares(spectra)) is None:
        return None
    halves = (np.fft.ifft(spectra * shares, norm="ortho") * window).reshape(len(y), -1, 2, hop)
    signal = np.zeros((len(y), y.shape[1] // hop, hop), np.complex64)
    signal[:, :-1] = halves[:, :, 0]
    signal[:, 1:] += halves[:, :, 1]
    return signal.reshape(y.shape)
