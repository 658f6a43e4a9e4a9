"""Measure the receiver in towns, on the move and beside other systems, against a plain receiver.

    python benchmarks/real_air.py --list
    python benchmarks/real_air.py floors --page docs/use/real-air.md
    python benchmarks/real_air.py etu hops-1 'lone-sf12-1x-*' --in-process --scale 0.3 --seed 2

Each row is a ci16 recording that `comma rx` decodes. docs/use/real-air.md has the method. The exit
code is 1 if a floor is missed, or if the plain receiver delivers more.
"""

import argparse
import json
import math
import sys
import tempfile
import time
from dataclasses import replace
from fnmatch import fnmatch
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import receiver
from comma_bench import chip_receiver
from comma_sdr.errors import InputError
from comma_sdr.io.stream import Block
from decoding import Rows, markdown, rewrite
from real_air_scenes import CASES, TABLES, Air, Case, keys_of, one_path, scene
from unslotted import MOST_FALSE, conditions, through_rx
from unslotted_scenes import Scene

BLOCK_SAMPLES = 1 << 16

Heard = list[tuple[int, str]]


class Result(NamedTuple):
    """One row's figures. `cpu` is in seconds for each second of air."""

    counted: int
    missed: int
    plain_missed: int | None
    false: int
    cpu: float
    cpu_ratio: float | None


def by_command(case: Case, air: Air) -> tuple[Heard, float]:
    """What `comma rx` delivers, and the CPU seconds of all its processes after start-up."""
    starts = range(0, len(air.samples), BLOCK_SAMPLES)
    blocks = (Block(at, air.samples[at : at + BLOCK_SAMPLES]) for at in starts)
    with tempfile.TemporaryDirectory() as folder:
        summary, stream = Path(folder, "summary"), Scene(air.info, blocks, air.truths, slice(None))
        heard, _ = through_rx(
            replace(case, keys=keys_of(case)), stream, ["--summary", str(summary)]
        )
        return heard, sum(json.loads(summary.read_text().splitlines()[-1])["cpu_s"].values())


def in_process(_: Case, air: Air) -> tuple[Heard, float]:
    """The same from `receiver.decode`."""
    load_kernels()
    started_s = time.process_time()
    messages = receiver.decode(air.samples, air.info.rate_hz, air.profile)
    return [(m.sample, m.payload) for m in messages], time.process_time() - started_s


@cache
def load_kernels() -> None:
    air = scene("etu-1", scale=0.05)
    receiver.decode(air.samples, air.info.rate_hz, air.profile)


def measure(case: Case, args: argparse.Namespace) -> Result:
    decode, size = in_process if args.in_process else by_command, (args.scale, args.seed)
    air = scene(case, *size, args.weaker)
    heard, cpu_s = decode(case, air)
    missed, false = air.judge(heard)
    plain_missed = cpu_ratio = None
    if not args.alone:
        full = scene(case, *size) if args.weaker else air
        rate_hz, carrier_hz = full.info.rate_hz, full.info.frequency_hz or 0
        plain = chip_receiver.receive(full.samples, rate_hz, full.profile, carrier_hz)
        plain_missed = len(full.judge(plain)[0])
    if case.scenario.paths and not args.alone:
        flat = replace(case, scenario=one_path(case.scenario))
        cpu_ratio = cpu_s / decode(flat, scene(flat, *size, args.weaker))[1]
    cpu = cpu_s * air.info.rate_hz / len(air.samples)
    result = Result(len(air.counted), len(missed), plain_missed, false, cpu, cpu_ratio)
    print(
        f"{case.name}: {result.missed} of {result.counted} missed"
        + ("" if plain_missed is None else f" (plain receiver: {plain_missed})")
        + f", {false} false, {cpu:.2f} CPU s a second"
        + ("" if cpu_ratio is None else f", {cpu_ratio:.1f} × one path"),
        file=sys.stderr,
    )
    return result


def is_met(case: Case, result: Result) -> bool:
    return (
        (case.limit is None or result.missed <= case.limit * result.counted)
        and (result.plain_missed is None or result.missed <= result.plain_missed)
        and (result.cpu_ratio or 0) <= (case.cpu_limit or math.inf)
    )


def share(missed: int | None, counted: int) -> str:
    return "" if missed is None or not counted else f"{missed / counted:.1%}"


def table(results: list[tuple[Case, Result]]) -> Rows:
    given = ("row", "antennas", "on the air", "Es/N0", "also")
    figures = ("packets", "missed", "plain receiver", "false", "CPU s a second", "× one path")
    yield *given, *figures, "limit", "met"
    for case, result in results:
        counted, missed, plain_missed, false, cpu, cpu_ratio = result
        misses = share(missed, counted), share(plain_missed, counted)
        cost = f"{cpu:.2f}", "" if cpu_ratio is None else f"{cpu_ratio:.1f}"
        limit = f"{case.limit:.0%}" + (f", {case.cpu_limit:g} ×" if case.cpu_limit else "")
        met = "yes" if is_met(case, result) else "no"
        yield *conditions(case), case.note, f"{counted:,}", *misses, false, *cost, limit, met


def lone_table(results: list[tuple[Case, Result]]) -> Rows:
    """Each cell adds up its levels: missed by us / by the plain receiver, of those counted."""
    dopplers_hz = sorted({case.scenario.doppler_hz for case, _ in results})
    yield "SF", "antennas", *(f"{hz:g} Hz" for hz in dopplers_hz), "false", "CPU s a second", "met"
    for (sf, antennas), group in groupby(
        results, lambda pair: (*pair[0].scenario.spreading_factors, pair[0].scenario.antennas)
    ):
        pairs, cells = list(group), []
        for hz in dopplers_hz:
            cell = [result for case, result in pairs if case.scenario.doppler_hz == hz]
            counted, missed, plain = (sum(result[k] or 0 for result in cell) for k in range(3))
            against = "" if pairs[0][1].plain_missed is None else f" / {plain}"
            cells.append(f"{missed}{against} of {counted}" if cell else "")
        false, cpu = sum(r.false for _, r in pairs), max(r.cpu for _, r in pairs)
        met = f"{sum(is_met(*pair) for pair in pairs)} of {len(pairs)}"
        yield sf, antennas, *cells, false, f"{cpu:.2f}", met


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", default=["*"], metavar="TABLE|ROW", help="or patterns (default: all)")
    add("--list", action="store_true", help="print the tables' and rows' names")
    add("--page", type=Path, metavar="FILE", help="also put whole tables between this page's marks")
    add("--in-process", action="store_true", help="use receiver.decode instead of comma rx")
    add("--alone", action="store_true", help="run neither the plain receiver nor one path")
    add("--weaker", type=float, default=0, metavar="DB", help="but not for the plain receiver")
    add("--scale", type=float, default=1, help="multiply every duration by this")
    add("--seed", type=int, default=1)
    args = parser.parse_args()
    for pattern in args.names:
        if not any(fnmatch(name, pattern) for name in (*TABLES, *CASES)):
            parser.error(f"unknown table or row {pattern}; --list names them")
    if not 0 < args.scale < math.inf:
        parser.error("--scale must be above 0")
    return args


def main() -> int:
    args, missed = parse_arguments(), []
    for name, cases in TABLES.items():
        if args.list:
            print(f"{name}:", *(case.name for case in cases))
            continue
        chosen = [c for c in cases if any(p == name or fnmatch(c.name, p) for p in args.names)]
        if not (results := [(case, measure(case, args)) for case in chosen]):
            continue
        text = markdown((lone_table if name == "lone" else table)(results))
        print(f"{name}\n\n{text}\n", flush=True)
        if args.page and chosen == cases:
            rewrite(args.page, name, text)
        for case, result in results:
            # An aim may be missed, but never by more than the plain receiver misses it.
            if not is_met(case if case.floor else replace(case, limit=None), result):
                missed.append(case.name)
        false, delivered = (
            sum(r.false for _, r in results),
            sum(r.counted - r.missed for _, r in results),
        )
        if false > max(1, MOST_FALSE * delivered):
            missed.append(f"at most 1 false message in 10,000, in {name}")
    for name in missed:
        print(f"floor missed: {name}", file=sys.stderr)
    return 1 if missed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
