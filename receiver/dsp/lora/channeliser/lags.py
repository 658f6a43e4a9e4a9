"""How much later one antenna hears the packets than another, with no beacon to go by.

Short pieces are cross-correlated and their powers summed, since each packet has its own phase.
Lags are in columns of half a chip.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.sync.cleaning import level_slots, power, significance
from comma_sdr.sync.fft import fft, ifft
from comma_sdr.sync.resampling.interpolator import lowpass

PIECE = 4096  # about a third of the shortest usual packet
REACH = 6144  # the longest lag
_SIZE = PIECE + 2 * REACH
_LEVEL = 256  # columns that are levelled alike
# Every packet covers this band, whatever its carrier. At the edges they would each pull the peak.
_WIDTH = 0.3
_BAND = np.abs(np.fft.fftfreq(_SIZE)) < _WIDTH / 2
_SIGNIFICANCE = 22.0  # noise reaches it at some lag once in a million times
_RIVAL = 0.85  # a preamble repeats, so a peak must stand above the next
_AUDIBLE = 8.0  # one piece's peak over the noise
_SPIKY = 2.5  # a spectrogram's second moment: 2 for noise, more where chirps look like tones
_NEAR, _FINE = 10, 32  # columns of a peak, and steps of a column within it
_GRID = np.arange(-2 * _FINE, 2 * _FINE + 1) / _FINE
_BETWEEN = lowpass(np.arange(-_NEAR, _NEAR + 1.0)[:, None] - _GRID, 0.5, _NEAR - 2)


class Lag(NamedTuple):
    """One antenna against the first."""

    columns: float
    variance: float
    rest: float  # the share of the peak that is there at the lag assumed so far
    flank: float  # what a pure delay would leave there
    packets: int  # about how many channels took part
    phase: float  # of the strongest


class Correlator:
    """Compares antennas of a frame with its `first`."""

    def __init__(self, first: NDArray[np.complex64]) -> None:
        pieces = _levelled(first).reshape(-1, PIECE)
        self._matched = fft(np.pad(pieces, ((0, 0), (0, 2 * REACH)))).conj() * _BAND
        # Chirps that outlast a few pieces match those of other packets, at any lag.
        cells = power(fft(pieces.reshape(-1, _LEVEL)))[:, _BAND[:: _SIZE // _LEVEL]]
        cells = cells[cells.any(1)]
        self.long_chirps = bool((cells**2).sum() * cells.size > _SPIKY * cells.sum() ** 2)

    def lag(self, row: NDArray[np.complex64], assumed: float) -> Lag | None:
        """None unless there is one clear peak."""
        padded = np.pad(_levelled(row), REACH)
        windows = np.lib.stride_tricks.sliding_window_view(padded, _SIZE)[::PIECE]
        c = ifft(fft(windows), self._matched)
        filled = np.count_nonzero(windows[:, :: _LEVEL // 4], axis=1) * (_LEVEL // 4)
        noise = np.vecdot(c, c).real / np.maximum(filled, 1)
        c = c[noise > 0, : 2 * REACH] / np.sqrt(noise[noise > 0, None]).astype(np.float32)
        excess = power(c).sum(0) - len(c)
        peak = _NEAR + int(excess[_NEAR:-_NEAR].argmax())
        top = float(excess[peak])
        if not len(c) or significance(top + len(c), len(c)) < _SIGNIFICANCE:
            return None
        there = REACH + round(assumed)
        rest = float(excess[there]) / top if 0 <= there < len(excess) else 0.0
        excess[peak - _NEAR : peak + _NEAR + 1] = 0
        if excess.max() > _RIVAL * top:
            return None
        fine = c[:, peak - _NEAR : peak + _NEAR + 1] @ _BETWEEN
        energy = power(fine)
        total = energy.sum(0)
        at = int(np.clip(total.argmax(), _FINE, 3 * _FINE))
        step = _FINE // 4
        curvature = (2 * total[at] - total[at - step] - total[at + step]) * (_FINE / step) ** 2
        variance = (1 + len(c) / top) / max(curvature, 1e-9)
        heard = energy[:, at] > _AUDIBLE
        packets = _count_channels(fine[heard, at])
        if packets > 1:
            # Echoes move each packet in their own way, and a delay moves all alike.
            own = _GRID[energy[heard].argmax(1)] - _GRID[at]
            variance = max(variance, np.average(own**2, weights=energy[heard, at]) / (packets - 1))
        phase = float(np.angle(fine[energy[:, at].argmax(), at]))
        columns = peak - REACH + float(_GRID[at])
        flank = float(np.sinc(_WIDTH * (columns - round(assumed))) / np.sinc(_WIDTH * _GRID[at]))
        return Lag(columns, float(variance), rest, flank**2, packets, phase)


def _levelled(row: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """In whole pieces, and at unit power throughout, so that no packet outweighs the others."""
    return level_slots(np.pad(row, (0, -len(row) % PIECE)).reshape(-1, _LEVEL)).ravel()


def _count_channels(peaks: NDArray[np.complexfloating]) -> int:
    """One more than the times that the phase moves from piece to piece, by more than noise does."""
    steps = np.abs(np.angle(peaks[1:] * peaks[:-1].conj()))
    doubt = np.sqrt((1 / power(peaks[1:]) + 1 / power(peaks[:-1])) / 2)
    return 1 + int(np.count_nonzero(steps > np.minimum(0.3 + 2.5 * doubt, math.pi / 2)))
