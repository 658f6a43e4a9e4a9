"""What the views know: totals, recent frames and the latest status."""

import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from receiver.dsp.work import FrameResult
from receiver.foreign import Foreign
from receiver.monitor.antennas import Antenna, assess, bands
from receiver.monitor.traffic import Devices, Packets
from receiver.outputs.fields import Field
from receiver.outputs.records import Output
from receiver.status import Status
from receiver.supervisor.ledger import MENDED
from receiver.tally import Tally

HISTORY_FRAMES = 3000  # two minutes of sf7
RECENT_FRAMES = 25  # one second of sf7
ANTENNA_READINGS = 12  # about three seconds
STALL_S = 5.0
RECENT_LOSS_S = 10.0
_SEARCH_FRAMES = 4  # of signal, before a missing beacon is news
# The share that is decoded is judged on the latest second, or on as much more as holds this many
# packets: a sparse cell needs a longer look. Signal older than the limit says nothing of now.
_JUDGED_PACKETS, _JUDGED_S, _JUDGED_LIMIT_S = 200, 1.0, 60.0
_BUSY_PACKETS = 20  # in the seconds over which the antennas are averaged
_BUSY_S = 3.0


class _Progress(NamedTuple):
    """Running totals, at one status."""

    at_s: float
    frames: int
    frames_dropped: int
    position: int
    samples_dropped: int


class Monitor:
    """The pipeline's thread writes and any thread reads, with no lock for a reader to hold.

    So every write is one rebinding or one append, and readers copy a deque in one call.
    """

    def __init__(
        self,
        profile: AnyProfile,
        outputs: Sequence[Output] = (),
        clock: Callable[[], float] = time.monotonic,
        fields: Sequence[Field] = (),
    ) -> None:
        self.profile, self.outputs, self.fields = profile, outputs, fields
        self.unslotted = isinstance(profile, LoraProfile)
        self.status = Status()
        self.packets, self.devices = Packets(), Devices()
        self.newest_sample = 0  # of the frames so far
        self.frames = self.messages = self.users_found = self.undecoded = 0
        self.reasons: Counter[str] = Counter()  # of the undecoded
        latest = RECENT_FRAMES * (len(profile.channels) if isinstance(profile, LoraProfile) else 1)
        self.history: deque[tuple[int, int, int]] = deque(maxlen=HISTORY_FRAMES)
        self.with_messages: deque[FrameResult] = deque(maxlen=RECENT_FRAMES)
        self._recent: deque[tuple[int, int]] = deque(maxlen=RECENT_FRAMES)
        self._tallies: deque[tuple[int, Tally]] = deque(maxlen=_JUDGED_PACKETS)  # by sample
        self._progress: deque[_Progress] = deque()
        self._latest: deque[Tally] = deque(maxlen=latest)  # of every frame
        self._readings: deque[Mapping[str, Any]] = deque(maxlen=ANTENNA_READINGS)
        self._clock = clock
        self._moved_at = clock()
        self._grew_at: dict[str, float] = {}

    def on_frame(self, result: FrameResult) -> None:
        """Count a frame. The history holds its sample, users found and users decoded."""
        tally = Tally.of(result, self.profile) if result.users_found or result.hints else Tally()
        counts = (tally.found, tally.decoded)
        self.frames += 1
        self.users_found += counts[0]
        self.messages += counts[1]
        self.undecoded += tally.undecoded
        if tally.reasons:
            self.reasons = self.reasons + tally.reasons
        self.history.append((result.sample, *counts))
        self._recent.append(counts)
        self._latest.append(tally)
        self.newest_sample = max(self.newest_sample, result.sample)
        if tally.found:
            self._tallies.append((result.sample, tally))
        if self.unslotted:
            self.packets.add(result)
        if result.messages:
            self.with_messages.append(result)

    def on_status(self, status: Status) -> None:
        """Note a status, and what changed since the last."""
        now, last = self._clock(), self.status
        if status.position != last.position or not status.position:
            self._moved_at = now
        if status.position != last.position and "spectrum_db" in status.frontend:
            self._readings.append(status.frontend)
        grown = {name: now for name, n in status.losses.items() if n > last.losses.get(name, 0)}
        self._grew_at = self._grew_at | grown
        self.status = status
        frames, samples = (
            status.losses.get(f"{what}_dropped", 0) for what in ("frames", "samples")
        )
        self._progress.append(_Progress(now, self.frames, frames, status.position, samples))
        while len(self._progress) > 2 and self._progress[0].at_s < now - RECENT_LOSS_S:
            self._progress.popleft()

    @property
    def state(self) -> str:
        """One of starting, searching, locked and stalled; without a beacon, listening."""
        status = self.status
        if status.info is None:
            return "starting"
        if self._clock() - self._moved_at > STALL_S:
            return "stalled"
        if isinstance(self.profile, LoraProfile):
            return "listening" if status.position else "starting"
        if status.frontend.get("locked"):
            return "locked"
        return "searching" if self.signal_s > _SEARCH_FRAMES * self.profile.frame_s else "starting"

    @property
    def signal_s(self) -> float:
        """How much of the stream has been read."""
        status = self.status
        return status.position / status.info.rate_hz if status.info else 0.0

    @property
    def per_frame(self) -> tuple[float, float]:
        """Users found and users decoded, averaged over the recent frames."""
        found, decoded = zip(*(list(self._recent) or [(0, 0)]), strict=True)
        return sum(found) / len(found), sum(decoded) / len(decoded)

    @property
    def recent(self) -> Tally:
        """The packets that the gateway's present state is judged by."""
        total, limit_s = Tally(), _JUDGED_LIMIT_S
        if not isinstance(self.profile, LoraProfile):
            limit_s = max(limit_s, RECENT_FRAMES * self.profile.frame_s)
        for age_s, tally in self._tallies_by_age():
            if age_s > limit_s or (age_s > _JUDGED_S and total.found >= _JUDGED_PACKETS):
                break
            total.add(tally)
        return total

    def _tallies_by_age(self) -> list[tuple[float, Tally]]:
        info, newest = self.status.info, self.newest_sample
        return [
            ((newest - sample) / info.rate_hz if info else 0.0, tally)
            for sample, tally in reversed(list(self._tallies))
        ]

    def mostly(self, hint: str) -> bool:
        """Whether most of the latest frames had a hint."""
        latest = list(self._latest)
        return 2 * sum(bool(tally.hints[hint]) for tally in latest) > len(latest)

    @property
    def foreign(self) -> list[Foreign]:
        """The notable foreign signals of the latest frames."""
        signals = Tally.total(tally for tally in list(self._latest) if tally.foreign).foreign
        return [signal for signal in signals.values() if signal.is_notable]

    @property
    def dropped_share(self) -> float:
        """How much of the recent signal was thrown away unseen, for want of time."""
        progress = list(self._progress)
        if not progress:
            return 0.0
        _, frames, frames_dropped, samples, samples_dropped = (
            last - first for first, last in zip(progress[0], progress[-1], strict=True)
        )
        frames_share = frames_dropped / max(frames + frames_dropped, 1)
        return 1 - (1 - frames_share) * (1 - samples_dropped / max(samples, samples_dropped, 1))

    @property
    def losses(self) -> dict[str, int]:
        """The pipeline's losses and the outputs', by name."""
        undelivered = {name: n for output in self.outputs for name, n in output.losses.items()}
        return {**self.status.losses, **undelivered}

    @property
    def recent_losses(self) -> list[str]:
        """The names of the pipeline's losses that grew lately."""
        since = self._clock() - RECENT_LOSS_S
        return [
            name for name, moment in self._grew_at.items() if moment > since and name not in MENDED
        ]

    @property
    def antennas(self) -> list[Antenna]:
        """Empty until the frontend has seen samples."""
        info, readings = self.status.info, list(self._readings)
        if not (info and readings):
            return []
        lately = sum(tally.found for age_s, tally in self._tallies_by_age() if age_s <= _BUSY_S)
        busy = not self.unslotted or lately >= _BUSY_PACKETS
        return assess(readings, info, bands(self.profile, info), busy)
