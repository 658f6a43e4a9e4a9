"""Measuring a beacon whose place is roughly known: is it there, and exactly where?"""

import copy
import math
from collections.abc import Iterable
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.air.waveform import beacon_waveform
from comma_sdr.sync.beacon.fit import Correlations, Fix, Measurement, Reception, fit
from comma_sdr.sync.cleaning import (
    excise,
    level_slots,
    mean_power,
    power,
    spatial_whitener,
    unit_gain,
)
from comma_sdr.sync.fft import fft
from comma_sdr.sync.resampling.baseband import Baseband
from comma_sdr.sync.resampling.interpolator import Interpolator, lowpass

_PULSE_CHIPS = 4  # half the filter's span; short, since every search window goes through it
# 3 dB down at half the chip rate, so that noise stays white at one sample a chip.
_PULSE = partial(lowpass, cutoff=0.54, half_span=_PULSE_CHIPS)
_MAX_STEPS = 6  # of Gauss-Newton, each up to half a chip and half a bin
_PIECES, _HALF = 16, 7  # sub-bands, and those in a half: one is left for the half's edge


class Meter:
    """Reads and measures beacons in a baseband stream, on all antennas or on some."""

    def __init__(self, baseband: Baseband) -> None:
        self.baseband = baseband
        self.profile = baseband.profile
        self.delays = np.zeros(baseband.info.channels)  # in chips; changed in place
        self._antennas: list[int] = []
        self._pulse = Interpolator(_PULSE, _PULSE_CHIPS, baseband.samples_per_chip)
        self._basis, self._fisher = templates(self.profile)

    def only(self, antennas: Iterable[int]) -> "Meter":
        """A meter that hears only these antennas, and shares this one's delays."""
        meter = copy.copy(self)
        meter._antennas = list(antennas)
        return meter

    def read(
        self,
        start: float,
        slots: int,
        cfo_bins: float,
        ppm: float,
        delays: NDArray[np.float64] | None = None,
    ) -> NDArray[np.complex64]:
        """Slots without narrowband interference, as (antennas, slots, q)."""
        q, delays = self.profile.q, self.delays if delays is None else delays
        y = self.baseband.read(self._pulse, start, slots * q, cfo_bins, ppm, delays, self._antennas)
        return excise(y, q).reshape(len(y), slots, q)

    def is_halved(self, fix: Fix) -> bool:
        """Whether about half of a beacon's band is clearly missing."""
        slots, q = self.profile.beacon_slots, self.profile.q
        # Not `read`: cleaning would attenuate the half that is there.
        where = fix.start(self.profile), slots * q, fix.cfo_bins, fix.ppm
        y = self.baseband.read(self._pulse, *where, self.delays, self._antennas)
        spectra = fft(level_slots(y.reshape(len(y), slots, q)))
        spectra *= fft(self._basis[..., 0].conj()).conj() / q
        pieces = spectra.reshape(len(y), slots, _PIECES, -1).sum((1, 3))
        halves = np.sum([np.roll(pieces, k, 1) for k in range(_HALF)], axis=0)
        # Noise adds 1 on each antenna.
        noise = np.count_nonzero(pieces.any(1))
        energy = power(halves).sum(0) * _PIECES / (_HALF * slots) - noise
        weak, strong, doubt = energy.min(), energy.max(), 4 * math.sqrt(noise)
        return bool(strong > 12 + doubt and weak < min(0.1 * strong, 0.015 * strong + doubt))

    def refine(self, fix: Fix, min_significance: float) -> Measurement | None:
        """Measure, and move closer until the fix holds still. None for silence or a sidelobe."""
        ppm = fix.ppm
        reach_chips = self.profile.beacon_slots * self.profile.q / 2
        for _ in range(_MAX_STEPS):
            correlations = self._correlate(fix)
            found = fit(correlations) if correlations else None
            if found is None or found.significance < min_significance:
                break
            last, fix = fix, found.best(ppm)
            drift = abs(fix.ppm - last.ppm) * 1e-6 * reach_chips
            moved = abs(fix.middle - last.middle) + abs(fix.cfo_bins - last.cfo_bins) + drift
            # A strong beacon deserves a closer look than a weak one.
            if moved < min(0.15, max(0.02, 3 / math.sqrt(found.information[0, 0] + 1))):
                break
        return found

    def _correlate(self, fix: Fix) -> Correlations | None:
        slots, q = self.profile.beacon_slots, self.profile.q
        y = self.read(fix.start(self.profile), slots, fix.cfo_bins, fix.ppm)
        level = mean_power(y).mean(1)
        live = level > 0
        if not live.any():
            return None
        y = y[live].transpose(1, 0, 2) * unit_gain(level[live])[:, None]
        bins = power(fft(y[:-2], self._basis[:-2, None, :, 0])).sum(1)
        if _is_sidelobe(bins):
            return None
        c = y @ self._basis  # (slots, antennas, 3)
        rest = y - c[..., :1] * self._basis[:, None, :, 0].conj()
        covariances = rest @ rest.conj().transpose(0, 2, 1) / (q - 1)
        covariance = covariances.mean(0, np.complex128) + 1e-9 * np.eye(y.shape[1])
        own = covariance.diagonal().real
        gain = unit_gain(own)
        whitener, dimensions = spatial_whitener(covariance * np.outer(gain, gain), slots * q)
        whitener *= gain
        slot_noise = np.einsum("ab,sba->s", whitener.conj().T @ whitener, covariances).real
        # No slot counts for much more than the typical one; one that was lost counts for nothing.
        typical = np.sort(slot_noise)[slots // 2]
        if typical <= 0:
            return None
        heard = mean_power(y).sum(1) > 1e-3 * len(gain) * own.min()
        weights = heard * dimensions / np.maximum(slot_noise, typical / 2).astype(np.float64)
        snr, noise = np.zeros((2, len(self.delays)))
        used = np.array(self._antennas)[live] if self._antennas else live
        noise[used] = own * level[live]
        snr[used] = np.maximum(power(c[..., 0]).mean(0) / own - 1, 0) / q
        reception = Reception(snr, noise, _is_crowded(bins, len(gain)), bool(self._antennas))
        return Correlations(fix, whitener @ c, weights, dimensions, self._fisher, q, reception)


def _is_sidelobe(bins: NDArray[np.float32]) -> bool:
    """A strong beacon also matches a few chips away, but less well than in some other bin.

    `bins` is the power by (slot, bin) of the upchirps and the sync pair, with the match in bin 0.
    """
    ups, sync = bins[:-2].mean(0), bins[-2:].mean(0)
    peak = ups.argmax()
    return bool(ups[peak] > 2 * ups[0] and sync[peak] > ups[peak] / 4)


def _is_crowded(bins: NDArray[np.float32], antennas: int) -> bool:
    """Whether the other bins vary more than noise does."""
    others = bins[:, 1:]
    return bool(antennas * others.var(1).sum() > 1.5 * np.square(others.mean(1)).sum())


@lru_cache(maxsize=4)
def templates(profile: Profile) -> tuple[NDArray[np.complex64], NDArray[np.float64]]:
    """Per slot: the conjugates of the unit beacon and of its derivatives, and their Gram matrix.

    Shapes (slots, q, 3) and (slots, 2, 2). The derivatives are orthogonal to the beacon.
    """
    q, slots, rate, nudge = profile.q, profile.beacon_slots, 4, 1 / 32
    pulse = Interpolator(_PULSE, _PULSE_CHIPS, rate)
    lead = pulse.reach + rate
    x = beacon_waveform(np.arange(-lead, slots * q * rate + lead) / rate, profile)
    rows = np.stack([x.real, x.imag])
    early, s, late = (
        pulse(rows, lead - delay * rate, rate, slots * q).reshape(slots, q)
        for delay in (-nudge, 0, nudge)
    )
    norm = np.linalg.norm(s, axis=1, keepdims=True)
    s = s / norm
    ramp = 2j * np.pi * (np.arange(q) / q - 0.5)
    derivatives = np.stack([(late - early) / (2 * nudge * norm), ramp * s], axis=2)
    derivatives -= s[..., None] * (s.conj()[:, None] @ derivatives)
    fisher = (derivatives.conj().transpose(0, 2, 1) @ derivatives).real
    return np.dstack([s, derivatives]).conj().astype(np.complex64), fisher
