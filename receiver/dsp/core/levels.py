"""Each antenna's level, DC, clipping and spectrum, for people to look at."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from comma_sdr.sync.cleaning import power
from comma_sdr.sync.fft import fft
from comma_sdr.sync.limits import MAX_AMPLITUDE

FLOOR_DB = -200.0
# An antenna this far under the median one is reported as dead.
DEAD_DB = 30.0


class Levels:
    """Running sums over the samples that it is shown. 0 dBFS is a mean |x|² of 1."""

    def __init__(self, channels: int, points: int = 128) -> None:
        self.count = 0
        self._sum = np.zeros(channels, np.complex128)
        self._energy = np.zeros(channels)
        self._peak = np.zeros(channels)
        self._clipped = np.zeros(channels)
        self._spectrum = np.zeros((channels, points))
        self._segments = 0
        window = np.hanning(points + 1)[:-1]
        self._window = (window / window.sum()).astype(np.float32)

    def add(self, samples: NDArray[np.complex64]) -> None:
        """Take in (n, channels)."""
        if not len(samples):
            return
        rows = np.array(samples.T, np.complex64, order="C")
        values = rows.view(np.float32)
        size = np.abs(values)
        if not size.max() < MAX_AMPLITUDE:
            damaged = ~(size < MAX_AMPLITUDE)
            values[damaged] = size[damaged] = 0
        wide = rows.astype(np.complex128)
        self.count += len(samples)
        self._sum += wide.sum(1)
        self._energy += np.vecdot(wide, wide).real
        self._peak = np.maximum(self._peak, size.max(1))
        self._clipped += [count_clipped(*pair) for pair in zip(size, self._peak, strict=True)]
        points = len(self._window)
        if len(samples) >= points:
            # Squared Hann windows a quarter apart sum to a constant. With less overlap, a chirp
            # that repeats in step with them shows lobes that it does not have.
            segments = sliding_window_view(rows, points, axis=1)[:, :: points // 4]
            self._spectrum += power(fft(segments, self._window)).sum(1, np.float64)
            self._segments += segments.shape[1]

    def report(self) -> dict[str, list[Any]]:
        """A list over the antennas for each figure. A spectrum runs from −rate/2 to +rate/2."""
        count = max(self.count, 1)
        dc, total = power(self._sum / count), self._energy / count
        varying = np.maximum(total - dc, 0)
        median = np.sort(varying)[len(varying) // 2]
        dead = (varying <= 1e-12 * total) | (varying < median * 10 ** (-DEAD_DB / 10))
        return {
            "level_dbfs": _decibels(total),
            "peak_dbfs": _decibels(self._peak**2),
            "dc_dbfs": _decibels(dc),
            "clipped": np.round(self._clipped / count, 6).tolist(),
            "dead": (dead & (self.count > 1)).tolist(),
            "spectrum_db": _decibels(np.fft.fftshift(self._spectrum, 1) / max(self._segments, 1)),
        }


def count_clipped(size: NDArray[np.float32], peak: float) -> int:
    """Samples with I or Q on a rail: full scale, or a peak at which values pile up."""
    # An 8-bit converter's rails are 127/128 and −1.
    full_scale = 0.99 <= peak <= 1.0001
    on_rail = size >= np.float32(peak * (0.99 if full_scale else 0.999))
    count = np.count_nonzero(on_rail)
    if not full_scale:
        below = np.count_nonzero(size >= np.float32(0.95 * peak)) - count
        if count < 4 or not 0 < below < 2 * count:
            return 0
    return int(np.count_nonzero(on_rail[::2] | on_rail[1::2]))


def _decibels(values: NDArray[Any]) -> list[Any]:
    floor = 10 ** (FLOOR_DB / 10)
    return np.round(10 * np.log10(np.maximum(values, floor, dtype=np.float64)), 1).tolist()
