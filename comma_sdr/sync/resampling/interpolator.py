"""The second resampling step: remove DC and frequency offset, then filter at any instants."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from comma_sdr.jit import kernel

Pulse = Callable[[NDArray[np.float64]], NDArray[np.float64]]

# Instants are rounded to this part of a sample, which leaves an error under −60 dB.
_PHASES = 512
# Under this rate a pulse reaches past half of it, and would let the signal's images in.
_CRITICAL_SAMPLES_PER_CHIP = 1.4
_IMAGE_FILTER_CHIPS = 12
# What float32 leaves of a constant, in power.
_ROUNDING = 1e-11


class Interpolator:
    """y(t) = step·Σ_n x[n]·pulse(t − n·step), for samples that are `step` chips apart."""

    def __init__(self, pulse: Pulse, half_span_chips: int, samples_per_chip: float) -> None:
        critical = samples_per_chip < _CRITICAL_SAMPLES_PER_CHIP
        reach_chips = half_span_chips + critical * _IMAGE_FILTER_CHIPS
        # Whole vectors of taps are faster than a few taps less.
        self.reach = 4 * math.ceil(reach_chips * samples_per_chip / 4)
        t = np.arange(_PHASES + 1)[:, None] / _PHASES - np.arange(1 - self.reach, self.reach + 1)
        if critical:
            u_chips = np.arange(-4 * half_span_chips, 4 * half_span_chips + 1) / 4
            taps = sum(
                weight * lowpass(t - u * samples_per_chip, 0.5, _IMAGE_FILTER_CHIPS)
                for u, weight in zip(u_chips, pulse(u_chips) / 4, strict=True)
            )
        else:
            taps = pulse(t / samples_per_chip) / samples_per_chip
        self._taps = np.asarray(taps, np.float32)

    def __call__(
        self, rows: NDArray[np.float32], first: float, step: float, count: int
    ) -> NDArray[np.complex64]:
        """Values at columns first + i·step, as (antennas, count), from real and imaginary rows."""
        if first < self.reach or first + (count - 1) * step + self.reach + 1 > rows.shape[1]:
            raise IndexError("the filter reaches outside the samples")
        return _interpolate(rows, self._taps, first - self.reach + 1, step, count)


def lowpass(t: NDArray[np.float64], cutoff: float, half_span: float) -> NDArray[np.float64]:
    """A sinc of unit area under a Kaiser window with 54 dB of rejection."""
    inside = np.clip(1 - (t / half_span) ** 2, 0, None)
    window = (np.i0(5 * np.sqrt(inside)) - 1) / (np.i0(5) - 1)
    return 2 * cutoff * np.sinc(2 * cutoff * t) * window


@kernel
def _interpolate(
    rows: NDArray[np.float32], table: NDArray[np.float32], first: float, step: float, count: int
) -> NDArray[np.complex64]:
    out = np.empty((len(rows) // 2, count), np.complex64)
    width = np.uint64(table.shape[1])
    for m in range(len(out)):
        re, im = rows[2 * m], rows[2 * m + 1]
        for i in range(count):
            position = first + i * step
            base = np.uint64(position)
            phase = np.uint64((position - base) * _PHASES + 0.5)
            a, b = np.float32(0), np.float32(0)
            for k in range(width):
                a += table[phase, k] * re[base + k]
                b += table[phase, k] * im[base + k]
            out[m, i] = complex(a, b)
    return out


@kernel
def derotate(
    rows: NDArray[np.float32],
    valid: NDArray[np.float32],
    piece: int,
    dc_cycles: float,
    shift_cycles: float,
) -> None:
    """Subtract each antenna's tone at `dc_cycles` a sample, then move `shift_cycles` to zero.

    In place. Columns where `valid` is 0 become zero, and so does an antenna with nothing but DC.
    """
    count = rows.shape[1]
    tone_re, tone_im = _oscillator(dc_cycles, count)
    cos, sin = _oscillator(-shift_cycles, count)
    cos *= valid
    sin *= valid
    starts = [n for n in range(0, count - piece + 1, piece) if valid[n : n + piece].sum() == piece]
    for row in range(0, len(rows), 2):
        re, im = rows[row], rows[row + 1]
        dc, constant = _tone_amplitude(re, im, tone_re, tone_im, starts, piece)
        if constant:
            rows[row : row + 2] = 0
            continue
        dc_re, dc_im = np.float32(dc.real), np.float32(dc.imag)
        for i in range(count):
            a = re[i] - (dc_re * tone_re[i] - dc_im * tone_im[i])
            b = im[i] - (dc_re * tone_im[i] + dc_im * tone_re[i])
            re[i], im[i] = a * cos[i] - b * sin[i], a * sin[i] + b * cos[i]


@kernel
def _oscillator(cycles: float, count: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    re, im = np.empty(count, np.float32), np.empty(count, np.float32)
    value, rotation = 1 + 0j, np.exp(2j * np.pi * cycles)
    for i in range(count):
        re[i], im[i] = value.real, value.imag
        value *= rotation
    return re, im


@kernel
def _tone_amplitude(
    re: NDArray[np.float32],
    im: NDArray[np.float32],
    tone_re: NDArray[np.float32],
    tone_im: NDArray[np.float32],
    starts: list[int],
    piece: int,
) -> tuple[complex, bool]:
    """The pieces' means, weighted by inverse variance so that loud signals do not pass for DC."""
    total, weights, loudest = 0j, 0.0, 0.0
    for start in starts:
        x, y = re[start : start + piece], im[start : start + piece]
        c, s = tone_re[start : start + piece], tone_im[start : start + piece]
        a, b, spread = np.float32(0), np.float32(0), np.float32(0)
        for i in range(piece):
            a += x[i] * c[i] + y[i] * s[i]
            b += y[i] * c[i] - x[i] * s[i]
        a, b = a / np.float32(piece), b / np.float32(piece)
        for i in range(piece):
            d, e = x[i] - (a * c[i] - b * s[i]), y[i] - (a * s[i] + b * c[i])
            spread += d * d + e * e
        variance = np.float64(spread) / piece
        weight = 1 / (variance + 1e-60)
        total += weight * complex(a, b)
        weights += weight
        loudest = max(loudest, variance)
    dc = total / weights if weights else 0j
    return dc, loudest < _ROUNDING * abs(dc) ** 2
