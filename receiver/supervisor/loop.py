"""The supervisor's thread: it drives the hub and the children, so that no output can stall them."""

import contextlib
import logging
import os
import queue
import secrets
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import zmq

from comma_sdr.air.profiles import AnyProfile
from comma_sdr.wire.arena import Arena, new_arena
from comma_sdr.wire.codec import Packet
from comma_sdr.wire.endpoints import check_endpoint, listening, new_socket
from receiver.options import Feed, Options
from receiver.stages.link import READABLE
from receiver.stages.spec import CAPTURE_SENDER, FIRST_ENGINE_SENDER, FRONTEND_SENDER, StageSpec
from receiver.status import Status
from receiver.supervisor.children import Child
from receiver.supervisor.hub import Hub
from receiver.supervisor.roster import Member
from receiver.supervisor.schedule import Outcome

log = logging.getLogger(__name__)

TICK_S = 0.25  # between two statuses, and the longest that a death goes unseen
# Capture starts first, so that a bad source is refused before anything else runs. A source that
# is slow to open, such as a radio, does not hold the others up for longer than this.
# An engine, which is the slowest to start, does not wait.
HEAD_START_S = 1.0
BACKLOG = 256  # messages read ahead of a tick
GOODBYE_S = 2.0  # for the stages' last counters
LAST_WORDS_MS = 1000  # for the goodbyes to leave before the socket closes
CLOSING_S = 600.0  # for capture to finish a recording, which may mean packing an archive


class Supervisor(threading.Thread):
    """Runs one pipeline. Lists of outcomes appear in `outcomes`, in order, and then None."""

    def __init__(
        self, profile: AnyProfile, feed: Feed | None, options: Options, stop: threading.Event
    ) -> None:
        super().__init__(name="supervisor", daemon=True)
        self.outcomes: queue.SimpleQueue[list[Outcome] | None] = queue.SimpleQueue()
        self.status = Status(note="starting")
        self.error: BaseException | None = None
        self.wall_s = 0.0
        # Each of these has one writer, the thread that takes the outcomes.
        self.delivered = 0
        self.wants_pictures = self.abort_requested = False
        self._stop_request = stop
        self._queued = 0
        self._options = options
        self._local = options.processes(profile)
        self._children: list[Child] = []
        with contextlib.ExitStack() as stack:
            self._open(stack, StageSpec("", profile, "", security=options.security), feed)
            self._resources = stack.pop_all()

    def _open(self, stack: contextlib.ExitStack, spec: StageSpec, feed: Feed | None) -> None:
        options = self._options
        if options.samples:
            check_endpoint(options.samples, options.security)
        prefix = stack.enter_context(_private_prefix())
        spec = replace(spec, hub=f"{prefix}hub", samples=options.samples or f"{prefix}samples")
        context = zmq.Context()
        stack.callback(context.destroy)
        self._socket = new_socket(context, zmq.ROUTER)
        self._socket.linger = LAST_WORDS_MS
        for endpoint in filter(None, (spec.hub, options.listen)):
            stack.enter_context(listening(self._socket, endpoint, options.security))
        self._woken, self._waker = os.pipe()
        stack.callback(os.close, self._woken)
        stack.callback(os.close, self._waker)
        os.set_blocking(self._waker, False)
        stages = [stage for stage, count in self._local.items() for _ in range(count)]
        senders = FIRST_ENGINE_SENDER + self._local.get("engine", 0)
        if arena := new_arena(senders):
            stack.callback(os.close, arena)
        self.hub = Hub(self._socket, spec.profile, options, self._on_lost, Arena(arena))
        engines = iter(range(FIRST_ENGINE_SENDER, senders))
        for stage in stages:
            child = replace(spec, stage=stage, arena=arena)
            if stage == "capture":
                sender = CAPTURE_SENDER if self._local["frontend"] else None
                child = replace(child, feed=feed, record=options.record, sender=sender)
            elif stage == "frontend":
                child = replace(child, sender=FRONTEND_SENDER)
            elif stage == "engine":
                child = replace(child, sender=next(engines))
            self._children.append(Child(child))

    def wake(self) -> None:
        """Have the thread look at what was changed."""
        with contextlib.suppress(BlockingIOError):
            os.write(self._waker, b"!")

    def close(self) -> None:
        """End the run if it is still going, and release everything."""
        self.abort_requested = True
        try:
            self.wake()
            if self.ident:
                self.join()
        finally:
            if not self.is_alive():
                self._resources.close()

    def run(self) -> None:
        try:
            self._serve()
        except BaseException as error:
            self.error = error
        try:
            self.wall_s = self.hub.reports.wall_s
            self._dismiss()
        except BaseException as error:
            self.error = self.error or error
        finally:
            for child in reversed(self._children):
                child.stop()
            self.outcomes.put(None)

    def _serve(self) -> None:
        hub = self.hub
        if absent := [stage for stage, count in self._local.items() if not count]:
            log.info("waiting at %s for: %s", self._options.listen, ", ".join(absent))
        began_s = tick_s = time.monotonic()
        while not (hub.drained or self.abort_requested):
            now_s = time.monotonic()
            if now_s >= tick_s:
                self._tick(now_s)
                tick_s = now_s + TICK_S
            if not hub.reports.started:
                opened = hub.intake.info is not None
                self._start_children(now_s, opened or now_s - began_s > HEAD_START_S)
            self._wait(tick_s - now_s)
            if self._stop_request.is_set() and not hub.stopping:
                log.info("finishing the frames in flight; Ctrl-C again aborts")
                hub.stopping = True
            pictures = self.wants_pictures and hub.reports.pictures_due
            if outcomes := hub.dispatch(self._queued - self.delivered, pictures):
                for outcome in outcomes:
                    hub.reports.note_outcome(outcome)
                self._queued += len(outcomes)
                self.outcomes.put(outcomes)

    def _wait(self, timeout_s: float) -> None:
        sockets: list[tuple[Any, int]] = [(self._socket, READABLE), (self._woken, READABLE)]
        for ready, _ in zmq.zmq_poll(sockets, int(timeout_s * 1000) + 1):
            if ready is self._socket:
                self.hub.receive()
            else:
                os.read(self._woken, 4096)

    def _start_children(self, now_s: float, all_stages: bool) -> None:
        for child in self._children:
            if (
                all_stages
                or child.stage in ("capture", "engine")
                or not self._options.local("capture")
            ):
                child.start_if_due(now_s)

    def _tick(self, now_s: float) -> None:
        hub = self.hub
        for _ in range(BACKLOG):  # a stage's last words come before the news of its death
            if not hub.receive():
                break
        hub.ping(TICK_S)
        linked = {member.token for member in hub.roster}
        for child in self._children:
            if child.token not in linked:
                child.unlinked_for(TICK_S)
            if how := child.died(now_s):
                hub.reports.ledger.counts["restarts"] += 1
                log.warning("the %s %s; restarting it", child.stage, how)
        if hub.reports.started:
            self._start_children(now_s, all_stages=True)
        hub.reports.warn()
        self.status = hub.reports.status(hub.roster.missing())

    def _on_lost(self, member: Member, forgiven: bool) -> None:
        for child in self._children:
            if member.token and child.token == member.token:
                child.lost(member.stuck, forgiven)

    def _dismiss(self) -> None:
        """Say goodbye, and hear the last counters and errors."""
        hub = self.hub
        hub.intake.ended = True
        for member in hub.roster:
            hub.roster.send(member.peer, Packet("bye"))
        began_s = time.monotonic()
        while any(time.monotonic() - began_s < self._patience_s(m) for m in hub.roster):
            self._wait(TICK_S)
            hub.ping()
        hub.reports.warn()
        self.status = hub.reports.status([])
        self.error = self.error or hub.fault

    def _patience_s(self, member: Member) -> float:
        if not member.ready:
            return 0.0 if member.token else GOODBYE_S  # only a child can simply be ended
        recording = member.stage == "capture" and self._options.record
        return CLOSING_S if recording and not self.abort_requested else GOODBYE_S


@contextlib.contextmanager
def _private_prefix() -> Iterator[str]:
    """The start of ipc endpoints that are this pipeline's alone."""
    if sys.platform == "linux":
        # The abstract namespace: no file to leave behind, and no TMPDIR to be too long.
        yield f"ipc://@comma-{secrets.token_hex(12)}-"
    else:
        with tempfile.TemporaryDirectory(prefix="comma-", dir="/tmp") as folder:
            yield f"ipc://{folder}/"
