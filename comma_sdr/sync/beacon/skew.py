"""Antenna skew: how late each one hears a beacon that has been found.

An echo also moves a beacon, but not the users. So an antenna is left alone if it hears the beacon
on time as well, or if the beacon's spectrum is tilted as a second path tilts it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.air.waveform import beacon_waveform
from comma_sdr.io.stream import StreamInfo
from comma_sdr.sync.beacon.fit import Fix
from comma_sdr.sync.beacon.measure import Meter, templates
from comma_sdr.sync.cleaning import level_slots, mean_power, power
from comma_sdr.sync.delays import LEAST_CHIPS, MAX_DELAY_SAMPLES, cluster
from comma_sdr.sync.fft import fft, ifft

# A beacon's energy over the noise: to be believed anywhere, and where other antennas hear it.
_ANYWHERE, _ALONGSIDE = 25.0, 10.0
_SURE = 5.0  # standard deviations, before a skew is corrected: noise must not move an antenna
_TILT_MARGIN = 8.0  # an echo seldom moves a beacon by more than this many times its tilt
_ECHO = 0.08  # in amplitude, the weakest path on time that keeps an antenna where it is
_STEPS = 3  # of Gauss-Newton, from a start on a grid of half chips


class _Arrivals(NamedTuple):
    """On each antenna, in chips. The variance is infinite where no whole beacon is heard."""

    delay: NDArray[np.float64]
    variance: NDArray[np.float64]
    tilt: NDArray[np.float64]  # the imaginary part of the delay
    energy: NDArray[np.float64]  # over the noise
    amplitude: NDArray[np.float64]


def reach_chips(profile: Profile, info: StreamInfo) -> int:
    """How far from a beacon other antennas' copies are looked for. No frame waits for that."""
    if info.channels == 1:
        return 0
    slots = math.ceil(MAX_DELAY_SAMPLES / (profile.slot_s * info.rate_hz))
    return profile.q * min(slots, profile.frame_slots // 2, profile.user_slots - 1)


def measure_skew(meter: Meter, fix: Fix, tracked: bool) -> tuple[float, NDArray[np.float64]] | None:
    """How far to move the fix, and the new delays; None if the meter's delays are right.

    Time follows the largest group of antennas. Among equals it stays put if it is being `tracked`.
    """
    old = meter.delays
    here = _arrivals(meter, fix, old, 1)
    found = here
    if (np.isinf(here.variance) | (np.abs(here.delay - old) > LEAST_CHIPS)).any():
        lost = (np.isinf(here.variance) | (np.abs(here.delay - old) > 0.25)) & (here.amplitude > 0)
        start = old.copy()
        if lost.any():
            start[lost] = _peaks(meter, fix, lost)
        if np.array_equal(start, old) and np.isinf(here.variance).all():
            return None
        found = _arrivals(meter, fix, start, _STEPS)
    variance = found.variance.copy()
    for m in np.flatnonzero((np.abs(found.delay - old) > 1) & np.isfinite(variance)):
        expected = _autocorrelation(meter.profile, found.delay[m] - old[m]) + _ECHO
        doubt = 3 / math.sqrt(found.energy[m])
        agreeing = (np.abs(found.delay - found.delay[m]) < 1) & np.isfinite(found.variance)
        on_time = here.amplitude[m] > (expected + doubt) * found.amplitude[m]
        if on_time or found.energy[agreeing].max() < _ANYWHERE:
            variance[m] = np.inf
    heard = np.isfinite(variance)
    if np.count_nonzero(heard) < 2:
        return None
    tilt = found.tilt[heard] - np.median(found.tilt[heard])
    echo = math.sqrt(max(float(np.mean(tilt**2 - 2 * variance[heard])), 0))
    errors = found.delay - old
    shift, moves = cluster(errors, variance, _SURE, _TILT_MARGIN * echo, 0.0 if tracked else None)
    if abs(shift) > 0.5 and 2 * np.count_nonzero(heard) <= np.count_nonzero(here.amplitude):
        return None  # those that hear too little to tell are the ones that gave the fix
    new = old + moves
    if not moves.any() or np.abs(new).max() > 2 * reach_chips(meter.profile, meter.baseband.info):
        return None
    return shift, np.where(np.abs(new) < LEAST_CHIPS, 0, new)


def _arrivals(meter: Meter, fix: Fix, delays: NDArray[np.float64], steps: int) -> _Arrivals:
    """Gauss-Newton steps on each antenna alone, from `delays`."""
    profile = meter.profile
    slots, (basis, fisher) = profile.beacon_slots, templates(profile)
    curvature = fisher[:, 0, 0]
    for _ in range(steps):
        y = meter.read(fix.start(profile), slots, fix.cfo_bins, fix.ppm, delays)
        c = (y.transpose(1, 0, 2) @ basis).astype(np.complex128)  # (slots, antennas, 3)
        h = c[..., 0].mean(0)
        signal = np.maximum(power(h), 1e-300)
        noise = np.maximum(mean_power(y).mean(1) - signal / profile.q, 1e-5 * signal)
        shares = c[..., :2] * (h.conj() / signal)[:, None]
        each = shares[..., 1] / curvature[:, None]
        step = each.mean(0)
        delays = delays + np.clip(step.real, -0.5, 0.5)
    # Another signal can match some slots by chance, but never all alike.
    scatter = np.maximum(shares[..., 0].var(0) - 0.02, 0)
    energy = slots / np.maximum(noise / signal, scatter)
    parts = [shares[part, :, 0].real.mean(0) for part in (np.s_[:-4], np.s_[-4:-2], np.s_[-2:])]
    whole = (np.min(parts, 0) > 0.4) & (energy > _ALONGSIDE)
    variance = np.maximum(1 / (2 * energy * curvature.mean()), each.real.var(0) / slots)
    return _Arrivals(delays, np.where(whole, variance, np.inf), step.imag, energy, np.abs(h))


def _peaks(meter: Meter, fix: Fix, lost: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Where each `lost` antenna matches the beacon best, or its old delay if nowhere well."""
    profile, old = meter.profile, meter.delays
    reach, q = reach_chips(profile, meter.baseband.info), profile.q
    slots, pace = profile.beacon_slots + 2 * reach // q, 1 + fix.ppm * 1e-6
    beacon = templates(profile)[0][..., 0].conj().ravel()
    matched = fft(np.pad(beacon, (0, 2 * reach))).conj()
    energies = np.zeros((np.count_nonzero(lost), 4 * reach))
    for row, m in zip(energies, np.flatnonzero(lost), strict=True):
        one = meter.only([int(m)])
        for half in range(2):
            start = fix.start(profile) - reach * pace + half / 2
            y = level_slots(one.read(start, slots, fix.cfo_bins, fix.ppm, np.zeros(len(old))))
            row[half::2] = power(ifft(fft(y.ravel()), matched)[: 2 * reach] / y.size)
    energies /= profile.beacon_slots
    best = energies.argmax(1)
    sure = energies.max(1) > _ANYWHERE
    known = np.round(2 * (old[~lost] / pace + reach)).astype(int)
    places = np.concatenate([best[sure], known[(known >= 0) & (known < 4 * reach)]])
    if len(places):
        best = np.where(sure, best, places[energies[:, places].argmax(1)])
        sure |= energies[:, places].max(1) > _ALONGSIDE
    return np.where(sure, (best / 2 - reach) * pace, old[lost])


def _autocorrelation(profile: Profile, delay_chips: float) -> float:
    """How well the beacon matches itself that much later, from 0 to 1."""
    t = np.arange(2 * profile.beacon_slots * profile.q) / 2
    return abs(
        np.vdot(beacon_waveform(t, profile), beacon_waveform(t - delay_chips, profile))
    ) / len(t)
