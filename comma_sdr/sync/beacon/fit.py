"""From a beacon's correlations, slot by slot, to its time, frequency and clock error.

On antenna m the beacon is h_m·s(t − τ − ε·t)·exp(j2π·ν·t/q) in noise, with t counted from its
middle and h unknown. The slots' phases give ν, and a Gauss-Newton step gives the rest.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.sync.cleaning import power, significance

PPM_SIGMA = 40.0  # the prior of a clock's error: about that of a plain crystal
_STRONG_SIGNIFICANCE = 20.0  # nats: slots this clear, each alone, allow a noncoherent fit
_RIPPLE = 0.15  # how unevenly a real transmitter and channel may deliver the slots
# Past this signal-to-noise ratio per slot, the model's own error rules.
_MAX_SLOT_SNR = 1e5
_DRIFTING_Q = 1024  # shorter slots are over before an oscillator's drift shows
_DRIFTS_RAD = np.linspace(-5, 5, 21)  # the quadratic phases tried, at a beacon's ends
_DRIFT_EVIDENCE = 8.0  # energy over the noise that a drift must gain, or it would fit noise


@dataclass(frozen=True)
class Fix:
    """Where a beacon is: its middle in nominal chips, its frequency, and the clock's error."""

    middle: float
    cfo_bins: float
    ppm: float

    def start(self, profile: Profile) -> float:
        """The position of its first chip."""
        return self.middle - profile.beacon_slots * profile.q / 2 * (1 + self.ppm * 1e-6)


@dataclass(frozen=True)
class Reception:
    """What else the beacon's slots show."""

    snr: NDArray[np.float64]  # in band, on each antenna
    noise: NDArray[np.float64]  # per chip on each antenna
    crowded: bool  # other chirps are there too, and they match by chance more often than noise
    partial: bool  # only some antennas were listened to


@dataclass(frozen=True)
class Measurement:
    """The evidence for a beacon near `fix`."""

    fix: Fix
    # The log-likelihood of a change d in (middle, cfo_bins, ppm) is score·d − d·information·d/2.
    score: NDArray[np.float64]
    information: NDArray[np.float64]
    significance: float  # −ln of the chance that noise matches this well
    amplitudes: NDArray[np.float64]  # of each slot, where 1 is as expected
    deviations: NDArray[np.float64]  # of those amplitudes
    reception: Reception

    def best(self, ppm: float) -> Fix:
        """The likeliest fix, given that the clock's error is within PPM_SIGMA of `ppm`."""
        prior = np.diag([1e-3, 1e-3, PPM_SIGMA**-2])
        pull = prior[2] * (ppm - self.fix.ppm)
        d = np.linalg.solve(self.information + prior, self.score + pull)
        middle, cfo_bins = np.clip(d[:2], -0.5, 0.5).tolist()
        return Fix(
            self.fix.middle + middle, self.fix.cfo_bins + cfo_bins, self.fix.ppm + d[2].item()
        )

    def is_whole(self, expected: bool) -> bool:
        """Whether the upchirps, the sync pair and the downchirps are all there.

        One at its `expected` place gets the benefit of the doubt, also for lost slots.
        """
        # The log-odds that a slot is empty.
        if np.any(
            (0.5 - self.amplitudes[-4:]) / self.deviations[-4:] ** 2 > (8 if expected else 4)
        ):
            return False
        for part in (slice(0, -4), slice(-4, -2), slice(-2, None)):
            amplitude = self.amplitudes[part].mean()
            deviation = math.hypot(*self.deviations[part]) / len(self.deviations[part])
            least = 0.5 - 1.5 * deviation if expected else max(0.45, 2 * deviation)
            if amplitude < least:
                return False
        return True


@dataclass(frozen=True)
class Correlations:
    """A beacon's slots against the template at `fix`, and against its derivatives in τ and ν."""

    fix: Fix
    values: NDArray[np.complex64]  # (slots, antennas, 3), in spatially white noise
    weights: NDArray[np.float64]  # 1 over each slot's noise in one dimension; 0 if it was lost
    dimensions: float  # of that noise: the antennas, less what whitening merged
    fisher: NDArray[np.float64]  # (slots, 2, 2): the Gram matrix of the derivatives
    q: int
    reception: Reception


def fit(c: Correlations) -> Measurement:
    """Use the whole beacon coherently, unless its slots are strong and say otherwise.

    A real transmitter's phase may wander or jump, and strong slots can do without it.
    """
    c0, times = c.values[..., 0], _slot_times(len(c.weights))
    drift = _drift(c0 * c.weights[:, None], c.weights.sum()) if c.q >= _DRIFTING_Q else 0.0
    drift_phasors = np.exp(1j * np.pi * drift * times**2)
    cfo_bins = _phase_slope(c0 * (c.weights * drift_phasors.conj())[:, None])
    phasors = np.exp(2j * np.pi * cfo_bins * times) * drift_phasors
    h = (c.weights * phasors.conj()) @ c0 / c.weights.sum()
    coherent = _fit(c, phasors[:, None] * h, cfo_bins, drift)
    alone = np.sort((c.weights * power(c0).sum(1))[c.weights > 0])
    if significance(alone[len(alone) // 10], c.dimensions) < _STRONG_SIGNIFICANCE:
        return coherent
    noncoherent = _fit(c, c0, None, drift)
    least = noncoherent.amplitudes - 2 * _RIPPLE - 4 * noncoherent.deviations
    dephased = (coherent.amplitudes < least).any()
    disagreement = abs(noncoherent.best(c.fix.ppm).cfo_bins - c.fix.cfo_bins - cfo_bins)
    if dephased or disagreement > 0.15 + 5 / math.sqrt(noncoherent.information[1, 1]):
        return noncoherent
    return coherent


def _fit(
    c: Correlations, channels: NDArray[np.complexfloating], cfo_bins: float | None, drift: float
) -> Measurement:
    """`channels` is each slot's h; `cfo_bins` is the slope of their phases, if they have one."""
    weights, total, times = c.weights, c.weights.sum(), _slot_times(len(c.weights))
    seen = max(weights @ power(channels).sum(1) / total, 1e-30)
    true = max(seen - c.dimensions / total, 1e-3 * seen)
    products = (channels.conj()[:, None] @ c.values)[:, 0].real
    products[:, 1:] -= seen * c.fisher[..., 1] * (drift * times)[:, None]
    precision = 2 * weights * true / seen * min(1, _MAX_SLOT_SNR / (true * weights.max()))
    # From each slot's own (τ, ν) to the beacon's (middle, cfo_bins, ppm).
    jacobian = np.zeros((len(weights), 2, 3))
    jacobian[:, 0, 0], jacobian[:, 1, 1], jacobian[:, 0, 2] = 1, 1, times * c.q * 1e-6
    score = np.einsum("sa,sab->b", products[:, 1:] * precision[:, None], jacobian)
    fisher = c.fisher * (precision * true)[:, None, None]
    information = (jacobian.transpose(0, 2, 1) @ fisher @ jacobian).sum(0)
    amplitudes = products[:, 0] / seen
    if cfo_bins is None:
        amplitudes = np.sqrt(amplitudes)
    else:
        slope = (2 * np.pi) ** 2 * true * (precision @ (times - weights @ times / total) ** 2)
        information[1, 1] += slope
        score[1] += slope * cfo_bins
    deviations = 1 / np.sqrt(2 * seen * weights + 1e-6)
    significance = _significance(c, seen * total, amplitudes, deviations)
    return Measurement(c.fix, score, information, significance, amplitudes, deviations, c.reception)


def _significance(
    c: Correlations, energy: float, amplitudes: NDArray[np.float64], deviations: NDArray[np.float64]
) -> float:
    """Users' chirps can match some slots by chance, but never all alike.

    So the slots' scatter, along h or in all directions, stands in for the noise if it is larger.
    """
    along = np.mean((amplitudes - 1) ** 2 / (deviations**2 + _RIPPLE**2)) / 1.3
    freedom = c.dimensions * max(int(np.count_nonzero(c.weights)) - 1, 1)
    around = (c.weights @ power(c.values[..., 0]).sum(1) - energy) / (freedom + math.sqrt(freedom))
    return float(significance(energy / max(1, along**2, around), c.dimensions))


def _phase_slope(c0: NDArray[np.complexfloating]) -> float:
    """The ν in ±0.5 that lines up the phases of (slots, antennas)."""
    energies = power(c0.T @ _scan(len(c0))).sum(0)
    peak = int(energies.argmax())
    around = np.take(energies, [peak - 1, peak, peak + 1], mode="wrap")
    return (peak + vertex(*around)) / len(energies) - 0.5


def _drift(weighted: NDArray[np.complexfloating], noise: float) -> float:
    """The change of ν in a slot that lines up (slots, antennas), or 0 unless it clearly helps."""
    times = _slot_times(len(weighted))
    drifts = _DRIFTS_RAD / (np.pi * times[-1] ** 2)
    straight = weighted.T * np.exp(-1j * np.pi * drifts[:, None, None] * times**2)
    energies = power(straight @ _scan(len(times))).sum(1).max(1) / noise
    peak = 1 + int(energies[1:-1].argmax())
    if energies[peak] < 1.03 * energies[len(drifts) // 2] + _DRIFT_EVIDENCE:
        return 0.0
    return float(drifts[peak] + vertex(*energies[peak - 1 : peak + 2]) * (drifts[1] - drifts[0]))


def _slot_times(slots: int) -> NDArray[np.float64]:
    return np.arange(slots, dtype=np.float64) - (slots - 1) / 2


@lru_cache(maxsize=4)
def _scan(slots: int) -> NDArray[np.complex128]:
    return np.exp(
        -2j * np.pi * np.outer(np.arange(slots), np.arange(8 * slots) / (8 * slots) - 0.5)
    )


def vertex(left: float, middle: float, right: float) -> float:
    """Where the parabola through three even points peaks, from −0.5 to 0.5."""
    curvature = left - 2 * middle + right
    return min(0.5, max(-0.5, float((left - right) / (2 * curvature)))) if curvature < 0 else 0.0
