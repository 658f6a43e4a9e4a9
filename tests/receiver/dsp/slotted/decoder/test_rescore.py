from dataclasses import replace

import numpy as np
import pytest

from comma_sdr.air.packet import encode
from comma_sdr.air.profiles import load_profile
from receiver.dsp import chain
from receiver.dsp.slotted import effort
from receiver.dsp.slotted.decoder.rescore import Rescorer
from receiver.dsp.slotted.estimator.fit import Users
from receiver.dsp.slotted.model.dechirp import to_bins
from tests.support.frames import filtered, make_frame, on_air


def scored(profile, esn0_db, antennas, delay_error=0.0, cfo_error=0.0):
    """The sent packet and some with changed symbols: their scores, and those of the slow way."""
    frame, truth = make_frame(profile, 1, antennas, esn0_db, seed=1)
    rng, sent = np.random.default_rng(2), encode(truth.payloads[0], profile)
    packets = [sent]
    for wrong in range(1, 6):
        symbols, slots = np.array(sent.symbols), list(profile.data_positions[-2 * wrong :])
        symbols[slots] = rng.integers(0, profile.q, len(slots))
        packets.append(replace(sent, symbols=tuple(symbols.tolist())))
    waves = [filtered(on_air(p, truth.delay[0], truth.cfo[0], profile), profile) for p in packets]
    slow = (np.abs(frame.samples @ np.conj(waves).T / profile.q) ** 2).sum(axis=0)

    pilot = np.array([sent.symbols])[:, profile.pilot_positions]
    delay, cfo = truth.delay + delay_error, truth.cfo + cfo_error
    user = Users(np.array([sent.pilot]), pilot, 0.0 * pilot, delay, cfo, np.ones(1))
    values = np.array([(np.array(p.symbols) << profile.phase_bits) + p.phases for p in packets])
    rescore = Rescorer(to_bins(frame.samples, profile.q), user, profile, False)
    return rescore(0, np.ascontiguousarray(values[:, profile.data_positions])), slow


@pytest.mark.parametrize(("antennas", "phase_bits"), [(1, 0), (8, 0), (11, 2)])
def test_a_score_is_the_energy_of_the_packets_correlation(antennas, phase_bits):
    fast, slow = scored(load_profile("sf7", phase_bits=phase_bits), 30, antennas)
    np.testing.assert_allclose(fast / fast[0], slow / slow[0], atol=0.02)
    assert 0.85 < fast[0] / slow[0] <= 1  # eight taps miss a little of each chirp


@pytest.mark.parametrize("error", [{"delay_error": 0.1}, {"cfo_error": -0.003}])
def test_a_small_error_in_the_offsets_costs_nothing(error):
    profile = load_profile("sf7")
    assert scored(profile, 30, 4, **error)[0][0] > 0.995 * scored(profile, 30, 4)[0][0]


def test_rescoring_delivers_more_weak_users(monkeypatch):
    profile = load_profile("sf7")
    frame, truth = make_frame(profile, 60, 16, -4.3, seed=1)
    with_it = {message.payload for message in chain.decode_frame(frame, profile).messages}
    monkeypatch.setattr(
        effort, "LEVELS", [replace(level, rescore=False) for level in effort.LEVELS]
    )
    assert with_it <= set(truth.payloads)
    assert len(with_it) > len(chain.decode_frame(frame, profile).messages)
