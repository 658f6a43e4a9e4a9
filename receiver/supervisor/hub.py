"""The supervisor's event loop. Every stage talks to it; only the samples pass it by."""

import logging
import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import zmq

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.errors import InputError, RunError
from comma_sdr.wire import codec
from comma_sdr.wire.arena import Arena
from comma_sdr.wire.codec import Packet, VersionError, WireError
from receiver.dsp.lora.overlaps import Overlaps
from receiver.dsp.sizes import LORA_MEMORY_GB
from receiver.options import LOOP, WORKERS, Options
from receiver.stages import items
from receiver.supervisor.channels import ChannelSchedule
from receiver.supervisor.intake import Intake
from receiver.supervisor.reports import Reports
from receiver.supervisor.roster import Member, Roster
from receiver.supervisor.schedule import Outcome, Schedule, Scheduler
from receiver.supervisor.watchdog import Watchdog

log = logging.getLogger(__name__)

MAX_COMPLAINTS = 20  # logged about strangers; the rest are only counted


class Hub:
    """Reacts to the stages' messages. It runs on one thread, and never waits for anything."""

    def __init__(
        self,
        socket: zmq.Socket,
        profile: AnyProfile,
        options: Options,
        on_lost: Callable[[Member, bool], None],
        arena: Arena | None = None,
    ) -> None:
        self._arena = arena or Arena()  # only the supervisor's own children have it
        self._socket, self._settings, self._on_lost = socket, options.settings, on_lost
        self._watchdog = Watchdog(profile, options.stuck_after_s)
        self.roster = Roster(socket, profile)
        lora = isinstance(profile, LoraProfile)
        self.intake = Intake(profile, options.max_memory_gb or (LORA_MEMORY_GB if lora else None))
        self.schedule: Scheduler = (ChannelSchedule if lora else Schedule)(options.settings)
        self._overlaps = Overlaps(profile) if isinstance(profile, LoraProfile) else None
        self.reports = Reports(self.intake)
        self.fault: Exception | None = None  # to be raised once the pipeline has drained
        self.stopping = False
        self._briefed: Member | None = None  # the frontend that knows the stream
        self._departed: deque[bytes] = deque(maxlen=64)
        self._complaints = 0
        self._decoded = False  # any message

    def receive(self) -> bool:
        """Handle one message. False means that none was waiting."""
        parts = codec.receive_parts(self._socket)
        if parts is None:
            return False
        peer = parts[0].bytes
        member = self.roster.members.get(peer)
        try:
            packet = codec.unpack(parts[1:])
            if packet.kind in ("leave", "error"):
                self.roster.send(peer, Packet("bye"))  # it waits for this before it hangs up
            if packet.kind == "alive":
                if vouched := self.roster.members.get(packet.get("peer", bytes)):
                    vouched.silent_s = 0.0
            elif member:
                member.silent_s = member.busy_s = 0.0
                if member.token:
                    packet = self._arena.get(packet)
                self.reports.ledger.note_traffic(member, packet)
                self._handle(member, packet)
            elif peer not in self._departed:
                self._greet(peer, packet)
        except WireError as error:
            self._reject(peer, member, error)
        return True

    def _greet(self, peer: bytes, hello: Packet) -> None:
        if hello.kind != "hello":
            raise WireError("its first message is no greeting")
        member = self.roster.applicant(peer, hello)
        if member.stage not in WORKERS:
            self.ping()  # the one that it replaces may have died a moment ago
        if reason := self.roster.objection(member, hello):
            self._complain("stages_refused", f"refused {member}: {reason}")
            self.roster.send(peer, Packet("refused", {"reason": reason}))
            self._departed.append(peer)
            return
        self.roster.members[peer] = member
        self.roster.send(peer, Packet("welcome", {"peer": peer}))
        if not member.token:
            log.info("%s joined", member)

    def _reject(self, peer: bytes, member: Member | None, error: WireError) -> None:
        if isinstance(error, VersionError):
            self._complain("stages_refused", f"refused {member or error.sender}: {error}")
        else:
            self._complain("wire_refused", f"bad message from {member or 'a stranger'}: {error}")
        # A stage of another version finds ours in this answer.
        self.roster.send(peer, Packet("rejoin"))
        if member:
            self._remove(member, crashed=True)

    def _complain(self, counter: str, text: str) -> None:
        self.reports.ledger.counts[counter] += 1
        self._complaints += 1
        if self._complaints <= MAX_COMPLAINTS:
            log.warning("%s", items.printable(text))

    def _handle(self, member: Member, packet: Packet) -> None:
        match member.stage, packet.kind:
            case _, "work" | "result" | "failed" | "results" | "checkpoint":
                self.schedule.answer(member.peer, packet, time.monotonic())
                self.reports.note_pictures(packet)
            case "frontend", "frame" | "frames":
                self.intake.note(packet)
                self.schedule.admit(packet, time.monotonic())
            case _, "status" | "end" | "leave" | "diagnosis":
                self._report(member, packet)
            case _, "compiling":
                self.reports.note_compiling()
            case "capture", "opening":
                member.opens_radio = True
            case _, "ready" if not member.ready:
                self._ready(member, packet)
            case _, "error" | "fault":
                self._error(member, packet)
            case _:
                raise WireError(f"a {packet.kind!r:.40} message is not expected")

    def _report(self, member: Member, packet: Packet) -> None:
        self.reports.note(member, packet)
        if member.stage == "frontend":
            self.intake.note(packet)
            self.intake.ended |= packet.kind == "end"
            member.diagnosed |= packet.kind == "diagnosis"
        if packet.kind == "leave":
            self._remove(member, crashed=False)

    def _ready(self, member: Member, packet: Packet) -> None:
        if member.stage in WORKERS:
            self.schedule.add_worker(member.peer, member.stage)
        elif member.stage == "capture":
            self.intake.describe(items.read_info(packet))
        member.ready, member.ready_at = True, self.intake.position

    def _error(self, member: Member, packet: Packet) -> None:
        text = items.printable(packet.get("text", str), 1000)
        error = InputError(text) if packet.get("input", bool) else RunError(text)
        fatal = packet.kind == "error"  # to that process; after a "fault" it carries on
        if member.stage in WORKERS or (fatal and self.reports.started and self.intake.live):
            log.warning("%s: %s", member, text)
        elif not self.reports.started:
            raise error
        else:
            self.fault = self.fault or error
            self.stopping |= fatal
            if self.intake.live:
                log.warning("%s", text)  # the run may go on for days before it is raised
        if fatal:
            self._remove(member, crashed=False)

    def _remove(self, member: Member, crashed: bool) -> None:
        del self.roster.members[member.peer]
        self._departed.append(member.peer)
        self.reports.ledger.retire(member)
        self.schedule.remove_worker(member.peer, time.monotonic(), crashed, member.stuck)
        counts = self.reports.ledger.counts
        if crashed and member is self._briefed and "capture" not in self.roster.missing():
            counts["samples_skipped"] += self.intake.frontend_died()
        self._on_lost(member, self._deserves_retry(member))
        if not member.token and not self.intake.ended:
            counts["stages_lost"] += crashed
            log.warning("%s %s", member, "was lost" if crashed else "left")

    def _deserves_retry(self, member: Member) -> bool:
        """Whether restarting it again and again still gets somewhere."""
        if member.stage == "capture" and self.intake.live:
            return True  # a radio may come back at any time
        return member.ready and (member.stage in WORKERS or self.intake.position > member.ready_at)

    def ping(self, elapsed_s: float = 0.0) -> None:
        """Ask every member for its status, which also finds the ones that are gone or stuck."""
        for member in self.roster:
            if verdict := self._watchdog.verdict(member, elapsed_s):
                log.warning("%s %s", member, verdict)
                self.reports.ledger.counts["stages_stuck"] += 1
                member.stuck = True
                self.roster.send(member.peer, Packet("rejoin"))
            if member.stuck or not self.roster.send(member.peer, Packet("ping")):
                self._remove(member, crashed=True)

    def dispatch(self, undelivered: int, pictures: bool) -> list[Outcome]:
        """Send tasks and credit, and return the outcomes that are next in order."""
        self._brief_frontend()
        self._brief_engines()
        if not self.reports.started:
            if self.roster.missing():
                return []
            self.reports.start()
        window = self.intake.window(max(self.schedule.workers, len(LOOP)))
        self._send_tasks(window if self.intake.live else None, pictures)
        if self._briefed and self._briefed.ready:
            credit = self.intake.credit(window - len(self.schedule) - undelivered, window)
            if credit:
                self.roster.send(self._briefed.peer, credit)
        outcomes = [self._merged(outcome) for outcome in self.schedule.finished()]
        self._decoded |= any(o.result and o.result.messages for o in outcomes)
        self._tell_frontend()
        return outcomes

    def _merged(self, outcome: Outcome) -> Outcome:
        if not (self._overlaps and outcome.result):
            return outcome
        result = self._overlaps.merge(outcome.result, outcome.frame.span)
        return outcome if result is outcome.result else replace(outcome, result=result)

    def _tell_frontend(self) -> None:
        """Without a beacon it must be told that packets decode, or to look for a fault."""
        frontend = self.roster.find("frontend")
        over = self.intake.ended and not self.schedule
        if self.intake.channels and frontend and frontend.ready and (self._decoded or over):
            news = Packet("decoded" if self._decoded else "diagnose")
            frontend.told = frontend.told or self.roster.send(frontend.peer, news)

    def _brief_frontend(self) -> None:
        frontend = self.roster.find("frontend")
        if self.stopping and not (self.reports.started and frontend):
            self.intake.ended = True
        if frontend is None or self.intake.info is None or self.intake.ended:
            self._briefed = None
            return
        if frontend is not self._briefed:
            self.roster.send(frontend.peer, self.intake.stream_packet(self._settings))
            self._briefed = frontend
        if self.stopping and frontend.ready and not frontend.stopped:
            frontend.stopped = self.roster.send(frontend.peer, Packet("stop"))

    def _brief_engines(self) -> None:
        for member in self.roster if self.intake.info else ():
            if member.stage == "engine" and not member.told:
                stream = vars(self._settings) | {"live": self.intake.live}
                member.told = self.roster.send(member.peer, Packet("stream", stream))

    def _send_tasks(self, window: int | None, pictures: bool) -> None:
        gone = []
        for peer, task in self.schedule.tasks(time.monotonic(), window, pictures):
            try:
                local = self.roster.members[peer].token
                if self.roster.send(peer, self._arena.put(task) if local else task):
                    self.reports.ledger.note_traffic(self.roster.members[peer], task)
                else:
                    self.schedule.take_back(peer, task)
                    gone.append(peer)
            except ValueError as error:
                self.schedule.take_back(peer, task, f"it does not fit the wire: {error}")
        for peer in set(gone):
            self._remove(self.roster.members[peer], crashed=True)

    @property
    def drained(self) -> bool:
        """Whether the stream has ended and no frame is left, and a diagnosis that is owed is in."""
        frontend = self.roster.find("frontend")
        owed = frontend and frontend.told and not (self._decoded or frontend.diagnosed)
        return self.intake.ended and not self.schedule and not owed
