"""Finding a beacon anywhere in time and frequency.

The preamble's upchirps give τ − ν. A downchirp with frequency offset ν looks like one ν chips
late, so the downchirps give τ + ν. Each guess is then measured against the whole beacon.
"""

import math

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.waveform import chirp
from comma_sdr.sync.beacon.fit import Fix, Measurement
from comma_sdr.sync.beacon.measure import Meter
from comma_sdr.sync.beacon.preambles import Preamble, PreambleSearch
from comma_sdr.sync.cleaning import flatten_slots, level_slots, power
from comma_sdr.sync.fft import fft, ifft

_MAX_CFO_SHARE = 0.4  # of the bandwidth, on each side of a search's centre
_FURTHEST_CFO_SHARE = 0.5  # beyond this, the first filter takes too much of the band
_MAX_PPM = 50  # the clock errors searched: a plain crystal's tolerance
# Noise matches a whole beacon this well less than once in 10^12 tries.
_LOCK_SIGNIFICANCE = 26.0
_CANDIDATE_SIGNIFICANCE = 8.0  # a guess under this is not worth refining
_CERTAIN_SIGNIFICANCE = 200.0  # a match under this may be a near miss, so the guesses are redone
_PHASE_SLACK = 0.8  # radians that the preamble's error of frequency may add by the downchirps
_SLIDE_SLOTS = 2  # how far from a preamble's end the upchirps may really end
_EARLY_CHIPS = 2  # a beacon may start this much before the stream does
_GUESSES = 8  # for each preamble; each costs a measurement of the whole beacon
# What the sync pair and the downchirps must add to a preamble, in units of the noise.
_MIN_EVIDENCE = 6.0
_STRONG_EVIDENCE = 30.0  # downchirps this clear count whatever their phase


class Search:
    """Looks through one window of the stream at a time. No window affects a later one."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._preambles = meter, PreambleSearch(meter)
        self._profile = profile = meter.profile
        q, count = profile.q, self._preambles.slots
        self._skipped = profile.beacon_upchirps - count
        self.hop_chips = self._preambles.starts * q
        # What `find` reads, around its position.
        self.before_chips = (2 * _SLIDE_SLOTS + 3) * q
        self.after_chips = self.hop_chips + profile.beacon_slots * q + self.before_chips
        self.other_sync: tuple[int, ...] | None = None  # of the clearest preamble that is not ours
        self._other_evidence = 0.0
        # The antenna that best heard the last window's near miss, if it had one.
        self.loudest: int | None = None
        self._down = chirp(0, np.arange(q), q).conj().astype(np.complex64)
        pair = np.pad(np.tile(self._down, 2), (0, (count + 2 * _SLIDE_SLOTS + 3) * q))
        self._pair = fft(pair).conj()
        reach = int(2 * _MAX_CFO_SHARE * q)
        self._shifts = k = np.arange(-reach, reach + 1) / 2
        # What brings the two sync symbols and the downchirps in phase with the upchirps.
        cycles = np.vstack([np.outer(profile.beacon_sync, k), -k * k]) / q
        self._phasors = np.exp(2j * np.pi * cycles)
        # Drift from the preamble to the downchirps must stay well under a chip.
        spacing = 0.5e6 / ((count / 2 + 3) * q)
        steps = round(_MAX_PPM / spacing)
        self._ppms = spacing * np.arange(-steps, steps + 1)

    def find(
        self, position: float, floor: float, cfo_bins: float, ppm: float
    ) -> Measurement | None:
        """The first beacon that starts about a hop from `position` or less, and after `floor`."""
        q, self.loudest = self._profile.q, None
        for preamble in self._preambles.find(position + self._skipped * q, cfo_bins, ppm):
            best = self._best(self._guesses(preamble, ppm), None)
            if best and best.significance < _CERTAIN_SIGNIFICANCE:
                # A near miss has the upchirps right, and knows them better than the preamble did.
                fix = best.best(ppm)
                start = fix.middle + (self._skipped - self._profile.beacon_slots / 2) * q
                best = self._best(self._guesses(Preamble(start, fix.cfo_bins), ppm), best)
            if best and best.significance > _LOCK_SIGNIFICANCE / 2:
                best = self._best(self._aliases(best.fix), best)
            if best is None or best.fix.start(self._profile) < floor - _EARLY_CHIPS:
                continue
            least = _LOCK_SIGNIFICANCE * (2 if best.reception.crowded else 1)
            if best.significance > least:
                if best.is_whole(expected=False) and self._fills_band(best):
                    return best
                self.loudest = int(best.reception.snr.argmax())
        return None

    def _fills_band(self, found: Measurement) -> bool:
        """A beacon beyond the search matches within it too, but with a part of each chirp."""
        fix = found.best(found.fix.ppm)
        in_reach = abs(fix.cfo_bins) < _FURTHEST_CFO_SHARE * self._profile.q
        return in_reach and not self._meter.is_halved(fix)

    def _best(self, guesses: list[Fix], best: Measurement | None) -> Measurement | None:
        """The guesses share most of their slots: if the first is noise, so are the others."""
        for fix in guesses:
            found = self._meter.refine(fix, _CANDIDATE_SIGNIFICANCE)
            if found and (best is None or found.significance > best.significance):
                best = found
            if best is None or best.significance < _CANDIDATE_SIGNIFICANCE:
                return None
        return best

    def _aliases(self, fix: Fix) -> list[Fix]:
        """Half a slot and half the band away, upchirps and downchirps both match again."""
        half = self._profile.q / 2
        if abs(fix.cfo_bins) < half / 4:
            return []
        cfo_bins = fix.cfo_bins - math.copysign(half, fix.cfo_bins)
        return [Fix(fix.middle + chips, cfo_bins, fix.ppm) for chips in (-half, half)]

    def _guesses(self, preamble: Preamble, ppm: float) -> list[Fix]:
        """The likeliest beacons that end a preamble."""
        q = self._profile.q
        z = self._beamform(preamble, ppm)
        evidence = np.stack([self._evidence(self._retimed(z, extra)) for extra in self._ppms])
        best = evidence.max()
        likely = np.argwhere(evidence > max(0, min(best - 4, 0.85 * best)))
        guesses = []
        for clock, slide, k in sorted(likely.tolist(), key=lambda at: -evidence[*at])[:_GUESSES]:
            # From the middle of the preamble to the middle of the beacon.
            slots = slide - _SLIDE_SLOTS + 2 - self._skipped / 2
            clock_ppm, shift = ppm + self._ppms[clock].item(), self._shifts[k].item()
            chips = self._preambles.slots * q / 2 + (slots * q + shift) * (1 + clock_ppm * 1e-6)
            guesses.append(Fix(preamble.start + chips, preamble.cfo_bins + shift, clock_ppm))
        return guesses

    def _evidence(self, z: NDArray[np.complex64]) -> NDArray[np.float64]:
        """The energy that supports each slide in slots and shift in bins, or 0 if too little."""
        q, count = self._profile.q, self._preambles.slots
        # Each slot's bins, and two downchirps' match at each chip.
        bins, downs = fft(z, self._down), ifft(fft(z.ravel()), self._pair) / z.size
        evidence = np.zeros((2 * _SLIDE_SLOTS + 1, len(self._shifts)))
        for slide in range(len(evidence)):
            end = slide + count
            ups = bins[slide:end, 0].sum()
            sync = bins[[end, end + 1], self._profile.beacon_sync]
            down = downs[(end + 2) * q + (2 * self._shifts).astype(int)]
            # Each pair needs a third of the amplitude that the upchirps promise.
            least, apart = 2 * float(power(ups / count)) / 9, power(down) / 2
            if power(sync).sum() <= least:
                self._note_sync(
                    bins[end : end + 2], apart[abs(self._shifts) < q / 4].max(), 9 * least
                )
                continue
            # In phase with the upchirps, a weak beacon stands out more. A strong one can do
            # without, which suits a transmitter whose chirps are not quite ours.
            along = sync @ self._phasors[:2] + down * self._phasors[2]
            along *= np.exp(-1j * np.angle(ups))
            phase_error = np.clip(np.abs(np.angle(along)) - _PHASE_SLACK, 0, np.pi / 2)
            tail = power(along) * np.cos(phase_error) ** 2 / 4 * (self._shifts % 1 == 0)
            tail = np.where(apart > _STRONG_EVIDENCE, apart + power(sync).sum(), tail)
            enough = (apart > least) & (tail > _MIN_EVIDENCE)
            evidence[slide] = enough * (power(ups) / count + tail)
        return evidence

    def _beamform(self, preamble: Preamble, ppm: float) -> NDArray[np.complex64]:
        """The slots around a preamble, beamformed towards it. The noise is 1 in each slot."""
        q, count, lead = self._profile.q, self._preambles.slots, _SLIDE_SLOTS
        start = preamble.start + count * q / 2 - (lead + count / 2) * q * (1 + ppm * 1e-6)
        y = flatten_slots(self._meter.read(start, len(self._pair) // q, preamble.cfo_bins, ppm))
        h = (y[:, lead : lead + count] @ self._down).sum(1)
        return level_slots(np.tensordot(h.conj(), y, 1)) / math.sqrt(q)

    def _retimed(self, z: NDArray[np.complex64], ppm: float) -> NDArray[np.complex64]:
        """The slots as a clock that is off by that much more would give them."""
        if not ppm:
            return z
        q = self._profile.q
        slots = np.arange(len(z)) + 0.5 - _SLIDE_SLOTS - self._preambles.slots / 2
        cycles = np.outer(slots * q * ppm * 1e-6, np.fft.fftfreq(q)).astype(np.float32)
        return ifft(fft(z), np.exp(np.complex64(2j * np.pi) * cycles) / q)

    def _note_sync(self, bins: NDArray[np.complex64], downs: float, ups: float) -> None:
        """Remember a sync pair that is not ours, if the chirps on both sides of it are clear."""
        energy = power(bins)
        evidence = min(downs, ups) + energy.max(1).sum()
        if min(downs, ups) > _STRONG_EVIDENCE and evidence > self._other_evidence:
            self._other_evidence = evidence
            self.other_sync = tuple(energy.argmax(1).tolist())
