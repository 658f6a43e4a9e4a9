"""The first resampling step: shift the signal to 0 Hz and divide the rate by a whole number."""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.jit import kernel

# Outputs made at a time. Chunks lie on a fixed grid, so block sizes cannot change any rounding.
CHUNK = 256
# With this Kaiser window the filter is flat to 0.39 of the output rate, and 70 dB down from 0.61.
_TAPS = 20
_KAISER_BETA = 7.0
_LAG = _TAPS // 2 - 1
_LINE = CHUNK + _TAPS - 1


class Decimator:
    """y[j] = Σ_n h[n − j·factor]·x[n]·exp(−j2π·shift·n), with h centred on 0.

    Input is complex64 (n, antennas). Output is float32 (2·antennas, n): each antenna's real row,
    then its imaginary one. The samples before `start` count as zero.
    """

    def __init__(self, factor: int, antennas: int, shift: float, start: int) -> None:
        self.factor = factor
        self._shift = shift
        t = np.arange(_TAPS * factor) / factor - _TAPS // 2
        h = np.round(np.sinc(t), 12) * np.kaiser(len(t) + 1, _KAISER_BETA)[:-1]
        self._taps = _by_phase(h / h.sum(), factor)
        rotation = np.exp(-2j * np.pi * shift * np.arange(CHUNK * factor if shift else 0))
        self._mixer = np.stack([_by_phase(rotation.real, factor), _by_phase(rotation.imag, factor)])
        self._lines = np.zeros((factor, 2 * antennas, _LINE), np.float32)
        self._waiting = np.zeros((CHUNK * factor, antennas), np.complex64)
        self._chunks, self._filled = divmod(start, CHUNK * factor)

    @property
    def end(self) -> int:
        """The index of the next output."""
        return self._chunks * CHUNK - _LAG

    def push(self, samples: NDArray[np.complex64], out: NDArray[np.float32], at: int) -> None:
        """Write the outputs that `samples` complete into `out`, from column `at` on.

        There must be room for len(samples) / factor + CHUNK of them.
        """
        size = len(self._waiting)
        if self._filled:
            head, samples = samples[: size - self._filled], samples[size - self._filled :]
            self._waiting[self._filled : self._filled + len(head)] = head
            self._filled += len(head)
            if self._filled < size:
                return
            self._run(self._waiting, out, at)
            at += CHUNK
        self._filled = len(samples) % size
        whole = len(samples) - self._filled
        if whole:
            self._run(samples[:whole], out, at)
        self._waiting[: self._filled] = samples[whole:]

    def _run(self, samples: NDArray[np.complex64], out: NDArray[np.float32], at: int) -> None:
        x = samples.view(np.float32)
        # One kind of array means one compiled kernel.
        x.flags.writeable = False
        cycles = self._shift * len(self._waiting) % 1.0
        _decimate(x, self._taps, self._mixer, cycles, self._chunks, self._lines, out, at)
        self._chunks += len(samples) // len(self._waiting)


def _by_phase(values: NDArray[np.float64], factor: int) -> NDArray[np.float32]:
    return np.ascontiguousarray(values.reshape(-1, factor).T, np.float32)


@kernel
def _decimate(
    x: NDArray[np.float32],
    taps: NDArray[np.float32],
    mixer: NDArray[np.float32],
    chunk_cycles: float,
    first_chunk: int,
    lines: NDArray[np.float32],
    out: NDArray[np.float32],
    at: int,
) -> None:
    factor, rows, _ = lines.shape
    for chunk in range(len(x) // (CHUNK * factor)):
        column = at + chunk * CHUNK
        out[:, column : column + CHUNK] = 0
        rotation = np.complex64(np.exp(-2j * np.pi * (chunk_cycles * (first_chunk + chunk) % 1.0)))
        for phase in range(factor):
            line = lines[phase]
            _transpose(x[chunk * CHUNK * factor + phase :], factor, line)
            if mixer.size:
                _mix(line, mixer[0, phase], mixer[1, phase], rotation)
            for row in range(rows):
                _accumulate(line[row], taps[phase], out[row, column : column + CHUNK])


@kernel
def _transpose(x: NDArray[np.float32], factor: int, line: NDArray[np.float32]) -> None:
    for row in range(0, len(line), 2):
        for i in range(CHUNK):
            n = np.uint64(i * factor)
            line[row, _TAPS - 1 + i] = x[n, row]
            line[row + 1, _TAPS - 1 + i] = x[n, row + 1]


@kernel
def _mix(
    line: NDArray[np.float32],
    cos: NDArray[np.float32],
    sin: NDArray[np.float32],
    rotation: np.complex64,
) -> None:
    for row in range(0, len(line), 2):
        re, im = line[row, _TAPS - 1 :], line[row + 1, _TAPS - 1 :]
        for i in range(CHUNK):
            c = cos[i] * rotation.real - sin[i] * rotation.imag
            s = cos[i] * rotation.imag + sin[i] * rotation.real
            re[i], im[i] = re[i] * c - im[i] * s, re[i] * s + im[i] * c


@kernel
def _accumulate(
    line: NDArray[np.float32], taps: NDArray[np.float32], out: NDArray[np.float32]
) -> None:
    for i in range(CHUNK):
        total = out[i]
        for k in range(_TAPS):
            total += taps[k] * line[i + k]
        out[i] = total
    for k in range(_TAPS - 1):
        line[k] = line[CHUNK + k]
