"""One overlap-save FFT of the source, and a small inverse transform for each channel.

With r source samples to a column (half a chip) and a centre of f cycles a sample, a channel is

    y[c] = Σ_n h(c·r − n)·x[n]·exp(−j2π·f·n),    h being the impulse response of `passband`.

Windows lie on a fixed grid of the source, so block sizes cannot change any rounding.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.io.stream import StreamInfo
from comma_sdr.jit import plain_kernel
from comma_sdr.sync.fft import fft, ifft, pyfftw
from receiver.dsp.lora.channeliser.bands import REACH_CHIPS, STOP_CYCLES, Band, passband

Columns = NDArray[np.complex64]

# FFTW's estimated plans take 3 ns a point up to this length, and 4 beyond it. For the inverse,
# 5·2^k points take half as long as 3·2^k.
_WINDOW_SAMPLES = 10_240
_WINDOW_CHIPS = (512, 2048)  # long beside the filter, and short beside a frame
_RUN = 256  # samples that are transposed at a time, within the first cache
_DEAD = 1e-7  # in power, against the median antenna: rounding errors, not even noise
_PROBES = 64  # samples of a window that tell that


def column_step(rate_hz: float, bandwidth_hz: float) -> Fraction:
    """Source samples to a column. Exact, so that nothing drifts however long a stream runs."""
    return Fraction(rate_hz) / Fraction(2 * bandwidth_hz)


class FilterBank:
    """Turns (n, antennas) into each band at two samples a chip, with no delay."""

    def __init__(self, groups: Sequence[Sequence[Band]], info: StreamInfo) -> None:
        """The bands of each group have one width."""
        steps = [column_step(info.rate_hz, bands[0].bandwidth_hz) for bands in groups]
        chip = 2 * float(max(steps))
        wanted = min(max(_WINDOW_SAMPLES, _WINDOW_CHIPS[0] * chip), _WINDOW_CHIPS[1] * chip)
        # Each `unit` samples, a column of every band falls on a sample.
        unit = math.lcm(*(step.numerator for step in steps))
        aligned = unit <= wanted / 4
        unit = unit if aligned else 1
        size = min(
            (unit * odd << max(round(math.log2(wanted / unit / odd)), 0) for odd in (1, 5)),
            key=lambda size: abs(math.log(size / wanted)),
        )
        self._guard = math.ceil(REACH_CHIPS * chip)
        self._hop = (size - 2 * self._guard) // unit * unit
        shape = size, self._guard, self._hop
        self.tuners = [Tuner(bands, info, *shape, aligned) for bands in groups]
        self._forward = _plan(info.channels, size, "FFTW_FORWARD")
        self._window: Columns = self._forward.input_array
        self.begin(0)

    def begin(self, index: int) -> None:
        """The next sample is at `index`. Those before it count as zero."""
        self._start = self.needed(index)
        self._filled = index - self._start
        self._window[:] = 0

    def needed(self, index: int) -> int:
        """The first sample that has a part in the columns from sample `index` on."""
        return index - index % self._hop - self._guard

    def push(self, samples: NDArray[np.complex64]) -> Iterator[None]:
        """Pause at each window that `samples` complete, while the tuners hold its columns."""
        size = self._window.shape[1]
        samples = samples.view()
        samples.flags.writeable = False  # one kind of array means one compiled kernel
        while len(samples):
            head, samples = samples[: size - self._filled], samples[size - self._filled :]
            if len(self._window) > 1:
                _transpose(head, self._window, self._filled)
            else:
                self._window[0, self._filled : self._filled + len(head)] = head[:, 0]
            self._filled += len(head)
            if self._filled == size:
                self._forward.execute()
                if len(self._window) > 1:
                    _mute_dead(self._window, self._forward.output_array)
                for tuner in self.tuners:
                    tuner.tune(self._forward.output_array, self._start)
                yield
                self._window[:, : size - self._hop] = self._window[:, self._hop :]
                self._start, self._filled = self._start + self._hop, size - self._hop

    def flush(self) -> Iterator[None]:
        """The same up to the last sample, as if zeros followed."""
        last = self.needed(self._start + self._filled)
        count = last + self._window.shape[1] - self._start - self._filled
        return self.push(np.zeros((count, len(self._window)), np.complex64))


class Tuner:
    """The bands of one width out of a window's spectrum: its columns from `first` to `stop`.

    If the columns are `aligned` with the window, an inverse FFT gives them. At any other rate the
    same sum is a convolution with a chirp (Bluestein), at about four times the cost.
    """

    def __init__(
        self,
        bands: Sequence[Band],
        info: StreamInfo,
        size: int,
        guard: int,
        hop: int,
        aligned: bool,
    ) -> None:
        step = column_step(info.rate_hz, bands[0].bandwidth_hz)
        centres = [Fraction(band.offset_hz) / Fraction(info.rate_hz) for band in bands]
        self._step, self._centres = step.as_integer_ratio(), [c.as_integer_ratio() for c in centres]
        self._size, self._guard, self._hop = size, guard, hop
        chip, columns = 2 * float(step), math.ceil(hop / step)
        count = int(size / step) if aligned else math.ceil(2 * STOP_CYCLES * size / chip)
        self._first_bins = np.array([round(centre * size) - count // 2 for centre in centres])
        cycles = (self._first_bins[:, None] + np.arange(count)) / size
        cycles -= np.array(centres, np.float64)[:, None]
        self._lowest_cycles = cycles[:, 0].tolist()
        gains = passband(cycles * chip, chip) / size
        mixers = np.exp(2j * np.pi * cycles[:, :1] * float(step) * np.arange(columns))
        self._chirp: Columns | None = None
        if aligned:
            self._inverse = _plan(len(bands) * info.channels, count, "FFTW_BACKWARD")
            gains = gains * np.exp(2j * np.pi * guard / size * np.arange(count))
        else:
            length = 1 << (count + columns).bit_length()
            lags = np.arange(length)
            lags[columns:] = length - lags[columns:]
            chirp = np.exp(1j * np.pi * float(step / size) * np.arange(length) ** 2.0)
            self._chirp = fft(chirp[lags].conj() / length)
            mixers, gains = mixers * chirp[:columns], gains * chirp[:count]
        self._gains, self._mixers = gains.astype(np.complex64), mixers.astype(np.complex64)
        self._phases = np.zeros(len(bands))  # cycles, at the first column
        self.first = self.stop = 0

    def tune(self, spectrum: Columns, start: int) -> None:
        """Take the spectrum of the window that starts at this sample."""
        samples, columns = self._step
        self.first = -(-(start + self._guard) * columns // samples)
        self.stop = -(-(start + self._guard + self._hop) * columns // samples)
        at = (self.first * samples - start * columns) / columns  # the first column, in the window
        if self._chirp is None:
            _select(spectrum, self._first_bins, self._gains, self._inverse.input_array)
            self._inverse.execute()
            self._y: Columns = self._inverse.output_array
        else:
            padded = np.zeros((len(self._gains) * len(spectrum), len(self._chirp)), np.complex64)
            delay = np.exp(2j * np.pi * at / self._size * np.arange(self._gains.shape[1]))
            _select(spectrum, self._first_bins, self._gains * delay.astype(np.complex64), padded)
            self._y = ifft(fft(padded), self._chirp)
        pairs = zip(self._lowest_cycles, self._centres, strict=True)
        self._phases[:] = [low * at - start * cycles % per / per for low, (cycles, per) in pairs]

    def read(self, first: int, stop: int, out: Columns, to: int) -> None:
        """Put some of its columns into (bands, antennas, columns), from the column `to` on."""
        _mix(self._y, self._mixers, self._phases, first - self.first, stop - first, out, to)


def _plan(rows: int, size: int, direction: str) -> Any:
    """Out of place, which is faster and keeps the input. Estimated, so every run is the same."""
    buffers = (pyfftw.zeros_aligned((rows, size), np.complex64) for _ in range(2))
    return pyfftw.FFTW(*buffers, direction=direction, flags=["FFTW_ESTIMATE"], threads=1)


@plain_kernel
def _transpose(samples: NDArray[np.complex64], window: Columns, to: int) -> None:
    for first in range(0, len(samples), _RUN):
        for m in range(len(window)):
            row, rows = window[m, to + first :], samples[first : first + _RUN]
            for n in range(len(rows)):
                row[n] = rows[n, m]


@plain_kernel
def _mute_dead(window: Columns, spectrum: Columns) -> None:
    """Zero the antennas that are constant, or far quieter than most."""
    power, step = np.empty(len(window)), window.shape[1] // _PROBES
    for m in range(len(window)):
        power[m] = 0
        for n in range(1, _PROBES):
            change = window[m, n * step] - window[m, (n - 1) * step + (n & 1)]
            power[m] += np.float64(change.real) ** 2 + np.float64(change.imag) ** 2
    for m in range(len(window)):
        louder = 0
        for other in range(len(window)):
            louder += _DEAD * power[other] > power[m]
        for n in range(spectrum.shape[1] * (2 * louder > len(window) or louder > 0 == power[m])):
            spectrum[m, n] = 0


@plain_kernel
def _select(spectrum: Columns, first_bins: NDArray[np.int64], gains: Columns, out: Columns) -> None:
    """Each band's bins of each antenna, times its gains. The spectrum is periodic."""
    size, count = spectrum.shape[1], gains.shape[1]
    for row in range(len(out)):
        band, done = row // len(spectrum), 0
        while done < count:
            at = (first_bins[band] + done) % size
            a, b, c = spectrum[row % len(spectrum), at:], gains[band, done:], out[row, done:]
            for i in range(min(size - at, count - done)):
                c[i] = a[i] * b[i]
            done += size - at


@plain_kernel
def _mix(
    y: Columns, mixers: Columns, phases: NDArray[Any], first: int, count: int, out: Columns, to: int
) -> None:
    for band in range(len(out)):
        phasor, b = np.complex64(np.exp(2j * np.pi * phases[band])), mixers[band, first:]
        for m in range(out.shape[1]):
            a, c = y[band * out.shape[1] + m, first:], out[band, m, to:]
            for i in range(count):
                c[i] = a[i] * b[i] * phasor
