"""One overlap-save FFT of the source, and a small inverse transform for each channel.

With r source samples to a column (half a chip) and a centre of f cycles a sample, a channel is

    y[c] = Σ_n h(c·r − n)·x[n]·exp(−j2π·f·n),    h being the impulse response of `passband`.

Windows lie on a fixed grid of the source, so block sizes cannot change any rounding.
"""

import cmath
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.io.stream import StreamInfo
from comma_sdr.jit import kernel
from comma_sdr.sync.fft import fft, ifft, pyfftw
from receiver.dsp.lora.channeliser.bands import REACH_CHIPS, STOP_CYCLES, Band, passband

Piece = tuple[int, NDArray[np.complex64]]  # the first column, and (antennas, columns)

# A window should stay in the cache, yet be long beside the filter, and short beside a frame.
_WINDOW_VALUES = 1 << 16
_WINDOW_CHIPS = (512, 2048)


def phasor(cycles: float, count: int, phase_cycles: float = 0.0) -> NDArray[np.complex64]:
    """exp(j2π·(phase_cycles + cycles·n)) for n < count."""
    side = math.isqrt(count) + 1
    turns = cycles * np.arange(side)
    coarse = np.exp(2j * np.pi * (phase_cycles + side * turns)).astype(np.complex64)
    return np.outer(coarse, np.exp(2j * np.pi * turns).astype(np.complex64)).reshape(-1)[:count]


def column_step(rate_hz: float, bandwidth_hz: float) -> Fraction:
    """Source samples to a column. Exact, so that nothing drifts however long a stream runs."""
    return Fraction(rate_hz) / Fraction(2 * bandwidth_hz)


class Channeliser:
    """Turns (n, antennas) into pieces of each band at two samples a chip, with no delay."""

    def __init__(self, bands: Sequence[Band], info: StreamInfo) -> None:
        steps = [column_step(info.rate_hz, band.bandwidth_hz) for band in bands]
        chip = 2 * float(max(steps))
        fewest, most = (count * chip for count in _WINDOW_CHIPS)
        wanted = min(max(_WINDOW_VALUES / info.channels, fewest), most)
        # Each `unit` samples, a column of every band falls on a sample.
        unit = math.lcm(*(step.numerator for step in steps))
        aligned = unit <= wanted / 16
        unit = unit if aligned else 1
        size = unit << round(math.log2(wanted / unit))
        self._guard = unit * math.ceil(REACH_CHIPS * chip / unit)
        self._hop = size - 2 * self._guard
        plans: dict[int, Any] = {}  # bands of one width take turns in the same buffers
        self._tuners = [_Tuner(band, info, size, self._guard, aligned, plans) for band in bands]
        self._forward = _plan(info.channels, size, "FFTW_FORWARD")
        self._window: NDArray[np.complex64] = self._forward.input_array
        self.begin(0)

    def begin(self, index: int) -> None:
        """The next sample is at `index`. Those before it count as zero."""
        self._start = self.needed(index)
        self._filled = index - self._start
        self._window[:] = 0

    def needed(self, index: int) -> int:
        """The first sample that has a part in the columns from sample `index` on."""
        return index - index % self._hop - self._guard

    def push(self, samples: NDArray[np.complex64]) -> list[list[Piece]]:
        """For each window that `samples` complete, a piece of each band."""
        pieces, size = [], self._window.shape[1]
        while len(samples):
            head, samples = samples[: size - self._filled], samples[size - self._filled :]
            self._window[:, self._filled : self._filled + len(head)] = head.T
            self._filled += len(head)
            if self._filled == size:
                self._forward.execute()
                spectrum = self._forward.output_array
                pieces.append([tuner(spectrum, self._start) for tuner in self._tuners])
                self._window[:, : 2 * self._guard] = self._window[:, self._hop :]
                self._start, self._filled = self._start + self._hop, 2 * self._guard
        return pieces

    def flush(self) -> list[list[Piece]]:
        """The pieces up to the last sample, as if zeros followed."""
        last = self.needed(self._start + self._filled)
        count = last + self._window.shape[1] - self._start - self._filled
        return self.push(np.broadcast_to(np.complex64(0), (count, len(self._window))))


class _Tuner:
    """One band out of a window's spectrum.

    If the columns are `aligned` with the window, an inverse FFT gives them. At any other rate the
    same sum is a convolution with a chirp (Bluestein), at about four times the cost.
    """

    def __init__(
        self,
        band: Band,
        info: StreamInfo,
        size: int,
        guard: int,
        aligned: bool,
        plans: dict[int, Any],
    ) -> None:
        step = column_step(info.rate_hz, band.bandwidth_hz)
        centre = Fraction(band.offset_hz) / Fraction(info.rate_hz)
        self._step, self._centre = step.as_integer_ratio(), centre.as_integer_ratio()
        self._size, self._guard = size, guard
        chip = 2 * float(step)
        count = int(size / step) if aligned else math.ceil(2 * STOP_CYCLES * size / chip)
        self._first_bin = round(centre * size) - count // 2
        cycles = (self._first_bin + np.arange(count)) / size - float(centre)
        self._lowest_cycles = float(cycles[0])
        gain = passband(cycles * chip, chip) / size
        columns = math.ceil((size - 2 * guard) / step)
        self._mixer = phasor(self._lowest_cycles * float(step), columns)
        self._chirp: NDArray[np.complex64] | None = None
        if aligned:
            if count not in plans:
                plans[count] = _plan(info.channels, count, "FFTW_BACKWARD")
            self._inverse = plans[count]
        else:
            length = 1 << (count + columns).bit_length()
            lags = np.arange(length)
            lags[columns:] = length - lags[columns:]
            chirp = np.exp(1j * np.pi * float(step / size) * np.arange(length) ** 2.0)
            self._chirp = fft(chirp[lags].conj() / length)
            self._mixer = (self._mixer * chirp[:columns]).astype(np.complex64)
            gain = gain * chirp[:count]
        self._gain = gain.astype(np.complex64)

    def __call__(self, spectrum: NDArray[np.complex64], start: int) -> Piece:
        samples, columns = self._step
        first = -(-(start + self._guard) * columns // samples)
        stop = -(-(start + self._size - self._guard) * columns // samples)
        at = (first * samples - start * columns) / columns  # of the first column, in the window
        if self._chirp is None:
            _gather(spectrum, self._first_bin, self._gain, self._inverse.input_array)
            self._inverse.execute()
            y, skip = self._inverse.output_array, self._guard * columns // samples
        else:
            padded = np.zeros((len(spectrum), len(self._chirp)), np.complex64)
            gain = self._gain * phasor(at / self._size, len(self._gain))
            _gather(spectrum, self._first_bin, gain, padded)
            y, skip = ifft(fft(padded), self._chirp), 0
        cycles, period = self._centre
        turns = self._lowest_cycles * at - start * cycles % period / period
        piece = np.empty((len(y), stop - first), np.complex64)
        _gather(y, skip, self._mixer[: stop - first] * cmath.exp(2j * math.pi * turns), piece)
        return first, piece


def _plan(rows: int, size: int, direction: str) -> Any:
    """Out of place, which is faster and keeps the input. Estimated, so every run is the same."""
    buffers = (pyfftw.zeros_aligned((rows, size), np.complex64) for _ in range(2))
    return pyfftw.FFTW(*buffers, direction=direction, flags=["FFTW_ESTIMATE"], threads=1)


@kernel
def _gather(
    x: NDArray[np.complex64], first: int, gain: NDArray[np.complex64], out: NDArray[np.complex64]
) -> None:
    """out[m, k] = x[m, first + k]·gain[k], with x's rows taken as periodic."""
    size = x.shape[1]
    for row in range(len(x)):
        done = 0
        while done < len(gain):
            at = (first + done) % size
            count = min(size - at, len(gain) - done)
            a, b, c = x[row, at : at + count], gain[done : done + count], out[row, done:]
            for i in range(count):
                c[i] = a[i] * b[i]
            done += count
