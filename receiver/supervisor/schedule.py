"""The frames in flight, and which worker takes each one's next step. No sockets here.

The slotted schedule holds every frame's whole state as of its last finished step. So a worker may
vanish at any moment, and another repeats only that step.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from numpy.typing import NDArray

from comma_sdr.wire.codec import Packet, WireError
from receiver.dsp.work import Frame, FrameResult, Settings
from receiver.options import LOOP
from receiver.stages import items

DEPTH = 2  # tasks at one worker: the next is there when it finishes one
STRIKES = 2  # a frame that fails the same step this often is skipped
# Workers often die together. After this long they are known dead, and cannot take the blame twice.
RETRY_AFTER_S = 0.1
# For a live source: from this share of the window on, a frame gets at most this many rounds.
SHEDDING = ((3 / 4, 1), (1 / 2, 2), (1 / 3, 4))


@dataclass(frozen=True)
class Outcome:
    """What came of a frame: a result, or the reason why it was skipped."""

    frame: Frame
    result: FrameResult | None
    admitted_s: float
    reason: str = ""
    shortened: bool = False  # overload took rounds that it would have used


class Scheduler(ABC):
    """What the hub asks of either kind of access. Outcomes leave in frame order."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._last_index = settings, -math.inf
        self._admitted_s: dict[int, float] = {}  # of the frames in flight
        self._outcomes: dict[int, Outcome] = {}
        self._workers: dict[bytes, Any] = {}

    def __len__(self) -> int:
        return len(self._admitted_s)

    @property
    def workers(self) -> int:
        """How many there are, of all stages."""
        return len(self._workers)

    def finished(self) -> Iterator[Outcome]:
        """Remove and yield the outcomes that no earlier frame holds back."""
        while (index := next(iter(self._admitted_s), None)) in self._outcomes:
            del self._admitted_s[index]
            yield self._outcomes.pop(index)

    def _is_admitted(self, frame: Frame, now_s: float) -> bool:
        """Take a frame, unless a restarted frontend is repeating it."""
        if new := frame.index > self._last_index:
            self._admitted_s[frame.index], self._last_index = now_s, frame.index
        return new

    def _end(
        self, frame: Frame, result: FrameResult | None, why: str = "", cut: bool = False
    ) -> None:
        self._outcomes[frame.index] = Outcome(
            frame, result, self._admitted_s[frame.index], why, cut
        )

    @abstractmethod
    def admit(self, packet: Packet, now_s: float) -> None:
        """Take a frontend's frames."""

    @abstractmethod
    def add_worker(self, peer: bytes, stage: str) -> None:
        """Start giving tasks to a worker."""

    @abstractmethod
    def remove_worker(self, peer: bytes, now_s: float, blame: bool, stuck: bool = False) -> None:
        """Take back a worker's tasks. If it crashed, the first of them is the suspect."""

    @abstractmethod
    def tasks(self, now_s: float, window: int | None, pictures: bool) -> list[tuple[bytes, Packet]]:
        """Assign what can run now. With a `window`, a backlog costs effort."""

    @abstractmethod
    def take_back(self, peer: bytes, task: Packet, reason: str | None = None) -> None:
        """Undo a task that could not be sent. With a `reason` it never can."""

    @abstractmethod
    def answer(self, peer: bytes, packet: Packet, now_s: float) -> None:
        """Take a worker's answer to its first task. Raises `WireError` if it is none."""


@dataclass(eq=False)
class _Job:
    frame: Frame
    state: dict[str, Any] = field(default_factory=dict)
    parcels: dict[str, NDArray[Any]] = field(default_factory=dict)
    stage: str = LOOP[0]
    busy: bool = False
    max_rounds: int = 0  # as sent with the latest task
    strikes: int = 0
    not_before_s: float = 0.0
    held: dict[bytes, Collection[str]] = field(default_factory=dict)  # parcels, by worker

    def take_state(self, packet: Packet) -> None:
        known = {**self.parcels, **packet.arrays}
        try:
            parcels = {name: known[name] for name in packet.get("parcels", list)}
        except (KeyError, TypeError):
            raise WireError("a work item names a parcel that was never sent") from None
        self.state, self.parcels = packet.get("state", dict), parcels


@dataclass
class _Worker:
    stage: str
    jobs: list[_Job] = field(default_factory=list)  # in the order that it will do them

    def takes(self, job: _Job) -> bool:
        """A suspect runs alone, so that a second crash is surely its own."""
        if self.stage != job.stage:
            return False
        return not self.jobs or (len(self.jobs) < DEPTH and not job.strikes + self.jobs[0].strikes)


class Schedule(Scheduler):
    """Slotted frames: the oldest first, to the least busy worker."""

    _workers: dict[bytes, _Worker]

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._jobs: dict[int, _Job] = {}

    def admit(self, packet: Packet, now_s: float) -> None:
        job, reason = _Job(items.read_frame(packet)), packet.optional("reason", str)
        if reason is None:
            job.take_state(packet)
        if self._is_admitted(job.frame, now_s):
            self._jobs[job.frame.index] = job
            if reason is not None:
                self._end(job.frame, None, f"the frontend failed: {reason}")

    def add_worker(self, peer: bytes, stage: str) -> None:
        self._workers[peer] = _Worker(stage)

    def remove_worker(self, peer: bytes, now_s: float, blame: bool, stuck: bool = False) -> None:
        worker = self._workers.pop(peer, None)
        if worker is None:
            return
        for job in worker.jobs:
            job.busy = False
        if blame and worker.jobs:
            verb = "stalled" if stuck else "crashed"
            self._strike(worker.jobs[0], f"it {verb} the {worker.stage} twice", now_s)

    def tasks(self, now_s: float, window: int | None, pictures: bool) -> list[tuple[bytes, Packet]]:
        pending = self._admitted_s.keys() - self._outcomes.keys()
        self._jobs = {index: job for index, job in self._jobs.items() if index in pending}
        unfinished, rounds = list(self._jobs.values()), self._settings.max_rounds
        if window:
            backlog = (len(unfinished) - 1) / window
            rounds = min([rounds, *(most for share, most in SHEDDING if backlog >= share)])
        tasks = []
        for job in unfinished:
            peer = None if job.busy or now_s < job.not_before_s else self._choose(job)
            if peer is not None:
                self._workers[peer].jobs.append(job)
                job.busy, job.max_rounds = True, rounds
                tasks.append((peer, self._task(peer, job, unfinished[0], pictures)))
        return tasks

    def _choose(self, job: _Job) -> bytes | None:
        workers = self._workers.items()
        free = [(len(w.jobs), p not in job.held, p) for p, w in workers if w.takes(job)]
        return min(free)[2] if free else None

    def _task(self, peer: bytes, job: _Job, oldest: _Job, pictures: bool) -> Packet:
        held = job.held.get(peer)
        arrays = {name: a for name, a in job.parcels.items() if name not in (held or ())}
        fields = asdict(self._settings) | {
            "index": job.frame.index,
            "state": job.state,
            "max_rounds": job.max_rounds,
            "oldest": oldest.frame.index,
            "pictures": pictures,
        }
        if held is None:
            fields |= items.frame_fields(job.frame)
            arrays[items.SAMPLES] = job.frame.samples
        return Packet("task", fields, arrays)

    def take_back(self, peer: bytes, task: Packet, reason: str | None = None) -> None:
        job = self._jobs[task.get("index", int)]
        self._workers[peer].jobs.remove(job)
        job.busy = False
        if reason:
            self._end(job.frame, None, reason)

    def answer(self, peer: bytes, packet: Packet, now_s: float) -> None:
        worker = self._workers.get(peer)
        if not (worker and worker.jobs):
            raise WireError("an answer to no task")
        job = worker.jobs[0]
        if packet.get("index", int) != job.frame.index:
            raise WireError("an answer about another frame")
        if packet.kind == "work":
            self._advance(peer, job, packet)
        elif packet.kind == "result":
            result = items.read_result(packet, job.frame)
            cut = job.max_rounds <= result.rounds < self._settings.max_rounds
            self._end(job.frame, result, cut=cut and result.users_found > len(result.messages))
        else:
            self._strike(job, f"the {worker.stage} failed: {packet.get('reason', str)}", now_s)
        worker.jobs.pop(0).busy = False

    def _advance(self, peer: bytes, job: _Job, packet: Packet) -> None:
        job.take_state(packet)
        job.held[peer] = set(job.parcels)
        job.stage = LOOP[(LOOP.index(job.stage) + 1) % len(LOOP)]
        job.strikes = 0

    def _strike(self, job: _Job, reason: str, now_s: float) -> None:
        job.strikes += 1
        job.not_before_s = now_s + RETRY_AFTER_S
        job.held = {}
        if job.strikes >= STRIKES:
            self._end(job.frame, None, reason)
