"""Which engine process holds each LoRa channel, and what another needs to take over. No sockets.

A channel's window stays in its process. The supervisor keeps the channel's last checkpoint and the
steps since. An engine is deterministic, so a successor repeats those and ends in the same state.
"""

from collections import deque
from dataclasses import dataclass, field

from comma_sdr.wire.codec import MAX_ARRAYS, Arrays, Packet, WireError
from receiver.dsp.lora.channeliser.bands import LONG_FRAME_S, SHORT_FRAME_S
from receiver.dsp.lora.effort import Effort
from receiver.dsp.work import Frame, FrameResult, Settings
from receiver.stages import items
from receiver.supervisor.schedule import DEPTH, Scheduler
from receiver.supervisor.shedding import Shedder

# A checkpoint is due when the samples since the last one are as large as it. So checkpoints at most
# double the traffic, and the samples at most double the memory. Each also costs a millisecond, so a
# channel may hold the first of these in any case, or the second while there are few.
_LEAST_JOURNAL_BYTES, _ROOMY_JOURNAL_BYTES, _FEW_CHANNELS = 1 << 20, 3 << 20, 16
_JOINED_FRAMES = round(LONG_FRAME_S / SHORT_FRAME_S)
_TASK_BYTES = 64 << 20  # well within the wire's limit


@dataclass(eq=False)
class _Step:
    """Frames that an engine takes as one."""

    channel: "_Channel"
    frames: list[Frame]
    effort: Effort
    size: int  # of their samples, in bytes
    done: bool = False
    suspect: bool = False  # an engine died with it in hand, so it runs alone


@dataclass(eq=False)
class _Channel:
    number: int
    waiting: deque[Frame] = field(default_factory=deque)
    checkpoint: Arrays = field(default_factory=dict)
    steps: list[_Step] = field(default_factory=list)  # since the checkpoint
    host: bytes | None = None
    sent: int | None = None  # of those steps, to the host; None if it lacks the checkpoint too
    asked: bool = False  # for a new checkpoint
    saved_bytes: int = 0  # of the checkpoint
    journal_bytes: int = 0  # of the steps

    def overdue(self, least_bytes: int) -> float:
        """From 1 on, a checkpoint is due."""
        return 0.0 if self.asked else self.journal_bytes / max(self.saved_bytes, least_bytes)

    def save(self, checkpoint: Arrays, covered: int) -> None:
        """Take a checkpoint in place of so many steps."""
        self.checkpoint, self.steps[:covered] = checkpoint, []
        self.saved_bytes = sum(array.nbytes for array in checkpoint.values())
        self.journal_bytes = sum(step.size for step in self.steps)

    def move(self, host: bytes | None) -> None:
        self.host, self.sent, self.asked = host, None, False


class ChannelSchedule(Scheduler):
    """Each engine process takes its share of the channels."""

    _workers: dict[bytes, deque[list[_Step]]]  # each one's tasks, in the order that it does them

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._shedder = Shedder(settings.max_rounds)
        self._channels: dict[int, _Channel] = {}

    def admit(self, packet: Packet, now_s: float) -> None:
        for frame in items.read_frames(packet):
            if frame.span and self._is_admitted(frame, now_s):
                if (number := frame.span.channel) not in self._channels:
                    self._channels[number] = _Channel(number)
                self._channels[number].waiting.append(frame)

    def add_worker(self, peer: bytes, stage: str) -> None:
        self._workers[peer] = deque()

    def remove_worker(self, peer: bytes, now_s: float, blame: bool, stuck: bool = False) -> None:
        tasks = self._workers.pop(peer, None)
        for channel in self._hosted(peer):
            channel.move(None)
        for step in tasks[0] if blame and tasks else ():
            if step.suspect and step in (steps := step.channel.steps):
                self._end_step(
                    step, None, f"it {'stalled' if stuck else 'crashed'} the engine twice"
                )
                step.channel.save({}, steps.index(step) + 1)
                step.channel.move(None)
            step.suspect = True

    def _hosted(self, peer: bytes | None) -> list[_Channel]:
        return [channel for channel in self._channels.values() if channel.host == peer]

    def _balance(self) -> None:
        while self._workers:
            idlest, *others = sorted(self._workers, key=lambda peer: len(self._hosted(peer)))
            busiest = self._hosted(others[-1]) if others else []
            spare = self._hosted(None) or busiest[len(self._hosted(idlest)) + 1 :]
            if not spare:
                return
            spare[-1].move(idlest)

    def tasks(self, now_s: float, window: int | None, pictures: bool) -> list[tuple[bytes, Packet]]:
        self._balance()
        effort, packets = Effort(self._settings.max_rounds), []
        if window:
            pending = (at_s for i, at_s in self._admitted_s.items() if i not in self._outcomes)
            effort = self._shedder.effort(now_s, now_s - next(pending, now_s))
        for peer, tasks in self._workers.items():
            channels = self._hosted(peer)
            for channel in channels:
                if channel.sent is None:
                    fields = {"channel": channel.number, "hosted": [c.number for c in channels]}
                    packets.append((peer, Packet("resume", fields, channel.checkpoint)))
                    channel.sent = 0
            # A live source's tasks go singly: what comes meanwhile is joined, which is cheaper.
            while len(tasks) < (1 if window or (tasks and tasks[0][0].suspect) else DEPTH):
                if not (steps := self._next_steps(channels, effort, bool(window), bool(tasks))):
                    break
                tasks.append(steps)
                packets.append((peer, self._task(steps)))
        return packets

    def _next_steps(
        self, channels: list[_Channel], effort: Effort, live: bool, busy: bool
    ) -> list[_Step]:
        """The oldest first, and on a live source one for each channel."""
        due = []
        for channel in channels:
            while channel.waiting and not (live and channel.steps[channel.sent :]):
                joined = self._joined(channel.waiting, live)
                size = sum(frame.samples.nbytes for frame in joined)
                channel.steps.append(_Step(channel, joined, effort, size))
                channel.journal_bytes += size
            due += channel.steps[channel.sent :]
        steps: list[_Step] = []
        frames = size = 0
        for step in sorted(due, key=lambda step: step.frames[0].index):
            frames += len(step.frames)
            if frames > MAX_ARRAYS or size > _TASK_BYTES or (step.suspect and (busy or steps)):
                break
            size += step.size
            step.channel.sent = (step.channel.sent or 0) + 1
            steps.append(step)
            if step.suspect:
                break
        return steps

    def _joined(self, waiting: deque[Frame], live: bool) -> list[Frame]:
        """A recording's go singly, so that its messages do not depend on the host's speed."""
        frames = [waiting.popleft()]
        while live and waiting and (span := frames[-1].span) and (later := waiting[0].span):
            follows = later.first_chip == span.first_chip + frames[-1].samples.shape[1] // 2
            if span.last or not follows or len(frames) == _JOINED_FRAMES:
                break
            frames.append(waiting.popleft())
        return frames

    def _task(self, steps: list[_Step]) -> Packet:
        # A few checkpoints at a time, or all channels' would come at once.
        least = (
            _LEAST_JOURNAL_BYTES if len(self._channels) > _FEW_CHANNELS else _ROOMY_JOURNAL_BYTES
        )
        overdue = {step.channel: step.channel.overdue(least) for step in steps}
        saved = sorted((c for c in overdue if overdue[c] >= 1), key=lambda c: -overdue[c])
        del saved[1 + len(overdue) // 4 :]
        for channel in saved:
            channel.asked = True
        rows = [
            [s.channel.number, len(s.frames), s.channel in saved, *vars(s.effort).values()]
            for s in steps
        ]
        frames = [frame for step in steps for frame in step.frames]
        return items.frames_packet("task", frames, {"steps": rows})

    def take_back(self, peer: bytes, task: Packet, reason: str | None = None) -> None:
        """A task could not be sent. Its engine is gone, and is about to be removed."""
        self._workers[peer].clear()

    def answer(self, peer: bytes, packet: Packet, now_s: float) -> None:
        """Take an engine's checkpoint, or its answer to its first task. Raises `WireError`."""
        if packet.kind == "checkpoint" and peer in self._workers:
            self._take_checkpoint(packet)
            return
        tasks, rows = self._workers.get(peer), packet.get("results", list)
        if not tasks or len(rows) != len(tasks[0]) or any(type(row) is not dict for row in rows):
            raise WireError("an answer to no task")
        for step, row in zip(tasks[0], rows, strict=True):
            answer = Packet(packet.kind, row)
            if reason := answer.optional("reason", str):
                self._end_step(step, None, f"the engine failed: {reason}")
            else:
                self._end_step(step, items.read_result(answer, step.frames[-1]))
        self._shedder.note(packet.get("busy_s", float), packet.get("listening_s", float))
        tasks.popleft()

    def _take_checkpoint(self, packet: Packet) -> None:
        channel, index = self._channels.get(packet.get("channel", int)), packet.get("index", int)
        if channel is None:
            raise WireError("a checkpoint of no channel")
        covered = sum(step.done and step.frames[-1].index <= index for step in channel.steps)
        if covered:
            channel.save(packet.arrays, covered)
            behind = channel.sent is None or channel.sent < covered  # it has moved meanwhile
            channel.sent = None if behind else (channel.sent or 0) - covered
        channel.asked = False

    def _end_step(self, step: _Step, result: FrameResult | None, reason: str = "") -> None:
        """A step that is only repeated has had its outcomes."""
        for frame in () if step.done else step.frames:
            own = result
            if result and frame is not step.frames[-1]:
                own = FrameResult(frame.index, frame.sample, (), 0, 0, 0)
            cut = own and step.effort.max_rounds <= own.rounds < self._settings.max_rounds
            self._end(frame, own, reason, bool(cut))
        step.done, step.suspect = True, False
