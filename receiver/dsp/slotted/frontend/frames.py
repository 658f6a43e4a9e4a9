"""From blocks of samples at any rate to frames on the beacon's time and frequency."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import load_profile, slotted
from comma_sdr.errors import InputError
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.sighting import Beacon, decibels
from comma_sdr.sync.beacon.tracker import BeaconTracker
from comma_sdr.sync.cleaning import mean_power, unit_gain
from comma_sdr.sync.conditioning import conditioner
from comma_sdr.sync.conditioning.conditioner import Conditioner
from comma_sdr.sync.resampling.interpolator import Interpolator
from receiver.dsp.core.pulse import HALF_SPAN_CHIPS, receive_pulse
from receiver.dsp.slotted.frontend.findings import BeaconClipping, beacon_findings
from receiver.dsp.work import Frame

CHECKPOINT_VERSION = 1
# Frames before a new lock are recovered from this much of the past, memory allowing.
_HISTORY_FRAMES = 4
_HISTORY_SLOTS = 1024
_HISTORY_BYTES = 128 << 20
# A lock's first frames wait this many frames for a second beacon to give the clock's error.
_SETTLE_FRAMES = 2
# A frame that lost more of its user slots than this is not worth decoding.
_MAX_LOST_SHARE = 0.25
# In power, against the median antenna. A quieter one holds rounding errors, not even noise.
_DEAD = 1e-7
_LEAST_BEND_RAD = 0.02  # drift that rotates a packet's ends by less is left in
# With no noise to be seen beside the band, users who all start at once look like a gain step.
_STEP_SAMPLES_PER_CHIP = 1.5


class Frontend:
    """Cuts a stream into frames. The frames do not depend on how it was cut into blocks."""

    def __init__(self, profile: Profile, info: StreamInfo, first_index: int = 0) -> None:
        self._profile, self._info = profile, info
        self._frame_chips = profile.frame_slots * profile.q
        # A chip is up to four samples of eight bytes on each antenna.
        affordable = _HISTORY_BYTES // (32 * max(info.channels, 1))
        self._history_chips = min(
            _HISTORY_FRAMES * self._frame_chips,
            _HISTORY_SLOTS * profile.q,
            max(affordable, 64 * profile.q),
        )
        self._tracker = BeaconTracker(profile, info, self._history_chips, align=True)
        self._baseband = self._tracker.baseband
        roomy = info.rate_hz >= _STEP_SAMPLES_PER_CHIP * profile.bandwidth_hz
        self._conditioner = Conditioner(info, profile.bandwidth_hz, steps=roomy)
        self._pulse = Interpolator(receive_pulse, HALF_SPAN_CHIPS, self._baseband.samples_per_chip)
        self._clipping = BeaconClipping(profile, info)
        self._waiting: list[Beacon] = []  # frames that are not cut yet
        self._heard: Beacon | None = None  # the last beacon that was
        self._index_offset: int | None = None  # from the tracker's indices to the frames'
        self._next_index = first_index
        self._queued = -1 - _HISTORY_FRAMES  # the tracker's index of the last frame that waited
        self._counters = {"frames": 0, "frames_damaged": 0, "frames_lost": 0, "frames_recovered": 0}

    def push(self, block: Block) -> list[Frame]:
        """The frames that this block completes."""
        frames = [frame for clean in self._conditioner.push(block) for frame in self._run(clean)]
        self._clipping.add(block, self._heard)
        return frames

    def flush(self) -> list[Frame]:
        """The frames that are left at the end of the stream."""
        return [frame for block in [*self._conditioner.flush(), None] for frame in self._run(block)]

    def status(self) -> dict[str, Any]:
        """The lock, the counters and the findings, in plain types."""
        heard = self._heard
        return {
            "locked": self._tracker.locked,
            "cfo_hz": heard.cfo_hz if heard else None,
            "ppm": heard.ppm if heard else None,
            "beacon_snr_db": heard.snr_db if heard else None,
            "antenna_snr_db": [decibels(snr) for snr in heard.snr] if heard else [],
            "counters": self._counters | self._tracker.counters | self._conditioner.counters,
            "findings": self._conditioner.findings()
            | beacon_findings(self._tracker, heard)
            | self._clipping.findings(),
        }

    @property
    def has_heard_beacon(self) -> bool:
        """At any time so far."""
        return self._heard is not None

    def checkpoint(self) -> dict[str, Any]:
        """The state after the frames returned so far, in plain types. It holds no samples."""
        tracker = self._tracker.checkpoint()
        conditioner = self._conditioner.checkpoint(tracker["baseband"]["resume_sample"])
        return {
            "version": CHECKPOINT_VERSION,
            "resume_sample": conditioner["resume_sample"],
            "conditioner": conditioner,
            "tracker": tracker,
            "waiting": [dict(vars(beacon)) for beacon in self._waiting],
            "heard": dict(vars(self._heard)) if self._heard else None,
            "index_offset": self._index_offset,
            "next_index": self._next_index,
            "queued": self._queued,
            "counters": dict(self._counters),
        }

    @classmethod
    def restore(cls, profile: Profile, info: StreamInfo, checkpoint: dict[str, Any]) -> "Frontend":
        """A frontend that gives the same later frames, if fed from `resume_sample` on."""
        if checkpoint.get("version") != CHECKPOINT_VERSION:
            raise InputError("the frontend's checkpoint is from another version; start afresh")
        self = cls(profile, info, checkpoint["next_index"])
        self._tracker.restore(checkpoint["tracker"])
        if "conditioner" in checkpoint:
            self._conditioner.restore(checkpoint["conditioner"])
        self._waiting = [Beacon(**beacon) for beacon in checkpoint["waiting"]]
        if checkpoint["heard"]:
            self._heard = Beacon(**checkpoint["heard"])
        self._index_offset = checkpoint["index_offset"]
        self._queued = checkpoint["queued"]
        self._counters = dict(checkpoint["counters"])
        return self

    def _run(self, block: Block | None) -> list[Frame]:
        frames = []
        for beacons in self._tracker.steps(block):
            for beacon in beacons:
                self._queue(beacon)
            while self._waiting and self._is_ready(self._waiting[0]):
                if frame := self._cut(self._waiting.pop(0)):
                    frames.append(frame)
            self._tracker.hold = min((b.position for b in self._waiting), default=math.inf)
        return frames

    def _queue(self, beacon: Beacon) -> None:
        if beacon.heard:
            self._heard = beacon
        elif self._heard:
            # After this long the lock may be lost, so no frame waits for a second beacon.
            overdue = beacon.index - self._heard.index >= _SETTLE_FRAMES
            beacon = replace(beacon, noise=self._heard.noise, settled=beacon.settled or overdue)
        self._waiting = [self._corrected(early, beacon) for early in self._waiting]
        if beacon.heard and not beacon.continues:
            self._waiting += self._missed_before(beacon)
        if self._index_offset is None:
            self._index_offset = self._next_index - (self._waiting or [beacon])[0].index
        self._waiting.append(beacon)
        self._queued = beacon.index

    def _waits_for_clock(self, beacon: Beacon) -> bool:
        return not beacon.settled and self._frame_chips <= self._history_chips

    def _corrected(self, early: Beacon, later: Beacon) -> Beacon:
        """A frame that had only one beacon to go by, given a later one."""
        if not self._waits_for_clock(early):
            return early
        if later.heard and later.continues:
            retimed = self._earlier(later, later.index - early.index)
            return replace(retimed, cfo_hz=early.cfo_hz, noise=early.noise)
        return replace(early, settled=later.heard or later.settled)

    def _earlier(self, beacon: Beacon, frames: int) -> Beacon:
        position = beacon.position - frames * self._frame_chips * (1 + beacon.ppm * 1e-6)
        cfo_hz = beacon.cfo_hz - frames * self._profile.frame_s * beacon.drift_hz_s
        return replace(beacon, index=beacon.index - frames, position=position, cfo_hz=cfo_hz)

    def _missed_before(self, beacon: Beacon) -> list[Beacon]:
        """The frames just before a new lock, from the first in which something was sent."""
        profile = self._profile
        # A beacon at the very first sample may seem a little earlier, with the clock unmeasured.
        origin = self._baseband.origin - profile.q / 64
        oldest = max(origin, beacon.position - self._history_chips - profile.q)
        missed: list[Beacon] = []
        for frames in range(_HISTORY_FRAMES, 0, -1):
            early = self._earlier(beacon, frames)
            if early.position < oldest or early.index <= self._queued:
                continue
            heard = self._tracker.confirm(early)
            if heard or missed or self._has_users(early):
                missed.append(heard or early)
        self._counters["frames_recovered"] += len(missed)
        return missed

    def _has_users(self, beacon: Beacon) -> bool:
        """Whether the user slots are louder than the rest of the frame, or than a guard slot."""
        profile = self._profile
        slots = profile.first_user_slot + profile.user_slots
        y = self._tracker.meter.read(beacon.position, slots, beacon.cfo_hz / profile.bin_hz, 0)
        level = mean_power(y)
        level = level[level.any(1)]
        if not len(level):
            return False
        level = (level / level.mean(1, keepdims=True)).mean(0)
        users, first = level[profile.first_user_slot :].mean(), profile.first_user_slot
        return any(
            users > quiet.mean() * (1 + 4 / math.sqrt(len(y) * len(quiet) * profile.q))
            for quiet in (level[:first], level[profile.beacon_slots : first])
        )

    def _is_ready(self, beacon: Beacon) -> bool:
        if self._baseband.closed:
            return True
        complete = self._user_span(beacon)[1] + max(beacon.delays, default=0) <= self._baseband.end
        return complete and not self._waits_for_clock(beacon)

    def _user_span(self, beacon: Beacon) -> tuple[float, float]:
        slot = self._profile.q * (1 + beacon.ppm * 1e-6)
        start = beacon.position + self._profile.first_user_slot * slot
        return start, start + self._profile.user_slots * slot

    def _cut(self, beacon: Beacon) -> Frame | None:
        profile, baseband = self._profile, self._baseband
        start, stop = self._user_span(beacon)
        lost = baseband.lost_chips(start, stop)
        if stop > baseband.end + profile.q / 4 or lost > _MAX_LOST_SHARE * (stop - start):
            return None
        index = beacon.index + (self._index_offset or 0)
        self._counters["frames"] += 1
        self._counters["frames_damaged"] += lost > 0
        self._counters["frames_lost"] += index - self._next_index
        rhythm = self._tracker.period_monitor
        if rhythm.between_slots and beacon.heard and beacon.continues:  # frames that are never due
            periods = round(rhythm.spacing / profile.q / rhythm.between_slots)
            self._counters["frames_lost"] += max(periods - 1, 0)
        self._next_index = index + 1
        # The guard slot is read too: it shows the DC and the noise without the users.
        guard = start - profile.q * (1 + beacon.ppm * 1e-6)
        count = (profile.user_slots + 1) * profile.q
        # From the beacon's middle to the middle of what is read.
        later_s = (profile.beacon_slots + 2 * profile.guard_slots + profile.user_slots - 1) / 2
        later_s *= profile.slot_s
        cfo_bins = (beacon.cfo_hz + beacon.drift_hz_s * later_s) / profile.bin_hz
        y = baseband.read(self._pulse, guard, count, cfo_bins, beacon.ppm, beacon.delays)
        bend_rad = np.pi * beacon.drift_hz_s * (count / 2 / profile.bandwidth_hz) ** 2
        if abs(bend_rad) > _LEAST_BEND_RAD:
            y *= np.exp(-1j * bend_rad * np.linspace(-1, 1, count) ** 2).astype(np.complex64)
        gains = _equaliser(mean_power(y.reshape(len(y), -1, profile.q)), np.array(beacon.noise))
        sample = round(baseband.locate(max(beacon.position, 0))[0])
        time_ns = baseband.locate(beacon.position)[1]
        return Frame(index, sample, time_ns, y[:, profile.q :] * gains[:, None])


def _equaliser(slot_power: NDArray[np.float64], noise: NDArray[np.float64]) -> NDArray[np.float32]:
    """Gains that bring each antenna's noise to about 1, from (antennas, slots) and the beacon's."""
    level = slot_power.mean(1)
    # What the beacon left over may be interference, or its own echo: no slot is under the noise.
    quietest = 1.5 * np.where(slot_power > 0, slot_power, np.inf).min(1)
    noise = np.where(noise > 0, np.minimum(noise, quietest), quietest)
    alive = level > _DEAD * np.sort(level)[(len(level) - 1) // 2]
    return unit_gain(np.where(alive, np.maximum(noise, 1e-5 * level), 0))


def warm_up() -> None:
    """Compile the frontend's kernels, or load them from the cache."""
    conditioner.warm_up()
    profile = slotted(load_profile())
    frontend = Frontend(profile, StreamInfo(2 * profile.bandwidth_hz, 1))
    frontend.push(Block(0, np.zeros((8 * profile.q, 1), np.complex64)))
    frontend.flush()
