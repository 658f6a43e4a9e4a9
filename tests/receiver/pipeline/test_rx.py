"""`comma rx` as users run it."""

import json
import os
import signal
import subprocess

import numpy as np
import psutil
import pytest

from comma_sdr.io.opening import open_source
from comma_sdr.io.sources import SourceSpec
from receiver.options import STAGES
from receiver.pipeline import Pipeline
from receiver.supervisor.ledger import Summary
from sim.emulator import Emulator
from sim.score import score_messages
from tests.support.cli import comma, refusal
from tests.support.gateway import frame
from tests.support.pipeline import PROFILE, ROOT, SCENARIO, blocks, expected, stages_of
from tests.support.processes import is_gone, wait_for

RAW = ("--format", "cf32", "--rate", "250e3", "--channels", "4")


def test_the_expected_messages_are_the_ones_sent():
    heard = [(message["sample"], message["payload"]) for message in expected()]
    score = score_messages(Emulator(PROFILE, SCENARIO).truths(), heard)
    assert score.sent == 960
    assert score.pupe < 0.02
    assert score.false_messages == 0


def test_two_receivers_on_one_host_from_a_file_and_from_a_pipe(start, recording, tmp_path):
    temporary = tmp_path / ("long" * 40)
    temporary.mkdir()
    (tmp_path / "zmq.py").write_text("raise SystemExit('the folder shadows a library')")
    first = start(
        *("--input", recording, "--record", "copy", "--summary", "summary.json"),
        entry=[ROOT / "receiver" / "main.py"],
        cwd=tmp_path,
        env={"TMPDIR": str(temporary), "OPENBLAS_NUM_THREADS": "2"},
    )
    first.read_to_frame(0)
    stages = stages_of(first.pid)
    assert sorted(stages) == sorted(STAGES)
    assert stages["detector"].environ()["OPENBLAS_NUM_THREADS"] == "1"

    with subprocess.Popen(["cat", recording.with_suffix(".sigmf-data")], stdout=-1) as cat:
        second = start("rx", "--input", "-", *RAW, stdin=cat.stdout)
        assert (second.finish(), first.finish()) == (0, 0)
    assert first.messages == second.messages == expected()
    assert f"comma rx: {len(expected())} messages in 48 frames" in second.errors
    assert f"; decoded {len(expected())} of " in second.errors
    assert "=" not in second.errors.splitlines()[-1]  # no counter of losses
    assert all(map(is_gone, stages.values()))
    assert not list(temporary.iterdir())

    summary = json.loads((tmp_path / "summary.json").read_text())
    assert list(summary) == [
        *("version", "frames", "messages", "counters", "signal_s", "wall_s"),
        *("cpu_s", "traffic_bytes", "interrupted"),
        *("packets_undecoded", "cause", "findings", "access"),
        *("lost_by_reason", "foreign_signals", "packets_unwanted", "packets_found"),
    ]
    assert (summary["version"], summary["frames"], summary["counters"]) == (1, 48, {})
    assert set(summary["cpu_s"]) == {*STAGES, "supervisor"}
    copy = open_source(SourceSpec(inputs=(str(tmp_path / "copy.sigmf-meta"),)))
    recorded, sent = (np.concatenate([b.samples for b in it]) for it in (copy.blocks(), blocks()))
    np.testing.assert_array_equal(recorded, sent)


def test_noise_gives_no_message_a_warning_and_exit_0(start, tmp_path):
    np.random.default_rng(1).standard_normal(40_000, "f").tofile(tmp_path / "noise.raw")
    rx = start("rx", "--input", tmp_path / "noise.raw", "--format", "cf32", "--rate", "250e3")
    assert rx.finish() == 0
    assert rx.messages == []
    assert rx.errors.count("warning: no beacon found") == 1


def test_ctrl_c_finishes_the_frames_in_flight(start, recording):
    rx = start("rx", "--input", recording)
    rx.read_to_frame(2)
    rx.let_it_block()
    stages = stages_of(rx.pid)
    os.killpg(rx.pid, signal.SIGINT)  # as a terminal does
    rx.wait_for_log("finishing the frames in flight")
    assert rx.finish() == 0
    last = rx.messages[-1]["frame"]
    assert 2 < last < 47
    assert rx.messages == [message for message in expected() if message["frame"] <= last]
    assert "=" not in rx.errors.splitlines()[-1]  # no counter of losses
    assert all(map(is_gone, stages.values()))


def test_a_second_signal_aborts_though_nobody_reads_the_output(start, recording):
    rx = start("rx", "--input", recording, env={"PYTHONUNBUFFERED": ""})
    rx.let_it_block()
    stages = stages_of(rx.pid)
    os.killpg(rx.pid, signal.SIGTERM)
    rx.wait_for_log("finishing the frames in flight")
    with pytest.raises(subprocess.TimeoutExpired):
        rx.process.wait(0.5)
    rx.process.send_signal(signal.SIGINT)
    assert wait_for(rx.process.poll) == 130
    assert "Traceback" not in rx.errors
    assert all(map(is_gone, stages.values()))


def test_a_closed_output_ends_the_run_quietly(start, recording):
    rx = start("rx", "--input", recording)
    rx.read_to_frame(0)
    stages = stages_of(rx.pid)
    rx.close_output()
    assert rx.finish() == 0
    assert "Traceback" not in rx.errors
    assert all(map(is_gone, stages.values()))


def test_killing_the_supervisor_leaves_no_orphan(start, recording):
    rx = start("rx", "--input", recording)
    wait_for(lambda: len(stages_of(rx.pid)) == 5)
    stages = stages_of(rx.pid).values()
    wait_for(lambda: all(stage.num_threads() > 2 for stage in stages))  # they have their sockets
    rx.process.kill()
    wait_for(lambda: all(map(is_gone, stages)))


def test_ctrl_c_while_waiting_for_a_source_leaves_no_socket_file(start, tmp_path):
    rx = start("rx", "--input", "ipc://replay", cwd=tmp_path)
    wait_for((tmp_path / "replay").exists)
    rx.process.send_signal(signal.SIGINT)
    assert rx.finish() == 0
    assert not (tmp_path / "replay").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ((), "no source"),
        (("--input", "absent.sigmf-meta"), "absent.sigmf-meta"),
        (("--input", "x.raw", "--format", "cf32", "--rate", "1e5"), "below the profile's"),
        (("--input", "x.raw", "--max-rounds", "0"), "rounds"),
        (("--input", "x.raw", "--stuck-after", "nan"), "--stuck-after"),
        (("--input", "x.raw", "--workers", "many"), "--workers"),
        (("--input", "x.raw", "--workers", "detecter=2"), "did you mean detector"),
        (("--input", "x.raw", "--workers", "frontend=2"), "0 to 1"),
        (("--input", "x.raw", "--workers", "0"), "--listen"),
        (("--input", "x.raw", "--listen", "tcp://0.0.0.0:{port}"), "needs keys"),
        (("--input", "x.raw", "--listen", "{port}"), "no endpoint"),
        (("--input", "x.raw", "--samples", "ipc://samples"), "capture=0"),
        (("--input", "x.raw", "--record", "taken"), "exists"),
        (("--input", "x.raw", *RAW, "--record", "absent/new"), "absent/new"),
        (("--input", "x.raw", "--save-failed", "x.raw"), "--save-failed"),
        (("--input", "x.raw", "--summary", "absent/summary.json"), "summary"),
        (("--input", "absent.comma-frame"), "cannot read"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(
    words, cause, tmp_path, monkeypatch, caplog, own_port
):
    words = [word.format(port=own_port) for word in words]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "x.raw").write_bytes(bytes(6400))
    (tmp_path / "taken.sigmf-data").write_text("precious")
    before = psutil.Process().children()
    assert cause in refusal("rx", *words)
    assert not [text for text in caplog.messages if "compiling" not in text]  # a cold cache
    assert set(psutil.Process().children()) <= set(before)  # an earlier test's may still end
    assert sorted(os.listdir()) == ["taken.sigmf-data", "x.raw"]
    assert (tmp_path / "taken.sigmf-data").read_text() == "precious"


def test_a_heard_beacon_with_no_message_points_at_the_profile(start, tmp_path):
    np.concatenate([block.samples for block in blocks()])[:50_000].tofile(tmp_path / "four")
    rx = start("rx", "--input", tmp_path / "four", *RAW, "--set", "check_bits=23")
    assert rx.finish() == 0
    assert rx.messages == []
    assert "check that --profile and --set match" in rx.errors


def test_the_summary_counts_what_an_output_lost(recording, tmp_path, monkeypatch):
    def run(pipeline, gateway):
        gateway.on_frame(frame(0, users=3))
        return Summary(1, 3, {"gaps": 1}, 1.0, 1.0, {}, {}, False)

    monkeypatch.setattr(Pipeline, "run", run)
    path = tmp_path / "summary.json"
    assert comma("rx", "--input", recording, "--csv", "/dev/full", "--summary", path)[0] == 1
    assert json.loads(path.read_text())["counters"] == {"gaps": 1, "csv_messages_lost": 3}
