"""`comma bench`. One real run stands in for all of them: timing is not the suite's job."""

import functools
import sys

from comma_bench import cases, loads, lora_kernels
from comma_bench.run import Run
from receiver.options import STAGES
from sim.emulator import Emulator
from tests.support.cli import comma, json_output, refusal
from tools.bench import ROWS


def test_the_report_as_json_and_as_tables(monkeypatch):
    real, runs, commands = cases.run_receiver, [], []

    def once(folder, arguments, other=None, cold=False):
        commands.append(other)
        runs.append(runs[0] if runs else real(folder, [*arguments, "--paced"]))
        return runs[0]

    record = cases.record
    small = cases.replace(cases.LOAD, users=5, antennas=2, esn0_db=20, rate_hz=250e3, frames=3)
    monkeypatch.setattr(cases, "LOAD", small)
    monkeypatch.setattr(
        cases, "record", lambda profile, _, *rest, **more: record(profile, small, *rest, **more)
    )
    monkeypatch.setattr(cases, "run_receiver", once)
    monkeypatch.setattr(cases, "SWEEPS", {"users": ((5,), {"antennas": 2, "sf": 7})})
    bench = functools.partial(comma, "bench", "--frames", 3)

    (report,) = json_output("bench", "--frames", 3, "--only", "pipeline", "--json")
    assert (report["version"], list(report["pipeline"])) == (1, ["load", "long", "empty", "paced"])
    load, paced = report["pipeline"]["load"], report["pipeline"]["paced"]
    assert (load["frames"], load["messages"], load["pupe"]) == (3, 15, 0)
    assert set(load["cpu_ms_per_frame"]) == {*STAGES, "supervisor"}
    assert 0 < load["realtime_factor"] < 1.01
    assert load["peak_memory_mb"] > max(100, load["peak_pss_mb"] or 0)
    assert 0 < paced["latency_median_ms"] <= paced["latency_p99_ms"]
    assert paced["latency_median_ms"] < 1e3 * (runs[0].messages[-1][0] - runs[0].started_s)
    assert "| latency, 99th percentile (ms) " in bench("--only", "pipeline")[1]
    assert "| 5     | 2        | 7  | 0    |" in bench("--scaling")[1]
    heads, _, row = bench("--rows", "sf7-200", "--against", sys.executable)[1].splitlines()[-3:]
    cells = dict(zip(*(map(str.strip, line.split("|")) for line in (heads, row)), strict=True))
    assert cells["the other's, and over ours"] == "`sf7`, 200 users"
    assert cells["× real time"].endswith(" (1.00×)")
    assert commands[-1] == sys.executable


def test_every_row_has_its_load_and_the_rates_are_as_labelled():
    assert tuple(loads.LOADS) == ROWS
    scenario = loads._scenario(loads.LOADS["eu868-500"], 40)
    truths = Emulator(cases.load_profile("eu868"), scenario).truths()
    assert 450 < sum(len(truth.sent) for truth in truths) / scenario.duration_s < 550


def test_a_packets_latency_counts_from_its_end():
    run = Run({}, 0.0, [(10.3, {"time": "1970-01-01T00:00:10.000Z", "airtime_s": 0.05})], 0.0)
    assert round(loads.packet_latency(run)["latency_p99_ms"]) == 250


def test_latency_counts_from_the_last_user_slot_to_a_frames_last_line():
    message = {"frame": 0, "time": "1970-01-01T00:00:10.000Z"}
    run = Run({}, 0.0, [(10.05, message), (10.1, message)], 0.0)
    latency = cases._latency(run, cases.load_profile())
    assert round(latency["latency_median_ms"], 3) == 100 - 39 * 1.024


def test_bad_flags():
    assert "--frames" in refusal("bench", "--frames", 0)
    assert "--workers" in refusal("bench", "--workers", "all")
    assert "is no command" in refusal("bench", "--against", "no/such/comma")
    assert "compares the loads" in refusal("bench", "--against", sys.executable, "--scaling")


def test_the_lora_kernels_and_their_yardsticks_have_work_to_do():
    def row(name, ours, plain, flop):
        ours(), plain()
        return {"cpu_ms": 1.0, "flop": flop}

    _, refits = lora_kernels.measure(row)
    assert refits["flop"] > 1e7
