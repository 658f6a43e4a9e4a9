"""Channels and carriers that move inside a packet, made from the continuous waveform."""

from dataclasses import replace

import numpy as np
import pytest

from comma_sdr.air.packet import encode
from comma_sdr.air.profiles import load_profile
from receiver.dsp import chain
from receiver.dsp.slotted.estimator import pilots
from receiver.dsp.work import Frame
from sim.channel.frames import draw_frame
from sim.scenario import Scenario
from tests.support.frames import filtered, fine_times, gaussian, make_frame, on_air

SF7 = load_profile("sf7")


def drifting(profile, turns, antennas, esn0_db, seed):
    """One user for each function from seconds to extra turns of its carrier."""
    rng, t_s = np.random.default_rng(seed), fine_times(profile) / profile.bandwidth_hz
    payloads, samples = [rng.bytes(12).hex() for _ in turns], 0
    for payload, extra in zip(payloads, turns, strict=True):
        wave = on_air(encode(payload, profile), *rng.uniform(-0.5, 0.5, 2), profile)
        wave = filtered(wave * np.exp(2j * np.pi * extra(t_s)), profile)
        samples = samples + gaussian(rng, antennas, 1) * 10 ** (esn0_db / 20) * wave
    samples += np.sqrt(profile.q) * gaussian(rng, *samples.shape)
    return Frame(0, 0, None, samples.astype(np.complex64)), sorted(payloads)


def test_ten_hertz_a_second_at_sf_12():
    profile = load_profile("sf7", spreading_factor=12)
    frame, payloads = drifting(profile, [lambda t: 5 * t**2, lambda t: -5 * t**2], 2, 15, seed=1)
    result = chain.decode_frame(frame, profile)
    assert [message.payload for message in result.messages] == payloads
    assert (result.users_found, result.hints["drift"]) == (2, 2)


@pytest.mark.parametrize(("antennas", "esn0_db"), [(1, 30), (4, 20), (8, 35)])
def test_a_carrier_that_steps_by_260_hertz(antennas, esn0_db):
    steps = [lambda t, at=at: 260 * np.maximum(t - at, 0) for at in (0.004, 0.012, 0.02)]
    frame, payloads = drifting(SF7, steps, antennas, esn0_db, seed=2)
    result = chain.decode_frame(frame, SF7)
    assert [message.payload for message in result.messages] == payloads
    assert result.users_found == 3


@pytest.mark.parametrize("doppler_hz", [20, 30])
def test_a_hundred_users_with_doppler(doppler_hz):
    frame, truth = draw_frame(SF7, Scenario(doppler_hz=doppler_hz), 0)
    result = chain.decode_frame(frame, SF7)
    delivered = {message.payload for message in result.messages}
    assert delivered <= {user.payload for user in truth.sent}
    assert len(delivered) >= 95
    assert result.hints["drift"] > 80


def test_steady_users_are_not_tracked():
    assert chain.decode_frame(make_frame(SF7, 60, 8, 6, seed=3, spread_db=25)[0], SF7).hints == {}


def test_a_pilot_with_no_steady_phase_raises_the_effort_level(monkeypatch):
    real = pilots.score_pilots

    def only_noncoherent(*arguments):
        scores, noncoherent = real(*arguments)
        return replace(scores, score=0 * scores.score), noncoherent

    monkeypatch.setattr(pilots, "score_pilots", only_noncoherent)
    frame, payloads = drifting(SF7, [lambda t: 4000 * t**2], 4, 20, seed=4)
    assert [message.payload for message in chain.decode_frame(frame, SF7).messages] == payloads
