"""An output whose writes can block, behind a queue and a thread of its own."""

import threading
import time
from collections import deque

from comma_sdr.console.stopping import stopped_since
from receiver.outputs.records import Batch, Output

QUEUE_MESSAGES = 25_000  # ten seconds at the usual load
STALL_S = 1.0  # a write that takes longer is reported, and a recording goes on without it
GIVE_UP_S = 5.0  # with no write finished, where something is waiting for the queue
STOP_S = 2.0  # for the rest of the queue, after Ctrl-C or SIGTERM
_POLL_S = 0.05


class QueuedOutput(Output):
    """When the queue is full, the oldest frames are lost.

    A `patient` one never gives up on its reader, as a filter in a shell's pipeline must not,
    unless the user stops the run. One that is `alone` has no other to hold up, so a recording
    waits for each write. What `output` raises is raised by the next call here.
    """

    def __init__(
        self, output: Output, where: str, patient: bool = False, alone: bool = False
    ) -> None:
        self.name, self._output, self._where = output.name, output, where
        self._patient, self._alone = patient, alone
        self._queue: deque[Batch] = deque()
        self._held = 0  # messages in the queue, and in the write that is under way
        self._dropped = 0
        self._error: Exception | None = None
        self._closing = False
        self._opened_at = self._progress_at = time.monotonic()
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=self.name, daemon=True)
        self._thread.start()

    @property
    def lost(self) -> int:  # type: ignore[override]
        """Messages that found no room, or that the output failed to write."""
        return self._dropped + self._output.lost

    @property
    def problem(self) -> str | None:  # type: ignore[override]
        """A stall, or else the output's own problem."""
        if self._held and time.monotonic() - self._progress_at >= STALL_S:
            return f"{self._where} takes no data; check its reader or its disk"
        return self._output.problem

    def write(self, batch: Batch, can_wait: bool) -> None:
        """Queue one frame's messages. A recording waits for an output that is merely slow."""
        with self._changed:
            if not self._held:
                self._progress_at = time.monotonic()
            self._queue.append(batch)
            self._held += len(batch.rows)
            self._changed.notify_all()
            if can_wait:
                self._wait_until_holding(0, None if self._alone else STALL_S)
                self._wait_until_holding(QUEUE_MESSAGES, None if self._patient else GIVE_UP_S)
            while self._held > QUEUE_MESSAGES and len(self._queue) > 1:
                oldest = len(self._queue.popleft().rows)
                self._held -= oldest
                self._dropped += oldest
        self.check()

    def check(self) -> None:
        """Raise what the output has raised, once."""
        if error := self._error:
            self._error = None
            raise error

    def close(self) -> None:
        """Wait for as long as the output keeps taking messages, and count the rest."""
        with self._changed:
            try:
                self._wait_until_holding(0, None if self._patient else GIVE_UP_S)
                self._changed.wait_for(lambda: not self._held, STOP_S * self._stopped)
            finally:
                self._closing = True
                self._dropped += self._held
                self._queue.clear()
                self._changed.notify_all()
        if self._held:
            self._output.abandon()
        else:
            self._thread.join(STALL_S)  # it may still wait for a first reader, or for a disk
        self.check()

    @property
    def _stopped(self) -> bool:
        return stopped_since(self._opened_at)

    def _wait_until_holding(self, messages: int, patience_s: float | None) -> None:
        while self._held > messages and not self._stopped:
            if patience_s is not None and time.monotonic() - self._progress_at >= patience_s:
                return
            self._changed.wait(_POLL_S)

    def _run(self) -> None:
        self._output.prepare()
        while batch := self._next():
            try:
                self._output.write(batch, can_wait=True)
            except Exception as error:
                self._error = error
            with self._changed:
                self._held -= len(batch.rows)
                self._progress_at = time.monotonic()
                self._changed.notify_all()
        try:
            self._output.close()
        except OSError as error:
            self._error = error

    def _next(self) -> Batch | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing)
            return self._queue.popleft() if self._queue else None
