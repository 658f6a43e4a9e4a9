"""A Kalman filter over the beacons' time, frequency and clock error, and one over their drift."""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.sync.beacon.fit import PPM_SIGMA, Fix, Measurement

# Process noise, as standard deviations: of time and frequency in a frame, of the clock in a second.
_JITTER_CHIPS = 0.003
_WANDER_BINS = 0.05
_WANDER_PPM = 0.3
# The frequency's drift before it is measured: in Hz/s, or in bins a frame if that is more.
_DRIFT_HZ_S, _DRIFT_BINS = 20.0, 0.02
_DRIFT_WANDER = 0.1  # its process noise in a frame, as a share of that
_DRIFT_FRAMES = 16  # the drift is extrapolated across a gap of at most so many
# An innovation of this many standard deviations in time means that samples were lost or added.
_GATE = 4.5
# The variance of a time or a frequency that only the next measurement will tell.
_UNKNOWN = 1e3


@dataclass(frozen=True)
class Track:
    """What is known after the last beacon that was heard."""

    index: int
    fix: Fix
    covariance: NDArray[np.float64]  # of (middle, cfo_bins, ppm)
    settled: bool = False  # the clock's error comes from the spacing of beacons
    slipped: bool = False  # that beacon was not where the ones before it led
    drift_bins: float = 0.0  # a frame
    drift_variance: float = _UNKNOWN

    @classmethod
    def begin(cls, index: int, found: Measurement) -> "Track":
        """The track of a single beacon."""
        prior = Fix(found.fix.middle, found.fix.cfo_bins, 0.0)
        return cls(index, *_correct(prior, np.diag([_UNKNOWN, _UNKNOWN, PPM_SIGMA**2]), found))

    def period(self, profile: Profile) -> float:
        """Nominal chips from one beacon to the next."""
        return profile.frame_slots * profile.q * (1 + self.fix.ppm * 1e-6)

    def predict(self, index: float, profile: Profile) -> Fix:
        """Where the beacon of that frame should be."""
        middle = self.fix.middle + (index - self.index) * self.period(profile)
        drifted = min(index - self.index, _DRIFT_FRAMES) * self.drift_bins
        return Fix(middle, self.fix.cfo_bins + drifted, self.fix.ppm)

    def update(self, index: int, found: Measurement, profile: Profile) -> "Track":
        """The track after hearing a later frame's beacon."""
        prior, frames = self.predict(index, profile), index - self.index
        measured = found.best(prior.ppm)
        error, innovation = measured.middle - prior.middle, measured.cfo_bins - prior.cfo_bins
        drift, drift_variance = self._drift(
            innovation, 1 / max(found.information[1, 1], 1e-3), frames, profile
        )
        variance = 1 / max(found.information[0, 0], 1e-3)
        # A frequency that is far off has drifted or stepped, which says nothing about the time.
        spreads = [self.covariance + np.diag([0, innovation**2, 0])]
        if self.slipped:
            # Two slips in a row: perhaps it is the clock that was misjudged.
            spreads.append(spreads[0] + np.diag([0, 0, (3 * PPM_SIGMA) ** 2]))
        for spread in spreads:
            covariance = _propagate(spread, frames, profile)
            if error**2 < _GATE**2 * (covariance[0, 0] + variance):
                return Track(
                    index, *_correct(prior, covariance, found), True, False, drift, drift_variance
                )
        clock = _propagate(self.covariance, frames, profile)[2, 2]
        prior = Fix(found.fix.middle, found.fix.cfo_bins, prior.ppm)
        fix, covariance = _correct(prior, np.diag([_UNKNOWN, _UNKNOWN, clock]), found)
        # A slip leaves the time between the beacons unknown, and with it the drift.
        return Track(
            index, fix, covariance, self.settled, True, self.drift_bins, self.drift_variance
        )

    def _drift(
        self, innovation: float, variance: float, frames: int, profile: Profile
    ) -> tuple[float, float]:
        """The drift and its variance, given the frequency's `innovation` in bins."""
        usual = max(_DRIFT_HZ_S * profile.frame_s / profile.bin_hz, _DRIFT_BINS) ** 2
        drift_variance = min(self.drift_variance + frames * _DRIFT_WANDER**2 * usual, usual)
        spread = (
            frames**2 * drift_variance + frames * _WANDER_BINS**2 + variance + self.covariance[1, 1]
        )
        if innovation**2 > _GATE**2 * spread or frames > _DRIFT_FRAMES:
            return self.drift_bins, usual  # a step, unless the next beacon says the same
        gain = frames * drift_variance / spread
        return float(self.drift_bins + gain * innovation), float(
            drift_variance * (1 - frames * gain)
        )

    def to_list(self) -> list[Any]:
        """Plain values, which `from_list` reads back."""
        fix = list(astuple(self.fix))
        rest = [self.settled, self.slipped, self.drift_bins, self.drift_variance]
        return [self.index, fix, self.covariance.tolist(), *rest]

    @classmethod
    def from_list(cls, values: list[Any]) -> "Track":
        """The inverse of `to_list`."""
        index, fix, covariance, *rest = values
        return cls(index, Fix(*fix), np.array(covariance), *rest)


def _propagate(
    covariance: NDArray[np.float64], frames: int, profile: Profile
) -> NDArray[np.float64]:
    chips_per_ppm = frames * profile.frame_slots * profile.q * 1e-6
    step = np.eye(3)
    step[0, 2] = chips_per_ppm
    clock = _WANDER_PPM**2 * frames * profile.frame_s
    noise = np.diag([frames * _JITTER_CHIPS**2, frames * _WANDER_BINS**2, clock])
    noise[0, 0] += clock * chips_per_ppm**2 / 3
    noise[0, 2] = noise[2, 0] = clock * chips_per_ppm / 2
    return step @ covariance @ step.T + noise


def _correct(
    prior: Fix, covariance: NDArray[np.float64], found: Measurement
) -> tuple[Fix, NDArray[np.float64]]:
    at = np.array(astuple(found.fix))
    precision = np.linalg.inv(covariance)
    posterior = np.linalg.inv(precision + found.information)
    step = posterior @ (found.score + precision @ (np.array(astuple(prior)) - at))
    return Fix(*(at + step).tolist()), posterior
