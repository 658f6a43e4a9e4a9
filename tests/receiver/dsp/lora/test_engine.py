"""An engine's checkpoints, its short frames, its carriers and its shedding."""

from dataclasses import replace

import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block
from receiver import Receiver, Settings, decode
from receiver.dsp import chain
from receiver.dsp.lora.effort import Effort
from receiver.dsp.lora.engine import Engine
from receiver.frontend import WatchedFrontend
from tests.support.plain_lora import noise, on_air
from tests.support.scenes import SF7, emulate

LORA = load_profile("lora")


def frames_of(emulator, live):
    frontend = WatchedFrontend(emulator.profile, replace(emulator.info, live=live))
    return frontend.push(Block(0, emulator.samples())) + frontend.flush()


def sent_by(emulator):
    return {packet.payload: packet for truth in emulator.truths() for packet in truth.sent}


@pytest.fixture(scope="module")
def mixed():
    factors = (7, 8, 9, 10, 11, 12)
    return emulate(LORA, on_air=3, esn0_db=24, duration_s=5, spreading_factors=factors, seed=3)


@pytest.mark.parametrize("live", [False, True])
def test_an_engine_from_any_checkpoint_gives_the_same_results_to_the_bit(mixed, live):
    steady, work, frames = Engine(LORA, 0, Settings()), None, frames_of(mixed, live)
    for frame in frames:  # through the released steps, which restore an engine for each frame
        before, work = work, chain.start(frame, LORA, Settings())
        work.arrays = before.arrays if before else {}
        while not work.done:
            for step in chain.estimate, chain.detect, chain.decode:
                step(work, LORA)
        assert chain.result(work, LORA) == steady.decode([frame])


def test_a_live_message_comes_with_the_frame_that_ends_its_packet(mixed):
    engine, sent, late_s = Engine(LORA, 0, Settings()), sent_by(mixed), []
    for frame in frames_of(mixed, live=True):
        end = frame.sample + frame.samples.shape[1]
        messages = engine.decode([frame]).messages
        late_s += [(end - sent[message.payload].end_sample) / 250e3 for message in messages]
    assert len(late_s) == len(sent) > 30
    assert np.percentile(late_s, 90) < 0.034


def test_a_live_crowd_loses_no_more_than_a_recorded_one():
    emulator = emulate(on_air=55, esn0_db=20, duration_s=0.5)
    engines = {live: Engine(SF7, 0, Settings()) for live in (False, True)}
    recorded, live = (
        sum(len(engine.decode([frame]).messages) for frame in frames_of(emulator, live))
        for live, engine in engines.items()
    )
    assert live > 0.985 * recorded > 0.96 * len(sent_by(emulator))


def test_shedding_takes_the_weak_packets_counts_them_and_keeps_the_strong():
    emulator = emulate(
        on_air=2, esn0_db=12, esn0_max_db=40, antennas=4, channel="los", duration_s=2
    )
    engine, sent = Engine(SF7, 0, Settings()), sent_by(emulator)
    results = [engine.decode([frame], Effort(3, 0.5, 1)) for frame in frames_of(emulator, True)]
    heard = {message.payload for result in results for message in result.messages}
    assert {payload for payload, packet in sent.items() if packet.snr_db > 12} <= heard
    assert 0.35 < len(heard) / len(sent) < 0.65
    assert np.percentile([sent[payload].snr_db for payload in heard], 10) > 0
    shed = sum(result.hints.get("shed", 0) for result in results)
    assert 0.5 * (len(sent) - len(heard)) < shed < 1.5 * (len(sent) - len(heard))


def test_carriers_and_dc_cost_neither_a_weak_packet_nor_the_one_under_a_strong():
    count = 130_000
    t = np.arange(count)[:, None] / 250e3
    x = noise(count, 2) + 30 * on_air(count, 250e3, 0.1, 3000, payload=b"strong") * [1, 1j]
    x += 0.4 * on_air(count, 250e3, 0.115, -9000, payload=b"under") * [1, -1j]
    x += 0.3 * on_air(count, 250e3, 0.3, 5000, payload=b"weak") * [1, 1]
    x += [20, 5j] + 30 * np.exp(2j * np.pi * t * (31_234.5 + 10 * t)) * [1, -0.5]
    receiver = Receiver(SF7, rate_hz=250e3, channels=2)
    messages = receiver.push(x) + receiver.flush()
    assert [bytes.fromhex(m.payload) for m in messages] == [b"strong", b"under", b"weak"]
    assert messages[2].snr_db == pytest.approx(10 * np.log10(2 * 0.3**2), abs=1)
    assert receiver.status()["counters"]["frames_notched"]


@pytest.mark.parametrize(("sf", "upchirps"), [(5, 900), (7, 8), (7, 400), (10, 40), (12, 8)])
@pytest.mark.parametrize("noise_level", [0, 1e-3, 1])
def test_no_preamble_is_taken_for_a_carrier(sf, upchirps, noise_level):
    x = on_air(140_000, 250e3, 0.001, sf=sf, upchirps=upchirps) + noise_level * noise(140_000, 1)
    receiver = Receiver(load_profile("lora", spreading_factor=sf), rate_hz=250e3)
    receiver.push(x), receiver.flush()
    assert receiver.status()["counters"]["frames_notched"] == 0


def test_a_stream_too_large_for_any_machine_is_refused_at_once():
    plan = load_profile("lora", channels_hz=[902.3e6 + 2e5 * n for n in range(72)])
    with pytest.raises(ValueError, match="72 channels up to SF 12 on 256 antennas need about"):
        decode(np.zeros((1, 256), np.complex64), 20e6, plan, frequency_hz=909.4e6)
