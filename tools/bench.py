"""Measure speed, latency and memory on this machine, and print Markdown tables.

It emulates recordings in the temporary folder, which needs 1 GB free, and times `comma rx` on
them: the pipeline at one load, then each slotted and unslotted load of a table. Then it times each
hot kernel against its plain NumPy version. It takes several minutes. Keep the machine idle.
"""

import argparse
import json
import platform
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import Any

from comma_sdr import __version__
from comma_sdr.console.words import counted
from comma_sdr.errors import InputError
from comma_sdr.machine import usable_cores

EXAMPLE = """comma bench
comma bench --rows sf7-200 sf7-300 --against old/bin/comma
comma bench --scaling --json"""

REPORT_VERSION = 1
FRAMES, SCALING_FRAMES = 50, 20
ROWS = (
    "sf7-100",
    "sf7-200",
    "sf7-300",
    "lora-30",
    "lora-100",
    "lora-latency",
    "lora-quiet",
    "eu868-stick",
    "eu868-kraken",
    "eu868-50",
    "eu868-500",
    "eu868-stick-paced",
    "eu868-kraken-paced",
    "eu868-cold",
)
MIN_FRAMES, MAX_FRAMES = 2, 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the choice of measurements."""
    parser.add_argument("--json", action="store_true", help="print one JSON object, not tables")
    parser.add_argument(
        "--frames",
        type=int,
        metavar="N",
        help=f"in each emulated recording (default: {FRAMES}, or {SCALING_FRAMES} with --scaling); "
        "an unslotted one lasts a tenth of a second for each",
    )
    parser.add_argument("--workers", default="1", metavar="N|STAGE=N,...", help="as for comma rx")
    parser.add_argument(
        "--against", metavar="COMMAND", help="another installation's comma, to decode the loads too"
    )
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--only", choices=("pipeline", "loads", "kernels"), help="leave the rest out"
    )
    which.add_argument(
        "--rows",
        nargs="+",
        choices=ROWS,
        metavar="ROW",
        help=f"only these loads: {', '.join(ROWS)}",
    )
    which.add_argument(
        "--scaling",
        action="store_true",
        help="instead, time and memory against users, antennas and SF; takes several minutes",
    )


def run(args: argparse.Namespace) -> int:
    """Measure, and print the report."""
    from receiver.options import Options, parse_workers

    Options(workers=parse_workers(args.workers))
    default = SCALING_FRAMES if args.scaling else FRAMES
    frames = default if args.frames is None else args.frames
    if not MIN_FRAMES <= frames <= MAX_FRAMES:
        raise InputError(f"--frames must be {MIN_FRAMES} to {MAX_FRAMES}, not {frames}")
    if args.against is not None:
        _check_other(args)
    report = {"version": REPORT_VERSION, "machine": _machine()} | _measure(args, frames)
    print(json.dumps(report) if args.json else _text(report))
    return 0


def _check_other(args: argparse.Namespace) -> None:
    if args.scaling or args.only not in (None, "loads"):
        raise InputError("--against compares the loads; use it alone, or with --rows")
    try:
        program = shlex.split(args.against)[0]
    except (ValueError, IndexError):
        program = ""
    if not shutil.which(program):
        raise InputError(f"--against {args.against!r} is no command; give the path of a comma")


def _measure(args: argparse.Namespace, frames: int) -> dict[str, Any]:
    from threadpoolctl import threadpool_limits

    from comma_bench import cases, loads

    parts: dict[str, Any] = {}
    only = "loads" if args.rows else args.only
    flags = ["--workers", args.workers]
    with tempfile.TemporaryDirectory(prefix="comma-bench-") as folder:
        if args.scaling:
            return {"scaling": list(cases.measure_scaling(Path(folder), frames, flags))}
        if only in (None, "pipeline"):
            parts["pipeline"] = cases.measure_pipeline(Path(folder), frames, flags)
        if only in (None, "loads"):
            rows = loads.measure_loads(Path(folder), args.rows or ROWS, frames, flags, args.against)
            parts["loads"] = list(rows)
    if only in (None, "kernels"):
        from comma_bench.kernels import measure

        with threadpool_limits(1):
            parts["kernels"] = measure()
    return parts


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(models, platform.machine())}, {counted(usable_cores(), 'cores')}, "
        f"Python {platform.python_version()}, comma-sdr {__version__}"
    )


def _text(report: dict[str, Any]) -> str:
    from comma_bench import tables

    writers: dict[str, Any] = {
        "machine": str,
        "pipeline": tables.pipeline_tables,
        "loads": tables.load_table,
        "kernels": tables.kernel_table,
        "scaling": tables.scaling_tables,
    }
    return "\n\n".join(write(report[key]) for key, write in writers.items() if key in report)
