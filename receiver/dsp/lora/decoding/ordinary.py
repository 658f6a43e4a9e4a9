"""An ordinary LoRa packet from its blocks' codewords, and the risk that it is wrong.

The CRC picks among the listed codewords, but cannot vouch for them: it passes the last two bytes
straight through, so an error there and in the CRC can cancel. A packet is delivered only if the
other payloads that would pass have almost none of the posterior.
"""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS
from comma_sdr.jit import inline
from receiver.dsp.core.linking import Ints1, Ints2, Reals2, entry, inner
from receiver.dsp.core.planar import Ints
from receiver.dsp.lora.decoding.blocks import LIST, list_codewords, nibbles_of
from receiver.dsp.lora.decoding.header import (
    first_bits,
    header_for,
    header_size,
    header_word,
    promised_chirps,
)
from receiver.dsp.lora.detection.posterior import COST_STEP
from receiver.dsp.lora.state.packets import Packet
from receiver.dsp.lora.state.scene import Scene

# The share of unlisted wrong codewords that pass: anywhere, in one block, and in one that holds
# both some of the CRC and what it passes through. That is at most 7 of 127 errors at SF 7.
_PASS, _PASS_IN_BLOCK, _PASS_AT_END = 2.0**-16, 2.0**-13, 2.0**-4
_PASS_HEADER = 1 / 32  # its five check bits
_LEAST_ODDS = 1e-3  # of a codeword that is tried in place of its block's best

Bytes = NDArray[np.uint8]


@inline
def _bit_syndromes(length: int) -> Ints:
    """What each bit of the payload and the CRC adds to the CRC's remainder."""
    syndromes, power = np.empty(8 * length + 16, np.int64), 1
    for n in range(8 * length):
        syndromes[8 * (length - 1 - n // 8) + n % 8] = power
        power = (power << 1) ^ 0x11021 * (power >> 15)
    for n in range(16):
        syndromes[8 * length + n] = 1 << n
    return syndromes


@inner
def _choose(odds: Reals2, syndromes: Ints2, picks: Ints1) -> bool:
    """The likeliest codewords that pass the CRC, with at most two blocks off their best."""
    total, count, rows = 0, 0, np.empty((odds.size + 1, 3), np.int64)
    for b in range(len(odds)):
        for n in range(LIST):
            picks[b] = n if odds[b, n] > odds[b, picks[b]] else picks[b]
        total ^= syndromes[b, picks[b]]
    if total == 0:
        return True
    for b in range(len(odds)):
        for n in range(LIST):
            if odds[b, n] > _LEAST_ODDS and (n != picks[b] or count == 0):
                rows[count, 0], rows[count, 1] = b, n
                rows[count, 2], count = syndromes[b, n] ^ syndromes[b, picks[b]], count + 1
    best, first, second = 0.0, 0, 0
    for i in range(count):
        for j in range(i + 1):
            a, b = rows[i, 0], rows[j, 0]
            if (a != b or i == j) and total == rows[i, 2] ^ rows[j, 2] * (i != j):
                ratio = odds[a, rows[i, 1]] / odds[a, picks[a]]
                ratio *= odds[b, rows[j, 1]] / odds[b, picks[b]] if i != j else 1.0
                if ratio > best:
                    best, first, second = ratio, i, j
    if best:
        picks[rows[first, 0]], picks[rows[second, 0]] = rows[first, 1], rows[second, 1]
    return best > 0


@entry
def paired_rivals(odds: Reals2, syndromes: Ints2, picks: Ints1) -> float:
    """The odds against the picks of two listed codewords whose errors cancel in the CRC."""
    count, total = 0, 0.0
    changes, ratios = np.empty(odds.size, np.int64), np.empty(odds.size)
    for b in range(len(odds)):
        earlier = count
        for n in range(LIST):
            change = syndromes[b, n] ^ syndromes[b, picks[b]]
            if not (odds[b, n] and change):
                continue
            changes[count], ratios[count] = change, odds[b, n] / max(odds[b, picks[b]], 1e-30)
            for i in range(earlier):
                total += ratios[i] * ratios[count] * (changes[i] == change)
            count += 1
    return total


@inner
def decode_ordinary(scene: Scene, p: Packet, low_rate: bool) -> tuple[float, Bytes, Ints]:
    """The risk that the packet is wrong, its payload, and its data chirps."""
    sf, header, word = p.sf, header_size(scene, p), header_word(p)
    blocks = 1 + promised_chirps(p, word, header, low_rate) // (4 + p.header.parity)
    chirps, odds = np.zeros((blocks, LIST, 8), np.int64), np.empty((blocks, LIST))
    syndromes, contents = np.zeros((blocks, LIST), np.int64), np.zeros((blocks, LIST), np.int64)
    unlisted, starts = np.ones(blocks), np.empty(blocks + 1, np.int64)
    expected, by_bit = header_for(word), _bit_syndromes(p.header.length)
    used, chirp, starts[0] = 2 * p.header.length + 4 * p.header.crc, 0, -header
    for b in range(blocks):
        bits, parity = (sf - 2 * low_rate, p.header.parity) if b else (first_bits(p), 4)
        list_codewords(scene.costs[p.cost0 + (chirp << sf) :], sf, bits, parity, chirps[b], odds[b])
        chirp, starts[b + 1] = chirp + 4 + parity, starts[b] + bits
        for n in range(LIST):
            if not odds[b, n]:
                break
            nibbles, fitting = nibbles_of(chirps[b, n], sf, bits), True
            for at in range(starts[b], min(starts[b + 1], used)):  # the rest is padding
                nibble = nibbles >> 4 * (at - starts[b]) & 15
                if at < 0:
                    fitting &= nibble == expected >> 4 * (at + header) & 15
                    continue
                nibble ^= (
                    scene.tables.whitening[at >> 1] >> 4 * (at & 1) & 15
                    if at < 2 * p.header.length
                    else 0
                )
                contents[b, n] |= nibble << 4 * (at - starts[b])
                for place in range(4 * p.header.crc):
                    syndromes[b, n] ^= by_bit[4 * at + place] * (nibble >> place & 1)
            unlisted[b] -= odds[b, n] * (1 if fitting else 1 - _PASS_HEADER)
            odds[b, n] *= fitting
    picks, payload = np.zeros(blocks, np.int64), np.zeros(p.header.length, np.uint8)
    sent = np.empty(chirp, np.int64)
    if not _choose(odds, syndromes, picks):
        return 1.0, payload, sent
    risk, posterior = paired_rivals(odds, syndromes, picks), 1.0
    for b in range(blocks):
        own, rivals, pick = 1e-30, max(unlisted[b], 0.0), picks[b]
        at_end = starts[b + 1] > 2 * p.header.length and starts[b] < 2 * p.header.length
        rivals *= 1 if not p.header.crc else _PASS_AT_END if at_end else _PASS_IN_BLOCK
        for n in range(LIST):
            if contents[b, n] == contents[b, pick]:
                own += odds[b, n]
            elif syndromes[b, n] == syndromes[b, pick]:
                rivals += odds[b, n]
        risk, posterior = risk + rivals / own, posterior * own
        for at in range(max(starts[b], 0), min(starts[b + 1], 2 * p.header.length)):
            payload[at >> 1] |= (contents[b, pick] >> 4 * (at - starts[b]) & 15) << 4 * (at & 1)
        first = FIRST_BLOCK_CHIRPS + (b - 1) * (4 + p.header.parity) if b else 0
        for i in range(4 + p.header.parity if b else FIRST_BLOCK_CHIRPS):
            sent[first + i] = chirps[b, pick, i]
    if not p.header.crc:  # only its parity says that it is in this code at all
        nats = (blocks - 1) * p.header.parity * (sf - 2 * low_rate) * np.log(2)
        for i in range(FIRST_BLOCK_CHIRPS, chirp):
            nats -= COST_STEP * scene.costs[p.cost0 + (i << sf) + sent[i]]
        risk += nats < 0
    return risk + _PASS * (1 - posterior) / max(posterior, 1e-30), payload, sent
