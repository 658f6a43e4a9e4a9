"""The loads that are measured: each is emulated into a recording, and that is decoded."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from comma_bench.run import Run, run_receiver
from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import AnyProfile, load_profile, slotted
from comma_sdr.errors import RunError
from sim.channel.recording import record
from sim.emulator import Emulator
from sim.scenario import Scenario
from sim.score import score_messages

log = logging.getLogger(__name__)

RATE_HZ = 1e6
# It starts with a beacon and ends with a frame, so that copies of it join into a longer one.
LOAD = Scenario(
    users=100, antennas=8, esn0_db=6, rate_hz=RATE_HZ, rx_cfo_hz=4000, rx_ppm=5, start=0, seed=1
)
LONGER = 10
PACED_USERS = 50
PACED_LONGER = 4  # a 99th percentile needs a few hundred frames

# Each sweep changes one thing. A thousand users need 32 antennas to be decodable at all.
SWEEPS: dict[str, tuple[Sequence[int], dict[str, int]]] = {
    "users": ((10, 30, 100, 300, 1000), {"antennas": 32, "sf": 7}),
    "antennas": ((2, 4, 8, 16, 32, 64), {"users": 30, "sf": 7}),
    "sf": ((5, 6, 7, 8, 9, 10, 11, 12), {"users": 30, "antennas": 8}),
}
SWEEP_ESN0_DB = 10
SWEEP_SAMPLES_PER_CHIP = 2


class Case:
    """One emulated recording in a scratch folder. It replaces the one before it."""

    def __init__(
        self, folder: Path, profile: AnyProfile, scenario: Scenario, flags: list[str]
    ) -> None:
        self._folder, self._profile, self._scenario = folder, profile, scenario
        self._meta, _ = record(profile, scenario, folder / "case", "ci16", overwrite=True)
        self._flags = ["--profile", profile.name, *flags]
        if isinstance(profile, Profile):
            self._flags += ["--set", f"spreading_factor={profile.spreading_factor}"]

    def decode(self, *flags: str, command: str | None = None, cold: bool = False) -> Run:
        """Run the receiver on it: this one, or another `comma` command's."""
        arguments = ["--input", str(self._meta), *self._flags, *flags]
        return run_receiver(self._folder, arguments, command, cold)

    def lengthen(self, times: int) -> None:
        """Make the recording that many copies of itself, which is quicker than emulating them."""
        data = self._meta.with_suffix(".sigmf-data")
        size = data.stat().st_size
        if shutil.disk_usage(self._folder).free < times * size:
            raise RunError(f"{self._folder} has no room for {times * size >> 20} MiB; set TMPDIR")
        once = data.rename(self._folder / "once")
        with data.open("wb") as whole:
            for _ in range(times):
                with once.open("rb") as part:
                    shutil.copyfileobj(part, whole)

    def figures(self, run: Run) -> dict[str, Any]:
        """Speed, cost and error rate of a run on the recording as it was emulated."""
        heard = ((message["sample"], message["payload"]) for _, message in run.messages)
        score = score_messages(Emulator(self._profile, self._scenario).truths(), heard)
        return _costs(run) | {"pupe": score.pupe, "false_messages": score.false_messages}


def _costs(run: Run) -> dict[str, Any]:
    return {
        "frames": run.summary["frames"],
        "messages": len(run.messages),
        "realtime_factor": run.realtime_factor,
        "cpu_ms_per_frame": run.per_frame("cpu_s", 1e-3),
        "traffic_mb_per_frame": run.per_frame("traffic_bytes", 1e6),
        "peak_memory_mb": run.peak_mb,
        "peak_pss_mb": run.peak_pss_mb,
        "cpu_s_per_s": sum(run.summary["cpu_s"].values()) / run.summary["signal_s"],
        "first_message_s": run.messages[0][0] - run.started_s if run.messages else None,
        "losses": run.summary["counters"],
    }


def measure_pipeline(folder: Path, frames: int, flags: list[str]) -> dict[str, Any]:
    """Empty frames, the full load, ten times as much of it, and latency in real time."""
    profile = slotted(load_profile())
    # A clock error that gains a whole number of samples, so that copies join without a slip.
    million_samples = frames * profile.frame_s * RATE_HZ / 1e6
    ppm = (round(LOAD.rx_ppm * million_samples) - 1e-3) / million_samples
    scenario = replace(LOAD, frames=frames, rx_ppm=ppm)
    log.info("warming up; the first run on a machine compiles for a minute or two")
    case = Case(folder, profile, replace(scenario, users=0), flags)
    case.decode()
    log.info("measuring empty frames")
    case.lengthen(LONGER)
    empty = _costs(case.decode())

    log.info("measuring %d users a frame", scenario.users)
    case = Case(folder, profile, scenario, flags)
    load = case.figures(case.decode())
    log.info("measuring a recording %d times longer", LONGER)
    case.lengthen(LONGER)
    longer = _costs(case.decode())

    log.info("measuring latency in real time")
    case = Case(folder, profile, replace(scenario, users=PACED_USERS), flags)
    case.lengthen(PACED_LONGER)
    run = case.decode("--paced")
    return {
        "load": load,
        "long": longer,
        "empty": empty,
        "paced": _costs(run) | _latency(run, profile),
    }


def _latency(run: Run, profile: Profile) -> dict[str, float | None]:
    """From the end of a frame's last user slot to the arrival of its last line."""
    end_s = (profile.first_user_slot + profile.user_slots) * profile.slot_s
    by_frame = {
        message["frame"]: arrival_s - datetime.fromisoformat(message["time"]).timestamp() - end_s
        for arrival_s, message in run.messages
    }
    return latency_figures(list(by_frame.values()))


def latency_figures(latencies_s: Sequence[float]) -> dict[str, float | None]:
    """The median and the 99th percentile."""
    return {
        f"latency_{name}_ms": 1e3 * float(np.percentile(latencies_s, at)) if latencies_s else None
        for name, at in (("median", 50), ("p99", 99))
    }


def measure_scaling(folder: Path, frames: int, flags: list[str]) -> Iterator[dict[str, Any]]:
    """Time and memory against users, antennas and the spreading factor."""
    for sweep, (values, fixed) in SWEEPS.items():
        for value in values:
            point = fixed | {sweep: value}
            log.info("measuring %(users)d users, %(antennas)d antennas, SF %(sf)d", point)
            profile = slotted(load_profile(spreading_factor=point["sf"]))
            scenario = replace(
                LOAD,
                users=point["users"],
                antennas=point["antennas"],
                esn0_db=SWEEP_ESN0_DB,
                rate_hz=SWEEP_SAMPLES_PER_CHIP * profile.bandwidth_hz,
                frames=frames,
            )
            case = Case(folder, profile, scenario, flags)
            yield {"sweep": sweep} | point | case.figures(case.decode())
