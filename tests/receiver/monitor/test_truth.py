"""Packets found against packets decoded, in every place that reports on a run."""

import contextlib
import json
import os
import sys
from dataclasses import replace

import numpy as np
import pytest
from prometheus_client import CollectorRegistry

from comma_sdr.errors import RunError
from comma_sdr.wire.codec import Packet
from receiver import Receiver
from receiver.dsp.work import Frame
from receiver.monitor.console import status_lines
from receiver.monitor.metrics import Metrics
from receiver.monitor.monitor import Monitor
from receiver.monitor.snapshot import health, snapshot
from receiver.supervisor.intake import Intake
from receiver.supervisor.ledger import Summary
from receiver.supervisor.reports import Reports
from receiver.supervisor.roster import Member
from receiver.supervisor.schedule import Outcome
from receiver.tally import Tally
from tests.support.gateway import (
    LORA,
    PROFILE,
    frame,
    gateway_with,
    listening,
    packet,
    piece,
    sighting,
    status,
)


def watching(results, latest=None, profile=PROFILE):
    monitor = Monitor(profile, clock=lambda: 0.0)
    monitor.on_status(latest or status())
    for result in results:
        monitor.on_frame(result)
    return monitor


def metrics(monitor):
    registry = CollectorRegistry()
    registry.register(Metrics(monitor))
    samples = [sample for family in registry.collect() for sample in family.samples]
    return {" ".join([s.name, *s.labels.values()]): s.value for s in samples}


def advice(monitor):
    return {alert["code"]: alert["advice"] for alert in health(monitor)["alerts"]}


def hinted(result, **hints):
    return replace(result, hints=hints)


@pytest.mark.parametrize(
    ("changes", "end"),
    [
        ({}, "decoded 5 of 5 packets found; nothing lost"),
        ({"packets_undecoded": 1}, "decoded 5 of 6 packets found, 1 lost"),
        (
            {"packets_undecoded": 395, "cause": "x"},
            "of 400 packets found, 395 lost; likely cause: x",
        ),
        ({"counters": {"gaps": 1}}, "packets found; gaps=1"),
        ({"cause": "some are out of range"}, "packets found; some are out of range"),
        ({"counters": {"impulses": 9}}, "packets found; impulses=9; nothing lost"),
        ({"messages": 0}, "real time; no packet found"),
    ],
)
def test_the_last_line(changes, end):
    summary = replace(Summary(4, 5, {}, 1.0, 1.0, {}, {}, False), **changes)
    assert summary.line().endswith(end)
    written = json.loads(summary.to_json())
    assert written["packets_found"] == summary.messages + summary.packets_undecoded


@pytest.mark.parametrize(("found", "decoded"), [(400, 152), (7, 3), (1, 0)])
def test_a_cell_that_loses_most_is_unhealthy_at_any_size_and_recovers(found, decoded):
    monitor = watching(frame(index, decoded, found) for index in range(10))
    report, figures = health(monitor), metrics(monitor)
    assert (report["healthy"], figures["comma_healthy"]) == (False, 0)
    assert (report["packets_found"], report["packets_decoded"]) == (10 * found, 10 * decoded)
    assert figures["comma_packets_undecoded_total"] == 10 * (found - decoded)
    assert figures["comma_decoded_ratio"] == pytest.approx(decoded / found)
    assert "workers" not in advice(monitor)["undecoded"]
    for index in range(10, 110):
        monitor.on_frame(frame(index, users=2))
    assert (health(monitor)["healthy"], advice(monitor)) == (True, {})


def test_a_few_undecoded_packets_and_old_ones_raise_no_alarm():
    assert advice(watching([frame(0, users=1, found=4)])) == {}
    assert advice(watching([frame(0, users=1, found=50), frame(2000, users=0)])) == {}


@pytest.mark.parametrize(
    ("hints", "words"),
    [
        ({"overload": 50, "weak": 3}, "overload"),
        ({"weak": 40}, "too weak"),
        ({"drift": 90}, "drift"),
        ({"delay_edge": 10}, "max_delay_chips"),
        ({"cfo_edge": 10}, "max_cfo_bins"),
    ],
)
def test_the_likely_cause_is_named(hints, words):
    assert words in advice(watching([hinted(frame(0, 40, 100), **hints)]))["undecoded"]


def test_the_edge_of_a_range_is_named_with_no_loss_in_sight_and_drift_is_not():
    monitor = watching([hinted(frame(0, 100), delay_edge=10, cfo_edge=1, drift=100)])
    assert advice(monitor) == {"delay_edge": "Raise max_delay_chips."}


@pytest.mark.parametrize(
    ("sightings", "words"),
    [
        ([sighting(1000 * n) for n in range(200)], "overload"),
        ([sighting(), *(packet(sample=1000 * n) for n in range(200))], None),
        ([sighting(100_000 * n, snr_db=-14) for n in range(10)], "too weak"),
        ([replace(sighting(100_000 * n), cfo_hz=24_900) for n in range(10)], "max_cfo_hz"),
        ([sighting(100_000 * n, -14, spreading_factor=10) for n in range(10)], None),
    ],
)
def test_the_cause_without_a_beacon(sightings, words):
    cause = Tally.of(piece(*sightings), LORA, status().info).cause()
    assert words in cause if words else cause is None


def test_air_too_dense_to_find_a_packet_in_is_a_loss():
    dense = hinted(piece(), crowded=1)
    monitor = watching([dense, dense, piece()], listening(), LORA)
    assert not health(monitor)["healthy"] and "overload" in advice(monitor)["crowded"]
    assert "overload" in Tally.of(dense).cause()
    reports = Reports(Intake(LORA))
    reports.note_outcome(Outcome(Frame(0, 0, None, np.zeros((1, 1), np.complex64)), dense, 0.0))
    assert reports.ledger.counters() == {"frames_crowded": 1}


def test_nothing_speaks_of_a_beacon_where_there_is_none():
    monitor = watching([piece(packet(), sighting())], listening(500), LORA)
    assert health(monitor).items() > {("healthy", True), ("state", "listening")}
    lines = ["".join(text for text, _ in line) for line in status_lines(monitor)]
    assert lines == ["listening  packets: 2 found, 1 decoded", "1 message  1 undecoded"]
    assert not [name for name in metrics(monitor) if "beacon" in name or "lock" in name]
    silent = watching([], listening(500, diagnosis="I and Q are swapped"), LORA)
    assert advice(silent) == {"no_packets": "I and Q are swapped."}


def test_quiet_air_is_no_fault():
    noise = np.random.default_rng(0).standard_normal((100_000, 2)).view(complex)
    listener = Receiver("lora", rate_hz=250e3)
    assert listener.push(noise) + listener.flush() == []
    assert listener.diagnosis()
    assert advice(watching([], listening(500, diagnosis=listener.diagnosis()), LORA)) == {}


def test_overlapping_packets_are_stacked():
    heard = piece(packet(sample=0), sighting(20_000), packet(sample=50_000), packet(channel=1))
    view = snapshot(watching([heard, piece(sample=2_000_000)], listening(), LORA))
    first, second = view["overlap"]["channels"]
    assert [(lane, decoded) for *_, lane, decoded in first["bars"]] == [(0, 1), (1, 0), (0, 1)]
    assert second["bars"] == [(0, 0.04122, 0, True)]
    assert view["rates"] == pytest.approx({"found": 2, "decoded": 1.5, "on_air": 2 * 0.041216})
    assert view["history"] == [[0.5, 4, 3], [1.5, 0, 0]]


def test_counters_exist_from_zero():
    figures = metrics(Monitor(PROFILE))
    kinds = ("frames_dropped", "gaps", "overflows", "restarts", "beacons_missed")
    assert [figures[f"comma_losses_total {kind}"] for kind in kinds] == [0] * 5
    assert figures["comma_packets_undecoded_total"] == 0


def test_a_gateway_that_drops_most_of_its_frames_is_unhealthy():
    monitor = watching(frame(index) for index in range(38))
    monitor.on_status(status(110, losses={"frames_dropped": 62}))
    first = health(monitor)["alerts"][0]
    assert (health(monitor)["healthy"], first["title"]) == (False, "62% of the signal is dropped")
    assert "--workers" in first["advice"]


@pytest.mark.parametrize(
    ("result", "shortened", "helps"),
    [
        (frame(0, 100), False, True),
        (frame(0, 38, 100), True, True),
        (frame(0, 38, 100), False, False),
        (hinted(frame(0, 38, 100), overload=62), True, False),
    ],
)
def test_workers_are_advised_only_where_they_would_help(result, shortened, helps, caplog):
    reports = Reports(Intake(PROFILE))
    reports.ledger.counts["frames_dropped"] = 3
    reports.warn()
    cut = Frame(0, 0, None, np.zeros((1, 1), np.complex64))
    reports.note_outcome(Outcome(cut, result, 0.0, shortened=shortened))
    reports.warn()
    (warning,) = caplog.messages
    assert ("--workers" in warning) == helps


def test_a_finding_is_logged_once_kept_and_shown(caplog):
    reports, member = Reports(Intake(PROFILE)), Member(b"1", "frontend", "here", None)
    for findings in ({"period": "it is 41; set 41"}, {"period": "it is 42; set 42"}, {}):
        frontend = {"counters": {}, "findings": findings}
        reports.note(member, Packet("status", {"cpu_s": 0.0, "counters": {}, "frontend": frontend}))
        reports.warn()
    assert caplog.messages == ["warning: it is 41; set 41"]
    assert reports.findings == {"period": "it is 42; set 42"}
    monitor = watching([], status(frontend={"findings": reports.findings}))
    assert advice(monitor) == {"period": "Set 42."}


@contextlib.contextmanager
def printing_to(descriptor):
    with open(descriptor, "w") as out, contextlib.redirect_stdout(out):
        yield
        sys.stdout.flush()


def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return writer


@pytest.mark.parametrize(("flag", "lines"), [("--jsonl", 9), ("--csv", 10)])
def test_a_reader_that_leaves_cuts_no_other_output_short(tmp_path, flag, lines):
    with printing_to(closed_pipe()), gateway_with(flag, tmp_path / "out") as gateway:
        for index in range(3):
            gateway.on_frame(frame(index))
    assert len((tmp_path / "out").read_text().splitlines()) == lines


def test_a_reader_that_leaves_ends_a_run_that_only_prints():
    with pytest.raises(BrokenPipeError), printing_to(closed_pipe()), gateway_with() as gateway:
        gateway.on_frame(frame(0))


def test_a_full_standard_output_is_counted_and_stops_no_other(tmp_path):
    with (
        pytest.raises(RunError, match=r"--print lost 6 of 6 .*No space"),
        printing_to("/dev/full"),
        gateway_with("--jsonl", tmp_path / "out") as gateway,
    ):
        gateway.on_frame(frame(0))
        gateway.on_frame(frame(1))
    assert len((tmp_path / "out").read_text().splitlines()) == 6
