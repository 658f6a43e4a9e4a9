"""Decoding COMMA messages that a stock LoRa chip sent.

The chirps' posteriors are put in the order and the alphabet of the tree code. From there on it is
the slotted decoder, whose beam also scores the chip's parity chirps.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from comma_sdr.air import coded
from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS, LoraFormat, word_chirp
from comma_sdr.jit import kernel
from receiver.dsp.core.planar import Floats, Ints
from receiver.dsp.core.tree import (
    HOPELESS_ODDS,
    MAX_LIST,
    MIN_LOG_ODDS,
    QUICK_PASSES,
    WIDE_SHARE,
    Decoded,
    Layout,
    Pass,
    decode_trees,
)

_MIDDLE_PASS = Pass(128, 4, 0.0, 0.25)  # spares most weak packets a beam of thousands


def decode_coded(
    log_posterior: Floats,
    payload_bytes: int,
    settings: LoraFormat,
    beam: int,
    earned: float,
    wrong: int,
) -> Decoded:
    """Decode (packets, data chirps, q) float32 log-posteriors, indexed by chirp value.

    `symbols` of the result are all data chirps in the order sent. `earned` and `wrong` are those of
    `decode_users`: with no credit, nothing is tried.
    """
    layout, order, chirps, shares = _tables(payload_bytes, settings)
    if log_posterior.shape[1:] != (len(order), settings.q):
        raise ValueError("the log-posteriors do not fit the packet")
    by_symbol = _gather(log_posterior, order, chirps, shares)
    seeds = np.full(len(by_symbol), coded.TREE_SEED)
    found = decode_trees(by_symbol, seeds, layout, _passes(beam), earned, wrong)
    return Decoded(found.rows, found.payloads, _sent(found.symbols, order, chirps), found.wrong)


@cache
def _passes(beam: int) -> tuple[Pass, ...]:
    greedy, narrow = QUICK_PASSES
    wider = [step for step in (narrow, _MIDDLE_PASS) if 2 * step.beam < beam]
    wider.append(Pass(beam, MAX_LIST, MIN_LOG_ODDS, WIDE_SHARE))
    return (greedy, *(replace(step, hopeless=HOPELESS_ODDS) for step in wider))


@cache
def _tables(payload_bytes: int, settings: LoraFormat) -> tuple[Layout, Ints, Ints, Floats]:
    """For each slot: its data chirp, the chirp value of each symbol, and a symbol's log-share.

    Four symbols may share one of the first block's shorter chirps, and its probability.
    """
    code, sf = coded.tree_code(payload_bytes, settings), settings.spreading_factor
    order = np.array(coded.chirp_order(len(code.slot_bits)))
    first = order < FIRST_BLOCK_CHIRPS
    positions = np.where(first, order, (order - FIRST_BLOCK_CHIRPS) % coded.BLOCK_CHIRPS)
    bits = np.where(first, settings.first_block_nibbles, code.symbol_bits)
    rows = map(_chirp_values, positions.tolist(), bits.tolist(), [sf] * len(order))
    chirps = np.array([np.repeat(row, (1 << code.symbol_bits) // len(row)) for row in rows])
    shares = (np.log(2) * (bits - code.symbol_bits)).astype(np.float32)
    return Layout(code, 8 * payload_bytes, coded.CHECK_BITS, 0), order, chirps, shares


@cache
def _chirp_values(position: int, bits: int, spreading_factor: int) -> Ints:
    words = range(1 << bits)
    return np.array(
        [word_chirp(word, position, bits, spreading_factor) for word in words], np.uint16
    )


@kernel
def _gather(log_posterior: Floats, order: Ints, chirps: Ints, shares: Floats) -> Floats:
    slots, symbols = chirps.shape
    out = np.empty((len(log_posterior), slots, symbols), np.float32)
    for k in range(len(out)):
        for i in range(slots):
            row = log_posterior[k, order[i]]
            for symbol in range(symbols):
                out[k, i, symbol] = row[chirps[i, symbol]] + shares[i]
    return out


@kernel
def _sent(symbols: Ints, order: Ints, chirps: Ints) -> Ints:
    sent = np.empty_like(symbols)
    for k in range(len(symbols)):
        for i in range(len(order)):
            sent[k, order[i]] = chirps[i, symbols[k, i]]
    return sent


def warm_up(settings: LoraFormat) -> None:
    """Compile the search, or load it from the cache."""
    chirps = settings.data_chirps(coded.radio_length(4, settings))
    log_posterior = np.full((1, chirps, settings.q), -12, np.float32)
    log_posterior[:, :, :8:4] = np.log(0.5)  # no path fits, so every pass runs
    decode_coded(log_posterior, 4, settings, 256, 1.0, 0)
