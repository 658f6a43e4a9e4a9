"""Towns, moving devices and other people's signals, made without the receiver's own waveforms."""

from dataclasses import replace

import numpy as np
import pytest

from comma_bench.chip_receiver import receive
from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block
from real_air_scenes import Case, moving, scene, town
from receiver import Settings, decode
from receiver.dsp import chain
from receiver.dsp.lora.acquisition import finder
from receiver.dsp.lora.engine import Engine
from receiver.frontend import WatchedFrontend
from tests.support.plain_lora import noise, on_air
from tests.support.scenes import SF7

RATE_HZ = 250e3


def judged(air):
    messages = decode(air.samples, air.info.rate_hz, air.profile)
    return air.judge((message.sample, message.payload) for message in messages)


def payloads(x, profile=SF7):
    return sorted(bytes.fromhex(message.payload) for message in decode(x, RATE_HZ, profile))


def through(x, rng, antennas, paths):
    """Each path is a phase ramp over the spectrum, with a gain of its own on each antenna."""
    hz = np.fft.fftfreq(len(x), 1 / RATE_HZ)[:, None]
    gains = sum(
        size * np.exp(2j * np.pi * (rng.random(antennas) - hz * us * 1e-6)) for us, size in paths
    )
    return np.fft.ifft(np.fft.fft(x, axis=0) * gains, axis=0)


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("paths", [[(0, 1), (2, 0.4), (5, 0.3)], [(0, 1), (15, 0.5), (17, 0.3)]])
def test_a_packet_is_heard_under_the_echoes_of_one_32_db_stronger(antennas, paths):
    rng, count = np.random.default_rng(antennas), 24_000
    near = through(
        on_air(count, RATE_HZ, 0.01, 7e3, payload=b"near and loud"), rng, antennas, paths
    )
    x = noise(count, antennas) + 40 * near + on_air(count, RATE_HZ, 0.024, -4e3, payload=b"far")
    assert payloads(x) == [b"far", b"near and loud"]


@pytest.mark.parametrize(
    ("name", "scale", "most"),
    [
        ("etu-spread", 0.08, 0.08),
        ("etu-1-40hz", 0.2, 0.4),
        ("noise-5", 0.1, 0.05),
        ("fsk-5", 0.1, 0.05),
        ("hops-1", 0.2, 0.05),
        ("sigfox-1", 0.1, 0),
        ("downlink", 0.2, 0.06),
        ("preamble", 0.2, 0.06),
        ("satellite", 0.15, 0),
    ],
)
def test_few_packets_are_missed_and_none_is_false(name, scale, most):
    air = scene(name, scale)
    missed, false = judged(air)
    assert len(missed) <= most * len(air.counted) and air.counted and not false


@pytest.mark.parametrize(("sf", "antennas", "doppler_hz"), [(9, 1, 40), (12, 1, 10), (10, 4, 40)])
def test_a_moving_device_is_heard_as_often_as_a_chip_would(sf, antennas, doppler_hz):
    air = scene(moving(sf, antennas, doppler_hz, 32), 0.25)
    missed, false = judged(air)
    by_chip, _ = air.judge(receive(air.samples, air.info.rate_hz, air.profile, 868.1e6))
    assert len(missed) <= min(len(by_chip), len(air.counted) / 4) and not false


def test_a_burst_from_one_direction_costs_nothing_once_it_is_over():
    count, direction = 120_000, np.exp(1j * np.arange(4))
    x = noise(count, 4) + on_air(count, RATE_HZ, 0.1, payload=b"under it") * [1, -1, 1j, 1]
    x += 0.2 * on_air(count, RATE_HZ, 0.4, payload=b"its direction") * direction
    x[20_000:40_000] += 30 * noise(20_000, 1, seed=1) * direction
    assert payloads(x) == [b"its direction", b"under it"]


def test_a_sender_stuck_on_upchirps_is_cancelled_in_few_tries(monkeypatch):
    count, tried, acquire = 400_000, [], finder.acquire
    monkeypatch.setattr(finder, "acquire", lambda *a: tried.append(acquire(*a)) or tried[-1])
    x = noise(count, 1) + 6 * on_air(count, RATE_HZ, 0, upchirps=2000)
    x += sum(1.5 * on_air(count, RATE_HZ, 0.3 * k + 0.1004, 3e3 * k) for k in range(5))
    assert len(payloads(x)) == 5
    assert sum(tried) < count / 256  # a peak a slot, nearly all of which have faded by their turn


def test_an_engine_from_any_checkpoint_gives_the_same_results_in_real_air():
    foreign = ("fsk:25:0.2", "lr-fhss:20", "downlink:20:0.3")
    air = scene(Case("", town(5, 3, 25, 50, doppler_hz=30, foreign=foreign)), 0.12)
    profile = load_profile("lora", spreading_factor=7, polarity="both")
    frontend = WatchedFrontend(profile, replace(air.info, live=True))
    steady, work, kept, heard = Engine(profile, 0, Settings()), None, set(), 0
    for frame in frontend.push(Block(0, air.samples)) + frontend.flush():
        before, work = work, chain.start(frame, profile, Settings())
        work.arrays = before.arrays if before else {}
        while not work.done:
            for step in chain.estimate, chain.detect, chain.decode:
                step(work, profile)
        result = steady.decode([frame])
        assert result == chain.result(work, profile)
        kept, heard = kept | set(steady.checkpoint()), heard + len(result.messages)
    assert {"echoes", "slopes", "basis", "lines"} <= kept and heard > len(air.counted) / 2
