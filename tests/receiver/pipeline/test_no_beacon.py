"""`comma rx` without a beacon gives what the same functions give in one process."""

import json
import subprocess
import time

import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.files.recorder import Recorder
from comma_sdr.io.stream import Block
from receiver import decode
from receiver.options import Feed
from receiver.pipeline import Pipeline
from sim.emulator import Emulator
from sim.scenario import Scenario
from tests.support.cli import refusal
from tests.support.pipeline import Script, stages_of
from tests.support.processes import free_endpoint, wait_for
from tests.support.scenes import emulate

PLAN = load_profile("lora", spreading_factor=7, channels_hz=[868_000_000, 868_200_000])
FLAGS = ("--profile", "lora", "--set", "spreading_factor=7")
CHANNELS = ("--set", "channels_hz=[868000000, 868200000]")

# Python imports this into every engine, where it makes two frames fail in two ways.
POISON = """
import os, signal, sys

if "engine" in sys.orig_argv:
    from receiver.dsp.lora.engine import Engine

    def decode(self, frames, effort, usual=Engine.decode):
        if frames[0].index == 30:
            os.kill(os.getpid(), signal.SIGKILL)
        return 1 / 0 if frames[0].index == 11 else usual(self, frames, effort)

    Engine.decode = decode
"""


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    emulator = emulate(PLAN, on_air=2, esn0_db=25, duration_s=6, rate_hz=500e3)
    samples, info = emulator.samples(), emulator.info
    with Recorder(tmp_path_factory.mktemp("lora") / "air", info, profile=PLAN) as recorder:
        recorder.write(Block(0, samples))
    messages = decode(samples, info.rate_hz, PLAN, frequency_hz=info.frequency_hz)
    assert len(messages) > 500
    return recorder.meta_path, [(m.sample, m.payload, round(m.cfo_hz, 1)) for m in messages]


def printed(rx):
    return [(m["sample"], m["payload"], m["cfo_hz"]) for m in rx.messages]


def test_more_workers_give_the_same_messages(start, traffic, tmp_path):
    rx = start("rx", traffic[0], "--workers", "estimator=2,decoder=2", "--summary", tmp_path / "s")
    assert rx.finish() == 0
    assert printed(rx) == traffic[1]
    assert "warning" not in rx.errors
    summary = json.loads((tmp_path / "s").read_text())
    assert summary["messages"] == len(traffic[1])
    assert summary["cpu_s"]["engine"] > summary["cpu_s"]["estimator"] == 0


def test_a_stage_that_joins_takes_a_channel_over_and_gives_it_back(start, traffic):
    endpoint = free_endpoint()
    rx = start("rx", traffic[0], "--listen", endpoint, "--workers", 1)
    rx.read_to(60)
    other = start("stage", "detector", "--connect", endpoint, *FLAGS, *CHANNELS)
    rx.wait_for_log("joined")
    wait_for(lambda: other.process.poll() is not None or "joined as engine" in other.errors)
    time.sleep(2)  # for its kernels
    rx.read_to(330)
    other.process.terminate()
    assert (other.finish(), rx.finish()) == (0, 0)
    assert printed(rx) == traffic[1]


def test_killed_stages_lose_nothing_from_a_file(start, traffic):
    rx = start("rx", traffic[0], "--workers", 1)
    for restarts, victims in enumerate((["engine"], ["frontend", "engine"], ["capture"])):
        rx.read_to(40 + 120 * restarts)
        for stage in victims:
            wait_for(lambda: stage in stages_of(rx.pid))  # noqa: B023
            stages_of(rx.pid)[stage].kill()
    assert rx.finish() == 0
    assert "restarts=" in rx.errors
    assert printed(rx) == traffic[1]


def test_from_a_pipe_an_engines_death_loses_nothing_and_the_others_only_what_they_held(
    start, traffic
):
    raw = ("--format", "cf32", "--rate", "500k", "--channels", 2, "--frequency", "868.1M")
    with subprocess.Popen(["cat", traffic[0].with_suffix(".sigmf-data")], stdout=-1) as cat:
        rx = start("rx", "-", *raw, *FLAGS, *CHANNELS, "--workers", 1, stdin=cat.stdout)
        for count, stage in (40, "engine"), (200, "frontend"), (330, "capture"):
            rx.read_to(count)
            stages_of(rx.pid)[stage].kill()
        assert rx.finish() == 0
    assert printed(rx)[:200] == traffic[1][:200]
    payloads = [message["payload"] for message in rx.messages]
    assert len(set(payloads)) == len(payloads) > 0.7 * len(traffic[1])
    assert set(payloads) <= {payload for _, payload, _ in traffic[1]}


def test_a_frame_that_fails_costs_only_its_own_channels_packets_then(start, traffic, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(POISON)
    rx = start("rx", traffic[0], "--workers", 1, env={"PYTHONPATH": str(tmp_path)})
    assert rx.finish() == 0
    assert "skipped frame 11: the engine failed: ZeroDivisionError" in rx.errors
    assert "skipped frame 30: it crashed the engine twice" in rx.errors
    assert "frames_skipped=2 " in rx.errors
    payloads = [message["payload"] for message in rx.messages]
    assert len(traffic[1]) - 40 < len(set(payloads)) == len(payloads) < len(traffic[1])


def kill_each(script):
    for stage in "frontend", "engine", "capture":
        yield from script.kill(stage)


def test_a_live_source_survives_the_death_of_each_stage():
    scenario = Scenario(on_air=1, antennas=2, esn0_db=25, rate_hz=500e3, duration_s=0)
    pipeline = Pipeline(PLAN, Feed("sim.live:open_feed", scenario.to_dict(), paced=True))
    summary = pipeline.run(script := Script(pipeline, kill_each))
    assert summary.counters["restarts"] == 3
    assert summary.counters["samples_lost"] > 0
    payloads, sent = [m.payload for result in script.results for m in result.messages], set()
    for truth in Emulator(PLAN, scenario).truths():
        sent |= {packet.payload for packet in truth.sent}
        if truth.sample > (summary.signal_s + 1) * scenario.rate_hz:
            break
    assert len(set(payloads) & sent) == len(payloads)


def test_when_nothing_decodes_the_cause_is_named(start, tmp_path):
    np.conj(emulate(on_air=1, esn0_db=25, antennas=1).samples()).tofile(tmp_path / "swapped")
    rx = start(
        "rx", tmp_path / "swapped", *FLAGS, "--format", "cf32", "--rate", "250k", "--channels", 1
    )
    assert (rx.finish(), rx.messages) == (0, [])
    assert "--swap-iq" in rx.errors


def test_a_stream_is_refused_by_the_memory_of_all_its_parts(start, tmp_path):
    (tmp_path / "wide").write_bytes(bytes(1 << 16))
    raw = ("--format", "ci8", "--rate", "2M", "--frequency", "867.8M", "--channels", 128)
    rx = start("rx", tmp_path / "wide", *raw, "--profile", "eu868")
    assert rx.finish() == 2
    assert "8 channels up to SF 12 on 128 antennas need about 5." in rx.errors
    assert rx.errors.count("\n") == 1


def test_flags_that_do_not_fit_the_kind_of_access_are_refused_by_name(traffic, tmp_path):
    assert "--record" in refusal("rx", traffic[0], "--save-failed", tmp_path / "failed")
    assert "LoRa" in refusal("rx", traffic[0], "--profile", "sf7", "--workers", "engine=2")
    assert "--max-memory" in refusal("rx", traffic[0], "--max-memory", 0)
