"""One pass over a recording with a beacon, in flat memory: its levels and its beacons."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.air.waveform import chirp
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.sighting import Beacon, decibels
from comma_sdr.sync.beacon.tracker import BeaconTracker
from comma_sdr.sync.cleaning import mean_power, power
from comma_sdr.sync.fft import fft
from receiver.diagnose.beacon import Diagnosis
from receiver.dsp.core.levels import Levels
from receiver.dsp.slotted.frontend.findings import beacon_findings
from receiver.survey.report import SPECTRUM_POINTS, antenna_warnings, stream_report

# An antenna that hears the beacon this much worse than the median one is faded or unplugged.
_DEAF_DB = 25.0
_USERS_SIGMAS = 4.0


class Survey:
    """Levels of the whole stream, its beacons, and the dechirped bins of its first frame."""

    def __init__(self, profile: Profile, info: StreamInfo) -> None:
        self.profile, self.info = profile, info
        self.levels = Levels(info.channels, SPECTRUM_POINTS)
        self.first: Beacon | None = None
        # Power by (slot, bin) from the first beacon on, or else from the first sample.
        self.bins: NDArray[np.float32] | None = None
        self._tracker = BeaconTracker(profile, info, align=True)
        self._tracker.hold = 0.0
        self._diagnosis = Diagnosis(profile, info)
        self._beacons: list[dict[str, Any]] = []
        self._snr = np.zeros(info.channels)
        self._hears_users = np.zeros(info.channels, np.bool_)
        self._last: Beacon | None = None
        self._ppm: float | None = None
        self._frames = 0  # from the first beacon to the last

    def add(self, block: Block | None) -> None:
        """Take in a block, or None at the end."""
        if block is not None:
            self.levels.add(block.samples)
            if self.first is None:
                self._diagnosis.add(block.samples)
        for beacons in self._tracker.steps(block):
            for beacon in beacons:
                if beacon.heard:
                    self._note(beacon)
            self._picture()

    def report(self, paths: list[str], source_counters: dict[str, int]) -> dict[str, Any]:
        """The object that `comma inspect --json` prints; docs/use/inspect.md has its keys."""
        report = stream_report(paths, self.profile.name, self.info, self.levels)
        antennas = report["antennas"]
        for antenna, snr in zip(antennas, self._snr.tolist(), strict=True):
            antenna["beacon_snr_db"] = decibels(snr / len(self._beacons)) if self.first else None
        faults = {name: count for name, count in source_counters.items() if count}
        faults |= self._tracker.baseband.counters
        faults["slips"] = self._tracker.counters["slips"]
        faults["beacons_missed"] = self._frames - len(self._beacons)
        return report | {
            "access": "slotted",
            "beacons": self._beacons,
            "ppm": self._ppm,
            "faults": faults,
            "warnings": [
                *antenna_warnings(antennas, self._deaf(antennas)),
                *beacon_findings(self._tracker, self._last).values(),
            ],
            "diagnosis": None if self.first else self._diagnosis.explain(),
        }

    def _deaf(self, antennas: list[dict[str, Any]]) -> dict[int, str]:
        """The beacon comes by one path, which may fade on any antenna. Many users' paths do not."""
        snrs = np.array([antenna["beacon_snr_db"] or 0 for antenna in antennas])
        deaf = (snrs < np.sort(snrs)[len(snrs) // 2] - _DEAF_DB) & ~self._hears_users
        text = "hardly any beacon, and no users; it is in a deep fade, or unplugged"
        return dict.fromkeys(np.flatnonzero(deaf).tolist(), text)

    def _note(self, beacon: Beacon) -> None:
        if self.first is None:
            self.first, self._tracker.hold = beacon, beacon.position
        self._last = beacon
        self._snr += beacon.snr
        self._frames = beacon.index + 1
        if beacon.settled:
            self._ppm = round(beacon.ppm, 2)
        sample, cfo_hz = max(0, round(beacon.sample)), round(beacon.cfo_hz, 1)
        self._beacons.append({"sample": sample, "cfo_hz": cfo_hz, "snr_db": beacon.snr_db})

    def _picture(self) -> None:
        """Dechirp the frame at the tracker's `hold`, once all of it is there."""
        profile, tracker = self.profile, self._tracker
        slots = profile.first_user_slot + profile.user_slots + 1
        start, baseband = tracker.hold, tracker.baseband
        if start == math.inf or (start + slots * profile.q > baseband.end and not baseband.closed):
            return
        cfo_hz, ppm = (self.first.cfo_hz, self.first.ppm) if self.first else (0.0, 0.0)
        y = tracker.meter.read(start, slots, cfo_hz / profile.bin_hz, ppm)
        reference = np.tile(chirp(0, np.arange(profile.q), profile.q).conj(), (slots, 1))
        if self.first:
            downchirps = slice(profile.beacon_slots - 2, profile.beacon_slots)
            reference[downchirps] = reference[downchirps].conj()
            level, first = mean_power(y), profile.first_user_slot
            chance = math.sqrt((1 / first + 1 / profile.user_slots) / profile.q)
            quiet = level[:, :first].mean(1) * (1 + _USERS_SIGMAS * chance)
            self._hears_users = level[:, first:-1].mean(1) > quiet
        self.bins, tracker.hold = power(fft(y, reference) / profile.q).sum(0), math.inf
