import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from comma_bench import plain
from comma_sdr.air.layout import spread_bits
from comma_sdr.air.profiles import load_profile
from comma_sdr.air.tree import TreeCode
from comma_sdr.errors import InputError
from receiver.dsp import chain
from receiver.dsp.core.beam import LOG_FLOOR
from receiver.dsp.slotted.detector.amp import Detector, Model
from receiver.dsp.slotted.detector.matched import matched_filter
from receiver.dsp.slotted.known import decode_known_channels
from receiver.dsp.slotted.model.atoms import bin_taps
from receiver.dsp.work import Settings
from tests.support.frames import gaussian, make_frame


def textbook(rng, h, symbols, q, h_told=None, variance=0.0):
    """Bins of the paper's model for (users, slots) symbols, and a model to detect them with."""
    bins = gaussian(rng, symbols.shape[1], h.shape[1], q)
    for k, row in enumerate(symbols):
        bins[np.arange(len(row)), :, row] += h[k]
    zero = np.zeros(len(h))
    taps = bin_taps(q, zero, zero, 1, True)
    told = h if h_told is None else h_told
    return bins.astype(np.complex64), Model(
        told, zero + variance, np.ones(symbols.T.shape), *taps, 0
    )


def test_the_kernel_equals_plain_numpy_with_offsets():
    profile = load_profile("sf7")
    work = chain.start(make_frame(profile, 40, 4, 9, seed=1)[0], profile, Settings())
    chain.estimate(work, profile)
    bins, model = chain.detector_inputs(work, profile)
    ours = Detector(bins, model, layered=True).run(5, refine=False, damping=1.0)
    np.testing.assert_allclose(np.exp(ours), np.exp(plain.detect(bins, model, 5)), atol=0.02)


def test_a_fast_run_is_almost_as_right_as_a_full_one():
    rng = np.random.default_rng(7)
    h, symbols = gaussian(rng, 100, 8) * 2, rng.integers(0, 128, (100, 10))
    bins, model = textbook(rng, h, symbols, 128)
    fast, full = Detector(bins, model, True).run_fast(12), Detector(bins, model).run(8, False)
    np.testing.assert_allclose(np.exp(fast).sum(axis=2), 1, atol=1e-3)
    assert np.mean(fast.argmax(axis=2) == symbols) > np.mean(full.argmax(axis=2) == symbols) - 0.02


def test_posteriors_are_near_the_exact_ones():
    rng = np.random.default_rng(2)
    h, symbols = gaussian(rng, 3, 16) * 0.5, rng.integers(0, 32, (3, 20))
    bins, model = textbook(rng, h, symbols, 32)
    ours = np.exp(Detector(bins, model).run(12, refine=False))
    joint = np.array(list(itertools.product(range(32), repeat=3)))
    logits = 2 * (h.conj() @ bins).real[:, np.arange(3), joint].sum(axis=2)
    logits -= np.einsum("ckl,kl->c", joint[:, :, None] == joint[:, None], (h.conj() @ h.T).real)
    exact = np.exp(logits - logsumexp(logits, axis=1, keepdims=True)).reshape(20, 32, 32, 32)
    for user, others in enumerate([(2, 3), (1, 3), (1, 2)]):
        assert np.abs(ours[user] - exact.sum(axis=others)).sum(axis=1).mean() / 2 < 0.08


def test_confidence_matches_the_error_rate_under_load():
    rng = np.random.default_rng(3)
    h, symbols = gaussian(rng, 200, 16) * 0.65, rng.integers(0, 64, (200, 10))
    posterior = np.exp(Detector(*textbook(rng, h, symbols, 64)).run(16, refine=False))
    right = np.mean(posterior.argmax(axis=2) == symbols)
    assert 0.5 < right < 0.98
    assert posterior.max(axis=2).mean() == pytest.approx(right, abs=0.04)


def test_soft_symbols_repair_a_poor_channel_estimate():
    rng = np.random.default_rng(4)
    known, unknown = gaussian(rng, 2, 40, 50) * np.sqrt(0.11)
    symbols = rng.integers(0, 128, (40, 20))
    bins, model = textbook(rng, known + unknown, symbols, 128, known, 0.11)
    errors = [
        np.mean(Detector(bins, model).run(12, refine).argmax(axis=2) != symbols)
        for refine in (False, True)
    ]
    assert errors[1] < 0.5 * errors[0]


def test_matched_filter_lists_what_passes_its_threshold():
    rng = np.random.default_rng(5)
    h, symbols = gaussian(rng, 4, 8) * 0.7, rng.integers(0, 32, (4, 6))
    bins, model = textbook(rng, h, symbols, 32)
    listed = (h.conj() @ bins).real.swapaxes(0, 1) > (np.abs(h) ** 2).sum(axis=1)[:, None, None] / 2
    np.testing.assert_array_equal(matched_filter(bins, model) != LOG_FLOOR, listed)


def test_known_channels_decode_far_more_users_than_antennas():
    rng = np.random.default_rng(6)
    code = TreeCode(6, spread_bits(40, 8, 6))
    sent = rng.integers(0, 1 << 40, 200).tolist()
    symbols = np.array([code.encode(k, bits) for k, bits in enumerate(sent)])
    h = gaussian(rng, 200, 16) * 1.1
    answers = decode_known_channels(textbook(rng, h, symbols, 64)[0], h, code)
    assert np.mean(np.array(answers) == sent) > 0.97


def test_known_channels_refuse_a_tiny_alphabet():
    with pytest.raises(InputError, match="32 to 4096"):
        decode_known_channels(np.zeros((2, 1, 16)), np.ones((1, 1)), TreeCode(4, (4, 0)))
