"""A benchmark's figures as Markdown tables."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from receiver.options import LOOP, STAGES

_RUNS = {
    "load": "100 users",
    "long": "100 users, ten times longer",
    "empty": "empty frames",
    "paced": "50 users, paced in real time",
}
_PROCESSES = (*STAGES, "supervisor")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
    if isinstance(value, dict):
        return " ".join(f"{name}={count}" for name, count in value.items()) or "none"
    return "" if value is None else str(value)


def table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """One table, with its columns lined up for a terminal."""
    cells = [list(heads), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def _total_ms(run: Mapping[str, Any]) -> float:
    return float(sum(run["cpu_ms_per_frame"].values()))


def pipeline_tables(runs: Mapping[str, Any]) -> str:
    """The headline figures, then each run's speed and memory, then its CPU time by stage."""
    load, longer, empty, paced = (runs[name] for name in _RUNS)
    headlines = [
        ("real-time factor, 100 users", load["realtime_factor"]),
        ("PUPE", load["pupe"]),
        ("false messages", load["false_messages"]),
        ("real-time factor, empty frames", empty["realtime_factor"]),
        ("latency, median (ms)", paced["latency_median_ms"]),
        ("latency, 99th percentile (ms)", paced["latency_p99_ms"]),
        ("peak memory, RSS (MB)", load["peak_memory_mb"]),
        ("peak memory, PSS (MB)", load["peak_pss_mb"]),
        ("peak memory, long over short", longer["peak_memory_mb"] / load["peak_memory_mb"]),
        ("warm start to first message (s)", load["first_message_s"]),
    ]
    keys = ("frames", "messages", "realtime_factor", "peak_memory_mb", "peak_pss_mb", "losses")
    speeds = ([label, *(runs[name][key] for key in keys)] for name, label in _RUNS.items())
    costs = (
        [label, *map(runs[name]["cpu_ms_per_frame"].get, _PROCESSES), _total_ms(runs[name])]
        for name, label in _RUNS.items()
    )
    return "\n\n".join(
        (
            table(("figure", "value"), headlines),
            table(
                ("run", "frames", "messages", "× real time", "RSS MB", "PSS MB", "losses"), speeds
            ),
            table(("CPU ms a frame", *_PROCESSES, "all"), costs),
        )
    )


def load_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """One row a load, and a second table if another command ran them too.

    A column that no row has is left out.
    """
    heads = {
        "label": "load",
        "realtime_factor": "× real time",
        "pupe": "missed",
        "false_messages": "false",
        "cpu_s_per_s": "CPU s a second",
        "latency_median_ms": "latency, median (ms)",
        "latency_p99_ms": "99th percentile",
        "first_message_s": "first message (s)",
        "peak_memory_mb": "RSS MB",
        "peak_pss_mb": "PSS MB",
        "losses": "losses",
    }
    keys = [key for key in heads if any(key in row for row in rows)]
    lines = [[*map(row.get, keys)] for row in rows]
    compared = [
        [row["label"], *(_ratio(row.get(key), row["other"].get(key)) for key in keys[1:-1])]
        for row in rows
        if "other" in row
    ]
    tables = [table([heads[key] for key in keys], lines)]
    if compared:
        tables.append(
            table(["the other's, and over ours", *map(heads.__getitem__, keys[1:-1])], compared)
        )
    return "\n\n".join(tables)


def _ratio(ours: float | None, theirs: float | None) -> str:
    return _cell(theirs) + (f" ({theirs / ours:.2f}×)" if ours and theirs else "")


def kernel_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """The kernels' rows, under whatever keys they have."""
    keys = list(dict.fromkeys(key for row in rows for key in row))
    return table([key.replace("_", " ") for key in keys], ([*map(row.get, keys)] for row in rows))


def scaling_tables(points: Sequence[Mapping[str, Any]]) -> str:
    """One table for each sweep."""
    heads = ["users", "antennas", "SF", "PUPE", "× real time", "CPU ms a frame"]
    heads += ["of it workers", "workers' MB a frame", "RSS MB", "PSS MB"]
    sweeps: dict[str, list[list[Any]]] = {}
    for point in points:
        row = [point[key] for key in ("users", "antennas", "sf", "pupe", "realtime_factor")]
        row.append(_total_ms(point))
        for key in ("cpu_ms_per_frame", "traffic_mb_per_frame"):
            row.append(sum(point[key].get(stage, 0.0) for stage in LOOP))
        sweeps.setdefault(point["sweep"], []).append(
            [*row, point["peak_memory_mb"], point["peak_pss_mb"]]
        )
    return "\n\n".join(table(heads, rows) for rows in sweeps.values())
