"""The trackers' errors against the variances that they report, or that theory gives."""

import numba
import numpy as np
import pytest

from receiver.dsp.lora.state.scene import COLOUR
from receiver.dsp.lora.tracking.fading import (
    absorb,
    advance,
    combine,
    restart,
    slot_noise,
    smooth_fading,
)
from receiver.dsp.lora.tracking.gains import smooth_gains
from receiver.dsp.lora.tracking.offsets import smooth_offsets
from tests.support.blocks import one_packet

SLOTS = 40
CENTRES = np.arange(SLOTS) - 0.379 * (np.arange(SLOTS) > 11) - 0.379 * (np.arange(SLOTS) > 12)


@numba.njit
def smooth(scene, gains):
    if gains:
        smooth_gains(scene, scene.packets[0], 0, SLOTS)
    else:
        smooth_offsets(scene, scene.packets[0], 0, SLOTS)


def scene_with(antennas, precision, **fit):
    scene = one_packet(np.zeros((antennas, 256)), 7, SLOTS, **fit)
    scene.slots["precision"][:SLOTS], scene.slots["weight"][:SLOTS] = precision, 1
    scene.slots["delay_precision"][:SLOTS] = precision
    return scene


@pytest.mark.parametrize("esn0", [6, 40, 500])
def test_the_phase_errs_by_its_own_variance_and_the_delay_by_a_line_fits(esn0):
    rng, scene = np.random.default_rng(esn0), scene_with(1, esn0)
    slots, errors, variances, late = scene.slots[:SLOTS], [], [], []
    # The bounds of Cramér and Rao for one chirp, whose frequency has the variance 1/12.
    phase_noise = np.sqrt(1 / (2 * esn0)) / (2 * np.pi)
    delay_noise = np.sqrt(12) * phase_noise
    for _ in range(300):
        jumps = np.repeat(np.r_[0, rng.normal(0, 0.035, 2).cumsum()], [10, 3, SLOTS - 13])
        settling = (rng.normal(0, 1.3e-3, SLOTS).cumsum() + rng.normal(0, 0.03)) * np.gradient(
            CENTRES
        )
        phase = settling.cumsum() + jumps + rng.normal(0, 0.002, SLOTS).cumsum()
        delay = rng.uniform(-0.3, 0.3) + rng.normal(0, 40e-6 * 128) * CENTRES
        slots["measured_phase"] = phase + rng.normal(0, phase_noise, SLOTS)
        slots["measured_delay"] = delay + rng.normal(0, delay_noise, SLOTS)
        smooth(scene, False)
        errors.append((slots["phase"] - phase + 0.5) % 1 - 0.5)
        variances.append(slots["phase_variance"].copy())
        late.append(slots["delay"] - delay)
    assert np.mean(np.square(errors) / variances) == pytest.approx(1, abs=0.25)
    assert np.mean(variances) < phase_noise**2 / 2
    assert 0.6 < np.mean(np.square(late)) / (2 * delay_noise**2 / SLOTS) < 1.25


@pytest.mark.parametrize(("turn_rad", "most"), [(0, 1.3 / SLOTS), (0.15, 0.6)])
def test_the_channel_is_averaged_as_far_as_it_holds_still(turn_rad, most):
    rng, esn0, antennas, errors = np.random.default_rng(1), 30, 4, []
    scene = scene_with(antennas, esn0, power=1)
    for _ in range(100):
        rates = turn_rad * rng.normal(size=antennas)
        h = np.exp(1j * (rng.uniform(0, 7, antennas) + np.outer(np.arange(SLOTS), rates)))
        noise = rng.normal(size=(SLOTS, 2 * antennas)).view(complex) * np.sqrt(antennas / esn0 / 2)
        scene.correlations[:SLOTS] = h + noise
        smooth(scene, True)
        errors.append(np.mean(np.abs(scene.gains[:SLOTS] - h) ** 2))
    assert 0.8 / SLOTS < np.mean(errors) / (antennas / esn0) < most


@numba.njit
def smooth_and_predict(scene, variances):
    """Leaves the gains that each slot's neighbours predict."""
    p = scene.packets[0]
    smooth_fading(scene, p, 0, SLOTS)
    covariance = restart(scene, p, 0)
    for i in range(SLOTS):
        covariance = advance(scene, p, i, covariance)
        variances[i] = combine(scene, p, i, covariance[0], np.inf) * p.fit.power
        covariance = absorb(scene, p, i, slot_noise(scene, p, i), covariance)


@pytest.mark.parametrize(("doppler", "most"), [(0.02, 0.03), (0.08, 0.1), (0.7, 1.2)])
def test_a_jakes_channel_is_predicted_to_about_the_variance_that_is_claimed(doppler, most):
    rng, esn0, errors, claimed, found = np.random.default_rng(2), 50, [], [], []
    scene, variances = scene_with(2, esn0, doppler=0.1), np.empty(SLOTS)
    scene.weight_sums[:SLOTS], whole = COLOUR * esn0, np.arange(SLOTS) != 12
    for _ in range(100):
        rays = doppler * np.cos(rng.uniform(0, np.pi, (2, 32)))
        h = np.exp(2j * np.pi * (CENTRES[:, None, None] * rays + rng.random((2, 32)))).sum(2)
        noise = rng.normal(size=(SLOTS, 4)).view(complex) / np.sqrt(2 * esn0)
        scene.correlations[:SLOTS] = h / np.sqrt(32) + noise
        smooth_and_predict(scene, variances)
        errors.append(np.mean(np.abs(scene.gains[:SLOTS] - h / np.sqrt(32))[whole] ** 2))
        claimed.append(variances[whole].mean())
        found.append(scene.packets[0]["fit"]["doppler"].item())
    assert np.mean(errors) < most
    assert 0.3 < np.mean(errors) / np.mean(claimed) < 1.5
    assert 0.45 < np.median(found) / doppler < 2.1
