"""`users_found` and the hints, against what was sent."""

from dataclasses import replace

import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from receiver.dsp import chain
from receiver.dsp.slotted.estimator.load import estimate_load
from receiver.dsp.slotted.model.dechirp import to_bins
from tests.support.frames import make_frame

SF7 = load_profile("sf7")


def test_a_crowd_past_saving_is_counted_named_and_given_up():
    result = chain.decode_frame(make_frame(SF7, 400, 4, 10, seed=1)[0], SF7)
    assert len(result.messages) < 20
    assert 250 < result.users_found < 550
    assert result.hints["overload"] == result.users_found - len(result.messages)
    assert result.rounds <= 3


@pytest.mark.parametrize(("users", "esn0_db"), [(0, 0), (40, -2)])
def test_noise_and_a_few_faint_users_are_no_crowd(users, esn0_db):
    frame, _ = make_frame(SF7, users, 8, esn0_db, seed=2)
    assert estimate_load(to_bins(frame.samples, 128), False) == 0


def test_seven_users_too_weak_to_decode_are_still_counted():
    results = [chain.decode_frame(make_frame(SF7, 7, 8, -1, seed)[0], SF7) for seed in range(3)]
    found, decoded = sum(r.users_found for r in results), sum(len(r.messages) for r in results)
    assert decoded < found - 4
    assert found <= 21
    assert sum(r.hints.get("weak", 0) for r in results) > (found - decoded) / 2


@pytest.mark.parametrize("esn0_db", [15, 35, 55])
def test_strong_users_leave_no_ghosts(esn0_db):
    result = chain.decode_frame(make_frame(SF7, 7, 4, esn0_db, seed=3)[0], SF7)
    assert (len(result.messages), result.users_found, result.hints) == (7, 7, {})


@pytest.mark.parametrize(
    ("key", "hint"), [("max_delay_chips", "delay_edge"), ("max_cfo_bins", "cfo_edge")]
)
def test_users_past_the_range_are_named(key, hint):
    wider = replace(SF7, **{key: 0.9 if hint == "delay_edge" else 0.55})
    hints = chain.decode_frame(make_frame(wider, 80, 8, 8, seed=4)[0], SF7).hints
    assert hints[hint] >= 2


@pytest.mark.parametrize("users", [10, 60])
def test_the_users_of_another_profile_are_neither_weak_nor_too_many(users):
    other = load_profile("sf7", payload_bits=88, frame_slots=40)
    frame, _ = make_frame(SF7, users, 4, 12, seed=5)
    samples = frame.samples[:, : other.user_slots * other.q]
    result = chain.decode_frame(replace(frame, samples=samples), other)
    assert not result.messages
    assert result.users_found or result.hints["unread"]
    assert not result.hints.keys() & {"weak", "overload"}


def test_a_carrier_is_named_with_its_level():
    frame, _ = make_frame(SF7, 0, 4, 0, seed=6)
    assert chain.decode_frame(frame, SF7).hints == {}
    level = 10 * frame.samples.std()
    frame.samples += level * np.exp(0.7j * np.arange(frame.samples.shape[1]))
    assert chain.decode_frame(frame, SF7).hints == {
        "notched": 1,
        "notched_db": pytest.approx(20, abs=1),
    }
