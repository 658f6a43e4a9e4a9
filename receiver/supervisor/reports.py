"""Turning the stages' reports into a `Status`, and into the few warnings that are worth a line."""

import logging
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from comma_sdr.wire.codec import Packet
from receiver.dsp.work import FrameResult
from receiver.stages.items import printable
from receiver.status import Picture, Status
from receiver.supervisor.intake import Intake
from receiver.supervisor.ledger import Ledger
from receiver.supervisor.roster import Member
from receiver.supervisor.schedule import Outcome
from receiver.tally import COUNTED_HINTS, Tally, marked

log = logging.getLogger(__name__)

PICTURES_EVERY_S = 0.5
LOAD_SAMPLES = 9  # statuses over which the stages' load is averaged: about two seconds
WARN_AFTER_S = 10.0  # between two warnings of overload
_OVERLOAD = ("frames_dropped", "samples_dropped", "packets_shed")
_JUDGED_FRAMES = 50


class Reports:
    """What is known of the run as a whole."""

    def __init__(self, intake: Intake) -> None:
        self.ledger = Ledger()
        self.findings: dict[str, str] = {}  # each as it last was, though it may have passed
        self._recent: deque[FrameResult] = deque(maxlen=_JUDGED_FRAMES)
        self._decoded = self._heard = False  # a message; any packet or foreign signal
        self._latency_s: float | None = None
        self._intake = intake
        self._started_s: float | None = None
        self._frontend: Mapping[str, Any] = {}
        self._diagnosis: str | None = None
        self._compiling = self._announced = self._diagnosed = False
        self._pictures: tuple[Picture, Picture] | None = None
        self._pictures_s = self._overload_s = -np.inf
        self._dropped = 0
        self._cpu: deque[tuple[float, dict[str, float]]] = deque(maxlen=LOAD_SAMPLES)

    @property
    def started(self) -> bool:
        """Whether start-up is over."""
        return self._started_s is not None

    def start(self) -> None:
        """Every stage is ready, and the stream begins."""
        self._started_s = time.monotonic()
        self.ledger.start()

    @property
    def wall_s(self) -> float:
        """Time since the stream began."""
        return 0.0 if self._started_s is None else time.monotonic() - self._started_s

    @property
    def signal_s(self) -> float:
        """How much of the stream the frontend has seen."""
        info = self._intake.info
        return self._intake.position / info.rate_hz if info else 0.0

    @property
    def pictures_due(self) -> bool:
        """Whether the latest pictures are old enough to be worth replacing."""
        return time.monotonic() - self._pictures_s > PICTURES_EVERY_S

    def note(self, member: Member, packet: Packet) -> None:
        """Take a member's status."""
        self.ledger.note(member, packet)
        if member.stage == "frontend" and "frontend" in packet.fields:
            self._frontend = packet.get("frontend", dict)
            self.ledger.note_frontend(Packet(packet.kind, self._frontend))
            diagnosis = packet.optional("diagnosis", str)
            self._diagnosis = diagnosis and printable(diagnosis, 1000)

    def note_pictures(self, packet: Packet) -> None:
        """Take the pictures of a result that has them."""
        if packet.kind == "result" and "before" in packet.arrays:
            before, after = (packet.array(name, np.float32, 2) for name in ("before", "after"))
            self._pictures, self._pictures_s = (before, after), time.monotonic()

    def note_outcome(self, outcome: Outcome) -> None:
        """Count a frame that is about to be delivered."""
        self.ledger.counts["frames_shortened"] += outcome.shortened
        if self._intake.live:
            self._latency_s = time.monotonic() - outcome.admitted_s
        if outcome.result is None:
            self.ledger.counts["frames_skipped"] += 1
            log.warning("skipped frame %d: %s", outcome.frame.index, printable(outcome.reason))
        else:
            for hint in outcome.result.hints.keys() & COUNTED_HINTS:
                self.ledger.counts[COUNTED_HINTS[hint]] += outcome.result.hints[hint]
            self._decoded |= bool(outcome.result.messages)
            self._heard |= bool(outcome.result.users_found or outcome.result.hints)
            self._recent.append(marked(outcome.result, shortened=outcome.shortened))

    def note_compiling(self) -> None:
        """Some stage found nothing in numba's cache."""
        self._compiling = True
        # The source comes first: if it is refused, that is all there is to say.
        if self._intake.info and not self._announced:
            log.info("compiling for this machine, only once; `comma compile` does it beforehand")
            self._announced = True

    def warn(self) -> None:
        """Say each diagnosis and finding once, and now and then that the receiver is behind."""
        status = Status(frontend=self._frontend, diagnosis=self._diagnosis)
        if self._diagnosis and self._intake.position and not (self._diagnosed or self._decoded):
            if not status.quiet or not (self._heard or self._intake.live):
                log.warning("warning: %s", self._diagnosis)
            elif not self._heard:
                log.info("%s", self._diagnosis)
            self._diagnosed = True
        for key, sentence in status.findings.items():
            if key not in self.findings:
                log.warning("warning: %s", sentence)
            self.findings[key] = sentence
        counters = self.ledger.counters()
        dropped = sum(counters.get(name, 0) for name in _OVERLOAD)
        # Until a frame is decoded, there is no telling whether a worker would help.
        if (
            self._recent
            and dropped > self._dropped
            and self.wall_s - self._overload_s > WARN_AFTER_S
        ):
            totals = " ".join(f"{name}={counters[name]}" for name in _OVERLOAD if name in counters)
            log.warning("not keeping up (%s); %s", totals, self._remedy())
            self._dropped, self._overload_s = dropped, self.wall_s

    def _remedy(self) -> str:
        """Packets that cannot be decoded take the most time, and more of it does not save them."""
        recent = Tally.total(map(Tally.of, self._recent))
        if recent.is_hopeless or 2 * recent.hints["crowded"] > len(self._recent):
            return f"its time goes on packets that it cannot decode; likely cause: {recent.cause()}"
        return "add --workers, or read the output faster"

    def status(self, missing: list[str]) -> Status:
        """The run as of now. `missing` names the stages that are not ready."""
        note = f"waiting for {', '.join(missing)}" if missing else ""
        wall_s = self.wall_s
        return Status(
            info=self._intake.info,
            position=self._intake.position,
            frontend=self._frontend,
            diagnosis=self._diagnosis,
            realtime_factor=self.signal_s / wall_s if wall_s and self.signal_s else None,
            latency_s=self._latency_s,
            stage_load=self._load(wall_s) if wall_s else {},
            losses=self.ledger.counters(),
            pictures=self._pictures,
            note="compiling" if self._compiling and not self.started else note,
        )

    def _load(self, now_s: float) -> dict[str, float]:
        cpu_s = self.ledger.cpu_s()
        then_s, before = self._cpu[0] if self._cpu else (0.0, {})
        self._cpu.append((now_s, cpu_s))
        return {name: (s - before.get(name, 0.0)) / (now_s - then_s) for name, s in cpu_s.items()}
