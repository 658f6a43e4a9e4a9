"""Real receiver processes for tests, and a small recording whose answer is known."""

import contextlib
import fcntl
import functools
import json
import os
import select
import subprocess
import sys
import time
from pathlib import Path

import psutil

import receiver
from comma_sdr.air.profiles import load_profile
from comma_sdr.io.files.recorder import Recorder
from receiver.dsp.chain import decode_frame
from receiver.dsp.slotted.frontend.frames import Frontend
from receiver.options import STAGES
from sim.emulator import Emulator
from sim.scenario import Scenario
from tests.support.processes import PATIENCE_S, gave_up, wait_for

ROOT = Path(receiver.__file__).parents[1]
PROFILE = load_profile()
SCENARIO = Scenario(
    users=20, antennas=4, esn0_db=10, rate_hz=250e3, rx_cfo_hz=4000, rx_ppm=5, frames=48, seed=5
)


@functools.cache
def blocks():
    return list(Emulator(PROFILE, SCENARIO).blocks())


@functools.cache
def frames():
    frontend = Frontend(PROFILE, Emulator(PROFILE, SCENARIO).info)
    return [frame for block in blocks() for frame in frontend.push(block)] + frontend.flush()


@functools.cache
def expected():
    """What the receiver's functions give in this one process, as `comma rx` prints it."""
    return [m.to_dict() for frame in frames() for m in decode_frame(frame, PROFILE).messages]


def write_recording(folder):
    with Recorder(folder / "cell", Emulator(PROFILE, SCENARIO).info) as recorder:
        for block in blocks():
            recorder.write(block)
    return recorder.meta_path


def stages_of(pid):
    """The living stage processes of a supervisor, by stage."""
    found = {}
    for child in psutil.Process(pid).children():
        with contextlib.suppress(psutil.Error):
            found |= {word: child for word in child.cmdline() if word in (*STAGES, "engine")}
    return found


class Script:
    """An observer of a live pipeline. `steps(self)` yields conditions, and then the run stops."""

    wants_pictures = True

    def __init__(self, pipeline, steps):
        self.results, self.statuses, self._pipeline = [], [], pipeline
        self._steps, self._condition = steps(self), lambda: self.heard_after(-1)
        self._deadline = time.monotonic() + PATIENCE_S

    def heard_after(self, sample):
        return any(m.sample > sample for result in self.results for m in result.messages)

    def kill(self, *stages):
        """Steps that end once they are back, and a packet from after that has been decoded."""
        restarts = self.statuses[-1].losses.get("restarts", 0) + len(stages)
        for stage in stages:
            stages_of(os.getpid())[stage].kill()
        yield lambda: self.statuses[-1].losses.get("restarts") == restarts
        yield lambda: not self.statuses[-1].note
        position = self.statuses[-1].position
        yield lambda: self.heard_after(position)

    def on_frame(self, result):
        self.results.append(result)

    def on_status(self, status):
        self.statuses.append(status)
        assert time.monotonic() < self._deadline, gave_up(f"{status.losses}: it did not end")
        if self._condition():
            self._condition = next(self._steps, self._pipeline.stop)


class Command:
    """A process whose output pipe is tiny: it gets only as far as the test has read."""

    def __init__(self, words, log, entry=("-m", "tools.cli"), env=None, **popen):
        self._log, self._output = log, b""
        self._pipe, theirs = os.pipe()
        fcntl.fcntl(theirs, fcntl.F_SETPIPE_SZ, 4096)
        with log.open("w") as errors:
            self.process = subprocess.Popen(
                [sys.executable, *map(str, (*entry, *words))],
                stdout=theirs,
                stderr=errors,
                env=os.environ | (env or {}),
                start_new_session=True,
                **{"stdin": subprocess.DEVNULL, "cwd": ROOT} | popen,
            )
        os.close(theirs)
        self.pid = self.process.pid

    @property
    def errors(self):
        return self._log.read_text()

    @property
    def messages(self):
        return [json.loads(line) for line in self._output.split(b"\n")[:-1]]

    def read(self, timeout_s=None):
        """Take what is in the pipe. False if it has ended, or stays empty for a `timeout_s`."""
        ready = select.select([self._pipe], [], [], timeout_s or PATIENCE_S)[0]
        assert ready or timeout_s, gave_up("no output came")
        chunk = os.read(self._pipe, 4096) if ready else b""
        self._output += chunk
        return bool(chunk)

    def read_to(self, messages):
        while self._output.count(b"\n") < messages:
            assert self.read(), self.errors

    def read_to_frame(self, index):
        while f'"frame": {index},'.encode() not in self._output:
            assert self.read(), self.errors

    def let_it_block(self):
        """Wait for output without taking it: the pipe has no room for a second frame."""
        assert select.select([self._pipe], [], [], PATIENCE_S)[0], gave_up("no output came")
        time.sleep(0.5)

    def wait_for_log(self, text, times=1):
        wait_for(lambda: self.errors.count(text) >= times or self.process.poll() is not None)
        assert self.errors.count(text) >= times, self.errors

    def close_output(self):
        if self._pipe is not None:
            os.close(self._pipe)
        self._pipe = None

    def finish(self):
        """Read to the end, and return the exit code."""
        while self._pipe is not None and self.read():
            pass
        wait_for(lambda: self.process.poll() is not None)
        return self.process.returncode

    def stop(self):
        """End it, and print its log, which pytest shows if the test has failed."""
        print(f"{self.process.args[1:]} (exit code {self.process.poll()}):\n{self.errors}")
        self.process.kill()
        self.process.wait()
        self.close_output()


@contextlib.contextmanager
def launcher(folder):
    """Starts commands, and ends those that are left."""
    commands = []

    def start(*words, **more):
        commands.append(Command(words, folder / f"errors-{len(commands)}.txt", **more))
        return commands[-1]

    try:
        yield start
    finally:
        for command in commands:
            command.stop()
