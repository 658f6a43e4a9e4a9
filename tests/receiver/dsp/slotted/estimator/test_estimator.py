import numpy as np
import pytest
from scipy.stats import gamma

from comma_bench import plain
from comma_sdr.air.packet import encode
from comma_sdr.air.pilots import pilot_pool
from comma_sdr.air.profiles import load_profile
from receiver.dsp.core.planar import split
from receiver.dsp.slotted.effort import LEVELS
from receiver.dsp.slotted.estimator.fit import Fit, Users
from receiver.dsp.slotted.estimator.pilots import find_users
from receiver.dsp.slotted.estimator.search import make_grid, score_pilots
from receiver.dsp.slotted.model.dechirp import to_bins
from receiver.dsp.slotted.model.interference import notch_lines, whitener
from receiver.dsp.slotted.model.synthesis import make_shape, waveforms
from tests.support.frames import gaussian, make_frame

SF7 = load_profile("sf7")


def pilot_bins(frame, profile):
    return to_bins(frame.samples, profile.q)[list(profile.pilot_positions)]


@pytest.mark.parametrize("changes", [{}, {"spreading_factor": 5}, {"pilot_bits": 5}])
def test_scores_equal_the_direct_sums(changes):
    profile = load_profile("sf7", **changes)
    bins = pilot_bins(make_frame(profile, 5, 3, 10, seed=1)[0], profile)
    grid = make_grid(profile, 0.5, False)
    score = score_pilots(bins, profile, grid, 0.0)[0].score
    np.testing.assert_allclose(score, plain.pilot_scores(bins, profile, grid), rtol=2e-3)


def test_noise_scores_are_gamma_distributed():
    profile = load_profile("ura3200")
    bins = gaussian(np.random.default_rng(3), profile.pilot_slots, 16, 128).astype(np.complex64)
    score = score_pilots(bins, profile, make_grid(profile, 0.5, True), 0.0)[0].score
    levels = [0.1, 0.5, 0.9, 0.999]
    np.testing.assert_allclose(np.quantile(score, levels), gamma.ppf(levels, 16), rtol=0.04)


def test_offsets_and_reported_variance_agree_with_the_truth():
    frame, truth = make_frame(SF7, 60, 8, 8, seed=4)
    fit = find_users(pilot_bins(frame, SF7), SF7, LEVELS[1], False)
    pilots = [encode(payload, SF7).pilot for payload in truth.payloads]
    alone = [k for k, pilot in enumerate(pilots) if pilots.count(pilot) == 1]
    rows = [fit.users.pilot.tolist().index(pilots[k]) for k in alone]
    assert len(fit.users) <= 62
    assert np.std(fit.users.delay[rows] - truth.delay[alone]) < 0.04
    assert np.std(fit.users.cfo[rows] - truth.cfo[alone]) < 0.002
    # An error in ν turns the channel at slot 0, so compare at the pilots' centre.
    turn = np.exp(
        2j * np.pi * (fit.users.cfo[rows] - truth.cfo[alone]) * np.mean(SF7.pilot_positions)
    )
    error = fit.h[rows] * turn[:, None] - truth.h[alone] @ fit.white.T
    assert np.mean(np.abs(error) ** 2) == pytest.approx(fit.variance[rows].mean(), rel=0.25)


def test_the_sweeps_reach_the_joint_solution_and_its_variance():
    rng, pool = np.random.default_rng(8), pilot_pool(SF7)
    pilots, zero = rng.integers(0, 4096, 300), np.zeros(300)
    offsets = rng.uniform(-0.5, 0.5, (2, 300))
    users = Users(pilots, pool.symbols[pilots], np.zeros((300, 8)), *offsets, zero + 0.25)
    atoms = waveforms(make_shape(128, SF7.pilot_positions, False), users.signals)
    y = (2 * gaussian(rng, 8, 300) @ atoms + 128**0.5 * gaussian(rng, 8, 8, 128)).astype("F")
    fit = Fit(SF7, SF7.pilot_positions, split(y), False)
    fit.limits = fit.limits._replace(step_chips=0.0)
    fit.settle(fit.add(users), 1e-5, sweeps=30)
    a, ridge = atoms.swapaxes(0, 1).reshape(300, -1), 128 * fit.users.ridge
    exact = plain.joint_channels(a, y.swapaxes(0, 1).reshape(8, -1), ridge)
    assert np.mean(np.abs(fit.h - exact) ** 2) < 1e-3
    variance = 128 * np.linalg.inv(a.conj() @ a.T + np.diag(ridge)).diagonal().real
    assert fit.variance.mean() == pytest.approx(variance.mean(), rel=0.05)


def test_two_users_with_one_pilot_come_apart():
    by_pilot = {}
    for value in range(400):
        by_pilot.setdefault(encode(f"{value:024x}", SF7).pilot, []).append(f"{value:024x}")
    pilot, pair = next(item for item in by_pilot.items() if len(item[1]) == 2)
    frame, truth = make_frame(SF7, 2, 8, 10, seed=5, payloads=pair)
    users = find_users(pilot_bins(frame, SF7), SF7, LEVELS[1], False).users
    assert users.pilot.tolist() == [pilot, pilot]
    np.testing.assert_allclose(np.sort(users.cfo), np.sort(truth.cfo), atol=0.003)


def test_whitener_removes_a_loud_direction_and_leaves_white_noise_alone():
    rng = np.random.default_rng(6)
    noise = gaussian(rng, 8, 1024)
    white = whitener(split(3 * noise), 1024)
    np.testing.assert_allclose(white, np.eye(8) / 3, atol=0.01)
    jammed = noise + 30 * gaussian(rng, 8, 1) * gaussian(rng, 1, 1024)
    np.testing.assert_allclose(np.cov(whitener(split(jammed), 1024) @ jammed), np.eye(8), atol=0.15)


def test_a_carrier_is_notched_and_plain_noise_is_untouched():
    noise = gaussian(np.random.default_rng(7), 2, 3584).astype(np.complex64)
    assert notch_lines(noise) is noise
    carrier = (10 * np.exp(2j * np.pi * 0.12345 * np.arange(3584))).astype(np.complex64)
    assert np.mean(np.abs(notch_lines(noise + carrier) - noise) ** 2) < 100 / 300
