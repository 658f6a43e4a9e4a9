import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_softmax

from comma_bench import plain
from comma_sdr.air.packet import encode, tree_code
from comma_sdr.air.profiles import load_profile
from comma_sdr.air.tree import TreeCode
from receiver.dsp.core.beam import LOG_FLOOR, expected_odds, search_trees
from receiver.dsp.core.tree import FALSE_PER_MESSAGE, _check, decode_users


def posteriors(rng, symbols, size, snr):
    """Exact log-posteriors of orthogonal symbols in Gaussian noise."""
    logits = rng.normal(size=(*symbols.shape, size)) * np.sqrt(2 * snr)
    return log_softmax(logits + 2 * snr * np.eye(size)[symbols], axis=-1).astype(np.float32)


def as_bits(path, code):
    return int("".join(f"{w:0{n}b}" for w, n in zip(path, code.slot_bits, strict=True) if n), 2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.lists(st.integers(0, 3), min_size=2, max_size=3))
def test_a_wide_beam_is_maximum_likelihood(seed, later_bits):
    code, rng = TreeCode(5, (2, *later_bits)), np.random.default_rng(seed)
    book = np.array([code.encode(seed, bits) for bits in range(1 << sum(code.slot_bits))])
    rows = posteriors(rng, book[:1], 32, 1.0)
    metrics = np.maximum(rows[0], LOG_FLOOR)[np.arange(book.shape[1]), book].sum(axis=1)
    paths, odds = search_trees(rows, np.array([seed]), code, 2048, 3, -np.inf)
    assert [as_bits(path, code) for path in paths[0].tolist()] == np.argsort(-metrics)[:3].tolist()
    parity = np.log(32 ** book.shape[1] / len(book))
    np.testing.assert_allclose(odds[0], np.sort(metrics)[::-1][:3] + parity, atol=1e-3)


@pytest.mark.parametrize("width", [1, 32])
def test_a_narrow_beam_agrees_with_plain_numpy(width):
    code, rng = tree_code(load_profile("sf7")), np.random.default_rng(1)
    rows = posteriors(rng, np.array([code.encode(k, 12345) for k in range(20)]), 128, 10.0)
    paths, _ = search_trees(rows, np.arange(20), code, width, 1, -np.inf)
    theirs = [plain.best_path(rows[k], k, code, width).tolist() for k in range(20)]
    assert sum(a == b for a, b in zip(paths[:, 0].tolist(), theirs, strict=True)) >= 19


def test_giving_up_early_loses_no_likely_path():
    code, rng = tree_code(load_profile("sf7")), np.random.default_rng(2)
    rows = posteriors(rng, np.array([code.encode(k, k) for k in range(30)]), 128, 5.0)
    _, every = search_trees(rows, np.arange(30), code, 256, 1, -np.inf)
    _, likely = search_trees(rows, np.arange(30), code, 256, 1, 2.0)
    assert 3 < (every > 2).sum() < 27
    np.testing.assert_array_equal(likely, np.where(every > 2, every, -np.inf))


def test_the_expected_odds_are_the_right_paths_mean():
    code, rng = tree_code(load_profile("sf7")), np.random.default_rng(6)
    symbols = rng.integers(0, 128, (400, 20))
    rows = posteriors(rng, symbols, 128, 4.0)
    right = np.take_along_axis(rows, symbols[..., None], 2).sum(axis=(1, 2)) + 32 * np.log(2)
    assert right.mean() < -5
    assert expected_odds(rows, code).mean() == pytest.approx(right.mean(), abs=1)


@pytest.mark.parametrize("changes", [{}, {"payload_bits": 13, "check_bits": 32}, {"phase_bits": 2}])
def test_the_check_accepts_what_the_encoder_made(changes):
    profile, rng = load_profile("sf7", **changes), np.random.default_rng(3)
    packets = [encode(f"{v:0{profile.payload_digits}x}", profile) for v in range(100, 120)]
    values = [(np.array(p.symbols) << profile.phase_bits) + p.phases for p in packets]
    symbols = np.array(values)[:, profile.data_positions]
    rows = posteriors(rng, symbols, 128 << profile.phase_bits, 16.0)
    decoded = decode_users(rows, np.array([p.pilot for p in packets]), profile, 256, 0.25, 0)
    assert [int.from_bytes(payload) for payload in decoded.payloads] == list(range(100, 120))
    np.testing.assert_array_equal(decoded.symbols, symbols)


def wrong_codewords(profile, count, seed):
    """The worst case: confident paths through the tree whose check bits are random."""
    rng, code = np.random.default_rng(seed), tree_code(profile)
    pilots = rng.integers(0, 1 << profile.pilot_bits, count)
    words = rng.integers(0, 1 << sum(code.slot_bits), count).tolist()
    symbols = np.array([code.encode(*pair) for pair in zip(pilots.tolist(), words, strict=True)])
    return posteriors(rng, symbols, profile.q, 8.0), pilots


@pytest.mark.parametrize("earned", [0.25, 3])
def test_wrong_candidates_are_rationed_and_one_round_leaves_some_credit(earned):
    profile = load_profile("sf7", payload_bits=32)
    rows, pilots = wrong_codewords(profile, 600, 4)
    spent = [0]
    for _ in range(8):
        decoded = decode_users(rows, pilots, profile, 64, earned, spent[-1])
        assert len(decoded.rows) == 0
        spent.append(spent[-1] + decoded.wrong)
    allowed = FALSE_PER_MESSAGE * 2**24 * earned
    assert spent[1] < 0.8 * allowed
    assert spent[-1] == np.ceil(allowed)
    assert FALSE_PER_MESSAGE < 1e-5


def test_a_wrong_candidate_passes_at_the_rate_of_the_check_bits():
    profile, rng = load_profile("sf7", payload_bits=24, check_bits=16), np.random.default_rng(5)
    users, bits = 20_000, np.array(profile.slot_bits)
    paths = rng.integers(0, 1 << bits, (users, 200, len(bits)), np.int16)
    passed = np.zeros(users, bool)
    wrong = _check(
        paths, np.arange(users * 200), np.arange(users), rng.integers(0, 4096, users), bits,
        24, 16, 12, np.inf, 0.0, passed, np.zeros((users, 3), np.uint8),
        np.zeros((users, len(bits)), np.int16),
    )  # fmt: skip
    expected = wrong / 2**16
    assert expected > 50
    assert abs(passed.sum() - expected) < 3 * np.sqrt(expected)
