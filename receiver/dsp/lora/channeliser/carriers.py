"""Finding steady carriers in a frame, DC among them, and subtracting them.

A preamble is a comb of equal lines, so a carrier is a line that stands over the other lines.
Every sum weighs a stretch by the inverse of its power: packets count for little, the quiet between
them for much, and what is subtracted holds next to nothing of a strong packet.
"""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.jit import kernel
from comma_sdr.sync.cleaning import mean_power, power
from comma_sdr.sync.fft import fft
from receiver.dsp.lora.channeliser.bands import GRID_CHIPS
from receiver.dsp.lora.channeliser.filterbank import phasor

STRETCH = 2 * GRID_CHIPS  # columns
_LEAST_STRETCHES = 4
_SEARCHED_STRETCHES = 64  # enough to find a carrier 20 dB under the noise in the band
_CELLS = 64  # of the spectrum: each is wide enough to hold a line of any preamble
_MOST_CARRIERS = 6
_PASSES = 3  # a weak carrier may show only once a strong one has gone
_UNMASKING = 1.5  # the fall in an antenna's power that is worth another pass
_OVER_CRESTS = 4.0
_OVER_NEIGHBOURS = 10.0
_NEIGHBOURS = 16  # bins on each side
_MOST_TERMS = 16  # of the polynomial in time that follows a carrier's drift
_REFITS = 2  # the first fit's weights are blinded by the carrier itself
_TERM_COST = 6.0  # a term must explain this many times what noise would
_SILENCE = 1e-9  # of the loudest stretch's power; under it are rounding errors


def remove_carriers(
    y: NDArray[np.complex64], valid: NDArray[np.bool_]
) -> tuple[list[float], NDArray[np.float64]]:
    """Subtract carriers from (antennas, columns) in place; columns not `valid` are and stay zero.

    Returns the carriers in cycles a chip, and the mean power that is left on each antenna.
    """
    whole = np.asarray(valid.reshape(-1, STRETCH).all(1))
    found: list[float] = []
    stretches = y.reshape(len(y), -1, STRETCH)
    level = mean_power(stretches)
    floor = _SILENCE * level.max(1, keepdims=True) + 1e-36
    for _ in range(_PASSES if whole.sum() >= _LEAST_STRETCHES else 0):
        weights = _weights(level, floor, whole)
        searched = _quietest(weights)
        lines = _lines(stretches[:, searched], weights[:, searched])
        for cycles in lines:
            _subtract(stretches, cycles, level, floor, whole, valid)
            level = mean_power(stretches)
        found += [2 * cycles for cycles in lines]
        if (_weights(level, floor, whole).sum(1) < _UNMASKING * weights.sum(1)).all():
            break
    return found, level.mean(1)


def _weights(
    level: NDArray[np.float64], floor: NDArray[np.float64], whole: NDArray[np.bool_]
) -> NDArray[np.float64]:
    return whole / np.maximum(level, floor)


def _quietest(weights: NDArray[np.float64]) -> slice:
    share = (weights / weights.sum(1, keepdims=True)).sum(0)
    count = min(_SEARCHED_STRETCHES, len(share))
    first = int(np.convolve(share, np.hanning(count + 2)[1:-1], "valid").argmax())
    return slice(first, first + count)


def _lines(stretches: NDArray[np.complex64], weights: NDArray[np.float64]) -> list[float]:
    """The frequencies of the carriers in cycles a column, the strongest first."""
    _, count, _ = stretches.shape
    size = STRETCH << (count - 1).bit_length()
    # The taper keeps a strong carrier's skirts low, and each antenna's noise comes to the same.
    gains = weights * np.sin(np.pi * (np.arange(count) + 0.5) / count)
    gains = (gains / np.sqrt(weights.sum(1, keepdims=True))).astype(np.float32)
    rows = np.zeros((len(stretches), size // STRETCH, STRETCH), np.complex64)
    np.multiply(stretches.view(np.float32), gains[..., None], out=rows.view(np.float32)[:, :count])
    spectrum = power(fft(rows.reshape(len(rows), size))).sum(0)
    cells = spectrum.reshape(_CELLS, -1)
    crests = cells.max(1)
    order = np.argsort(-crests, kind="stable")
    lines: list[float] = []
    for cell in order[:_MOST_CARRIERS]:
        if crests[cell] <= _OVER_CRESTS * crests[order[2 * _MOST_CARRIERS]]:
            break
        peak = cell * cells.shape[1] + int(cells[cell].argmax())
        around = spectrum.take(peak + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), mode="wrap")
        if crests[cell] == around.max() > _OVER_NEIGHBOURS * np.median(around):
            low, top, high = np.log(around[_NEIGHBOURS - 1 : _NEIGHBOURS + 2] + 1e-9 * crests[cell])
            between = float((high - low) / (2 * (2 * top - low - high) + 1e-9))
            lines.append(float(((peak + between) / size + 0.5) % 1 - 0.5))
    return lines


def _subtract(
    stretches: NDArray[np.complex64],
    cycles: float,
    level: NDArray[np.float64],
    floor: NDArray[np.float64],
    whole: NDArray[np.bool_],
    valid: NDArray[np.bool_],
) -> None:
    """Fit a_m(t)·exp(j2π·cycles·t) to each antenna m, with a_m as smooth as the data allow."""
    _, count, _ = stretches.shape
    _, amplitudes = _demodulate(stretches, cycles)
    weights = _weights(level, floor, whole)
    cycles += _turns_a_stretch(amplitudes, weights) / STRETCH
    tone, amplitudes = _demodulate(stretches, cycles)
    used = np.flatnonzero(whole)
    edges = (2 * np.arange(count + 1) - used[0] - used[-1] - 1) / (used[-1] + 1 - used[0])
    basis = np.polynomial.legendre.legvander(edges, min(_MOST_TERMS, len(used) // 2) - 1)
    middles = (basis[1:] + basis[:-1]) / 2
    rest = np.maximum(level - power(amplitudes), 1e-6 * level)
    for _ in range(_REFITS):
        coefficients = _fit(middles, amplitudes, weights * GRID_CHIPS)
        weights = _weights(rest + power(amplitudes - coefficients @ middles.T), floor, whole)
    tone *= valid.reshape(count, STRETCH)
    _subtract_ramps(stretches, (coefficients @ basis.T).astype(np.complex64), tone)


def _demodulate(
    stretches: NDArray[np.complex64], cycles: float
) -> tuple[NDArray[np.complex64], NDArray[np.complex128]]:
    """A tone, and its amplitude in each stretch of each antenna."""
    tone = phasor(cycles, stretches[0].size).reshape(-1, STRETCH)
    return tone, np.vecdot(tone, stretches).astype(np.complex128) / STRETCH


def _turns_a_stretch(amplitudes: NDArray[np.complex128], weights: NDArray[np.float64]) -> float:
    """What is left of a carrier's frequency, now that the whole frame shows it."""
    size = 8 << (amplitudes.shape[1] - 1).bit_length()
    near = np.arange(-16, 17)
    sums = np.fft.fft(amplitudes * weights, size)[:, near]
    return float(near[(power(sums) / weights.sum(1, keepdims=True)).sum(0).argmax()] / size)


def _fit(
    basis: NDArray[np.float64], values: NDArray[np.complex128], precision: NDArray[np.float64]
) -> NDArray[np.complex128]:
    """Weighted least squares for each antenna, with as many first terms as earn their cost."""
    gram = (basis.T * precision[:, None]) @ basis
    gram += 1e-12 * gram[:, :1, :1] * np.eye(basis.shape[1])
    whitener = np.linalg.inv(np.linalg.cholesky(gram))
    parts = (whitener @ ((values * precision) @ basis)[..., None])[..., 0]
    earned = np.cumsum(power(parts) - _TERM_COST, 1)
    terms = np.where(earned.max(1) > 0, earned.argmax(1) + 1, 0)
    parts[np.arange(basis.shape[1]) >= terms[:, None]] = 0
    return (parts[:, None] @ whitener)[:, 0]


@kernel
def _subtract_ramps(
    stretches: NDArray[np.complex64], edges: NDArray[np.complex64], tone: NDArray[np.complex64]
) -> None:
    """Subtract the tone, with an amplitude that runs straight between each stretch's edges."""
    for m in range(len(stretches)):
        for s in range(len(tone)):
            y, t, start, rise = stretches[m, s], tone[s], edges[m, s], edges[m, s + 1] - edges[m, s]
            for i in range(STRETCH):
                share = np.complex64(np.float32(i + 0.5) * np.float32(1 / STRETCH))
                y[i] -= (start + rise * share) * t[i]
