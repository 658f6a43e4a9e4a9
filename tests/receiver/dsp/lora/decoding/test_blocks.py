"""The soft block decoder against a search of every codeword."""

from functools import cache
from itertools import product

import numpy as np
import pytest

from comma_sdr.air.lora import block_chirps
from receiver.dsp.lora.decoding.blocks import LIST, list_codewords
from receiver.dsp.lora.decoding.ordinary import paired_rivals
from receiver.dsp.lora.detection.posterior import COST_STEP

SF, BITS, Q = 5, 3, 32


@cache
def codewords(parity):
    return np.array([block_chirps(n, parity, SF) for n in product(range(16), repeat=BITS)])


def noisy_costs(rng, sent, esn0):
    bins = rng.normal(size=(len(sent), Q)) / np.sqrt(2 * esn0)
    bins[np.arange(len(sent)), sent] += 1
    likelihood = np.exp(2 * esn0 * bins) * (np.arange(Q) % 4 == 0) + 1e-30
    cost = -np.log(likelihood / likelihood.sum(axis=1, keepdims=True)) / COST_STEP
    return np.rint(cost).clip(0, 255).astype(np.uint8)


def decode(costs, parity):
    chirps, odds = np.zeros((LIST, 8), np.int64), np.empty(LIST)
    list_codewords(costs.ravel(), SF, BITS, parity, chirps, odds)
    return chirps[:, : 4 + parity], odds


@pytest.mark.parametrize("parity", [1, 2, 3, 4])
def test_the_best_codeword_and_its_posterior(parity):
    rng, every, wrong = np.random.default_rng(parity), codewords(parity), 0
    for _ in range(150):
        sent = every[rng.integers(len(every))]
        costs = noisy_costs(rng, sent, esn0=2)
        likelihood = np.exp(-COST_STEP * costs[np.arange(4 + parity), every].sum(axis=1, dtype=int))
        chirps, odds = decode(costs, parity)
        [found] = likelihood[(every == chirps[0]).all(axis=1)]
        assert found == likelihood.max()
        exact = found / likelihood.sum()
        assert odds[0] < exact + 0.01
        assert odds[0] > exact - 0.03 or exact < 0.95
        wrong += (chirps[0] != sent).any()
    assert wrong, "the noise is too weak to test anything"


@pytest.mark.parametrize("place", range(8))
def test_one_chirp_that_is_sure_and_wrong_is_put_right(place):
    sent = codewords(4)[1234]
    costs = np.full((8, Q), 150, np.uint8)
    costs[np.arange(8), sent] = 0
    costs[place] = 255
    costs[place, (sent[place] + 8) % Q] = 0
    np.testing.assert_array_equal(decode(costs, 4)[0][0], sent)


def test_errors_in_two_blocks_that_cancel_in_the_crc_count_as_a_risk():
    rng, blocks = np.random.default_rng(1), np.arange(3)
    odds, syndromes = rng.random((3, LIST)), rng.integers(16, size=(3, LIST))
    picks, expected = rng.integers(LIST, size=3), 0
    for rival in product(range(LIST), repeat=3):
        changes = syndromes[blocks, rival] ^ syndromes[blocks, picks]
        two = np.count_nonzero(changes) == np.count_nonzero(rival != picks) == 2
        if two and not np.bitwise_xor.reduce(changes):
            expected += np.prod(odds[blocks, rival] / odds[blocks, picks])
    assert paired_rivals(odds, syndromes, picks) == pytest.approx(expected) != 0
