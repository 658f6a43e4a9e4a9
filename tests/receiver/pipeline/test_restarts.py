"""Stages that die, and a receiver that falls behind."""

import os
import re
import subprocess

import numpy as np

from comma_sdr.io.opening import open_source
from comma_sdr.io.sources import SourceSpec
from receiver.options import LOOP, STAGES, Feed
from receiver.pipeline import Pipeline
from sim.emulator import Emulator
from sim.scenario import Scenario
from tests.support.cli import json_output
from tests.support.pipeline import PROFILE, SCENARIO, Script, blocks, expected, stages_of

# Python imports this into every stage, where it makes four frames fail in four ways.
POISON = """
import os, signal, sys, time

if "receiver.stages" in sys.orig_argv and "capture" not in sys.orig_argv:
    from receiver.dsp import chain

    def poison(name, index, fail):
        step = getattr(chain, name)

        def poisoned(item, *rest):
            if getattr(item, "frame", item).index == index:
                fail()
            return step(item, *rest)

        setattr(chain, name, poisoned)

    poison("start", 3, lambda: [][0])
    poison("estimate", 5, lambda: 1 / 0)
    poison("detect", 7, lambda: os.kill(os.getpid(), signal.SIGKILL))

    def hang_once(mark=os.path.dirname(__file__) + "/hung"):
        if not os.path.exists(mark):
            open(mark, "x").close()
            time.sleep(1e6)

    poison("decode", 20, hang_once)
"""


def test_from_a_file_nothing_is_lost_or_repeated_whichever_stage_is_killed(
    start, recording, tmp_path
):
    rx = start("rx", "--input", recording, "--record", tmp_path / "copy")
    for number, stage in enumerate(("frontend", "detector", "capture", "estimator", "decoder")):
        rx.read_to_frame(7 * number)
        victim = stages_of(rx.pid)[stage]
        victim.suspend()  # so that work piles up in it
        rx.read(0.3)
        rx.read(0.3)
        victim.kill()
        rx.wait_for_log(f"the {stage} was ended by signal 9; restarting it")
    assert rx.finish() == 0
    assert rx.messages == expected()
    assert re.search(f"; restarts={len(STAGES)}(; likely cause: .*)?\n$", rx.errors)

    # The two parts of the recording cover the stream, and the first holds no sample twice.
    sent = np.concatenate([block.samples for block in blocks()])
    first, second = (
        np.concatenate([block.samples for block in open_source(spec).blocks()])
        for spec in (SourceSpec((f"{tmp_path}/{name}.sigmf-meta",)) for name in ("copy", "copy-2"))
    )
    # A kill between lengthening the file and writing to it leaves zeros for the last block.
    first = first[: np.flatnonzero(first.any(axis=1))[-1] + 1]
    np.testing.assert_array_equal(first, sent[: len(first)])
    np.testing.assert_array_equal(second, sent[-len(second) :])
    assert len(first) + len(second) >= len(sent)


def test_a_stuck_step_is_done_again_and_a_frame_that_fails_again_is_skipped_and_saved(
    start, recording, tmp_path
):
    (tmp_path / "sitecustomize.py").write_text(POISON)
    saved = tmp_path / "failed"
    rx = start(
        *("rx", "--input", recording, "--save-failed", saved, "--stuck-after", 3),
        env={"PYTHONPATH": str(tmp_path)},
    )
    assert rx.finish() == 0
    assert rx.messages == [m for m in expected() if m["frame"] not in (3, 5, 7)]
    assert "skipped frame 3: the frontend failed: IndexError" in rx.errors
    assert "skipped frame 5: the estimator failed: ZeroDivisionError" in rx.errors
    assert "skipped frame 7: it crashed the detector twice" in rx.errors
    # A worker may die before its answer to the frame before has left, which costs a further try.
    # On a loaded machine a sound stage may overrun so short a limit, which loses nothing either.
    assert re.search(r"decoder \S+ has been stuck for 3 s", rx.errors)
    counts = re.search(r"; frames_skipped=3 restarts=(\d+) stages_stuck=(\d+)[;\n]", rx.errors)
    assert int(counts[1]) - int(counts[2]) >= 2

    for index in (3, 5, 7):
        (path,) = saved.glob(f"*-{index:08d}.comma-frame")
        again = [(m["sample"], m["payload"]) for m in json_output("rx", "--input", path)]
        assert again == [(m["sample"], m["payload"]) for m in expected() if m["frame"] == index]


def test_from_a_pipe_a_workers_death_loses_nothing_and_the_others_only_what_they_held(
    start, recording
):
    raw = ("--format", "cf32", "--rate", "250k", "--channels", 4)
    with subprocess.Popen(["cat", *[recording.with_suffix(".sigmf-data")] * 2], stdout=-1) as cat:
        rx = start("rx", "-", *raw, stdin=cat.stdout)
        for count, victims in (20, LOOP), (400, ["frontend"]), (800, ["capture"]):
            rx.read_to(count)
            for stage in victims:
                stages_of(rx.pid)[stage].kill()
        assert rx.finish() == 0
    heard, sent = ([m["payload"] for m in messages] for messages in (rx.messages, expected()))
    assert "restarts=5" in rx.errors and heard[:400] == sent[:400]
    assert heard[-100:] == sent[-100:]
    assert set(heard) <= {s.payload for t in Emulator(PROFILE, SCENARIO).truths() for s in t.sent}
    assert len({(m["sample"], m["payload"]) for m in rx.messages}) == len(heard) > 1.5 * len(sent)


def hinder(script):
    """Stall the pipeline until it drops frames, and then kill every stage."""
    detector = stages_of(os.getpid())["detector"]
    detector.suspend()
    yield lambda: script.statuses[-1].losses.get("frames_dropped")
    detector.resume()
    yield from script.kill("frontend", *LOOP)
    yield from script.kill("capture")


def test_a_live_source_sheds_rounds_then_frames_and_survives_restarts():
    scenario = Scenario(users=8, antennas=2, esn0_db=13, rate_hz=250e3, frames=0)
    pipeline = Pipeline(PROFILE, Feed("sim.live:open_feed", scenario.to_dict(), paced=True))
    observer = Script(pipeline, hinder)
    summary = pipeline.run(observer)

    assert summary.interrupted
    assert summary.counters["restarts"] == len(STAGES)
    indices = [result.index for result in observer.results]
    assert indices == sorted(set(indices))
    played = summary.signal_s / PROFILE.frame_s + 1
    assert 0 < summary.counters["frames_dropped"] <= played - len(indices)
    emulator = Emulator(PROFILE, scenario)
    period = PROFILE.frame_s * scenario.rate_hz
    for result in observer.results:
        truth = emulator.truth(round((result.sample - emulator.beacon_sample(0)) / period))
        assert {m.payload for m in result.messages} <= {sent.payload for sent in truth.sent}
    status = observer.statuses[-1]
    assert status.info.live
    assert status.frontend["beacon_snr_db"] > 0
    assert set(status.stage_load) == {*STAGES, "supervisor"}
    assert [picture.shape for picture in status.pictures] == [(28, 128)] * 2
