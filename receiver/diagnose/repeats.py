"""The sample rate by a beacon's upchirps, which repeat after one slot whatever the rate is."""

import math

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.io.stream import StreamInfo
from comma_sdr.sync.beacon.fit import vertex
from comma_sdr.sync.cleaning import power, unit_gain
from comma_sdr.sync.fft import fft, ifft
from receiver.diagnose.trials import Steps

_MOST_ERROR = 0.1
_LEAST_ERROR = 3e-4  # the search itself finds a beacon with less
_WINDOW_SLOTS = 8
_PER_CHIP = 4  # lags
_CANDIDATES = 3


def likely_rates(
    samples: NDArray[np.complex64], profile: Profile, info: StreamInfo
) -> Steps[list[float]]:
    """The rates near the stated one at which some stretch of (n, antennas) repeats best."""
    slot = profile.slot_s * info.rate_hz
    size = 1 << math.ceil(math.log2(_WINDOW_SLOTS * slot))
    bins = round(size * profile.bandwidth_hz / info.rate_hz * 0.6)
    band = (np.arange(-bins, bins) + round(info.offset_hz / info.rate_hz * size)) % size
    points = 1 << math.ceil(math.log2(size * _PER_CHIP * profile.q / slot))
    lag = slot * points / size
    low, high = math.floor(lag * (1 - _MOST_ERROR)), math.ceil(lag * (1 + _MOST_ERROR))
    best, length = np.zeros(high - low), round(profile.beacon_upchirps * slot)
    length = min(length, round((_WINDOW_SLOTS - 2) * slot))
    for count, start in enumerate(range(0, len(samples) - length, round(2 * slot))):
        window = np.zeros((samples.shape[1], size), np.complex64)
        window[:, :length] = samples[start : start + length].T
        sizes = np.abs(fft(window)[:, band])
        # A carrier would repeat at every lag. The lines of a beacon are many, and each is small.
        spectrum = np.square(sizes * unit_gain(np.square(sizes).mean(1))[:, None])
        spectrum = np.minimum(spectrum, 4 * _WINDOW_SLOTS)
        lags = ifft(np.pad(spectrum, ((0, 0), (0, points - len(band)))))[:, low:high]
        energy = power(lags).sum(0)
        best = np.maximum(best, energy / (np.median(energy) + 1e-30))
        if count % 8 == 7:
            yield
    rates_hz = []
    for _ in range(_CANDIDATES):
        peak = 1 + int(best[1:-1].argmax())
        ratio = (low + peak + vertex(*np.sqrt(best[peak - 1 : peak + 2]))) / lag
        if best[peak] > 0 and abs(ratio - 1) > _LEAST_ERROR:
            rates_hz.append(info.rate_hz * ratio)
        best[max(peak - 2 * _PER_CHIP, 0) : peak + 2 * _PER_CHIP] = 0
    return rates_hz
