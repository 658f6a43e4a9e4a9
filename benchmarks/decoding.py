"""Measure the decoding power, and rewrite the tables of docs/research/decoding.md.

    python benchmarks/decoding.py                  # every section
    python benchmarks/decoding.py floors ura3200   # only these
    python benchmarks/decoding.py --fresh floors   # forget their finished points first

Finished points are kept in --store, so an interrupted run resumes. A section's table replaces what
stands between `<!-- table:NAME -->` and `<!-- /table -->`. The exit code is 1 if a floor is missed.
"""

import argparse
import math
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import load_profile
from comma_sdr.console.progress import Progress
from sim.channel.recording import record
from sim.montecarlo import BlindPoint, Point, Record, decode_drawn, ebn0_over_esn0_db, measure
from sim.scenario import Scenario
from sim.score import score_files
from sim.studies.search import search_power
from sim.sweep import Sweep

ROOT = Path(__file__).resolve().parent.parent
SF7 = load_profile("sf7")
TARGET = 0.05

# Profile, what differs from 100 users on 8 antennas at 6 dB, a note, and the most PUPE.
FLOORS: list[tuple[str, dict[str, Any], str, float]] = [
    ("sf7", {}, "", 0.02),
    ("sf7", {"payloads": "sensor"}, "sensor-like payloads", 0.02),
    ("sf7", {"users": 0}, "empty frames", 0),
    ("sf7", {"users": 300}, "", TARGET),
    ("sf7", {"antennas": 4, "users": 150, "esn0_db": 10}, "", TARGET),
    ("sf7", {"antennas": 16, "users": 500, "esn0_db": 3}, "", TARGET),
    ("sf7", {"antennas": 2, "users": 30, "esn0_db": 13}, "", TARGET),
    ("sf7", {"users": 50, "esn0_db": 3}, "", TARGET),
    ("sf7", {"esn0_max_db": 36}, "uniform in dB", TARGET),
    ("sf7", {"echo_delay_us": 2, "echo_db": -6}, "a second path 2 µs late, 6 dB down", TARGET),
    ("sf7-wide", {}, "±4 chips, ±2 bins", TARGET),
]
AIMS: list[tuple[str, dict[str, Any], str, float]] = [
    ("sf7", {"users": 400}, "", TARGET),
    ("sf7", {"users": 420}, "", TARGET),
    ("sf7", {"users": 450}, "", TARGET),
    ("sf7", {"antennas": 4, "users": 200, "esn0_db": 10}, "", TARGET),
    ("sf7", {"antennas": 2, "users": 60, "esn0_db": 13}, "", TARGET),
    ("sf7", {"users": 50, "esn0_db": 1.5}, "", TARGET),
]

# Required Eb/N0 in dB by users, read from the plot in the FASURA poster (Gkagkos, Narayanan,
# Chamberland and Georghiades, SPAWC 2023).
URA_USERS = (100, 200, 300, 400, 500, 600, 700, 800)
PUBLISHED = {
    "FASURA": (-12.3, -12.0, -11.65, -11.3, -10.9, -10.2, -9.5, -8.5),
    "Ahmadi and Duman": (-11.35, -11.05, -10.8, -10.25, -9.8, -8.9, -7.85, -6.0),
    "Fengler et al., pilot-based": (-11.97, -11.15, -10.26, -9.12, -7.85, -6.07, None, None),
}
URA_FLOORS_DB = {100: -11.3, 500: -10.0}
URA_MESSAGES, URA_FRAMES = 2000, 20  # at least, at each step of a search

Rows = Iterator[Sequence[object]]


@dataclass
class Bench:
    """What a section runs on."""

    args: argparse.Namespace
    sweep: Sweep
    bar: Progress
    missed: list[str] = field(default_factory=list)

    def frames(self, usual: int) -> int:
        return max(1, round(usual * self.args.scale))

    def tick(self, *_: int) -> None:
        self.bar.advance()

    def run(self, point: Point, frames: int) -> Record:
        return next(measure([point], self.frames(frames), self.sweep, self.tick))

    def simulate(self, frames: int = 10, profile: Profile = SF7, **changes: Any) -> Record:
        return self.run(BlindPoint(profile, Scenario(seed=self.args.seed, **changes)), frames)


def through_rx(profile: dict[str, Any], scenario: dict[str, Any]) -> Record:
    """Record a scenario as ci16, decode it with `comma rx` as it comes, and score the output."""
    with tempfile.TemporaryDirectory() as folder:
        air, messages = Profile.from_dict(profile), Path(folder, "messages.jsonl")
        meta, _ = record(air, Scenario.from_dict(scenario), Path(folder, "air"), "ci16")
        command = [sys.executable, "-m", "tools.cli", "rx", "--input", str(meta)]
        with messages.open("w") as output:
            subprocess.run([*command, "--profile", air.name], stdout=output, check=True)
        return asdict(score_files(meta, messages))


def by_strength(**arguments: Any) -> list[list[int]]:
    """One frame's (sent, delivered) in four equal groups, strongest first, then its false count."""
    result, truth, _ = decode_drawn(**arguments)
    delivered = {message.payload for message in result.messages}
    ranked = [user.payload for user in sorted(truth.sent, key=lambda user: -user.snr_db)]
    groups = [ranked[len(ranked) * i // 4 : len(ranked) * (i + 1) // 4] for i in range(4)]
    counts = [[len(group), len(delivered.intersection(group))] for group in groups]
    return [*counts, [len(delivered.difference(ranked))]]


def pupe(result: Record) -> str:
    return "{:.3f} ({:.3f} to {:.3f})".format(result["pupe"], *result["pupe_ci"])


def level(scenario: Scenario) -> str:
    top = "" if scenario.esn0_max_db is None else f" to {scenario.esn0_max_db:g}"
    return f"{scenario.esn0_db:g}{top} dB"


def recordings(bench: Bench, cases: list[tuple[str, dict[str, Any], str, float]]) -> Rows:
    yield "profile", "antennas", "users", "Es/N0", "also", "frames", "PUPE", "false", "limit", "met"
    for name, changes, note, limit in cases:
        frames, seed = bench.frames(20), bench.args.seed
        scenario = Scenario(rx_cfo_hz=4000, rx_ppm=5, frames=frames, seed=seed, **changes)
        point = {"profile": load_profile(name).to_dict(), "scenario": scenario.to_dict()}
        [score] = bench.sweep.map(through_rx, [point])
        bench.bar.advance(frames)
        met = score["pupe"] <= limit and not score["false_messages"]
        conditions = (name, scenario.antennas, scenario.users, level(scenario), note)
        if not met and cases is FLOORS:
            bench.missed.append(" ".join(map(str, conditions)))
        figures = (frames, pupe(score) if score["sent"] else "", score["false_messages"])
        yield *conditions, *figures, limit, "yes" if met else "no"


def study(bench: Bench, heading: str, cases: dict[str, dict[str, Any]]) -> Rows:
    yield heading, "frames", "PUPE", "false", "rounds"
    for label, changes in cases.items():
        result = bench.simulate(**changes)
        rounds = f"{result['rounds_per_frame']:.1f}"
        yield label, result["frames"], pupe(result), result["false_messages"], rounds


def one_antenna(bench: Bench) -> Rows:
    cases = {
        f"{users} users, {db} dB": {"antennas": 1, "users": users, "esn0_db": db, "frames": 40}
        for db in (16, 22)
        for users in (5, 10, 20, 40)
    }
    return study(bench, "1 antenna", cases)


def line_of_sight(bench: Bench) -> Rows:
    cases = {
        f"{label}, {users} users": {"channel": channel, "users": users}
        for label, channel in (("Rician, K = 6 dB", "rician"), ("line of sight", "los"))
        for users in (100, 200, 300)
    }
    return study(bench, "8 antennas, 6 dB", cases)


def doppler(bench: Bench) -> Rows:
    cases = {f"{hz} Hz": {"doppler_hz": hz} for hz in (0, 2, 5, 10, 15, 20, 30)}
    return study(bench, "largest Doppler shift", cases)


def phase_noise(bench: Bench) -> Rows:
    cases = {f"{hz} Hz": {"linewidth_hz": hz} for hz in (0, 1, 3, 10, 20, 30)}
    return study(bench, "linewidth", cases)


def offsets(bench: Bench) -> Rows:
    cases = {f"±{x:g} chips": {"max_delay_chips": x} for x in (0.75, 1, 1.5, 2)}
    cases |= {f"±{x:g} bins": {"max_cfo_bins": x} for x in (0.75, 1, 1.5, 2)}
    return study(bench, "true range (the profile has ±0.5)", cases)


def interferers(bench: Bench) -> Rows:
    kinds: dict[str, tuple[str, dict[str, Any]]] = {
        "carrier": ("tone_snr_db", {}),
        "FM, 5 kHz wide": ("tone_snr_db", {"tone_width_hz": 5000}),
        "LoRa, SF 7": ("lora_snr_db", {}),
        "LoRa, SF 9": ("lora_snr_db", {"lora_sf": 9}),
    }
    # The beacon has to be found under the interferer too, so these go through the frontend.
    cases = {
        f"{label}, {db} dB": {key: db, "rx_cfo_hz": 4000, **more}
        for label, (key, more) in kinds.items()
        for db in (0, 10, 25)
    }
    return study(bench, "interferer and its in-band SNR (a user's is −15 dB)", cases)


def spreading_factors(bench: Bench) -> Rows:
    yield "SF", "user slots", "users", "in-band SNR", "frames", "PUPE", "false", "CPU s a frame"
    for sf in range(5, 13):
        profile = load_profile("sf7", spreading_factor=sf)
        result = bench.simulate(10 if sf < 10 else 4, profile, users=min(100, profile.q))
        snr = f"{decibels(round(result['esn0_db'] - 10 * math.log10(profile.q), 1))} dB"
        figures = (pupe(result), result["false_messages"], f"{result['cpu_s_per_frame']:.2f}")
        yield sf, profile.user_slots, result["users"], snr, result["frames"], *figures


def overload(bench: Bench) -> Rows:
    quarters = ("delivered: strongest quarter", "second", "third", "weakest")
    yield "users", "Es/N0", "frames", *quarters, "false"
    for users, top_db in ((600, None), (1000, None), (600, 26), (1000, 26)):
        scenario = Scenario(users=users, esn0_max_db=top_db, seed=bench.args.seed)
        arguments = BlindPoint(SF7, scenario).arguments()
        tasks = [arguments | {"frame": frame} for frame in range(bench.frames(4))]
        frames = bench.sweep.map(by_strength, tasks, bench.tick)
        shares = [sum(f[i][1] for f in frames) / sum(f[i][0] for f in frames) for i in range(4)]
        false = sum(frame[4][0] for frame in frames)
        yield users, level(scenario), len(frames), *(f"{share:.0%}" for share in shares), false


def accuracy(bench: Bench) -> Rows:
    yield "users", "Es/N0", "messages", "RMS error: `snr_db`", "`cfo_hz`", "`delay_us`"
    for users, db in ((10, 6), (100, 6), (300, 6), (100, 20)):
        result = bench.simulate(users=users, esn0_db=db)
        errors = (result[f"rms_error_{name}"] for name in ("snr_db", "cfo_hz", "delay_us"))
        yield users, f"{db} dB", result["delivered"], *errors


def false_messages(bench: Bench) -> Rows:
    yield "load", "frames", "delivered", "false", "wrong candidates tested", "false expected"
    cases = (("noise alone", 0, 1000), ("100 users", 100, 3000), ("300 users", 300, 250))
    totals = [0, 0, 0, 0]
    for label, users, frames in (*cases, ("450 users", 450, 30), ("600 users", 600, 30)):
        result = bench.simulate(frames, users=users)
        row = [result[k] for k in ("frames", "delivered", "false_messages", "checks_tested")]
        totals = [a + b for a, b in zip(totals, row, strict=True)]
        yield label, *(f"{n:,}" for n in row), f"{row[3] / 2**SF7.check_bits:.2g}"
    yield "all", *(f"{n:,}" for n in totals), f"{totals[3] / 2**SF7.check_bits:.2g}"
    if totals[2] > totals[1] / 100_000:
        bench.missed.append("at most one false message in 100,000")


def ura3200(bench: Bench) -> Rows:
    yield "users", *URA_USERS
    for label, changes in (("`ura3200`", {}), ("with `phase_bits=2`", {"phase_bits": 2})):
        profile, found, lead_db = load_profile("ura3200", **changes), {}, 0.0
        for users in bench.args.ura_users:
            # Each search starts as far ahead of FASURA as the last one ended.
            theirs_db = round(PUBLISHED["FASURA"][URA_USERS.index(users)] or 0, 1)
            found[users] = required_ebn0_db(bench, profile, users, theirs_db - lead_db)
            lead_db = max(round(theirs_db - found[users], 1), 0.0) if found[users] < 0 else 0.0
            if not changes and found[users] > URA_FLOORS_DB.get(users, math.inf):
                bench.missed.append(f"ura3200 with {users} users")
        yield label, *(decibels(found.get(users)) for users in URA_USERS)
    for label, figures in PUBLISHED.items():
        yield label, *map(decibels, figures)


def required_ebn0_db(bench: Bench, profile: Profile, users: int, start_db: float) -> float:
    esn0_db = start_db - ebn0_over_esn0_db(profile.user_slots, profile.payload_bits)
    scenario = Scenario(users=users, antennas=50, esn0_db=esn0_db, seed=bench.args.seed)
    frames = max(URA_FRAMES, URA_MESSAGES // users)
    result = search_power(BlindPoint(profile, scenario), TARGET, lambda p: bench.run(p, frames))
    return result["ebn0_db"] if result["search"]["met"] else math.inf


def decibels(value: float | None) -> str:
    if value is None:
        return ""
    return "not met" if math.isinf(value) else f"{round(value, 2)}".replace("-", "−")


SECTIONS: dict[str, Callable[[Bench], Rows]] = {
    "floors": lambda bench: recordings(bench, FLOORS),
    "aims": lambda bench: recordings(bench, AIMS),
    "one-antenna": one_antenna,
    "line-of-sight": line_of_sight,
    "spreading-factors": spreading_factors,
    "doppler": doppler,
    "phase-noise": phase_noise,
    "offsets": offsets,
    "interferers": interferers,
    "overload": overload,
    "accuracy": accuracy,
    "false-messages": false_messages,
    "ura3200": ura3200,
}


def markdown(rows: Rows) -> str:
    heading, *body = rows
    lines = (heading, ["---"] * len(heading), *body)
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def rewrite(page: Path, name: str, table: str) -> None:
    """Put the table between its marks, or at the end of a page that has none for it."""
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    marked = f"<!-- table:{name} -->\n{table}\n<!-- /table -->"
    pattern = rf"<!-- table:{re.escape(name)} -->.*?<!-- /table -->"
    text, found = re.subn(pattern, lambda _: marked, text, flags=re.DOTALL)
    page.write_text(text if found else f"{text}\n{marked}\n", encoding="utf-8")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    add("--page", type=Path, default=ROOT / "docs/research/decoding.md")
    add("--store", type=Path, default=ROOT / "build" / "decoding", metavar="FOLDER")
    add("--fresh", action="store_true", help="forget these sections' finished points")
    add("--reuse-old", action="store_true", help="also use points that other code stored")
    add("--scale", type=float, default=1, help="multiply every number of frames by this")
    add("--ura-users", type=int, nargs="+", choices=URA_USERS, default=URA_USERS)
    add("--seed", type=int, default=1)
    add("--jobs", type=int, help="local processes (default: all cores)")
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster for the simulated sections")
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"unknown section {unknown[0]}; use {', '.join(SECTIONS)}")
    return args


def main() -> int:
    args = parse_arguments()
    missed: list[str] = []
    for name in args.sections or SECTIONS:
        store = args.store / name
        if args.fresh:
            shutil.rmtree(store, ignore_errors=True)
        # The pipeline has its own processes, and needs this machine's installation.
        where = (1, None) if name in ("floors", "aims") else (args.jobs, args.scheduler)
        sweep = Sweep(store, *where, reuse_old=args.reuse_old)
        with sweep, Progress(name, unit="frames") as bar:
            table = markdown(SECTIONS[name](Bench(args, sweep, bar, missed)))
        print(f"{name}\n\n{table}\n", flush=True)
        rewrite(args.page, name, table)
    for floor in missed:
        print(f"floor missed: {floor}", file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
