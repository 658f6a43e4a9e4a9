"""Beam search through the tree code, on summed log-posteriors."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air import hashing
from comma_sdr.air.tree import TreeCode
from comma_sdr.jit import inline, kernel
from receiver.dsp.core.planar import Floats, Ints
from receiver.dsp.core.simd import (
    LANES,
    at_least,
    exp,
    lane_max,
    lane_sum,
    load,
    maximum,
    repeat,
    splat,
    store,
)

LOG_FLOOR = -12.0  # no single slot may veto a path: the detector is sometimes sure and wrong
_WINDOW = 24.0  # paths this far behind the best are dropped, however wide the beam
_BUCKETS = 96  # of the histogram that ranks paths within the window: a quarter of a nat each
_KEY_STEPS = 1 << 12  # of a sort key, for the value and for the place: float32 holds both
_RECENT_BITS = 14  # for each of a path's last four symbols, in one word
_NARROW_BEAM, _NARROW_REACH = 8, 6.0  # so few paths have no room for a symbol this far behind

absorb: Callable[[Any, Any], int] = inline(hashing.absorb)

Paths = NDArray[np.int16]
Indices = NDArray[np.uint32]  # numba checks a signed index for a minus
_ONE = np.uint64(1)


def search_trees(
    log_posterior: Floats,
    seeds: Ints,
    code: TreeCode,
    width: int,
    keep: int,
    min_odds: float,
    rows: Ints | None = None,
) -> tuple[Paths, Floats]:
    """Each user's `keep` best paths, best first, from (users, slots, symbols) log-posteriors.

    Returns the fresh bits per slot, (users, keep, slots), and each path's log-odds: its likelihood
    over that which all wrong paths together are expected to have. Paths that cannot reach
    `min_odds` are given up early, which makes undecodable users cheap. Missing paths have −inf.
    With `rows`, only those users are searched.
    """
    if log_posterior.shape != (len(seeds), len(code.slot_bits), max(LANES, 1 << code.symbol_bits)):
        raise ValueError("the log-posteriors do not fit the code")
    (bits, sums), parity = code_arrays(code), _parity_nats(code)
    rows = np.arange(len(seeds)) if rows is None else rows
    if width == 1:
        paths, metric = _greedy(log_posterior, seeds, rows, bits, code.symbol_bits, sums)
    else:
        paths, metric = _search(
            log_posterior, seeds, rows, bits, code.symbol_bits, sums, width, keep, min_odds - parity
        )
    odds = metric + np.float32(parity)
    return paths, np.where(odds > min_odds, odds, np.float32(-np.inf))


def expected_odds(log_posterior: Floats, code: TreeCode) -> Floats:
    """The log-odds that each user's right path should have: the parity, less the entropy."""
    return np.float32(_parity_nats(code)) - _entropies(log_posterior)


@kernel
def _entropies(log_posterior: Floats) -> Floats:
    out = np.empty(len(log_posterior), np.float32)
    for k in range(len(out)):
        rows, total = log_posterior[k], splat(0.0)
        for at in range(0, rows.size, LANES):
            total -= exp(load(rows, at)) * load(rows, at)
        out[k] = lane_sum(total)
    return out


@cache
def code_arrays(code: TreeCode) -> tuple[Ints, Ints | None]:
    """`slot_bits` and `sums` for the kernels. With None, numba compiles the sums away."""
    return np.array(code.slot_bits), np.array(code.sums) if code.sums else None


@cache
def _parity_nats(code: TreeCode) -> float:
    return float(np.log(2) * sum(code.symbol_bits - bits for bits in code.slot_bits))


@inline
def root_state(seed: int) -> int:
    """The state at the root of the tree that `seed` picks."""
    return absorb(absorb(0, hashing.TREE_DOMAIN), seed)


@inline
def _remember(recent: int, symbol: int) -> int:
    return (recent & ((1 << 3 * _RECENT_BITS) - 1)) << _RECENT_BITS | symbol


@inline
def _summed(recent: int, picks: int) -> int:
    """The symbol that a chip adds: the XOR of those that `picks` names, of the last four."""
    symbol = 0
    for back in range(4):
        symbol ^= (recent >> back * _RECENT_BITS) * (picks >> back & 1)
    return symbol & ((1 << _RECENT_BITS) - 1)


@kernel
def path_symbols(
    paths: Paths, seeds: Ints, bits: Ints, symbol_bits: int, sums: Ints | None = None
) -> Ints:
    """The code symbols of (paths, slots) fresh bits, each in the tree of its own seed."""
    symbols = np.empty(paths.shape, np.int64)
    for n in range(len(paths)):
        state, recent = root_state(seeds[n]), 0
        for i in range(len(bits)):
            if sums is not None and sums[i]:
                symbols[n, i] = _summed(recent, sums[i])
                continue
            word = np.int64(paths[n, i])
            symbols[n, i] = (word << (symbol_bits - bits[i])) ^ (state & ((1 << symbol_bits) - 1))
            state, recent = absorb(state, word), _remember(recent, symbols[n, i])
    return symbols


@kernel
def _greedy(
    log_posterior: Floats, seeds: Ints, rows: Ints, bits: Ints, symbol_bits: int, sums: Ints | None
) -> tuple[Paths, Floats]:
    """A beam of one needs no ranking, and is enough for most users."""
    users, (_, slots, symbols) = len(rows), log_posterior.shape
    paths, final = np.zeros((users, 1, slots), np.int16), np.zeros((users, 1), np.float32)
    for k in range(users):
        own = log_posterior[rows[k]]
        state, recent = root_state(seeds[rows[k]]), 0
        for i in range(slots):
            if sums is not None and sums[i]:
                final[k, 0] += max(LOG_FLOOR, own[i, _summed(recent, sums[i])])
                continue
            spare, best, taken = symbol_bits - bits[i], np.float32(LOG_FLOOR), 0
            for word in range(1 << bits[i]):
                value = own[i, np.uint64(((word << spare) ^ state) & (symbols - 1))]
                best, taken = max(best, value), word if value > best else taken
            final[k, 0] += best
            paths[k, 0, i] = taken
            recent = _remember(recent, ((taken << spare) ^ state) & (symbols - 1))
            state = absorb(state, taken)
    return paths, final


@inline
def _rank_symbols(
    row: Floats, spare: int, cut: Any, peak: float, value: Floats, symbol: Indices,
    unsorted: Indices, keys: Floats,
) -> None:  # fmt: skip
    """Group the symbols by their parity bits, each group best first. A path continues into one.

    Symbols under `cut` are not worth sorting, and count as the floor. The others' ranks are
    counted, on keys that hold their place too, so that no two are equal.
    """
    size, scale = len(row) >> spare, np.float32((_KEY_STEPS - 1) / max(peak - cut, 1e-6))
    for group in range(1 << spare):
        first, good = np.uint64(group * size), np.uint64(0)
        bad = first + np.uint64(size - 1)
        for candidate in range(group, len(row), 1 << spare):
            unsorted[good] = symbol[bad] = candidate
            value[bad], above = LOG_FLOOR, np.uint64(row[np.uint64(candidate)] > cut)
            good, bad = good + above, bad - _ONE + above
        for n in range(good):
            keys[0, n] = np.floor((row[unsorted[n]] - cut) * scale) * np.float32(_KEY_STEPS) - n
        for at in range(0, np.int64(good), LANES):
            own, ahead = load(keys, at), splat(-1.0)
            for other in range(np.int64(good)):
                ahead += at_least(repeat(keys, other), own)
            store(keys, keys.shape[1] + at, ahead)
        for n in range(good):
            to = first + np.uint32(keys[1, n])
            value[to], symbol[to] = row[unsorted[n]], unsorted[n]


@inline
def _largest(row: Floats) -> float:
    top = load(row, 0)
    for at in range(LANES, len(row), LANES):
        top = maximum(top, load(row, at))
    return lane_max(top)


@inline
def _bucket(behind: Any) -> np.uint32:
    return np.uint32(min(behind * np.float32(_BUCKETS / _WINDOW), np.float32(_BUCKETS)))


@inline
def _children(
    metric: Floats, state: Ints, value: Floats, spare: int, width: int, least: float,
    parents: Indices, places: Indices, buckets: Indices, counts: Ints,
) -> int:  # fmt: skip
    """Put the best children first in `parents` and `places` (in `value`), and count them.

    All paths offer their best child, those who were taken their next, and so on. The loops count
    where they could branch, since no processor could predict it.
    """
    size, best = len(value) >> spare, np.float32(-np.inf)
    for path in range(len(metric)):
        parents[path], places[path] = path, (state[path] & ((1 << spare) - 1)) * size
        best = max(best, metric[path] + value[places[path]])
    if best < least:
        return 0
    counts[:] = 0
    last = min(int(np.int64(_bucket(np.float32(best - least)))), _BUCKETS - 1)
    first, stop, end, total = 0, len(metric), np.uint64(0), 0
    for rank in range(size):
        start, limit = end, last + (total < width)  # a full beam has no use for more ties
        for n in range(np.uint64(first), np.uint64(stop)):
            path, place = parents[n], places[n] + np.uint32(rank > 0)
            bucket = _bucket(best - (metric[path] + value[place]))
            parents[end], places[end], buckets[end] = path, place, bucket
            counts[bucket] += bucket < limit
            end += np.uint64(bucket < limit)
        first, stop = int(np.int64(start)), int(np.int64(end))
        if first == stop:
            break
        total += stop - first
        while total - counts[last] >= width:
            total -= counts[last]
            last -= 1
    room, born = width - (total - counts[last]), np.uint64(0)
    for n in range(end):
        parents[born], places[born] = parents[n], places[n]
        room -= buckets[n] == last
        born += np.uint64(buckets[n] < last + (room >= 0))
    return int(np.int64(born))


@kernel
def _search(
    log_posterior: Floats,
    seeds: Ints,
    rows: Ints,
    bits: Ints,
    symbol_bits: int,
    sums: Ints | None,
    width: int,
    keep: int,
    least: float,
) -> tuple[Paths, Floats]:
    users, (_, slots, symbols) = len(rows), log_posterior.shape
    paths = np.zeros((users, keep, slots), np.int16)
    final = np.full((users, keep), -np.inf, np.float32)
    parent, fresh = np.empty((slots, width), np.uint32), np.empty((slots, width), np.int16)
    metric, next_metric = np.empty(width, np.float32), np.empty(width, np.float32)
    state, next_state = np.empty(width, np.int64), np.empty(width, np.int64)
    recent, next_recent = np.zeros(width, np.int64), np.zeros(width, np.int64)
    value, symbol = np.empty(symbols, np.float32), np.empty(symbols, np.uint32)
    unsorted, keys = np.empty_like(symbol), np.zeros((2, symbols), np.float32)
    # At most width/r paths offer an r-th child, and the harmonic sum is under the symbol's bits.
    parents = np.empty(width * (symbol_bits + 3), np.uint32)
    places, buckets = np.empty_like(parents), np.empty_like(parents)
    needed, peak, counts = np.empty(slots), np.empty(slots), np.empty(_BUCKETS + 1, np.int64)
    reach = _NARROW_REACH if width <= _NARROW_BEAM else np.inf
    for k in range(users):
        own = log_posterior[rows[k]]
        # What a path needs after each slot, if all later slots go as well as they can.
        needed[-1] = least
        for i in range(slots - 1, -1, -1):
            peak[i] = _largest(own[i])
            if i:
                needed[i - 1] = needed[i] - peak[i]
        alive, metric[0], state[0] = 1, 0, root_state(seeds[rows[k]])
        for i in range(slots):
            if sums is not None and sums[i]:
                for n in range(alive):
                    added = own[i, _summed(recent[n], sums[i])]
                    metric[n] += max(np.float32(LOG_FLOOR), added)
                    parent[i, n], fresh[i, n] = n, 0
                continue
            spare, cut = symbol_bits - bits[i], max(LOG_FLOOR, peak[i] - reach)
            row = own[i]
            _rank_symbols(row, spare, np.float32(cut), peak[i], value, symbol, unsorted, keys)
            alive = _children(
                metric[:alive], state, value, spare, width, needed[i], parents, places, buckets,
                counts,
            )  # fmt: skip
            for born in range(alive):
                path, place = parents[born], places[born]
                word = ((np.int64(symbol[place]) ^ state[path]) & (symbols - 1)) >> spare
                parent[i, born], fresh[i, born] = path, word
                next_metric[born] = metric[path] + value[place]
                next_state[born] = absorb(state[path], word)
                if sums is not None:
                    next_recent[born] = _remember(recent[path], int(symbol[place]))
            if not alive:
                break
            metric, next_metric, state, next_state = next_metric, metric, next_state, state
            recent, next_recent = next_recent, recent
        ranked = np.argsort(-metric[:alive], kind="mergesort")[:keep].astype(np.uint32)
        for rank in range(len(ranked)):
            final[k, rank] = metric[ranked[rank]]
        for i in range(slots - 1, -1, -1):
            for rank in range(len(ranked)):
                paths[k, rank, i], ranked[rank] = fresh[i, ranked[rank]], parent[i, ranked[rank]]
    return paths, final
