"""Soft decoding of one block of a LoRa packet: its likeliest codewords, chirp by chirp.

Unrotated and Gray-coded, a block's chirps are words that obey the nibbles' parity equations, so
any four independent ones fix the rest. The four surest are tried with their few best values.
Bit likelihoods would lose that a wrong chirp spoils all of its bits at once.
"""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import BLOCK_MASKS
from comma_sdr.jit import inline
from receiver.dsp.core.linking import Bytes1, Ints1, Ints2, Reals1, entry, inner, leaf
from receiver.dsp.core.planar import Ints
from receiver.dsp.lora.detection.posterior import COST_STEP

LIST = 12  # codewords
_VALUES = 8  # of each chirp
_REACH = round(13 / COST_STEP)  # a value or a codeword this far behind the best is not listed
_FURTHEST = round(18 / COST_STEP)  # nor is one this far behind each chirp's best value
_SUSPECT = round(7 / COST_STEP)
_STILL_UNTRIED = 0.3  # of the untried posterior, after four more bases
_NONE = 1 << 20  # the cost of an empty place in a list
# Rows of the scratch space, after each chirp's best values and their costs.
_BASIS, _SUMS, _TOTALS = 16, 17, 21
_MASKS = np.array([[0] * 8] + [[*BLOCK_MASKS[n], *[0] * (4 - n)] for n in range(1, 5)])
POSTERIOR = np.exp(-COST_STEP * np.arange(256))

Costs = NDArray[np.uint8]


@inline
def _word(value: int, i: int, bits: int) -> int:
    gray, shift = value ^ (value >> 1), i % bits
    return (gray << shift | gray >> (bits - shift)) & ((1 << bits) - 1)


@inline
def _value(word: int, i: int, bits: int) -> int:
    shift = i % bits
    value = (word >> shift | word << (bits - shift)) & ((1 << bits) - 1)
    for shift in (1, 2, 4, 8):
        value ^= value >> shift
    return value


@inner
def nibbles_of(chirps: Ints1, sf: int, bits: int) -> int:
    """A codeword's nibbles in one number, the first lowest."""
    nibbles = 0
    for i in range(4):
        word = _word(chirps[i] >> (sf - bits), i, bits)
        for k in range(bits):
            nibbles |= (word >> k & 1) << (4 * k + i)
    return nibbles


@inline
def _rank(costs: Costs, stride: int, values: Ints, ranked: Ints) -> tuple[float, float]:
    """A chirp's best values. Returns the posterior of all values, and of those left out."""
    least, total = 255, 0.0
    for at in range(0, len(costs), stride):
        least = min(least, costs[np.uint64(at)])
    for n in range(_VALUES):
        values[n], ranked[n] = -1, _NONE
    left = 0.0
    for at in range(0, len(costs), stride):
        cost, n = np.int64(costs[np.uint64(at)]), _VALUES - 1
        if cost > least + _REACH or cost >= ranked[n]:
            left += POSTERIOR[cost]
            continue
        left += POSTERIOR[ranked[n]] if values[n] >= 0 else 0.0
        while n and ranked[n - 1] > cost:
            values[n], ranked[n], n = values[n - 1], ranked[n - 1], n - 1
        values[n], ranked[n] = at // stride, cost
    for n in range(_VALUES):
        total += POSTERIOR[ranked[n]] if values[n] >= 0 else 0.0
    return total + left, left


@inline
def _sum_of(masks: Ints, basis: Ints, size: int, target: int) -> int:
    """Which of the first chirps of the basis sum to a mask, one bit each; 0 if none do."""
    for choice in range(1, 1 << size):
        total = 0
        for n in range(size):
            total ^= masks[basis[n]] * (choice >> n & 1)
        if total == target:
            return choice
    return 0


@leaf
def _insert(trial: Ints1, cost: int, chirps: Ints2, totals: Ints1) -> bool:
    """Put a codeword in its place in the list. False if it is there already."""
    for n in range(LIST):
        same = totals[n] == cost
        for i in range(8 if same else 0):
            same &= chirps[n, i] == trial[i]
        if same:
            return False
    n = LIST - 1
    if cost < totals[n]:
        while n and totals[n - 1] > cost:
            totals[n] = totals[n - 1]
            for i in range(8):
                chirps[n, i] = chirps[n - 1, i]
            n -= 1
        totals[n] = cost
        for i in range(8):
            chirps[n, i] = trial[i]
    return True


@leaf
def _choose_basis(ranked: Ints2, parity: int, banned: int, basis: Ints1, sums: Ints1) -> None:
    """The four surest chirps that fix the rest, and which of them each chirp is the sum of."""
    masks = _MASKS[parity]
    for size in range(4):
        margin = -2
        for i in range(4 + parity):
            gap = -1 if i == banned else min(ranked[i, 1], 255) - ranked[i, 0]
            if gap > margin and not _sum_of(masks, basis, size, masks[i]):
                basis[size], margin = i, gap
    for i in range(4 + parity):
        sums[i] = _sum_of(masks, basis, 4, masks[i])


@leaf
def _try_basis(costs: Bytes1, sf: int, bits: int, count: int, space: Ints2, chirps: Ints2) -> float:
    """Depth first through the values of the four chirps. Returns the new codewords' likelihood."""
    values, ranked, basis, sums = space[:8], space[8:16], space[_BASIS], space[_SUMS]
    words, trial, picks, totals = space[18], space[19], space[20], space[_TOTALS]
    tried, depth, least, picks[0] = 0.0, 0, 0, 0
    for i in range(count):
        least += ranked[i, 0]
    while depth >= 0:
        cost = least
        for n in range(depth + 1):
            own = ranked[basis[n]]
            cost += own[picks[n]] - own[0] if picks[n] < _VALUES else _NONE
        if cost >= min(least + _FURTHEST, totals[0] + _REACH):
            depth -= 1
            picks[max(depth, 0)] += 1
            continue
        words[depth] = _word(values[basis[depth], picks[depth]], basis[depth], bits)
        if depth < 3:
            picks[depth + 1], depth = 0, depth + 1
            continue
        picks[3], cost = picks[3] + 1, 0
        for i in range(count):
            word = 0
            for n in range(4):
                word ^= words[n] * (sums[i] >> n & 1)
            trial[i] = _value(word, i, bits) << (sf - bits)
            cost += costs[(i << sf) + trial[i]]
        if cost < totals[0] + _REACH and _insert(trial, cost, chirps, totals):
            tried += np.exp(-COST_STEP * cost)
    return tried


@entry
def list_codewords(
    costs: Bytes1, sf: int, bits: int, parity: int, chirps: Ints2, odds: Reals1
) -> None:
    """Fill `chirps` (LIST, 8) with the best codewords, and `odds` with their posteriors.

    The posteriors leave room for what the codewords that were not tried are expected to have.
    """
    q, count, space = 1 << sf, 4 + parity, np.zeros((_TOTALS + 2, LIST), np.int64)
    ranked, basis, sums = space[8:16], space[_BASIS], space[_SUMS]
    totals, first = space[_TOTALS], space[_TOTALS + 1]
    scale, least, left = 1.0, 0, np.empty(8)
    for i in range(count):
        total, rest = _rank(costs[i * q : (i + 1) * q], 1 << (sf - bits), space[i], ranked[i])
        scale, least, left[i] = scale * total, least + ranked[i, 0], rest / total
    for n in range(LIST):
        totals[n] = _NONE
    _choose_basis(ranked, parity, -1, basis, sums)
    tried, untried = _try_basis(costs, sf, bits, count, space, chirps), 0.0
    for n in range(4):
        first[n], followers = basis[n], -1
        for i in range(count):
            followers += sums[i] >> n & 1
        untried += left[basis[n]] * 0.5 ** (bits * followers)
    if totals[0] > least + _SUSPECT:  # one of the four may be sure and wrong
        untried *= _STILL_UNTRIED
        for n in range(4):
            _choose_basis(ranked, parity, first[n], basis, sums)
            tried += _try_basis(costs, sf, bits, count, space, chirps)
    for n in range(LIST):
        odds[n] = np.exp(-COST_STEP * totals[n]) / (tried + untried * scale + 1e-300)
