"""Scoring every pilot of the pool over a grid of delays and frequency offsets.

With u[l, c] the antennas' correlation with chirp c in pilot slot l, a pilot scores

    ‖Σ_l u[l, symbol_l]·exp(−j2πν·slot_l)‖² / L

which is Gamma(antennas) in unit noise. Written as a sum over pairs of slots, the fine scan over ν
costs the same for any number of antennas, and one pass serves both sides of a cell's centre.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from comma_sdr.air.pilots import pilot_pool
from comma_sdr.air.profile import Profile
from comma_sdr.jit import inline, kernel
from receiver.dsp.core.planar import Complexes, Floats, Ints, Reals, split
from receiver.dsp.core.simd import (
    LANES,
    lane_max,
    lane_sum,
    load,
    maximum,
    repeat,
    splat,
    sqrt,
    store,
)
from receiver.dsp.slotted.model.atoms import HALO, bin_taps
from receiver.dsp.slotted.model.products import Pair, add_conj

_SCAN_STEP_CYCLES = 0.33  # over the packet: half a step off loses about 0.4 dB
_BEACON_ERROR_BINS = 0.02  # shifts every user, so the scan reaches this much further
_CELL_BINS = 0.36  # a cell's width in ν: half a cell off loses about 0.5 dB within a chirp
_TAPS = 8  # of a chirp's main lobe and nearest sidelobes, which hold nearly all its energy
_SLACK = 0.1  # with many antennas, a real user's bound is well over its score
_UNROLL = 4  # scan points in flight at once


@dataclass(frozen=True)
class Grid:
    """Coarse (τ, ν) cells with their atoms, and the fine scan of ν within any of them."""

    delay: Reals  # (cells,)
    cfo: Reals
    taps: Floats
    shift: Ints
    unwind: Complexes  # (cells, pilot slots): exp(−j2π·cfo·slot)
    fine: Reals  # (scan,): tried on both sides of a cell's cfo
    weights: Floats  # (pairs, scan, cosine or sine)
    trials: float  # independent scores per pilot, roughly


@lru_cache(maxsize=8)
def make_grid(profile: Profile, cell_chips: float, ideal: bool) -> Grid:
    """The grid that covers the profile's offsets."""
    reach_chips = 0 if ideal else profile.max_delay_chips
    reach_bins = 0 if ideal else profile.max_cfo_bins + _BEACON_ERROR_BINS
    delays = _centres(reach_chips, _cells(reach_chips, cell_chips))
    cfos = _centres(reach_bins, _cells(reach_bins, _CELL_BINS))
    delay, cfo = np.repeat(delays, len(cfos)), np.tile(cfos, len(delays))
    taps, shift = bin_taps(profile.q, delay, cfo, 1 if ideal else _TAPS, ideal)

    slots = np.array(profile.pilot_positions)
    unwind = np.exp(-2j * np.pi * np.outer(cfo, slots)).astype(np.complex64)
    half_cell, step = reach_bins / len(cfos), _SCAN_STEP_CYCLES / profile.user_slots
    scan = _UNROLL * _cells(half_cell, 2 * _UNROLL * step)
    fine = _centres(half_cell, 2 * scan)[scan:]
    early, late = np.triu_indices(len(slots), 1)
    angle = 2 * np.pi * np.outer(slots[late] - slots[early], fine)
    weights = (2 / len(slots) * np.stack([np.cos(angle), np.sin(angle)], 2)).astype(np.float32)
    trials = max(1, 4 * reach_bins * profile.user_slots) * max(1, 6 * reach_chips)
    return Grid(delay, cfo, taps, shift, unwind, fine, weights, trials)


def _cells(reach: float, width: float) -> int:
    return max(1, int(np.ceil(2 * reach / width)))


def _centres(reach: float, count: int) -> Reals:
    return reach * ((2 * np.arange(count) + 1) / count - 1)


@dataclass(frozen=True)
class Scores:
    """Each pilot's best score, or 0 if that is under the floor, and where it was reached."""

    score: Floats
    delay: Reals
    cfo: Reals


def score_pilots(
    bins: Complexes, profile: Profile, grid: Grid, floor: float, noncoherent_floor: float = np.inf
) -> tuple[Scores, Scores]:
    """The scores of whitened (pilot slots, antennas, q) bins, and the noncoherent ones.

    The latter are bounds that hold whatever each slot's phase, so a wandering carrier shows too.
    """
    pool = pilot_pool(profile)
    y = split(np.concatenate([bins[..., -HALO:], bins, bins[..., :HALO]], axis=-1))
    # A bin that is louder than noise can explain counts no more than that: otherwise one strong
    # user, or an ordinary LoRa packet, lights up every pilot that shares a bin with it.
    ceiling = 1 + 3 / np.sqrt(bins.shape[1])
    score, cell, fine, noncoherent, noncoherent_cell = _scan(
        y, grid.taps, grid.shift, grid.unwind, grid.fine, grid.weights,
        pool.shuffles, pool.shifts, ceiling, floor, noncoherent_floor,
    )  # fmt: skip
    score[score <= np.float32(floor)], noncoherent[noncoherent <= np.float32(noncoherent_floor)] = (
        0,
        0,
    )
    size = len(pool.symbols)
    cell, noncoherent_cell = cell[:size], noncoherent_cell[:size]
    return (
        Scores(score[:size], grid.delay[cell], grid.cfo[cell] + fine[:size]),
        Scores(noncoherent[:size], grid.delay[noncoherent_cell], grid.cfo[noncoherent_cell]),
    )


@inline
def _correlate(
    y: Floats, taps: Floats, z: complex, ceiling: float, u: Floats, gain: Floats
) -> None:
    """One slot's u = z·Gᴴy, and the gain that limits each bin and leaves unit variance."""
    antennas, row, count, q = len(y) // 2, y.shape[1], len(taps), len(gain)
    total = splat(0.0)
    for j in range(0, q, LANES):
        power = norm = splat(1e-20)
        for t in range(count):
            gr, gi = load(taps, 2 * t * row + HALO + j), load(taps, (2 * t + 1) * row + HALO + j)
            norm += gr * gr + gi * gi
        for m in range(antennas):
            re = im = splat(0.0)
            for t in range(count):
                gr = load(taps, 2 * t * row + HALO + j)
                gi = load(taps, (2 * t + 1) * row + HALO + j)
                at = m * row + HALO + j + t - (count - 1) // 2
                yr, yi = load(y, at), load(y, at + antennas * row)
                re += gr * yr + gi * yi
                im += gr * yi - gi * yr
            store(u, m * q + j, re * z.real - im * z.imag)
            store(u, (antennas + m) * q + j, re * z.imag + im * z.real)
            power += re * re + im * im
        squared = 1.0 / maximum(norm, power * (1 / (ceiling * antennas)))
        store(gain, j, sqrt(squared))
        total += power * squared
    scale = np.sqrt(antennas * q / lane_sum(total))
    for j in range(0, q, LANES):
        store(gain, j, load(gain, j) * scale)


@inline
def _unshuffle(u: Floats, gain: Floats, order: Ints, shift: int, out: Floats) -> None:
    """Put a slot's bins in pool order, with their power as a last row and the start repeated."""
    rows, q, row = len(u), len(gain), out.shape[1]
    for s in range(row):
        j = np.uint64((order[s & (q - 1)] + shift) & (q - 1))
        for m in range(rows):
            out[m, s] = u[m, j] * gain[j]
    for s in range(0, row, LANES):
        power = splat(0.0)
        for m in range(rows):
            power += load(out, m * row + s) * load(out, m * row + s)
        store(out, rows * row + s, power)


@inline
def _at(u: Floats, at: int, imag: int) -> Pair:
    return load(u, at), load(u, at + imag)


@inline
def _put(out: Floats, slots: int, early: int, late: int, product: Pair) -> Floats:
    """Store a pair's product in the order of `triu_indices`, and return its square."""
    at = (early * (2 * slots - early - 3) // 2 + late - 1) * 2 * LANES
    store(out, at, product[0])
    store(out, at + LANES, product[1])
    return product[0] * product[0] + product[1] * product[1]


@inline
def _pair_products(u: Floats, starts: Ints, out: Floats) -> tuple[Floats, Floats]:
    """Re and Im of u_earlyᴴ·u_late for LANES pilots, two slots against two.

    Returns their mean of ‖u_l‖², and a bound on their score whatever each slot's phase.
    """
    slots, antennas, row = len(u), u.shape[1] // 2, u.shape[2]
    imag, total, squares, none = antennas * row, splat(0.0), splat(0.0), (splat(0.0), splat(0.0))
    for slot in range(slots):
        total += load(u, starts[slot] + 2 * imag)
    for a in range(0, slots - 1, 2):
        first, second, ab = starts[a], starts[a + 1], none
        for m in range(antennas):
            ab = add_conj(ab, _at(u, first + m * row, imag), _at(u, second + m * row, imag))
        squares += _put(out, slots, a, a + 1, ab)
        for c in range(a + 2, slots, 2):
            third, fourth = starts[c], starts[min(c + 1, slots - 1)]
            ac = ad = bc = bd = none
            for m in range(antennas):
                ua, ub = _at(u, first + m * row, imag), _at(u, second + m * row, imag)
                uc, ud = _at(u, third + m * row, imag), _at(u, fourth + m * row, imag)
                ac, ad = add_conj(ac, ua, uc), add_conj(ad, ua, ud)
                bc, bd = add_conj(bc, ub, uc), add_conj(bd, ub, ud)
            squares += _put(out, slots, a, c, ac) + _put(out, slots, a + 1, c, bc)
            if c + 1 < slots:
                squares += _put(out, slots, a, c + 1, ad) + _put(out, slots, a + 1, c + 1, bd)
    base = total * (1 / slots)
    return base, base + sqrt(squares * len(out)) * (2 / slots)


@inline
def _fine_scan(products: Floats, weights: Floats, base: Floats, scores: Floats) -> Floats:
    """scores[point, side, pilot] for LANES pilots. Returns each one's highest."""
    top = splat(0.0)
    for point in range(0, weights.shape[1], _UNROLL):
        c0 = c1 = c2 = c3 = base
        s0 = s1 = s2 = s3 = splat(0.0)
        for pair in range(len(weights)):
            re, im = load(products, 2 * pair * LANES), load(products, (2 * pair + 1) * LANES)
            w = (pair * weights.shape[1] + point) * 2
            c0, s0 = c0 + re * repeat(weights, w), s0 + im * repeat(weights, w + 1)
            c1, s1 = c1 + re * repeat(weights, w + 2), s1 + im * repeat(weights, w + 3)
            c2, s2 = c2 + re * repeat(weights, w + 4), s2 + im * repeat(weights, w + 5)
            c3, s3 = c3 + re * repeat(weights, w + 6), s3 + im * repeat(weights, w + 7)
        at = 2 * point * LANES
        for even, odd in ((c0, s0), (c1, s1), (c2, s2), (c3, s3)):
            store(scores, at, even + odd)
            store(scores, at + LANES, even - odd)
            top = maximum(top, maximum(even + odd, even - odd))
            at += 2 * LANES
    return top


@kernel
def _scan(
    y: Floats,
    taps: Floats,
    shift: Ints,
    unwind: Complexes,
    fine: Reals,
    weights: Floats,
    shuffles: Ints,
    shifts: Ints,
    ceiling: float,
    floor: float,
    noncoherent_floor: float,
) -> tuple[Floats, Ints, Reals, Floats, Ints]:
    (slots, q), rows, pilots = shuffles.shape, y.shape[1], len(shifts) * shuffles.shape[1]
    best, best_cell = np.full(pilots, floor, np.float32), np.zeros(pilots, np.int64)
    noncoherent, noncoherent_cell = (
        np.full(pilots, noncoherent_floor, np.float32),
        np.zeros(pilots, np.int64),
    )
    best_fine, tops = np.zeros(pilots), np.empty(LANES, np.float32)
    one, gain = np.empty((rows, q), np.float32), np.empty(q, np.float32)
    u = np.empty((slots, rows + 1, q + LANES), np.float32)
    products = np.empty((len(weights), 2, LANES), np.float32)
    scores = np.empty((len(fine), 2, LANES), np.float32)
    starts = np.empty(slots, np.int64)
    for cell in range(len(taps)):
        for slot in range(slots):
            _correlate(y[slot], taps[cell], unwind[cell, slot], ceiling, one, gain)
            _unshuffle(one, gain, shuffles[slot], shift[cell], u[slot])
        for first in range(0, pilots, LANES):
            group = first // q
            for slot in range(slots):
                member = (shifts[group, slot] + first) & (q - 1)
                starts[slot] = slot * (rows + 1) * (q + LANES) + member
            base, bound = _pair_products(u, starts, products)
            if lane_max(bound - load(noncoherent, first)) > 0:
                store(tops, 0, bound)
                for lane in range(LANES):
                    if tops[lane] > noncoherent[first + lane]:
                        noncoherent[first + lane], noncoherent_cell[first + lane] = tops[lane], cell
            if lane_max(bound) <= floor * (1 + _SLACK * (1 - 2 / rows)):
                continue
            top = _fine_scan(products, weights, base, scores)
            if lane_max(top - load(best, first)) <= 0:
                continue
            store(tops, 0, top)
            for lane in range(LANES):
                pilot = first + lane
                if tops[lane] > best[pilot]:
                    best[pilot], best_cell[pilot] = tops[lane], cell
                    for point in range(2 * len(fine)):
                        if scores[point >> 1, point & 1, lane] == tops[lane]:
                            best_fine[pilot] = fine[point >> 1] * (1 - 2 * (point & 1))
    return best, best_cell, best_fine, noncoherent, noncoherent_cell
