"""How long a packet is, and in which code: from its sync word, its header and its chirps."""

import numpy as np

from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS, HEADER_CHECK_MASKS, HEADER_NIBBLES
from comma_sdr.jit import inline
from receiver.dsp.core.linking import entry, inner, leaf
from receiver.dsp.lora.decoding.blocks import LIST, POSTERIOR, list_codewords, nibbles_of
from receiver.dsp.lora.decoding.ends import GUARD_SLOTS, silent_from
from receiver.dsp.lora.state.packets import OPEN, Packet
from receiver.dsp.lora.state.scene import Scene

_SURE = 0.8  # a header's posterior, among those that are valid
_HOPELESS = 4.0  # wrong chirps that are expected among the eight
_VALID_SHARE = 1 / 64  # of random first blocks
_RARE = 0.05  # the prior of an empty packet or an unknown coding, against any other header
_SMEARING = 0.3  # cycles of Doppler in a slot: chirps then read a bin off, whatever the mode
_LOW_RATE_CHIRPS = (4, 16)  # that are needed to tell the mode, and that are enough
_USUAL_NATS, _VETO_NATS = 2.0, 4.0  # for the usual mode; the most that one chirp says against


@inline
def first_bits(p: Packet) -> int:
    """In each chirp of the first block. An SX126x, which adds two upchirps, uses them all."""
    return p.sf - 2 if p.header.data == p.header.upchirps + 5 else p.sf


@inline
def header_size(scene: Scene, p: Packet) -> int:
    """In nibbles."""
    return HEADER_NIBBLES if scene.rules.explicit_header and not p.header.comma else 0


@leaf
def header_for(word: int) -> int:
    """The header's nibbles, the first lowest, for its 12 bits of length, rate and CRC."""
    check = 0
    for mask in HEADER_CHECK_MASKS:
        ones = word & mask
        for shift in (8, 4, 2, 1):
            ones ^= ones >> shift
        check = check << 1 | ones & 1
    return word >> 8 | word & 0xF0 | (word & 15) << 8 | check >> 4 << 12 | (check & 15) << 16


@leaf
def sync_word(scene: Scene, p: Packet) -> int:
    """As the sync chirps read now. Below SF 7 they hold only its low bits.

    An SX126x can send chirps between the multiples of 8. Its registers' high nibbles are the word.
    """
    high, low = (
        scene.slots[p.slot0 + p.header.upchirps],
        scene.slots[p.slot0 + p.header.upchirps + 1],
    )
    return ((high.chirp + 1) // 8 & 15) << 4 | (low.chirp + 1) // 8 & 15


@leaf
def promised_chirps(p: Packet, word: int, header: int, low_rate: bool) -> int:
    """After the first block, for a header's 12 bits, of which `header` nibbles are on the air."""
    length, rate, bits = word >> 4, word >> 1 & 7, p.sf - 2 * low_rate
    size, room = length + 2 * (word & 1), first_bits(p) - header
    if rate <= 4:
        return (max(0, 2 * size - room) + bits - 1) // bits * (4 + rate)
    # The long interleaver, at 4/5, 4/6 or 4/8, has no blocks. Semtech's LR11xx driver counts so.
    size -= room // 2 if room // 2 >= size else min(room // 2, length)
    return (max(0, 2 * size) * (rate + (rate == 7)) + bits - 1) // bits


@leaf
def header_word(p: Packet) -> int:
    """The 12 bits of an open packet's length, rate and CRC."""
    return p.header.length << 4 | p.header.parity << 1 | p.header.crc


@leaf
def _open(scene: Scene, p: Packet, word: int, low_rate: bool) -> None:
    p.header.length, p.header.parity, p.header.crc = word >> 4, word >> 1 & 7, word & 1 > 0
    p.header.low_rate, p.state = low_rate, OPEN
    p.verdict.unknown_coding = not 1 <= p.header.parity <= 4
    later = promised_chirps(p, word, header_size(scene, p), low_rate)
    if not (scene.rules.explicit_header or p.header.comma):
        # Follow it as far as it may go, before another packet is fitted to those chirps.
        stray = promised_chirps(p, p.verdict.stray_header, HEADER_NIBBLES, low_rate)
        later = max(later + GUARD_SLOTS * (not p.header.crc), stray)
    p.header.count = p.header.data + FIRST_BLOCK_CHIRPS + later


@inner
def _sure_header(scene: Scene, p: Packet) -> int:
    """The 12 bits that the first block surely holds, or 0, which is what upchirps read as."""
    chirps, odds = np.zeros((LIST, 8), np.int64), np.empty(LIST)
    sf, bits = p.sf, first_bits(p)
    list_codewords(scene.costs[p.cost0 :], sf, bits, 4, chirps, odds)
    word, best, valid, unlisted = 0, 0.0, 0.0, 1.0
    for n in range(LIST):
        nibbles, unlisted = nibbles_of(chirps[n], sf, bits), unlisted - odds[n]
        read = (nibbles & 15) << 8 | nibbles & 0xF0 | nibbles >> 8 & 15
        wrong = (nibbles ^ header_for(read)) & ((1 << 4 * min(bits, HEADER_NIBBLES)) - 1)
        if not wrong and read:
            share = odds[n] * (1.0 if read >> 4 and 1 <= read >> 1 & 7 <= 4 else _RARE)
            valid += share
            if share > best and read != word:
                word, best = read, 0.0
            best += share * (read == word)
    return word if best > max(_SURE * (valid + _VALID_SHARE * unlisted), _VALID_SHARE) else 0


@inner
def read_ordinary(scene: Scene, p: Packet) -> bool:
    """Open it as an ordinary packet. False, with nothing changed, if no header is sure."""
    rules, errors = scene.rules, 0.0
    for i in range(p.header.data, p.header.data + FIRST_BLOCK_CHIRPS):
        errors += 1 - scene.slots[p.slot0 + i].weight
    if errors > _HOPELESS:
        return False
    word = _sure_header(scene, p)
    if not rules.explicit_header:
        p.verdict.stray_header = word if first_bits(p) >= HEADER_NIBBLES else 0
        word = rules.length << 4 | rules.parity << 1 | rules.crc
    if word:
        p.header.comma = False
        _open(scene, p, word, rules.low_rate[p.sf] > 0)
    return word > 0


@inner
def read_header(scene: Scene, p: Packet) -> None:
    """Open a packet whose first block is detected, if its length can be told."""
    rules, p.header.sync = scene.rules, sync_word(scene, p)
    p.header.comma = p.header.sync == rules.comma_sync and rules.comma_length[p.sf] > 0
    if p.header.comma:
        _open(scene, p, rules.comma_length[p.sf] << 4 | 1 << 1, rules.comma_low_rate[p.sf] > 0)
    else:
        read_ordinary(scene, p)


@leaf
def tell_low_rate(scene: Scene, p: Packet) -> None:
    """Correct an open packet's mode. In low-data-rate mode every chirp is a multiple of 4."""
    if p.state != OPEN or p.header.comma or scene.rules.low_rate_is_given:
        return
    if p.fit.doppler > _SMEARING and p.header.low_rate:
        return
    q, shortest = 1 << p.sf, promised_chirps(p, header_word(p), header_size(scene, p), False)
    count = min(p.observed - p.header.data - FIRST_BLOCK_CHIRPS, shortest, _LOW_RATE_CHIRPS[1])
    nats = _USUAL_NATS if scene.rules.low_rate[p.sf] else -_USUAL_NATS
    for i in range(FIRST_BLOCK_CHIRPS, FIRST_BLOCK_CHIRPS + count):
        share = 0.0
        for chirp in range(0, q, 4):
            share += POSTERIOR[scene.costs[p.cost0 + i * q + chirp]]
        nats += max(np.log(4 * share), -_VETO_NATS)
    if count >= _LOW_RATE_CHIRPS[0] and (nats > 0) != p.header.low_rate:
        _open(scene, p, header_word(p), nats > 0)


@entry
def review_lengths(scene: Scene) -> None:
    """After some updates: correct each open packet's mode, and end one that has fallen silent."""
    for k in range(len(scene.packets)):
        p = scene.packets[k]
        if p.state != OPEN or p.header.comma or p.verdict.cut_short or not p.schedule.untried:
            continue
        end = silent_from(scene, p)
        if end:
            p.header.count, p.verdict.cut_short = max(end, p.header.data + FIRST_BLOCK_CHIRPS), True
        else:
            tell_low_rate(scene, p)
