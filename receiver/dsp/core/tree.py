"""From symbol posteriors to checked packets, within a budget of false messages.

A wrong candidate passes the check bits with probability 2^-check_bits. So the number of wrong
candidates tried is what sets the false-message rate, and it is rationed per message delivered.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.hashing import CHECK_DOMAIN
from comma_sdr.air.packet import tree_code
from comma_sdr.air.profile import Profile
from comma_sdr.air.tree import TreeCode
from comma_sdr.jit import inline, kernel
from receiver.dsp.core.beam import (
    Paths,
    absorb,
    code_arrays,
    expected_odds,
    path_symbols,
    search_trees,
)
from receiver.dsp.core.planar import Floats, Ints

FALSE_PER_MESSAGE = 6e-6  # leaves room for each frame's advance under the aim of 1 in 100,000
MIN_LOG_ODDS = -7.0  # noise and overload stay far below this, and are never tried
_MIN_RESCORED_ODDS = -14.0  # rescoring seldom lifts a path from further down
HOPELESS_ODDS = -22.0  # of users who expect less, about one in a hundred would decode
# A fast round skips the narrow and the wide search for users with lower expected log-odds.
_NARROW_ODDS, _FAST_ODDS = 6.0, -5.0
_MAX_PATHS = 400_000  # in all users' beams together, which bounds a round's time
MAX_LIST = 512  # candidates checked for one user, so that one cannot use up the budget

Bytes = NDArray[np.uint8]
Rescore = Callable[[int, Ints], Floats]  # a user's row and its candidates' symbols, to scores


@dataclass(frozen=True)
class Pass:
    """One search of the users who are left."""

    beam: int
    longest: int  # of a user's list
    min_odds: float
    share: float  # of the budget; never all, for a frame without any could not decode again
    rescore: Rescore | None = None
    hopeless: float | None = None  # users with lower expected log-odds are skipped


# Greedy, then narrow. The one answer is checked only at log-odds of 6: wrong about once in 400.
QUICK_PASSES = (Pass(1, 1, 6.0, 0.25), Pass(8, 1, 6.0, 0.25))
WIDE_SHARE = 0.5  # of the budget; the rest is for later rounds


@dataclass(frozen=True)
class Layout:
    """What a path's bits mean. The lowest `seed_bits` of the check bits picked its tree."""

    code: TreeCode
    payload_bits: int
    check_bits: int
    seed_bits: int


@dataclass(frozen=True)
class Decoded:
    """The users whose check bits held."""

    rows: Ints  # which users
    payloads: Bytes  # (rows, bytes), big-endian
    symbols: Ints  # (rows, data slots): code symbols
    wrong: int  # candidates that failed the check


def decode_users(
    log_posterior: Floats,
    pilots: Ints,
    profile: Profile,
    beam: int,
    earned: float,
    wrong: int,
    rescore: Rescore | None = None,
    fast: bool = False,
) -> Decoded:
    """Narrow searches first, then a wide one for those who are left.

    The frame has `earned` the budget of so many messages, and has tried `wrong` candidates so far.
    `rescore` ranks all of the wide search's survivors afresh. `fast` leaves out the users whom
    a search is unlikely to decode: they cost the most, and the next round sees them better.
    """
    layout = Layout(
        tree_code(profile), profile.payload_bits, profile.check_bits, profile.pilot_bits
    )
    (greedy, narrow), wide = QUICK_PASSES, Pass(beam, MAX_LIST, MIN_LOG_ODDS, WIDE_SHARE)
    if fast:
        narrow, wide = replace(narrow, hopeless=_NARROW_ODDS), replace(wide, hopeless=_FAST_ODDS)
    elif rescore:
        wide = replace(wide, min_odds=_MIN_RESCORED_ODDS, rescore=rescore, hopeless=HOPELESS_ODDS)
    return decode_trees(log_posterior, pilots, layout, (greedy, narrow, wide), earned, wrong)


def decode_trees(
    log_posterior: Floats,
    seeds: Ints,
    layout: Layout,
    passes: Sequence[Pass],
    earned: float,
    wrong: int,
) -> Decoded:
    """Each pass searches the users who are left, and checks what the budget pays for."""
    code, users = layout.code, len(seeds)
    bits, sums = code_arrays(code)
    per_message = FALSE_PER_MESSAGE * 2.0**layout.check_bits
    passed = np.zeros(users, np.bool_)
    payloads = np.zeros((users, -(-layout.payload_bits // 8)), np.uint8)
    chosen = np.zeros((users, len(bits)), np.int16)
    failures, left = 0, np.arange(users)
    skipping = any(step.hopeless is not None for step in passes)
    expected = expected_odds(log_posterior, code) if skipping else np.zeros(users)
    for step in passes:
        rows = left if step.hopeless is None else left[expected[left] > step.hopeless]
        budget = step.share * (per_message * (earned + users - len(left)) - wrong - failures)
        if not len(rows) or budget <= 0:
            continue
        paths, odds = _candidates(log_posterior, seeds, rows, code, step, budget)
        order = (-odds).argsort(axis=None, kind="stable")[: np.count_nonzero(np.isfinite(odds))]
        failures += _check(
            paths, order, rows, seeds, bits, layout.payload_bits, layout.check_bits,
            layout.seed_bits, budget, step.share * per_message, passed, payloads, chosen,
        )  # fmt: skip
        left = (~passed).nonzero()[0]
    symbols = path_symbols(chosen[passed], seeds[passed], bits, code.symbol_bits, sums)
    return Decoded(passed.nonzero()[0], payloads[passed], symbols, failures)


def _candidates(
    log_posterior: Floats, pilots: Ints, rows: Ints, code: TreeCode, step: Pass, budget: float
) -> tuple[Paths, Floats]:
    """The paths that the budget pays for. Rescoring reorders a user's; ranks keep their odds."""
    width = min(step.beam, max(1, _MAX_PATHS // len(rows)))
    keep = int(min(max(budget / len(rows), 1), step.longest, width))
    listed = width if step.rescore else keep
    paths, odds = search_trees(log_posterior, pilots, code, width, listed, step.min_odds, rows)
    if not step.rescore:
        return paths, odds
    bits, sums = code_arrays(code)
    for row, own, count in zip(rows.tolist(), paths, np.isfinite(odds).sum(axis=1), strict=True):
        if count > 1:
            seeds = np.full(count, pilots[row])
            symbols = path_symbols(own[:count], seeds, bits, code.symbol_bits, sums)
            best = np.argsort(-step.rescore(row, symbols))[:keep]
            own[: len(best)] = own[best]
    return paths[:, :keep].copy(), odds[:, :keep]


@inline
def _unpack(path: Paths, bits: Ints, payload_bits: int, payload: Bytes) -> int:
    """Fill `payload` from a path, and return the check bits that came before it."""
    payload[:] = 0
    left, sent = bits.sum(), 0
    for i in range(len(bits)):
        for place in range(bits[i] - 1, -1, -1):
            left -= 1
            bit = (path[i] >> place) & 1
            if left >= payload_bits:
                sent = (sent << 1) | bit
            else:
                payload[len(payload) - 1 - (left >> 3)] |= bit << (left & 7)
    return sent


@kernel
def _check(
    paths: Paths,
    order: Ints,
    rows: Ints,
    pilots: Ints,
    bits: Ints,
    payload_bits: int,
    check_bits: int,
    pilot_bits: int,
    budget: float,
    per_message: float,
    passed: NDArray[np.bool_],
    payloads: Bytes,
    chosen: Paths,
) -> int:
    """Try candidates, likeliest first, while the budget lasts. Returns how many failed."""
    failures = 0
    for index in order:
        n, rank = divmod(index, paths.shape[1])
        path, k = paths[n, rank], rows[n]
        if failures >= budget:
            break
        if passed[k]:
            continue
        sent = _unpack(path, bits, payload_bits, payloads[k])
        state = absorb(0, CHECK_DOMAIN)
        for byte in payloads[k]:
            state = absorb(state, np.int64(byte))
        if state & ((1 << check_bits) - 1) != (sent << pilot_bits) | pilots[k]:
            failures += 1
            continue
        passed[k] = True
        budget += per_message
        chosen[k] = path
    return failures
