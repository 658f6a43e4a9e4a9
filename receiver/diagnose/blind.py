"""Looking for LoRa of any rate, bandwidth, centre and spreading factor, either way round.

A preamble repeats, so its spectrum is a comb, and the cepstrum shows its period. A chirp's
duration times its bandwidth is a power of two, which leaves a few shapes to try for each period.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from comma_sdr.sync.cleaning import mean_power, power, unit_gain
from comma_sdr.sync.fft import fft
from receiver.diagnose.preambles import Preamble, Shape, find_preambles
from receiver.diagnose.trials import Steps
from receiver.dsp.core.lines import line_signal

SPREADING_FACTORS = range(5, 13)
_SHORTEST_WINDOW = 1 << 9  # it shows periods from a sixteenth to a quarter of its length
_STEP_VALUES = 1 << 18
# What noise rarely passes: in one window, in multiples of the mean; and over all, in deviations.
_ONCE, _OFTEN = 18.0, 6.5
_LINE_POINTS = 1 << 14  # even at 16 samples a chip, a chirp of SF 12 is no line in these
_PERIODS = 6
_PACKETS = 7

_Lead = tuple[float, float, slice]  # how far past its threshold, the period, and where


def find_lora(
    pieces: Sequence[NDArray[np.complex64]], likely: Iterable[Shape]
) -> Steps[list[Preamble]]:
    """Some preambles of the clearest shape in the first (n, antennas) piece that shows one.

    The `likely` shapes are also tried outright on the first piece, which finds weaker ones.
    """
    for number, piece in enumerate(pieces):
        samples, found = _cleaned(piece), []
        for _, period, near in (yield from _leads(samples)):
            for sf in SPREADING_FACTORS:
                for mirrored in (False, True) if period >= 0.98 * 2**sf else ():
                    shape = Shape(period, sf, mirrored)
                    found += yield from find_preambles(samples, shape, 1, near)
        for shape in () if found or number else likely:
            if found := (yield from find_preambles(samples, shape, 1)):
                break
        if found:
            best = max(found, key=lambda preamble: preamble.share)
            return (yield from find_preambles(samples, best.shape, _PACKETS)) or [best]
    return []


def _cleaned(piece: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Each antenna without carriers and at unit power, and the dead ones left out."""
    hop = _LINE_POINTS // 2
    rows = np.pad(piece.T - piece.mean(0)[:, None], ((0, 0), (hop, hop + -len(piece) % hop)))
    if (lines := line_signal(rows, _LINE_POINTS)) is not None:
        rows -= lines
    rows = rows[:, hop : hop + len(piece)]
    level = mean_power(rows)
    alive = level >= 1e-6 * level.max()
    return (rows[alive] * unit_gain(level[alive])[:, None]).T


def _leads(samples: NDArray[np.complex64]) -> Steps[list[_Lead]]:
    """The periods that stand out most."""
    leads: list[_Lead] = []
    size = _SHORTEST_WINDOW
    while size <= len(samples):
        leads += yield from _leads_in_windows(samples, size)
        size *= 4
    # A long preamble repeats at multiples of its period too, so the shortest lead always counts.
    return leads[:1] + sorted(leads[1:], key=lambda lead: -lead[0])[: _PERIODS - 1]


def _leads_in_windows(samples: NDArray[np.complex64], size: int) -> Steps[list[_Lead]]:
    windows = np.lib.stride_tricks.sliding_window_view(samples, size, axis=0)[:: size * 3 // 4]
    taper = np.minimum(2 * np.sin(np.pi * (np.arange(size) + 0.5) / size), 1) ** 2
    low, high = size // 16 - 2, size // 4 + 2
    cepstrum = np.empty((len(windows), high - low), np.float32)
    step = max(1, _STEP_VALUES // windows[0].size)
    for first in range(0, len(windows), step):
        spectrum = power(fft(windows[first : first + step], taper.astype(np.float32))).sum(1)
        spectrum /= np.median(spectrum[:, :: size // 64 + 1], 1, keepdims=True) + np.float32(1e-12)
        rows = power(fft(np.log1p(spectrum))[:, low:high])
        cepstrum[first : first + step] = rows / (rows.mean(1, keepdims=True) + np.float32(1e-30))
        yield
    mean = cepstrum.mean(0)
    often = (np.cbrt(mean / max(np.median(mean), 1e-9)) - 1) * 3 * np.sqrt(len(windows))
    leads: list[_Lead] = []
    for score in (cepstrum.max(0) / _ONCE, often / _OFTEN):
        peaks = (score[1:-1] >= np.maximum(score[:-2], score[2:])) * score[1:-1]
        lag = 1 + int(np.argmax(peaks >= max(0.5 * peaks.max(), min(peaks.max(), 1))))
        if score[lag] > 1 and not any(abs(low + lag - lead[1]) < 2 for lead in leads):
            window = int(cepstrum[:, lag].argmax())
            before, top, after = np.sqrt(cepstrum[window, lag - 1 : lag + 2])
            between = np.clip((after - before) / max(2 * (2 * top - before - after), 1e-9), -1, 1)
            period, start = low + lag + float(between), window * (size * 3 // 4)
            near = slice(max(0, start - round(6 * period)), start + size + round(6 * period))
            leads.append((float(score[lag]), period, near))
    return leads
