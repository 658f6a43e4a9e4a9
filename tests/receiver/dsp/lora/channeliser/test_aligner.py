import re

import msgpack
import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import StreamInfo
from receiver.dsp.lora.channeliser.frontend import Frontend
from sim.emulator import Emulator
from sim.scenario import Scenario
from tests.support.streams import blocks, delayed, gaussian, lora_packet, run

LORA, INFO = load_profile("lora"), StreamInfo(250e3, 3)


def air(packets, level=1.0, echo_chips=None, count=1 << 17, seed=0):
    rng, x = np.random.default_rng(seed), gaussian(np.random.default_rng(9), count, 3)
    for start in np.linspace(8000, count - 20_000, packets).astype(int):
        t, data = np.arange(10_400) / 2 - rng.uniform(0, 9), rng.integers(128, size=28)
        turn = np.exp(2j * np.pi * rng.uniform(-0.05, 0.05) * np.arange(len(t))) * level
        for late in (0,) if echo_chips is None else (0, echo_chips):
            wave = lora_packet(t - late, 128, 8, (8, 16), data) * turn
            x[start : start + len(t)] += np.outer(wave, gaussian(rng, 3) * (0.5 if late else 1))
    return x


def receive(x, info=INFO):
    frontend = Frontend(LORA, info)
    return run(frontend, x), frontend.status()["findings"]


def on_stream(frames):
    """Column n is the stream's sample n."""
    return np.concatenate([frame.samples for frame in frames], axis=1)[:, -frames[0].sample :]


@pytest.mark.parametrize(
    ("packets", "delays", "words"),
    [
        (60, [0, 0, 0.5], "2: 0.5 samples late"),
        (60, [0, 256, -3000.3], r"1: 256\.[01] samples late; 2: 3000\.3 samples early"),
        (1, [-700, 0, 0], "0: 700.0 samples early"),
    ],
)
def test_the_packets_show_the_delays_and_come_out_in_step(packets, delays, words):
    x = air(packets, 2)
    frames, findings = receive(delayed(x, delays))
    assert re.search(words, findings["antennas_out_of_step"])
    y, expected = (on_stream(f)[:, 6000:120_000] for f in (frames, receive(x)[0]))
    assert np.mean(abs(y - expected) ** 2) < 0.005 * np.mean(abs(expected) ** 2)


@pytest.mark.parametrize(("packets", "echo_chips"), [(0, None), (1, 3), (5, 0.4), (60, 3)])
def test_antennas_in_step_are_left_alone_in_spite_of_echoes(packets, echo_chips):
    assert receive(air(packets, 10, echo_chips))[1] == {}


@pytest.mark.parametrize("seed", range(3))
def test_long_packets_on_different_carriers_do_not_pass_for_a_delay(seed):
    link = {"antennas": 4, "rate_hz": 250e3, "esn0_db": 24, "spreading_factors": (10, 11, 12)}
    emulator = Emulator(LORA, Scenario(on_air=8, duration_s=8, seed=seed, **link))
    frontend = Frontend(LORA, emulator.info)
    for block in emulator.blocks():
        frontend.push(block)
        assert frontend.status()["findings"] == {}


@pytest.mark.parametrize("live", [False, True])
def test_an_antenna_that_slips_later_is_followed(live):
    x = air(90, 2, count=1 << 20)
    x[200_000:] = delayed(x, [0, 300, 0])[200_000:]
    assert (
        "1: 300.0 samples late" in receive(x, StreamInfo(250e3, 3, live))[1]["antennas_out_of_step"]
    )


def test_the_delays_survive_a_restart():
    x = delayed(air(30, 2), [0, 0, 41.5])
    first = Frontend(LORA, INFO)
    done = [frame for block in blocks(x[:90_000], 999) for frame in first.push(block)]
    saved = msgpack.unpackb(msgpack.packb(first.checkpoint()))
    start = saved["resume_sample"]
    done += run(Frontend.restore(LORA, INFO, saved), blocks(x[start:], start=start))
    different = (on_stream(done) != on_stream(receive(x)[0])).any(0)
    assert np.count_nonzero(different) < 70  # what was held back
