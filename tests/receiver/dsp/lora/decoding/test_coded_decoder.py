"""Decoding the tree code inside a LoRa packet. The chirps come from `lora-phy`."""

import itertools

import numpy as np
import pytest
from scipy.special import log_softmax

from comma_sdr.air import coded
from comma_sdr.air.lora import LoraFormat
from comma_sdr.air.tree import TreeCode
from receiver.dsp.core.beam import LOG_FLOOR, search_trees
from receiver.dsp.core.tree import FALSE_PER_MESSAGE
from receiver.dsp.lora.decoding.coded import decode_coded
from tests.support.lora_phy import reference_chirps

SF7 = LoraFormat(7, 1, False, False)


def packets(rng, count, settings=SF7, length=12):
    payloads = [rng.bytes(length) for _ in range(count)]
    sent = [reference_chirps(coded.radio_bytes(p, settings), settings) for p in payloads]
    return payloads, np.array(sent)


def posteriors(rng, chirps, esn0_db, settings=SF7):
    """Of one user on a known channel."""
    snr, bins = 10 ** (esn0_db / 10), np.arange(settings.q)
    logits = rng.normal(size=(*chirps.shape, settings.q)) * np.sqrt(2 * snr)
    logits += 2 * snr * (bins == chirps[..., None])
    logits[:, : None if settings.low_data_rate else 8, bins % 4 > 0] = -1e3
    return np.maximum(log_softmax(logits, axis=-1), LOG_FLOOR).astype(np.float32)


@pytest.mark.parametrize(
    ("sf", "slow", "length"),
    [
        (7, 0, 4),
        (7, 0, 64),
        (7, 1, 12),
        (8, 0, 13),
        (9, 0, 31),
        (10, 0, 5),
        (11, 1, 12),
        (12, 0, 4),
    ],
)
def test_payloads_and_all_chirps_come_back(sf, slow, length):
    rng, settings = np.random.default_rng(sf), LoraFormat(sf, 1, False, False, slow)
    payloads, chirps = packets(rng, 4, settings, length)
    found = decode_coded(posteriors(rng, chirps, 10, settings), length, settings, 512, 1.0, 0)
    assert [row.tobytes() for row in found.payloads] == payloads
    assert np.array_equal(found.symbols, chirps)


def test_a_wide_beam_finds_the_likeliest_path_with_the_chips_sums_counted():
    code = TreeCode(5, (3, 2, 2, 0, 2, 0, 1, 0), (0, 0, 0, 0b111, 0, 0b1011, 0, 0b1111))
    rows = log_softmax(np.random.default_rng(0).normal(size=(6, 8, 32)), axis=-1)
    words = np.array([code.encode(3, bits) for bits in range(1 << 10)])
    every = list(itertools.product(*(range(1 << count) for count in code.slot_bits)))
    paths, _ = search_trees(rows.astype(np.float32), np.full(6, 3), code, 1024, 1, -100)
    for row, path in zip(rows, paths, strict=True):
        assert tuple(path[0]) == every[row[np.arange(8), words].sum(axis=1).argmax()]


def test_the_chips_parity_stands_in_for_a_lost_chirp_in_every_block():
    rng = np.random.default_rng(1)
    payloads, chirps = packets(rng, 8)
    rows = posteriors(rng, chirps, 14)
    rows[:, 8::5] = -np.log(128)  # seven fresh bits each, which nothing else repeats
    found = decode_coded(rows, 12, SF7, 128, 1.0, 0)
    assert [row.tobytes() for row in found.payloads] == payloads


def test_at_6_and_a_half_db_fewer_than_one_in_twenty_is_lost():
    rng = np.random.default_rng(2)
    payloads, chirps = packets(rng, 200)
    rows, delivered = posteriors(rng, chirps, 6.5), 0
    for first in range(0, 200, 20):
        found = decode_coded(rows[first : first + 20], 12, SF7, 4096, 4.0, 0)
        assert [row.tobytes() for row in found.payloads] == [
            payloads[first + k] for k in found.rows
        ]
        delivered += len(found.rows)
    assert delivered > 190


def test_other_packets_give_nothing_and_stay_within_the_budget():
    rng = np.random.default_rng(3)
    ordinary = np.array([reference_chirps(rng.bytes(20), SF7) for _ in range(60)])
    for esn0_db in (-10, 5, 15):
        found = decode_coded(posteriors(rng, ordinary, esn0_db), 12, SF7, 256, 0.25, 0)
        assert not len(found.rows)
        assert found.wrong <= 0.25 * FALSE_PER_MESSAGE * 2**24


def test_nothing_is_tried_without_credit_or_without_packets():
    rng = np.random.default_rng(4)
    rows = posteriors(rng, packets(rng, 2)[1], 15)
    assert not len(decode_coded(rows, 12, SF7, 64, 1.0, 101).rows)
    assert decode_coded(rows[:0], 12, SF7, 64, 1.0, 0).symbols.shape == (0, 33)
    with pytest.raises(ValueError, match="do not fit"):
        decode_coded(rows[:, :28], 12, SF7, 64, 1.0, 0)
