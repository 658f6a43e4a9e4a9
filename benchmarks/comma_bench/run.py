"""One run of the real `comma rx`, watched from outside."""

import contextlib
import json
import os
import shlex
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import psutil

import receiver
from comma_sdr.errors import RunError

SAMPLE_EVERY_S = 0.1
_PSS_CORE_SHARE = 0.02
_MAIN = Path(receiver.__file__).with_name("main.py")


@dataclass(frozen=True)
class Run:
    """What a run printed and when, and what it cost."""

    summary: dict[str, Any]  # as `--summary` writes it
    started_s: float  # on the clock of `time.time`, like the arrivals
    messages: list[tuple[float, dict[str, Any]]]  # (arrival, message)
    peak_mb: float  # resident memory summed over all processes, so shared pages count each time
    peak_pss_mb: float | None = None  # each shared page counted once; only Linux tells

    @property
    def realtime_factor(self) -> float:
        """Seconds of signal per second, from the moment all stages are ready."""
        return float(self.summary["signal_s"] / self.summary["wall_s"])

    def per_frame(self, key: str, unit: float) -> dict[str, float]:
        """One of the summary's figures by stage, for each frame and in this unit."""
        frames = max(self.summary["frames"], 1)
        return {stage: value / frames / unit for stage, value in self.summary[key].items()}


def knows(other: str, profile: str) -> bool:
    """Whether another `comma` command has this profile."""
    command = [*shlex.split(other), "profile", "show", profile]
    return not subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).returncode


def run_receiver(
    folder: Path, arguments: Sequence[str], other: str | None = None, cold: bool = False
) -> Run:
    """Run `comma rx`, or the `other` command's, to its end. `folder` takes its scratch files.

    A `cold` run has nothing compiled, and one core.
    """
    summary, errors = folder / "summary.json", folder / "errors.txt"
    summary.unlink(missing_ok=True)
    program = [*shlex.split(other), "rx"] if other else [sys.executable, str(_MAIN)]
    command = [*program, *arguments, "--summary", str(summary)]
    env = os.environ | ({"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)} if cold else {})
    chunks: list[tuple[float, bytes]] = []
    started_s, peak_bytes = time.time(), 0
    with (
        errors.open("w") as log,
        subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log, env=env
        ) as rx,
    ):
        reader = threading.Thread(target=_read, args=[rx.stdout, chunks], daemon=True)
        reader.start()
        try:
            if cold:  # before it has started its stages, which inherit this
                os.sched_setaffinity(rx.pid, [min(os.sched_getaffinity(0))])
            family = _Family(rx.pid)
            while reader.is_alive():
                peak_bytes = max(peak_bytes, family.resident_bytes())
                reader.join(SAMPLE_EVERY_S)
        except BaseException:
            rx.kill()
            raise
    if rx.returncode:
        last = (errors.read_text().splitlines() or [f"exit code {rx.returncode}"])[-1]
        raise RunError(f"the receiver failed: {last}")
    peaks_mb = peak_bytes / 1e6, family.peak_pss_bytes / 1e6 or None
    return Run(json.loads(summary.read_text()), started_s, _messages(chunks), *peaks_mb)


def _read(output: IO[bytes], chunks: list[tuple[float, bytes]]) -> None:
    # Parsing waits until the run is over: the cores are the receiver's.
    while chunk := os.read(output.fileno(), 1 << 20):
        chunks.append((time.time(), chunk))


def _messages(chunks: list[tuple[float, bytes]]) -> list[tuple[float, dict[str, Any]]]:
    messages, rest = [], b""
    for arrival_s, chunk in chunks:
        *lines, rest = (rest + chunk).split(b"\n")
        messages += [(arrival_s, json.loads(line)) for line in lines]
    return messages


class _Family:
    """A process and its children. Listing those reads all of /proc, so it is done seldom."""

    def __init__(self, pid: int) -> None:
        self._members = [psutil.Process(pid)]
        self._listed_s = self._shares_due_s = 0.0
        self.peak_pss_bytes = 0

    def resident_bytes(self) -> int:
        total = 0
        if time.monotonic() - self._listed_s > 5 * SAMPLE_EVERY_S:
            self._listed_s = time.monotonic()
            with contextlib.suppress(psutil.Error):
                self._members[1:] = self._members[0].children()
        for process in self._members:
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        if time.monotonic() > self._shares_due_s:
            self._measure_shares()
        return total

    def _measure_shares(self) -> None:
        """PSS walks every page table, so it gets only a small part of a core."""
        start_s, total = time.thread_time(), 0
        for process in self._members:
            with contextlib.suppress(psutil.Error):
                total += getattr(process.memory_full_info(), "pss", 0)
        self.peak_pss_bytes = max(self.peak_pss_bytes, total)
        self._shares_due_s = time.monotonic() + (time.thread_time() - start_s) / _PSS_CORE_SHARE
