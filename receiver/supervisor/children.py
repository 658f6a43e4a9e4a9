"""The stage processes on this host: starting them, restarting them, and leaving none behind."""

import contextlib
import logging
import os
import secrets
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path
from typing import IO

from comma_sdr.console.stopping import STOP_SIGNALS
from comma_sdr.errors import RunError
from comma_sdr.machine import ONE_THREAD
from receiver.stages.spec import StageSpec

log = logging.getLogger(__name__)

MAX_FAILURES = 10  # deaths in a row with nothing achieved; then the fault is not a passing one
RETRY_AFTER_S = 1.0  # for a process that gave up by itself; a killed one is restarted at once
GRACE_S = 2.0  # for a process whose link has ended to exit; after that it counts as frozen
JOIN_S = 120.0  # for a new process to greet the supervisor, which it does before any slow import

_ROOT = str(Path(__file__).parents[2])


class Child:
    """One place in the pipeline, and the process that fills it now."""

    def __init__(self, spec: StageSpec) -> None:
        self.stage = spec.stage
        self.token: str | None = None
        self._failures = 0
        self._spec = spec
        self._process: subprocess.Popen[bytes] | None = None
        self._start_at_s, self._patience_s = 0.0, JOIN_S

    def start_if_due(self, now_s: float) -> None:
        """Start the process unless it is running or waiting out a delay."""
        if self._process or now_s < self._start_at_s:
            return
        self.token, self._patience_s = secrets.token_hex(8), JOIN_S
        theirs, self._lifeline = os.pipe()
        try:
            self._process = _spawn(self._spec, theirs)
        finally:
            os.close(theirs)
        self._relay = threading.Thread(target=_relay, args=[self._process.stdout], daemon=True)
        self._relay.start()
        line = replace(self._spec, token=self.token).to_json() + "\n"
        with contextlib.suppress(BrokenPipeError), open(self._lifeline, "w", closefd=False) as file:
            file.write(line)

    def died(self, now_s: float) -> str | None:
        """How the process ended, if it just has. Raises `RunError` if it keeps doing so."""
        if self._process is None or (code := self._process.poll()) is None:
            return None
        self.stop()
        how = f"was ended by signal {-code}" if code < 0 else f"exited with code {code}"
        self._failures += 1
        if self._failures >= MAX_FAILURES:
            raise RunError(f"the {self.stage} {how}, {MAX_FAILURES} times in a row; giving up")
        self._start_at_s = now_s + (RETRY_AFTER_S if code > 0 else 0.0)
        return how

    def lost(self, stuck: bool, forgiven: bool) -> None:
        """Note that the process's link has ended, and whether earlier deaths are forgotten."""
        self._patience_s = 0.0 if stuck else GRACE_S
        if forgiven:
            self._failures = 0

    def unlinked_for(self, elapsed_s: float) -> None:
        """Let time pass without a link. Too much ends the process; `died` then reports it."""
        self._patience_s -= elapsed_s
        if self._process and self._patience_s < 0:
            self._process.kill()

    def stop(self) -> None:
        """End the process, wait for it, and release its pipes."""
        if self._process:
            os.close(self._lifeline)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(GRACE_S if self.stage == "capture" else 0)
            self._process.kill()
            self._process.wait()
            self._relay.join(1.0)
            self._process = None


def _spawn(spec: StageSpec, lifeline: int) -> "subprocess.Popen[bytes]":
    stage, arenas = spec.stage, filter(None, [spec.arena])
    # The child finds modules where this process does, and (-P) not in the user's folder.
    path = os.pathsep.join(filter(None, [*sys.path, _ROOT]))
    # Children inherit the mask. A signal to the whole group is the supervisor's to act on.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "receiver.stages", stage, str(lifeline)],
            env=os.environ | ONE_THREAD | {"PYTHONPATH": path},
            stdin=None if stage == "capture" else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            # Capture keeps what the shell opened for it, as in `--input <(command)`.
            pass_fds=[lifeline, *arenas, *(_inherited_fds() if stage == "capture" else ())],
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _inherited_fds() -> list[int]:
    fds = []
    for fd in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):
            if fd > 2 and os.get_inheritable(fd):
                fds.append(fd)
    return fds


def _relay(output: IO[bytes]) -> None:
    """Whatever a child or its driver prints becomes a log line, never part of the results."""
    with output:
        for line in iter(lambda: output.readline(4096), b""):
            if text := line.decode(errors="replace").rstrip():
                log.warning("%s", text)
