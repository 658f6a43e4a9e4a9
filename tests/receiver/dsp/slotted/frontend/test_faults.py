"""Faults in the samples, through the whole receiver."""

import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from receiver import Receiver
from sim.emulator import Emulator
from sim.scenario import Scenario

SF7 = load_profile()
FRAME = 10_240


def emulate(**changes):
    emulator = Emulator(SF7, Scenario(**changes))
    sent = [{user.payload for user in t.sent} for t in emulator.truths() if t.index >= 0]
    return np.concatenate([block.samples for block in emulator.blocks()]), sent


@pytest.fixture(scope="module")
def recording():
    return emulate(users=8, antennas=5, esn0_db=16, frames=6, rate_hz=250e3, start=0, rx_ppm=10)


def receive(pieces, sent, rate_hz=250e3):
    """The messages missed in each frame, and the counters. Nothing may be false or repeated."""
    receiver = Receiver(SF7, rate_hz=rate_hz, channels=5)
    messages = [m for start, x in pieces for m in receiver.push(x, start=start)] + receiver.flush()
    payloads = [m.payload for m in messages]
    assert len(set(payloads)) == len(payloads)
    assert set(payloads) <= set.union(*sent)
    assert [m.frame for m in messages] == sorted(m.frame for m in messages)
    return [len(frame - set(payloads)) for frame in sent], receiver.status()["counters"]


@pytest.mark.parametrize(("cfo_hz", "ppm", "missing"), [(20e3, -20, 0), (-20e3, 20, 1)])
def test_a_cheap_radio(cfo_hz, ppm, missing):
    x, sent = emulate(
        users=40, antennas=5, esn0_db=10, beacon_esn0_db=10, frames=4, rate_hz=2.4e6, bits=8,
        rx_cfo_hz=cfo_hz, rx_ppm=ppm, dc_dbfs=-15, missing_beacons=(missing,), seed=missing,
    )  # fmt: skip
    missed, counters = receive([(0, x)], sent, 2.4e6)
    assert sum(missed) <= 0.05 * 160
    assert counters["beacons_missed"] + counters["frames_recovered"] == 1


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize("at", [1000, 6000, 10_000])
@pytest.mark.parametrize("count", [1, 7, 256, 3001, FRAME - 3])
def test_lost_samples_cost_at_most_the_frames_that_they_touch(recording, marked, at, count):
    x, sent = recording
    cut = 2 * FRAME + at
    missed, counters = receive([(0, x[:cut]), (cut + marked * count, x[cut + count :])], sent)
    assert missed[:2] + missed[4:] == [0] * 4
    if at + count < FRAME:
        assert missed[3] == 0
    if marked:
        assert (counters["gaps"], counters["samples_lost"], counters["slips"]) == (1, count, 0)
    else:
        assert counters["slips"] >= 1


@pytest.mark.parametrize("jump", [-5000, 3, 4000, 10**7, 10**15])
def test_a_timestamp_that_jumps_with_no_loss(recording, jump):
    x, sent = recording
    cut = 2 * FRAME + 6000
    missed, counters = receive([(0, x[:cut]), (cut + jump, x[cut:])], sent)
    assert missed[:2] + missed[3:] == [0] * 5
    assert counters["gaps"] == 1


def test_samples_that_are_not_finite(recording):
    x, sent = recording[0].copy(), recording[1]
    x[500::997, 1], x[20_000:20_040], x[31_000, 0] = np.nan, np.inf, 3e38
    missed, counters = receive([(0, x)], sent)
    assert sum(missed) == 0
    assert counters["samples_not_finite"] == np.count_nonzero(~np.isfinite(x)) + 1


def _noisy(x):
    return x + 100 * x.std() * np.random.default_rng(0).normal(size=(len(x), 2)) @ [1, 1j]


@pytest.mark.parametrize("since", [0, 2 * FRAME + 6000])
@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(lambda x: 0 * x, id="dead"),
        pytest.param(lambda x: 0 * x - 1 - 1j, id="stuck"),
        pytest.param(lambda x: np.nan * x, id="nan"),
        pytest.param(_noisy, id="noisy"),
        pytest.param(lambda x: np.sign(x.real) + 1j * np.sign(x.imag), id="clipped"),
        pytest.param(lambda x: 1000 * x, id="loud"),
    ],
)
def test_one_bad_antenna(recording, fault, since):
    x, sent = recording[0].copy(), recording[1]
    x[since:, 2] = fault(x[since:, 2])
    missed, _ = receive([(0, x)], sent)
    assert sum(missed) - bool(since) * missed[2] == 0
