import re

import numpy as np
import pytest

from receiver.dsp.core.levels import Levels
from receiver.monitor.alerts import alerts
from receiver.monitor.monitor import HISTORY_FRAMES, Monitor
from receiver.status import Status
from sim.emulator import Emulator
from sim.scenario import Scenario
from tests.support.gateway import PROFILE, frame, status


@pytest.fixture
def now():
    return [0.0]


@pytest.fixture
def monitor(now):
    return Monitor(PROFILE, clock=lambda: now[0])


def titles(monitor):
    return [alert.title for alert in alerts(monitor)]


@pytest.mark.parametrize(
    ("frontend", "expected"),
    [
        ({}, []),
        ({"locked": False}, ["No beacon"]),
        ({"cfo_hz": -40e3}, ["The beacon is 40.0 kHz below the tuned frequency"]),
        (
            {"dead": [True, False, True, True], "level_dbfs": [-200, -20, -200, -200]},
            ["Antennas 0, 2, 3: no signal"],
        ),
        ({"clipped": [0, 0.001, 0, 0.2]}, ["Antenna 3: clipping"]),
    ],
)
def test_each_fault_gets_its_own_alert(monitor, frontend, expected):
    monitor.on_status(status(frontend=frontend))
    assert titles(monitor) == expected


def watch(monitor, info, samples, locked):
    for number, part in enumerate(np.array_split(samples, 12), 1):
        levels = Levels(4)
        levels.add(part[-4096:])
        monitor.on_status(Status(info, number * len(part), levels.report() | {"locked": locked}))


@pytest.fixture(scope="module")
def cell():
    emulator = Emulator(PROFILE, Scenario(users=100, antennas=4, frames=6, rate_hz=1e6))
    return emulator.info, np.concatenate([block.samples for block in emulator.blocks()])


@pytest.mark.parametrize(
    ("gain", "added_noise", "fault"),
    [
        (1, 0, None),
        (0.5, 0, None),
        (0, 0, "dead"),
        (0.1, 0, "weak"),
        (0, 1, "deaf"),
        (1, 6, "noisy"),
    ],
)
def test_a_miswired_antenna_is_picked_out_of_real_readings(monitor, cell, gain, added_noise, fault):
    info, samples = cell[0], cell[1] / 4
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, 2 * len(samples)).view(complex)
    samples[:, 2] = gain * samples[:, 2] + added_noise * samples[:, 2].std() * noise
    watch(monitor, info, samples, locked=True)
    assert [antenna.fault for antenna in monitor.antennas] == [None, None, fault, None]
    assert [alert.code for alert in alerts(monitor)] == [f"antenna_{fault}"] * bool(fault)


@pytest.mark.parametrize("shift_hz", [0, 300e3, -150e3])
def test_a_wrong_frequency_is_named_and_a_spur_is_not(monitor, cell, shift_hz):
    info, samples = cell
    turns = np.arange(len(samples))[:, None] / info.rate_hz
    spur = 0.2 * np.exp(2j * np.pi * -400e3 * turns)
    watch(monitor, info, samples * np.exp(2j * np.pi * shift_hz * turns) + spur, locked=False)
    named = re.findall(r"about (\d+) kHz (above|below)", " ".join(titles(monitor)))
    found_hz = [int(khz) * (1e3 if side == "above" else -1e3) for khz, side in named]
    assert found_hz == pytest.approx([shift_hz] * bool(shift_hz), abs=10e3)


def test_start_up_raises_no_alarm(monitor, now):
    now[0] = 100
    assert (monitor.state, titles(monitor)) == ("starting", [])
    for frames in (0, 1):
        monitor.on_status(status(frames, frontend={"locked": False}))
        assert (monitor.state, titles(monitor)) == ("starting", [])


def test_a_stream_that_stops_is_stalled_until_it_moves(monitor, now):
    for now[0], frames, state in [(0, 10, "locked"), (6, 10, "stalled"), (7, 11, "locked")]:
        monitor.on_status(status(frames))
        assert monitor.state == state
        assert bool(titles(monitor)) == (state == "stalled")


def test_a_loss_is_an_alert_for_a_while_and_a_count_for_ever(monitor, now):
    monitor.on_status(status(losses={"frames_dropped": 2, "overflows": 0}))
    assert titles(monitor) == ["Recent losses: frames dropped"]
    now[0] = 11
    monitor.on_status(status(300, losses={"frames_dropped": 2, "overflows": 0}))
    assert (titles(monitor), monitor.losses["frames_dropped"]) == ([], 2)


def test_users_left_undecoded(monitor):
    monitor.on_status(status())
    monitor.on_frame(frame(0, users=20, found=80))
    assert titles(monitor) == ["Only 25% of the users found are decoded"]


def test_memory_is_bounded(monitor):
    result = frame(0)
    for _ in range(2 * HISTORY_FRAMES):
        monitor.on_frame(result)
    assert (monitor.messages, len(monitor.history)) == (6 * HISTORY_FRAMES, HISTORY_FRAMES)
    assert len(monitor.with_messages) < 100
