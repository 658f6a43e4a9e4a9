"""Packets found against packets decoded, in every place that reports on a run."""

import contextlib
import json
import os
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from prometheus_client import CollectorRegistry

from comma_sdr.air.profiles import load_profile
from comma_sdr.errors import RunError
from comma_sdr.wire.codec import Packet
from receiver import Receiver
from receiver.dsp.work import REASONS, Frame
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
        (
            {"packets_undecoded": 3, "lost_by_reason": {"unknown": 1, "cut_short": 2}},
            "3 lost (2 cut short, 1 unknown)",
        ),
        (
            {"foreign_signals": {"narrow": {"text": "a hum"}, "wide": {"text": None}}},
            "found; foreign signal: a hum; nothing lost",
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
    ("reasons", "hints", "words"),
    [
        ({"collided": 200}, {}, "overload"),
        ({"collided": 2}, {}, "they collided"),
        ({"collided": 200}, {"restrained": 1}, "--no-cancel"),
        ({"collided": 200}, {"shortened": 1}, "--workers"),
        ({"too_weak": 9, "collided": 8}, {}, "too weak"),
        ({"too_weak": 9}, {"shed": 10}, "--workers"),
        ({"unknown": 9, "too_weak": 8}, {}, "unknown"),
        ({"not one of ours": 1}, {}, "unknown"),
        ({"bad_crc": 9}, {}, "CRC"),
        ({"unknown_coding": 9}, {}, "4/4"),
        ({"cut_short": 9}, {}, "stop before the end"),
        ({"off_frequency": 9}, {}, "--frequency"),
        ({"interference": 200}, {}, "foreign signal"),
        ({}, {"raised": 1}, "foreign signal"),
    ],
)
def test_the_leading_reason_is_the_cause_and_no_other_is_named(reasons, hints, words):
    lost = [sighting(reason=reason) for reason in Counter(reasons).elements()]
    tally = Tally.of(hinted(piece(*lost, *[packet()] * 50), **hints), LORA)
    assert words in tally.cause()
    assert ("antennas" in tally.cause()) == (words == "overload")
    assert ("weak" in tally.cause()) == (words == "too weak")
    assert tally.reasons.total() == tally.undecoded == len(lost) + hints.get("shed", 0)


def test_a_fault_that_was_warned_of_is_the_cause():
    tally = Tally.of(hinted(frame(0, 0, 100), overload=100))
    assert "check that the profile" in tally.cause({"impulses": "clicks"})
    assert tally.cause({"sample_rate": "use --rate 1"}) == "use --rate 1"


def test_losses_are_counted_by_reason_in_every_view():
    lost = [sighting(reason=reason) for reason in ("bad_crc", "too_weak", "too_weak")]
    monitor = watching([piece(packet(), *lost)] * 2, listening(), LORA)
    counts = {name: metrics(monitor)[f"comma_packets_lost_total {name}"] for name in REASONS}
    assert counts == dict.fromkeys(REASONS, 0) | {"bad_crc": 2, "too_weak": 4}
    assert snapshot(monitor)["reasons"] == "4 too weak, 2 bad CRC"


def test_a_foreign_signal_is_named_while_it_lasts():
    plan = load_profile("eu868")
    hops = [
        replace(hinted(piece(), notched=1, notched_db=db, notched_khz=1000 + khz), channel=1)
        for db, khz in [(20, -31), (30, 12)]
    ]
    spur = hinted(piece(), nulled=1, nulled_db=-5)
    monitor = watching([*hops, spur], listening(), plan)
    (alert,) = health(monitor)["alerts"]
    assert (alert["code"], health(monitor)["healthy"]) == ("foreign_narrow", True)
    where = f"between -31 and +12 kHz on {plan.channels_hz[1] / 1e6:g} MHz"
    assert alert["title"].endswith(f"a narrow signal, 25 dB over the noise {where}")
    assert metrics(monitor)["comma_foreign_signal_db narrow"] == 25
    for _ in range(25 * len(plan.channels)):
        monitor.on_frame(piece())
    assert advice(monitor) == {}


def test_a_cell_that_never_decodes_is_unhealthy_and_one_that_pauses_is_not():
    empty = [frame(index, users=0) for index in range(1, 251)]
    assert health(watching(empty[:100]))["healthy"]
    assert health(watching([frame(0), *empty]))["healthy"]
    for results in empty, [frame(0), *(hinted(result, unread=1) for result in empty[:30])]:
        monitor = watching(results)
        assert not health(monitor)["healthy"] and "--profile" in advice(monitor)["no_messages"]


def test_a_wrong_frame_length_is_unhealthy_and_never_ends_well():
    findings = {"beacon_period": "beacons come every 40 slots; --set frame_slots=40"}
    assert not health(watching([frame(0)], status(frontend={"findings": findings})))["healthy"]
    cause = Tally.of(frame(0)).cause(findings)
    summary = Summary(1, 3, {}, 1.0, 1.0, {}, {}, False, cause=cause, findings=findings)
    assert summary.line().endswith("--set frame_slots=40")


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
