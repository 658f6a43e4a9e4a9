"""Every fault is counted and marked, and costs at most the damaged frames and the next."""

import time
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.radio import link
from comma_sdr.io.radio.settings import RadioSettings
from comma_sdr.io.radio.source import RadioSource
from comma_sdr.io.radio.streams import ReceiveStream
from receiver.dsp.chain import decode_frame
from receiver.dsp.slotted.frontend.frames import Frontend
from sim.emulator import Emulator
from sim.scenario import Scenario
from tests.support.radio import playing, ramp, ramp_indices, receive, take, virtual
from tests.support.recordings import joined

RATE_HZ = 250e3
PROFILE = load_profile("sf7")
FRAME = round(PROFILE.frame_s * RATE_HZ)
FRAMES = 20


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(link, "HALT_PATIENCE_S", 0.01)


def play_ramp(tmp_path, samples=40_000, settings=None, **radio):
    device = playing(tmp_path, ramp(1_000_000)[:, None], 1e5, **radio)
    return receive(device, samples, **settings or {})


def misplaced(blocks):
    """How far each block's samples are from where the block says they are."""
    errors = [ramp_indices(b.samples[:, 0]) - b.start - np.arange(len(b.samples)) for b in blocks]
    return set(np.concatenate(errors).tolist())


@pytest.mark.parametrize(
    ("fault", "counter"),
    [("overflow", "overflows"), ("jump", "timestamp_jumps"), ("corrupt", "corrupt_reads")],
)
def test_timestamps_measure_a_gap_to_the_sample(tmp_path, fault, counter):
    source, blocks = play_ramp(tmp_path, faults=f"{fault}@0.1:0.0123", short=1)
    assert source.counters == {counter: 1, "samples_lost": 1230}
    assert [block.start for block in blocks if block.after_gap] == [11_230]
    assert misplaced(blocks) == {0}


@pytest.mark.parametrize(
    ("fault", "counter"), [("error", "stream_errors"), ("time_error", "time_errors")]
)
def test_a_passing_error_is_counted_and_marked(tmp_path, fault, counter):
    source, blocks = play_ramp(tmp_path, faults=f"{fault}@0.1")
    assert source.counters == {counter: 1} and misplaced(blocks) == {0}
    assert [block.start for block in blocks if block.after_gap] == [10_000]


@pytest.mark.parametrize("timestamps", ["none", "zero", "random"])
def test_without_usable_timestamps_samples_are_counted_and_overflows_marked(tmp_path, timestamps):
    source, blocks = play_ramp(tmp_path, timestamps=timestamps, faults="overflow@0.2:0.01")
    late = [block for block in blocks if ramp_indices(block.samples[0, 0]) > 10_000]
    assert all(a.start + len(a.samples) == b.start for a, b in pairwise(late))
    assert [ramp_indices(b.samples[0, 0]) for b in late if b.after_gap] == [21_000]
    assert ("bogus_timestamps" in source.counters) == (timestamps != "none")
    assert not source.timeline.trusted


def test_timestamps_that_step_255_for_254_are_no_gaps(tmp_path):
    source, blocks = play_ramp(tmp_path, timestamps="drift", short=1)
    assert source.counters == {} and misplaced(blocks) == {0}


def test_one_wild_timestamp_moves_nothing_and_trust_returns(tmp_path):
    source, blocks = play_ramp(tmp_path, 70_000, faults="glitch@0.1+jump@0.6:0.01")
    assert source.counters == {"bogus_timestamps": 2, "timestamp_jumps": 1, "samples_lost": 1000}
    assert misplaced(blocks) == {0}


def test_an_exact_radios_smallest_jump_is_a_loss(tmp_path):
    source, blocks = play_ramp(tmp_path, faults="jump@0.1:0.00003")
    assert source.counters == {"timestamp_jumps": 1, "samples_lost": 3} and misplaced(blocks) == {0}


def test_timestamps_can_be_ignored(tmp_path):
    settings = {"ignore_timestamps": True}
    source, blocks = play_ramp(tmp_path, settings=settings, faults="jump@0.1:0.01")
    assert source.counters == {} and misplaced(blocks) == {0, 1000}


def test_trouble_in_the_first_reads_is_no_loss(tmp_path):
    source, blocks = play_ramp(tmp_path, faults="timeout@0:0.1+overflow@0:0+overflow@0:0")
    assert source.counters == {} and misplaced(blocks) == {0}


def test_timeouts_that_return_at_once_are_met_with_a_pause(tmp_path, monkeypatch):
    calls, read = [], ReceiveStream.read
    monkeypatch.setattr(ReceiveStream, "read", lambda *a: calls.append(read(*a)) or calls[-1])
    monkeypatch.setattr(link, "STALL_PATIENCE_S", 1000)
    source, blocks = play_ramp(tmp_path, speed=1, faults="timeout@0.1:0.3")
    assert source.counters == {"timeouts": 1} and misplaced(blocks) == {0}
    assert 0 < sum(code == -1 for code, _ in calls) <= 0.3 / link.BACK_OFF_S + 5


def test_a_stream_that_an_overflow_stopped_is_started_again(tmp_path):
    source, blocks = play_ramp(tmp_path, faults="halt@0.1")
    assert source.counters["overflows"] == source.counters["stalls"] == 1
    assert source.counters["samples_lost"] > 0 and misplaced(blocks) == {0}


def test_a_stall_that_outlasts_a_restart_reopens_the_radio(tmp_path, monkeypatch):
    monkeypatch.setattr(link, "STALL_PATIENCE_S", 0.01)
    monkeypatch.setattr(link, "START_PATIENCE_S", 0.01)
    source, blocks = play_ramp(tmp_path, 100_000, faults="stall@0.1:1.5")
    assert source.counters["stalls"] >= 1 and source.counters["disconnects"] >= 1
    assert [ramp_indices(b.samples[0, 0]) >= 160_000 for b in blocks if b.after_gap] == [True]


def test_an_unplugged_radio_comes_back_with_its_settings(tmp_path, caplog):
    device = virtual(tmp_path, rate=1e5, faults="gone@0.1:0.15")
    with closing(RadioSource(RadioSettings(device, gains_db=(45,)))) as source:
        blocks = take(source, lambda block: block.after_gap)
    assert source.counters["disconnects"] == 1 and "lost the radio" in caplog.text
    assert not len(blocks[-2].samples), "a waiting source lets its reader stop"
    assert blocks[-1].start == 10_000 + source.counters["samples_lost"]
    power_db = 10 * np.log10(np.mean(np.abs(blocks[-1].samples) ** 2))
    assert power_db == pytest.approx(-25, abs=1)


def test_a_reader_that_falls_behind_gets_a_measured_overflow(tmp_path):
    device = virtual(tmp_path, lockstep=0, speed=1, rate=1e5, buffer=4096)
    with closing(RadioSource(RadioSettings(device))) as source:
        blocks = take(source, lambda block: block.after_gap or time.sleep(0.1))
    assert source.counters["overflows"] >= 1
    assert blocks[-1].start + len(blocks[-1].samples) - len(joined(blocks)) > 4096


@pytest.fixture(scope="module")
def traffic():
    """Two antennas, and a ramp on a third channel that shows which samples arrived."""
    scenario = Scenario(
        users=3, antennas=2, esn0_db=25, channel="los", beacon_channel="los",
        frames=FRAMES, rate_hz=RATE_HZ, rx_cfo_hz=3000, start=0,
    )  # fmt: skip
    emulator = Emulator(PROFILE, scenario)
    samples = emulator.samples(0, FRAMES * FRAME)
    sent = {user.payload: truth.index for truth in emulator.truths() for user in truth.sent}
    return np.column_stack([samples, ramp(len(samples))]), sent


@pytest.mark.parametrize(
    "radio",
    [
        {"faults": "overflow@0.06:0.003+jump@0.21:0.0071+vanish@0.39:0.0013+nan@0.55:0.004"},
        {"faults": "vanish@0.044:0.0002+corrupt@0.2:0.05+glitch@0.4+timeout@0.5:0.05", "short": 1},
        {"faults": "overflow@0.1:0.011+overflow@0.37:0.0004+error@0.6", "timestamps": "zero"},
        {"faults": "halt@0.14"},
        {"faults": "stall@0.14:0.2"},
        {"faults": "gone@0.14:0.05"},
    ],
    ids=lambda radio: radio["faults"],
)
def test_a_fault_costs_at_most_its_frames_and_the_next(tmp_path, traffic, radio):
    samples, sent = traffic
    device = playing(tmp_path, samples, RATE_HZ, **radio)
    with closing(RadioSource(RadioSettings(device, start_delay_s=0))) as source:
        blocks = take(source, lambda b: len(b.samples) and np.abs(b.samples[-1, 2]) < 1e-9)
    arrived = np.isin(np.arange(FRAMES * FRAME), ramp_indices(joined(blocks)[:, 2]))
    damaged = set(np.flatnonzero(~arrived.reshape(FRAMES, FRAME).all(axis=1)).tolist())
    spared = set(range(FRAMES)) - damaged - {frame + 1 for frame in damaged}
    assert damaged and sum(frame > min(damaged) for frame in spared) >= 5

    frontend = Frontend(PROFILE, replace(source.info, channels=2))
    pairs = [replace(block, samples=block.samples[:, :2].copy()) for block in blocks]
    frames = [frame for block in pairs for frame in frontend.push(block)] + frontend.flush()
    delivered = [m.payload for frame in frames for m in decode_frame(frame, PROFILE).messages]
    assert len(delivered) == len(set(delivered)) and set(delivered) <= set(sent)
    assert {frame for payload, frame in sent.items() if payload not in delivered} & spared == set()
