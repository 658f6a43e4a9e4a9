"""From blocks of samples to beacons: acquire, track, coast, and acquire again.

Every decision depends on positions in the stream alone, never on where a block ends.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from comma_sdr.air.profile import Profile
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.acquisition import Acquisition
from comma_sdr.sync.beacon.alignment import Alignment
from comma_sdr.sync.beacon.fit import Fix, Measurement
from comma_sdr.sync.beacon.measure import Meter
from comma_sdr.sync.beacon.period import PeriodMonitor, shorter_periods
from comma_sdr.sync.beacon.sighting import Beacon
from comma_sdr.sync.beacon.track import Track
from comma_sdr.sync.resampling.baseband import Baseband

MAX_COAST_FRAMES = 6  # missed beacons that end a lock: rides out a fade, not a dead beacon
# Noise at the one predicted place matches this well about once in 10^5 frames.
_TRACK_SIGNIFICANCE = 11.0
# How far back a missing beacon is looked for. It covers 100 ppm of the longest frame.
_LOOK_BACK_SLOTS = 128
_MAX_DRIFT = 1e-4  # those 100 ppm
_PROBE_EVERY = 64  # beacons between probes for a shorter period, which is a rare mistake
_CUT_CHIPS = 4  # a beacon that the stream's end cuts by more is not looked at


@dataclass
class _Progress:
    due: int = 0  # the index of the next frame
    locked: bool = False
    tried: bool = False  # that frame's beacon was not at its predicted place
    misses: int = 0
    cursor: float | None = None  # where the search goes on; None while beacons come on time
    floor: float = 0.0  # the next beacon starts after this
    origin: float = 0.0  # of the segment that all this refers to
    quick: bool = True  # the search has not yet gone back to use every antenna
    ears: list[int] = field(default_factory=list)  # antennas to reacquire on; a checkpoint's key
    probed: int = 0  # the longest period, in slots, that was probed since the last beacon


class BeaconTracker:
    """Follows the beacon in a stream of any rate and any number of antennas.

    `history_chips` of the stream before a new lock stay readable in `baseband`, and so does
    everything from `hold` on. With `align`, antennas that are out of step are brought into step,
    which makes some beacons wait for up to half a frame.
    """

    def __init__(
        self, profile: Profile, info: StreamInfo, history_chips: float = 0, align: bool = False
    ) -> None:
        self.profile = profile
        self.baseband = Baseband(profile, info)
        self.meter = Meter(self.baseband)
        self.alignment = Alignment(self.meter, align)
        self._acquisition = Acquisition(self.meter, align)
        self.search = self._acquisition.search
        self.period_monitor = PeriodMonitor()
        self.hold = math.inf
        self._history_chips = history_chips
        self._track: Track | None = None
        self._state = _Progress()
        self._found: tuple[int, Measurement] | None = None  # a beacon that waits for alignment
        self._periods = shorter_periods(profile)
        self._counters = {"beacons": 0, "beacons_missed": 0, "slips": 0, "locks_lost": 0}

    @property
    def locked(self) -> bool:
        """Whether frames are being followed."""
        return self._state.locked

    @property
    def counters(self) -> dict[str, int]:
        """Beacons and faults so far, by name."""
        return self._counters | self.baseband.counters

    def push(self, block: Block) -> list[Beacon]:
        """The beacons that this block completes."""
        return [beacon for beacons in self.steps(block) for beacon in beacons]

    def flush(self) -> list[Beacon]:
        """The beacons that are left at the end of the stream."""
        return [beacon for beacons in self.steps(None) for beacon in beacons]

    def steps(self, block: Block | None) -> Iterator[list[Beacon]]:
        """`push`, or `flush` for None, with pauses in which the caller can read `baseband`."""
        for _ in self.baseband.close() if block is None else self.baseband.feed(block):
            if self._state.origin != self.baseband.origin:
                self._skip_gap()
            beacons: list[Beacon] = []
            while self._step(beacons):
                pass
            yield beacons
            self.baseband.forget(min(self.hold, self._oldest_needed()) - self.alignment.before)

    def confirm(self, guess: Beacon) -> Beacon | None:
        """The beacon near a guess in the past, if it can be heard now that its place is known."""
        chips = self.profile.beacon_slots * self.profile.q / 2 * (1 + guess.ppm * 1e-6)
        expected = Fix(guess.position + chips, guess.cfo_hz / self.profile.bin_hz, guess.ppm)
        found = self._listen(expected)
        if found is None:
            return None
        heard = self._beacon(guess.index, found.best(guess.ppm), found, continues=True)
        return replace(heard, settled=guess.settled)

    def checkpoint(self) -> dict[str, Any]:
        """The whole state but the samples, in plain types."""
        return {
            "baseband": self.baseband.checkpoint(),
            "track": self._track.to_list() if self._track else None,
            "progress": asdict(self._state),
            "counters": dict(self._counters),
            "rhythm": asdict(self.period_monitor),
            "alignment": self.alignment.checkpoint(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint."""
        self.baseband.restore(state["baseband"])
        self._track = Track.from_list(state["track"]) if state["track"] else None
        self._state = _Progress(**state["progress"])
        self._counters = dict(state["counters"])
        self.period_monitor = PeriodMonitor(**state.get("rhythm", {"regular": True}))
        if "alignment" in state:
            self.alignment.restore(state["alignment"])

    def _step(self, beacons: list[Beacon]) -> bool:
        """Do the next thing that the samples at hand allow, if there is one."""
        state, q = self._state, self.profile.q
        if self._found:
            return self._accept(beacons, *self._found)
        if self._track is None or not state.locked:
            return self._look()
        if period := self._next_probe():
            return self._probe(self._track, period)
        expected = self._track.predict(state.due, self.profile)
        start = expected.start(self.profile)
        end = start + self.profile.beacon_slots * q
        if state.tried:
            drift = _MAX_DRIFT * (expected.middle - self._track.fix.middle)
            margin = min(self.profile.beacon_slots * q + drift, _LOOK_BACK_SLOTS * q)
            if self._cursor() <= start + margin:
                if self._look():
                    return True
                if not self.baseband.closed:
                    return False
            if end > self._end:
                return False
            beacons.append(self._coast(expected))
            return True
        if state.cursor is not None and state.cursor + self.search.hop_chips < start:
            return self._look()
        if end + q > self._end and not self.baseband.closed:
            return False
        if end <= self.baseband.end + _CUT_CHIPS and (found := self._listen(expected)):
            self._found = state.due, found
        else:
            state.cursor, state.tried = self._cursor(), True
        return True

    @property
    def _end(self) -> float:
        """The position up to which the latest antenna can be read."""
        return self.baseband.end - (0 if self.baseband.closed else self.alignment.latest)

    def _next_probe(self) -> int:
        """Now and then, beacons are listened for between those that are due."""
        if not self._periods or self._state.misses or self._counters["beacons"] % _PROBE_EVERY > 2:
            return 0
        return next((slots for slots in self._periods if slots > self._state.probed), 0)

    def _probe(self, track: Track, slots: int) -> bool:
        expected = track.predict(track.index + slots / self.profile.frame_slots, self.profile)
        if expected.middle + self.profile.beacon_slots * self.profile.q > self._end:
            if not self.baseband.closed:
                return False
            self._state.probed = self.profile.frame_slots
            return True
        found = self._listen(expected)
        heard = found is not None and found.significance > 3 * _TRACK_SIGNIFICANCE
        if heard or slots == self.period_monitor.between_slots:
            self.period_monitor.between_slots = slots * heard
        self._state.probed = self.profile.frame_slots if heard else slots
        return True

    def _listen(self, expected: Fix) -> Measurement | None:
        found = self.meter.refine(expected, _TRACK_SIGNIFICANCE)
        if found and found.significance > _TRACK_SIGNIFICANCE and found.is_whole(expected=True):
            return found
        return None

    def _cursor(self) -> float:
        state, q = self._state, self.profile.q
        if state.cursor is not None:
            return state.cursor
        if self._track is None or not state.locked:
            return state.floor - q
        start = self._track.predict(state.due, self.profile).start(self.profile)
        return max(state.floor - q, start - _LOOK_BACK_SLOTS * q)

    def _look(self) -> bool:
        state, cursor, acquisition = self._state, self._cursor(), self._acquisition
        needed = self.profile.q if self.baseband.closed else self.search.after_chips
        quick = self._is_quick()
        if quick and (
            cursor > state.origin + acquisition.quick_chips
            or (self.baseband.closed and cursor + needed > self._end)
        ):
            state.cursor, state.quick = None, False
            return True
        if cursor + needed > self._end:
            return False
        if self._track and state.locked:
            fix = self._track.predict(state.due, self.profile)
            found = acquisition.reacquire(cursor, state.floor, fix, state.ears)
        else:
            window = round((cursor - state.origin) / self.search.hop_chips)
            found = acquisition.find(window, cursor, state.floor, quick)
        if found is None:
            state.cursor = cursor + self.search.hop_chips
        elif self._track is None:
            self._found = 0, found
        else:
            frames = (found.fix.middle - self._track.fix.middle) / self._track.period(self.profile)
            # Samples vanish far more often than they appear, so round up.
            self._found = max(state.due, self._track.index + math.ceil(frames - 0.25)), found
        return True

    def _is_quick(self) -> bool:
        return self._track is None and self._state.quick and self._acquisition.quick_chips > 0

    def _accept(self, beacons: list[Beacon], index: int, measured: Measurement) -> bool:
        state, last = self._state, self._track
        found = self.alignment.check(measured, state.locked, self._listen)
        if found is None:
            return False
        if last is None or not state.locked:
            self._track, continues = Track.begin(index, found), False
        else:
            self._track = last.update(index, found, self.profile)
            continues = not self._track.slipped
        if last:
            middle, per_chip = self._track.fix.middle, self.baseband.inputs_per_chip
            error = 0 if continues else middle - last.predict(index, self.profile).middle
            spacing = middle - last.fix.middle
            slips = self.period_monitor.note(spacing, error, self.profile, per_chip)
            self._counters["slips"] += slips * state.locked
        self._counters["beacons"] += 1
        self._found = None
        self._state = _Progress(index + 1, True, floor=found.fix.middle, origin=state.origin)
        self._state.ears = self._acquisition.best_antennas(found)
        beacons.append(self._beacon(index, self._track.fix, found, continues))
        return True

    def _coast(self, expected: Fix) -> Beacon:
        state = self._state
        beacon = self._beacon(state.due, expected, None, continues=True)
        state.due, state.tried, state.misses = state.due + 1, False, state.misses + 1
        self._counters["beacons_missed"] += 1
        if state.misses >= MAX_COAST_FRAMES:
            state.locked = False
            self._counters["locks_lost"] += 1
        return beacon

    def _beacon(self, index: int, fix: Fix, found: Measurement | None, continues: bool) -> Beacon:
        position, profile = fix.start(self.profile), self.profile
        drift_bins = self._track.drift_bins if self._track else 0.0
        return Beacon(
            index,
            *self.baseband.locate(position),
            cfo_hz=fix.cfo_bins * self.profile.bin_hz,
            ppm=fix.ppm,
            heard=found is not None,
            settled=self._track is not None and self._track.settled,
            position=position,
            continues=continues,
            snr=found.reception.snr.tolist() if found else [],
            noise=found.reception.noise.tolist() if found else [],
            drift_hz_s=drift_bins * profile.bin_hz / profile.frame_s,
            delays=self.meter.delays.tolist() if self.meter.delays.any() else [],
        )

    def _skip_gap(self) -> None:
        """Go on with the first frame whose user slots come after a long gap."""
        state = self._state
        state.origin = state.floor = self.baseband.origin
        state.cursor, state.tried, state.probed = None, False, self.profile.frame_slots
        if self._track and state.locked:
            users = self._track.fix.start(self.profile) + self.profile.beacon_slots * self.profile.q
            frames = math.ceil((state.origin - users) / self._track.period(self.profile))
            state.due = max(state.due, self._track.index + frames)

    def _oldest_needed(self) -> float:
        oldest = self._cursor()
        if self._track and self._state.locked:
            expected = self._track.predict(self._state.due, self.profile)
            oldest = min(oldest, expected.start(self.profile))
            if slots := self._next_probe():
                oldest = min(oldest, self._track.fix.start(self.profile) + slots * self.profile.q)
        else:
            oldest = (self._state.floor if self._is_quick() else oldest) - self._history_chips
        return oldest - self.search.before_chips
