"""Making noise and interference white enough for a beacon's statistics to hold."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.sync.fft import fft, ifft

# Noise and chirps stay under this multiple of the spectrum's median.
_PEAK = 3.0
# Directions this much weaker than the strongest hold rounding errors, not noise.
_DYNAMIC_RANGE = 1e-4
# Slots this much quieter than the loudest are silence, and are not amplified further.
_SILENCE = 1e-9
_POWER_STEPS = 2  # enough to find a direction that stands out


def power(x: NDArray[Any]) -> NDArray[np.float32]:
    """|x|², without the square root."""
    return x.real**2 + x.imag**2


def mean_power(x: NDArray[np.complex64]) -> NDArray[np.float64]:
    """The mean of |x|² over the last axis."""
    return np.vecdot(x, x).real.astype(np.float64) / x.shape[-1]


def unit_gain(level: NDArray[Any]) -> NDArray[np.float32]:
    """What brings each power to 1. A power of zero gets a gain of zero."""
    return ((level > 0) / np.sqrt(np.maximum(level, 1e-60, dtype=np.float64))).astype(np.float32)


def level_slots(slots: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """Bring each slot of (..., slots, q) to unit power."""
    level = mean_power(slots)
    level = np.maximum(level, _SILENCE * level.max(-1, keepdims=True))
    return slots * unit_gain(level)[..., None]


def flatten_slots(y: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """`level_slots` for (antennas, slots, q), after turning down each slot's loudest direction.

    That removes a LoRa packet from a weak beacon, and leaves a strong beacon strong enough.
    """
    antennas, _, q = y.shape
    level = mean_power(y)
    gain = unit_gain(
        np.maximum(np.sort(level)[:, level.shape[1] // 8], _DYNAMIC_RANGE * level.max(1))
    )
    x = np.ascontiguousarray((y * gain[:, None, None]).swapaxes(0, 1))
    signal = x.sum(1, keepdims=True)
    for _ in range(_POWER_STEPS):
        direction = np.vecdot(signal, x)[..., None]
        direction *= unit_gain(power(direction).sum(1, keepdims=True))
        signal = direction.conj().swapaxes(1, 2) @ x
    loudest = mean_power(signal)[:, 0]
    others = (mean_power(x).sum(1) - loudest) / max(np.count_nonzero(gain) - 1, 1)
    others = np.maximum(others, _DYNAMIC_RANGE * loudest)
    loud = loudest > _PEAK * (1 + math.sqrt(antennas / q)) ** 2 * others
    cut = 1 - np.sqrt(others[loud] / loudest[loud]).astype(np.float32)
    x[loud] -= direction[loud] * cut[:, None, None] * signal[loud]
    return level_slots(x.swapaxes(0, 1))


def excise(y: NDArray[np.complex64], q: int) -> NDArray[np.complex64]:
    """Turn down narrowband interference in (antennas, slots·q), with no change of phase.

    Each short segment counts alike in the spectrum, so a tone that rules the quiet beacon is not
    hidden by loud users beside it.
    """
    size = min(q, 256)
    segments = np.lib.stride_tricks.sliding_window_view(y, size, axis=-1)[:, :: size // 2]
    window = np.hanning(size + 1)[:-1].astype(np.float32)
    spectrum = power(level_slots(fft(segments, window))).sum((0, 1))
    limit = _PEAK * np.sort(spectrum)[size // 2]
    if spectrum.max() <= limit:
        return y
    count = y.shape[1]
    fine = np.interp(np.arange(count) * size / count, np.arange(size), spectrum, period=size)
    gain = np.where(fine > limit, limit / (_PEAK * np.maximum(fine, 1e-30)), 1) / count
    return ifft(fft(y), gain.astype(np.float32))


def spatial_whitener(covariance: NDArray[Any], count: int) -> tuple[NDArray[np.complex64], float]:
    """A matrix that turns down interferers' directions, and the noise dimensions that it leaves.

    `covariance` has a unit diagonal and comes from `count` samples. Eigenvalues that are no
    further apart than chance puts them (Marchenko-Pastur) are left alone.
    """
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 0)
    r = min(0.9, math.sqrt(len(values) / count))
    floor = max(values[0] * ((1 + r) / (1 - r)) ** 2, _DYNAMIC_RANGE * values[-1])
    gains = 1 / np.maximum(values, floor)
    left = values * gains
    matrix = (vectors * np.sqrt(gains)).conj().T.astype(np.complex64)
    return matrix, float(left.sum() ** 2 / (left @ left))


def significance(energy: Any, dimensions: float) -> Any:
    """Chernoff's bound on −ln P(a Gamma(dimensions) variable exceeds `energy`)."""
    ratio = np.maximum(energy / dimensions, 1)
    return dimensions * (ratio - 1 - np.log(ratio))
