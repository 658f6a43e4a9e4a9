from dataclasses import replace

import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.tracker import BeaconTracker
from receiver.diagnose import trials
from receiver.frontend import WatchedFrontend
from tests.support.streams import Scene, gaussian, lora_packet, run

SF7 = load_profile()
SCENE = Scene(SF7, 500e3, antennas=2, cfo_hz=3e3, beacon_db=25, users_db=(15, 15))


def diagnose(x, rate_hz=500e3):
    frontend = WatchedFrontend(SF7, StreamInfo(rate_hz, x.shape[1]))
    frames = run(frontend, np.ascontiguousarray(x, np.complex64))
    assert bool(frames) == (frontend.diagnosis() is None)
    return frontend.diagnosis()


def test_nothing_to_say_with_a_beacon():
    assert diagnose(SCENE.render()) is None


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda x: x.imag + 1j * x.real, "mirrored one, so I and Q are swapped"),
        (lambda x: x.reshape(-1, 1), "--channels 2"),
        (lambda x: x[:0], "no samples"),
        (lambda x: x[:3000], "too short"),
        (lambda x: 0 * x + 1, "silent"),
        (lambda x: x * np.nan, "not finite"),
        (lambda x: x[::-1].real, "real-valued"),
    ],
)
def test_mistakes_in_the_samples(mistake, words):
    assert words in diagnose(mistake(SCENE.render()))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"profile": load_profile(spreading_factor=10), "frames": 1}, "spreading_factor=10"),
        ({"profile": load_profile(beacon_sync=[24, 32], beacon_upchirps=16)}, "sync=[24, 32]"),
        ({"rate_hz": 2.4e6, "frames": 1}, "sample rate is 2400000 Hz"),
        ({"cfo_hz": -101e3}, "use --signal-offset=-101000"),
        ({"rate_hz": 505e3}, "use --rate 505000"),
        ({"rate_hz": 498.5e3}, "use --rate 498500"),
        ({"beacon_db": -100}, "check that the beacon is on"),
    ],
)
def test_mistakes_in_the_settings(changes, words):
    assert words in diagnose(replace(SCENE, **changes).render())


def test_plain_lora_gives_no_lock_and_is_named():
    rng, t = np.random.default_rng(0), np.arange(40_000) / 4
    starts = (99, 5219)
    packets = [lora_packet(t - at, 128, 8, (8, 16), rng.integers(128, size=20)) for at in starts]
    assert "--profile lora" in diagnose(sum(packets)[:, None] + gaussian(rng, len(t), 1))


@pytest.mark.parametrize("antennas", [1, 2])
def test_a_real_valued_file_read_as_complex_is_not_blamed_on_the_rate(antennas):
    values = replace(SCENE, antennas=antennas).render().real.ravel()
    x = values[: len(values) // 4 * 4].view(np.complex64).reshape(-1, antennas)
    assert "real-valued" in diagnose(x)


def test_a_channel_count_comes_with_the_rate_that_would_look_the_same():
    found = diagnose(SCENE.render(), 1e6)
    assert "--channels 1" in found and "500000 Hz" in found


@pytest.mark.parametrize("ends_early", [False, True])
def test_a_live_stream_is_diagnosed_in_small_steps(monkeypatch, ends_early):
    x = SCENE.render().conj()
    frontend = WatchedFrontend(SF7, replace(SCENE.info, live=True))
    frontend.push(Block(0, x))
    # With no time to spend, each call takes one step.
    monkeypatch.setattr(trials, "LIVE_STEP_S", 0)
    monkeypatch.setattr(trials, "LIVE_REST", 0)
    searched, push = [], BeaconTracker.push
    monkeypatch.setattr(BeaconTracker, "push", lambda *a: searched.append(a[1]) or push(*a))
    for calls in range(1, 6 if ends_early else 1000):
        if found := frontend.diagnosis():
            break
        assert len(searched) <= calls
    assert max(len(block.samples) for block in searched) < len(x) / 3
    if ends_early:
        assert found is None and frontend.flush() == []
    assert "I and Q are swapped" in frontend.diagnosis()
