"""Finding and measuring LoRa preambles anywhere in a piece of a stream, given their period.

Nothing here knows a rate: times are in samples and frequencies in cycles a sample. A preamble of
period P at spreading factor log2(q) sweeps B = q/P at a slope of μ = q/P². Against the ideal
chirp, a window that starts ε late shows upchirps at centre + μ·ε and downchirps at centre − μ·ε.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.sync.cleaning import power
from comma_sdr.sync.fft import fft
from receiver.diagnose.trials import Steps

UPCHIRPS = 6  # that every preamble has
_ROWS = 16  # symbols from the first of those, within which the downchirps come
_PADDING = 4
_LOCAL_BINS = 64  # over which noise, and a carrier that dechirping has smeared, are level
_STEP_VALUES = 1 << 18
_SCAN_SIGMAS, _DOWN_SIGMAS = 5.3, 4.5
_TRIES = 3  # measurements for each preamble that is wanted


@dataclass(frozen=True)
class Shape:
    """What a preamble's chirps look like."""

    period: float  # in samples
    spreading_factor: int
    mirrored: bool = False  # it starts with downchirps

    @property
    def q(self) -> int:
        """Chips in a chirp."""
        return 1 << self.spreading_factor


@dataclass(frozen=True)
class Preamble:
    """One that was measured. If it is mirrored, the figures are those of its mirror image."""

    shape: Shape
    period_error: float  # one standard deviation, as a share of the period
    centre_cycles: float
    sync_word: int | None  # None under SF 7, where two chirps cannot tell
    share: float  # of its beam's power that the ideal chirp explains
    quarter: bool  # a quarter of a third downchirp follows, which a COMMA beacon lacks


def find_preambles(
    samples: NDArray[np.complex64], shape: Shape, most: int, near: slice = slice(None)
) -> Steps[list[Preamble]]:
    """The clearest preambles of a shape in (n, antennas), of those with upchirps in `near`."""
    low, high, _ = near.indices(len(samples))
    starts = np.arange(low, high - shape.period - 1, shape.period)
    if len(starts) < UPCHIRPS:
        return []
    score, threshold = yield from _scan(samples, shape, starts)
    found: list[Preamble] = []
    for _ in range(_TRIES * most):
        row, column = np.unravel_index(score.argmax(), score.shape)
        best = score[row, column]
        if best < threshold or len(found) == most:
            break
        last = int(row)
        while last + 1 < len(score) and score[last + 1, column] > 0.92 * best:
            last += 1
        score[max(row - UPCHIRPS, 0) : last + UPCHIRPS] = 0
        if preamble := _measure(samples, shape, starts[last], int(column) / score.shape[1]):
            found.append(preamble)
        yield
    return found


def _gamma_quantile(dimensions: int, sigmas: float) -> float:
    """Over its mean, what a sum of exponentials passes as rarely as a Gaussian does `sigmas`."""
    return (1 - 1 / (9 * dimensions) + sigmas / (3 * math.sqrt(dimensions))) ** 3


def _scan(
    samples: NDArray[np.complex64], shape: Shape, starts: NDArray[Any]
) -> Steps[tuple[NDArray[np.float32], float]]:
    """Dechirped power by (first symbol, bin), summed over a preamble, and its threshold."""
    antennas, width = samples.shape[1], int(shape.period)
    size = max(_LOCAL_BINS, 1 << (width - 1).bit_length())
    chirp = np.exp(-1j * np.pi * shape.q * (np.arange(width) / shape.period) ** 2)
    chirp = (chirp.conj() if shape.mirrored else chirp).astype(np.complex64)
    threshold = UPCHIRPS * _gamma_quantile(UPCHIRPS * antennas, _SCAN_SIGMAS)
    windows = np.lib.stride_tricks.sliding_window_view(samples, width, axis=0)
    level = np.empty((len(starts), size), np.float32)
    step = min(max(1, _STEP_VALUES // (size * antennas)), 1 << len(starts).bit_length() >> 2)
    rows = np.zeros((step, antennas, size), np.complex64)
    for first in range(0, len(starts), step):
        at = np.rint(starts[first : first + step]).astype(int)
        np.multiply(windows[at], chirp, out=rows[: len(at), :, :width])
        bins = power(fft(rows)).sum(1)[: len(at)].reshape(len(at), -1, _LOCAL_BINS)
        bins /= bins.mean(2, keepdims=True) + np.float32(1e-30)
        level[first : first + step] = bins.reshape(len(at), size)
        yield
    if shape.mirrored:
        level = np.roll(level[:, ::-1], 1, 1)
    # Nearly capped, so that it takes four symbols to pass, and yet the stronger preamble wins.
    level = np.minimum(level, level * np.float32(0.002) + (1 + (threshold - UPCHIRPS) / 3.5))
    count = len(level) - UPCHIRPS + 1
    pairs = level[:-1] + level[1:]
    return pairs[:count] + pairs[2 : count + 2] + pairs[4:], threshold


def _symbols(
    samples: NDArray[np.complex64], shape: Shape, start: float, count: int, width: int
) -> tuple[NDArray[np.complex64], NDArray[np.float64]]:
    """(count, width, antennas) from each period on, and each value's exact time in its symbol."""
    starts = start + shape.period * np.arange(count)[:, None]
    index = np.ceil(starts).astype(int) + np.arange(width)
    rows = samples.take(index, 0, mode="clip") * ((index >= 0) & (index < len(samples)))[..., None]
    return rows.conj() if shape.mirrored else rows, index - starts


def _dechirper(shape: Shape, t: NDArray[Any], cycles: float, sign: int = 1) -> NDArray[Any]:
    """What turns a chirp that passes `cycles` at t = 0 into a constant."""
    phase = t * (cycles + sign * shape.q / (2 * shape.period**2) * t)
    angle = (2 * np.pi * (phase - np.rint(phase))).astype(np.float32)
    return np.cos(angle) - 1j * np.sin(angle)


def _align(
    samples: NDArray[np.complex64], shape: Shape, start: float, cycles: float
) -> tuple[float, float, NDArray[np.complex64]]:
    """From a tone in windows at any time: roughly a chirp's start, the centre, and a beam."""
    period, width, band = shape.period, int(shape.period), shape.q / shape.period
    rows, t = _symbols(samples, shape, start - width, UPCHIRPS, 3 * width)
    t -= width
    rows *= _dechirper(shape, t, cycles)[..., None]
    nudges = np.arange(-6, 7) / (6 * period)
    tones = np.exp(-2j * np.pi * np.outer(nudges, np.arange(width))).astype(np.complex64)
    peaks = tones @ rows[:, width : 2 * width]
    best = int(np.sqrt(power(peaks).sum(2)).sum(0).argmax())
    beam = np.linalg.svd(peaks[:, best])[2][0].conj()
    sums = np.cumsum((rows @ beam) * np.exp(-2j * np.pi * nudges[best] * t), 1)
    fit = np.abs(sums[:, width:] - sums[:, :-width]).sum(0)
    late = np.arange(1 - width, width + 1)
    centres = (cycles + nudges[best] + band * (late / period + 0.5) + 0.5) % 1 - 0.5
    if band > 0.9:  # the chirp's end wraps round to its start, so every time fits alike
        fit = fit * (1 - np.abs(centres))
    at = int(fit.argmax())
    return start + late[at], float(centres[at]), beam


def _measure(
    samples: NDArray[np.complex64], shape: Shape, start: float, cycles: float
) -> Preamble | None:
    """Check for six equal upchirps, two others and two downchirps, and fit them."""
    q, period, width = shape.q, shape.period, int(shape.period)
    start, centre, beam = _align(samples, shape, start, cycles)
    rows, t = _symbols(samples, shape, start - 3 * period, _ROWS, width)
    y, band = rows @ beam, q / period
    size = _PADDING << (width - 1).bit_length()
    per_bin = size / period
    falling = y * _dechirper(shape, t, centre + band / 2, -1)
    up = power(np.fft.fft(y * _dechirper(shape, t, centre - band / 2), size))
    down = power(np.fft.fft(falling, size))
    reach = round(q * per_bin * (0.5 if band > 0.9 else 0.25))
    near = np.arange(-reach, reach + 1)
    both = np.minimum(down[UPCHIRPS + 2 : -2, near], down[UPCHIRPS + 3 : -1, near])
    row, column = np.unravel_index(both.argmax(), both.shape)
    first, weaker = int(row) + UPCHIRPS + 2, both[row, column]
    upchirps = up[first - 2 - UPCHIRPS : first - 2]
    places, heights = _peaks(upchirps, 0, round(3 * per_bin))
    place_down, height_down = _peaks(down[first : first + 2], int(near[column]), round(per_bin))
    height, floor = np.median(heights), upchirps[:, near[abs(near) > 3 * per_bin]].mean()
    floor_down = down[first : first + 2, near[abs(near - near[column]) > 3 * per_bin]].mean()
    if not (
        min(heights.min(), weaker) > 0.15 * height > 0
        and height_down.mean() < 4 * height
        and height_down.mean() > _gamma_quantile(2, _DOWN_SIGMAS) * floor_down
    ):
        return None
    symbols = np.arange(UPCHIRPS) - (UPCHIRPS - 1) / 2
    drift = float(symbols @ places / (symbols @ symbols))
    scatter = np.sum((places - places.mean() - drift * symbols) ** 2) / (UPCHIRPS - 2)
    variance = max(scatter / per_bin**2, 0.15 * floor / height) / (symbols @ symbols)
    if scatter > (0.3 * per_bin) ** 2:
        return None
    at_sync, at_down = (places.mean() + drift * (UPCHIRPS / 2 + k) for k in (0.5, 3))
    rest = falling[first + 2, : width // 4] @ np.exp(
        -2j * np.pi * place_down.mean() / size * np.arange(width // 4)
    )
    energy = power(y[first - 2 - UPCHIRPS : first - 2]).sum(1, np.float64)
    return Preamble(
        shape=Shape(period * (1 - drift / per_bin / q), shape.spreading_factor, shape.mirrored),
        period_error=math.sqrt(variance) / q,
        centre_cycles=centre + float(at_down + place_down.mean()) / (2 * size),
        sync_word=_sync_word(up[first - 2 : first], at_sync, per_bin, q),
        share=float(np.median(heights / energy)) / width,
        quarter=bool(abs(rest) ** 2 > height / 64),
    )


def _peaks(
    rows: NDArray[Any], around: int, reach: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each row's highest column near `around`, to a fraction of a column, and its power."""
    near = np.arange(around - reach, around + reach + 1)
    columns = near[rows[:, near].argmax(1)]
    low, top, high = (np.sqrt(rows[np.arange(len(rows)), columns + k]) for k in (-1, 0, 1))
    between = np.clip((high - low) / np.maximum(2 * (2 * top - low - high), 1e-30), -1, 1)
    return columns + between, top.astype(np.float64) ** 2


def _sync_word(rows: NDArray[Any], zero: float, per_bin: float, q: int) -> int | None:
    """Each nibble is eight bins. A chirp shows as two tones, q bins apart."""
    if q < 128:
        return None
    nibbles = np.arange(-8, 16)
    bins = (8 * nibbles % q)[:, None] - [0, q]
    fits = np.sqrt(rows.take(np.rint(zero + bins * per_bin).astype(int), 1, mode="wrap")).sum(2)
    high, low = nibbles[fits.argmax(1)] % 16
    return int(16 * high + low)
