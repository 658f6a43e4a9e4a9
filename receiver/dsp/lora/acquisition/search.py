"""The search for runs of upchirps, at any time and any carrier.

An upchirp with delay τ and offset ν passes its matched filter as a pulse at τ − ν. In a preamble
that pulse comes back every q chips, rotated by 2πν. So with y the filter's output, the score

    S(t, f) = Σ_antennas |Σ_{i<7} y(t + i·q)·exp(−j2π·f·i)|² / 7

is Gamma(antennas) for noise, and peaks at t = τ − ν and f = ν mod 1.

S is taken only where a cheaper screen points. On a fixed grid of slots, a dechirped preamble is a
tone near bin −t, whose phase jumps where its chirp wraps. Its two strongest bins always hold 70% of
it or more. So one FFT a slot, and for each bin a DFT across eight slots, find it.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from comma_sdr.jit import inline
from comma_sdr.machine import reserved
from receiver.dsp.core.butterflies import butterfly, forward, store_four
from receiver.dsp.core.linking import Floats1, Floats2, Floats3, Ints1, Reals1, Reals2, entry, leaf
from receiver.dsp.core.simd import (
    HALF,
    LANES,
    aligned,
    lane_max,
    lane_sum,
    load,
    load_half,
    maximum,
    splat,
    store,
    times,
    times_conj,
)
from receiver.dsp.core.special import gamma_quantile
from receiver.dsp.core.structs import Struct
from receiver.dsp.lora.state.scene import TILE, UNDECIMATED, UNWEIGHED, Scene
from receiver.dsp.lora.state.tables import MAX_Q, ROW

RUN = 7  # upchirps that are summed
_SCREENED = 8  # slots in each sum of the screen
_FRACTIONS = LANES  # values of f
# Noise peaks in a slot of SF 7. A longer slot gets fewer, since each costs more to refute.
_FALSE_PEAKS = 0.03
# By the slots between two sums: the screen's false candidates in a slot, up to SF 8 and beyond.
# Each costs as much as a slot. Ordinary packets decode as well with the economical screen, but of
# COMMA messages at 1 dB on 8 antennas 8% are then missed, not 6%.
THOROUGH_HOP, ECONOMICAL_HOP = 2, 3
_FALSE_CANDIDATES = {THOROUGH_HOP: (0.5, 0.5), ECONOMICAL_HOP: (0.07, 0.02)}
_TRIALS_A_CHIP = 9  # of either stage: as many as are independent
_SCORED_SHARE = 0.7  # of a run's energy, between the grid's points and with its carrier off
_SCREENED_SHARE = 0.7  # of that
# What a run's pulses have in common, over what differs. One loud data chirp has 1/6.
_STEADINESS = 0.7
_SCREENED_STEADINESS = 2.0  # the best f over the mean of all: 8 for a run, and 1 for one chirp
# A run that fades has no one f. It is known by power in most of its slots, each counted up to some
# deviations of the noise. Slots must be long for that: 40 Hz rotates seven of SF 7 by 0.3 cycles.
FADES = 2.0  # what differs between such a run's pulses is given as this
_FADING_SLOT_S, _LIT, _LIT_DEVIATIONS, _SCREENED_LIT, _SCORED_LIT = 1.5e-3, 5.0, 2.5, 4.6, 3.7
_ROUGH_SHARE = 0.55  # of a score, that is seen with the screen's f and a start one slot off
_LAGS = 7  # half chips around a candidate's bin
MOST_PEAKS = 1 << 13  # of one search: more are a crowd that no number of antennas separates
_HALFWAY = np.sinc(np.arange(4) + 0.5).astype(np.float32)  # a value between two, from eight
_HALFWAY /= np.sqrt(2 * _HALFWAY @ _HALFWAY)
_INSIDE = np.pad(np.ones(TILE, np.float32), LANES)
_ROOTS = np.exp(2j * np.pi * np.outer(np.arange(_SCREENED), np.arange(_FRACTIONS)) / _FRACTIONS)
_ROOTS = np.ascontiguousarray(np.stack([_ROOTS.real, _ROOTS.imag], axis=1), np.float32)


class Search(Struct):
    """Scratch space for one spreading factor. Rows are real and imaginary, by antenna."""

    q: int
    hop: int
    spectra: Floats2  # of the last eight slots
    energy: Floats1  # of each of those
    powers: Floats2  # (f, bin) of one sum, and their maximum over f
    pulses: Floats3  # (2, antennas, slots): y around one candidate
    candidates: Reals2  # rows of: the sum's first chip, bin, f in steps, power, the noise in y


@lru_cache(maxsize=64)
def search_space(q: int, hop: int, antennas: int, thread: int) -> Search:
    """All spreading factors and channels of one thread share its memory."""
    s, (rows, s.candidates) = Search(), _memory(antennas, thread)
    s.q, s.powers, s.spectra = q, rows[: _FRACTIONS + 1], rows[_FRACTIONS + 1 :]
    s.hop, s.energy, s.pulses = hop, aligned(_SCREENED), aligned(2, antennas, RUN + 2)
    return s


@lru_cache(maxsize=8)
def _memory(antennas: int, thread: int) -> tuple[Floats2, Reals2]:
    """Pages that a profile never touches cost nothing."""
    rows = _FRACTIONS + 1 + 2 * _SCREENED * antennas
    return reserved((rows, ROW), np.float32), reserved((MOST_PEAKS, 5), np.float64)


@lru_cache(maxsize=8)
def decimated_space(antennas: int, octave: int, thread: int) -> Floats2:
    """For the `decimated` of any scene with up to 2^octave chips."""
    return reserved((2 * antennas, (1 << octave) + LANES), np.float32)


@lru_cache(maxsize=256)
def thresholds(q: int, hop: int, antennas: int, weakest: float) -> tuple[float, float]:
    """The screen's power in two bins that is worth scoring, and the score that is worth acquiring.

    No Es/N0 under `weakest`, over all antennas and at SF 7, is searched for.
    """
    energy = RUN * _SCORED_SHARE * weakest * math.log(3 * q) / math.log(3 * 128)  # more rivals
    candidate = gamma_quantile(2 * antennas, _FALSE_CANDIDATES[hop][q > 256] / (_TRIALS_A_CHIP * q))
    peak = gamma_quantile(antennas, _FALSE_PEAKS * min(1, 128 / q) / (_TRIALS_A_CHIP * q))
    return max(candidate, 2 * antennas + _SCREENED_SHARE * energy), max(peak, antennas + energy)


@leaf
def _decimate(scene: Scene, first: int, stop: int, inverted: bool) -> None:
    """Bring the whitened residual at one sample a chip up to date, between two chips.

    Each tile is filtered by itself, with zeros around it. That costs 0.02 dB, and no tile then
    depends on when another was changed.
    """
    residual, row = scene.residual, scene.residual.shape[2]
    first, stop = first // TILE, -(-stop // TILE)
    for k in range(2 * len(residual)):  # a row at a time, which the cache can foresee
        for tile in range(first, stop):
            if not scene.stale[tile] & UNDECIMATED:
                continue
            whole = (4 * (k >> 1) + (k & 1)) * row + tile * TILE
            gain = np.sqrt(scene.weights[k >> 1, tile]) * np.float32(1 - 2 * (k & inverted))
            for n in range(0, TILE, LANES):
                value, half = load(residual, whole + n), whole + 2 * row + n
                for j in range(len(_HALFWAY)):
                    after, before = load(residual, half + j), load(residual, half - 1 - j)
                    if n == 0 or n == TILE - LANES:
                        after *= load(_INSIDE, LANES + n + j)
                        before *= load(_INSIDE, LANES + n - 1 - j)
                    value += (after + before) * _HALFWAY[j]
                store(scene.decimated, k * scene.decimated.shape[1] + tile * TILE + n, value * gain)
    for tile in range(first, stop):
        scene.stale[tile] &= UNWEIGHED


@inline
def _at(x: Any, index: int, row: int) -> tuple[Any, Any]:
    return load(x, index), load(x, index + row)


@leaf
def _transform(scene: Scene, s: Search, antennas: Ints1, first: int, slot: int) -> None:
    """Dechirp the slot that starts at this chip, and put its bins in place of the oldest."""
    length, row, total = scene.decimated.shape[1], s.spectra.shape[1], splat(0.0)
    for m in range(len(antennas)):
        to = 2 * (slot % _SCREENED * len(antennas) + m) * row
        for n in range(0, s.q, LANES):
            re, im = _at(scene.decimated, 2 * antennas[m] * length + first + n, length)
            up_re, up_im = _at(scene.tables.upchirp, s.q + n, 2 * MAX_Q)
            total += re * re + im * im
            re, im = times_conj(re, im, up_re, up_im)
            store(s.spectra, to + n, re)
            store(s.spectra, to + row + n, im)
        forward(s.spectra, to, to + row, s.q, scene.tables.twiddles)
    s.energy[slot % _SCREENED] = lane_sum(total) / len(antennas)


@inline
def _folded(x: Floats2, at: int, later: int, i: int, f: int) -> tuple[Any, Any]:
    """Slots i and i + 4 of a sum, rotated back by f. That is a constant, so no branch is left."""
    a, b = load_half(x, at), load_half(x, at + ROW)
    c, d = load_half(x, later), load_half(x, later + ROW)
    c, d = (d, c) if f & 1 else (c, d)
    a, b = a + c if f < 2 else a - c, b - d if 0 < f < 3 else b + d
    cos, sin = _ROOTS[i, 0, f], _ROOTS[i, 1, f]
    return (a * cos + b * sin, b * cos - a * sin) if i * f else (a, b)


@inline
def _quarter(s: Search, antennas: int, at: Any, n: int, f: int) -> Any:
    """The powers of some bins at f, f + 4, f + 8 and f + 12. Returns the largest."""
    x = s.spectra
    p0 = p1 = p2 = p3 = load_half(_INSIDE, 0)  # zeros
    for m in range(antennas):
        k = n + 2 * m * ROW
        a, b = _folded(x, at[0] + k, at[4] + k, 0, f), _folded(x, at[1] + k, at[5] + k, 1, f)
        c, d = _folded(x, at[2] + k, at[6] + k, 2, f), _folded(x, at[3] + k, at[7] + k, 3, f)
        re, im = butterfly((a[0], b[0], c[0], d[0]), (a[1], b[1], c[1], d[1]))
        p0, p1 = p0 + re[0] * re[0] + im[0] * im[0], p1 + re[2] * re[2] + im[2] * im[2]
        p2, p3 = p2 + re[1] * re[1] + im[1] * im[1], p3 + re[3] * re[3] + im[3] * im[3]
    store_four(s.powers, f * ROW + n, 4 * ROW, (p0, p1, p2, p3))
    return maximum(maximum(p0, p1), maximum(p2, p3))


@leaf
def _sum_slots(s: Search, antennas: int, slot: int) -> None:
    """Each bin's power at each f, from this slot on: a DFT of 16 points as four of four."""
    step = 2 * antennas * ROW
    at = (
        (slot & 7) * step, (slot + 1 & 7) * step, (slot + 2 & 7) * step, (slot + 3 & 7) * step,
        (slot + 4 & 7) * step, (slot + 5 & 7) * step, (slot + 6 & 7) * step, (slot + 7 & 7) * step,
    )  # fmt: skip
    for n in range(0, s.q, HALF):
        top = maximum(_quarter(s, antennas, at, n, 0), _quarter(s, antennas, at, n, 1))
        top = maximum(top, _quarter(s, antennas, at, n, 2))
        top = maximum(top, _quarter(s, antennas, at, n, 3))
        store(s.powers, _FRACTIONS * ROW + n, top)


@inline
def _lit(power: float, dimensions: int) -> float:
    """How much of a slot counts as filled, from its power in units of the noise."""
    return min((power - dimensions) / (_LIT + _LIT_DEVIATIONS * np.sqrt(dimensions)), 1.0)


@leaf
def _lit_slots(scene: Scene, s: Search, antennas: int, k: int, variance: float) -> float:
    """Of the sum's eight, in a bin and the two beside it."""
    total = 0.0
    for slot in range(_SCREENED if s.q > _FADING_SLOT_S * scene.rules.bandwidth_hz else 0):
        power = 0.0
        for near in range(k - 1, k + 2):
            place = scene.tables.order[s.q + (near & (s.q - 1))]
            for row in range(2 * slot * antennas, 2 * (slot + 1) * antennas):
                power += s.spectra[row, place] ** 2
        total += _lit(power * _SCREENED / variance, 3 * antennas)
    return total


@leaf
def _screen(scene: Scene, s: Search, antennas: int, first: int, gate: float, count: int) -> int:
    """Add the bins of one sum that stand out to the candidates. Returns how many there are now."""
    q, order, variance = s.q, scene.tables.order, 1e-20
    for i in range(_SCREENED):
        variance += s.energy[i]
    half, noise = gate * variance / 2, antennas * variance
    for n in range(0, q, LANES):
        if lane_max(load(s.powers, _FRACTIONS * ROW + n)) <= half:
            continue
        for place in range(n, n + LANES):
            own, f, mean, beside = s.powers[_FRACTIONS, place], 0, 0.0, np.float32(0)
            if own <= half or count == len(s.candidates):
                continue
            for other in range(_FRACTIONS):
                f = other if s.powers[other, place] == own else f
                mean += s.powers[other, place] / _FRACTIONS
            k = order[q + place]
            for near in (-2, -1, 1, 2):
                beside = max(beside, s.powers[f, order[q + ((k + near) & (q - 1))]])
            steady = own - noise > _SCREENED_STEADINESS * (mean - noise)
            if own >= beside > 2 * half - own and (
                steady or _lit_slots(scene, s, antennas, k, variance) > _SCREENED_LIT
            ):
                row, count = s.candidates[count], count + 1
                row[0], row[1], row[2] = first, k, f
                row[3], row[4] = (own + beside) / variance, variance / _SCREENED
    return count


@leaf
def _is_highest(s: Search, count: int, n: int) -> bool:
    """Among the candidates of the sums before and after, at much the same bin and f."""
    own = s.candidates[n]
    for way in (-1, 1):
        other = n + way
        while 0 <= other < count and abs(s.candidates[other, 0] - own[0]) <= s.hop * s.q:
            row, other = s.candidates[other], other + way
            same = int(row[1] - own[1] + 2) % s.q <= 4 and int(row[2] - own[2] + 1) % LANES <= 2
            if same and row[3] > own[3]:
                return False
    return True


@leaf
def _pulse(scene: Scene, x: Floats2, at: int, half: int, q: int) -> complex:
    """y for the chirp that starts at the flat index `at` of x, or half a chip before."""
    re = im = splat(0.0)
    for n in range(0, q, LANES):
        a, b = _at(x, at + n, x.shape[1])
        up_re, up_im = _at(scene.tables.upchirp, 4 * half * MAX_Q + q + n, 2 * MAX_Q)
        a, b = times_conj(a, b, up_re, up_im)
        re, im = re + a, im + b
    return complex(lane_sum(re), lane_sum(im))


@leaf
def _vertex(powers: Floats1, best: int) -> float:
    """Of the parabola through the amplitudes around one of 16 values."""
    a, c = np.sqrt(powers[(best - 1) % LANES]), np.sqrt(powers[(best + 1) % LANES])
    bend = max(2 * np.sqrt(powers[best]) - a - c, 1e-20)
    return best + min(0.5, max(-0.5, (c - a) / (2 * bend)))


@leaf
def _best_lag(scene: Scene, s: Search, antennas: Ints1, first: int, f: int) -> tuple[float, float]:
    """Where S peaks, in half chips after `first`, and its power. Slots are summed first."""
    x, length, folded, powers = scene.decimated, scene.decimated.shape[1], s.spectra, s.powers[0]
    store(powers, 0, splat(0.0))
    for m in antennas:
        for n in range(0, s.q + LANES, LANES):
            re = im = splat(0.0)
            for i in range(RUN):
                a, b = _at(x, 2 * m * length + first + i * s.q + n, length)
                a, b = times(a, b, _ROOTS[i, 0, f], -_ROOTS[i, 1, f])
                re, im = re + a, im + b
            store(folded, n, re)
            store(folded, folded.shape[1] + n, im)
        for lag in range(1, _LAGS + 1):
            y = _pulse(scene, folded, lag + 1 >> 1, lag & 1, s.q)
            powers[lag] += y.real**2 + y.imag**2
    best = 2
    for lag in range(3, _LAGS):
        best = lag if powers[lag] > powers[best] else best
    return _vertex(powers, best), np.float64(powers[best])


@leaf
def _score(scene: Scene, s: Search, alive: Ints1, n: int, least: float, peak: Reals1) -> bool:
    """Whether a candidate is a peak of S, at one of three starts a slot apart."""
    q, f, variance, antennas = s.q, int(s.candidates[n, 2]), s.candidates[n, 4], len(alive)
    first, x = int(s.candidates[n, 0]) + (-int(s.candidates[n, 1]) - 2) % q, scene.decimated
    lag, rough = _best_lag(scene, s, alive, first, f)
    if rough / (RUN * variance) < antennas + _ROUGH_SHARE * (least - antennas):
        return False
    nearest, by_f = int(lag + 0.5), s.powers[0]
    for m in range(antennas):
        at = 2 * alive[m] * x.shape[1] + first + (nearest + 1 >> 1) - q
        for i in range(RUN + 2):
            y = _pulse(scene, x, at + i * q, nearest & 1, q) if i or first >= q else 0j
            s.pulses[0, m, i], s.pulses[1, m, i] = y.real, y.imag
    peak[2] = 0
    for start in range(3):
        power, total, lit = splat(0.0), 0.0, 0.0
        for i in range(start, start + RUN * (q > _FADING_SLOT_S * scene.rules.bandwidth_hz)):
            own = 0.0
            for m in range(antennas):
                own += s.pulses[0, m, i] ** 2 + s.pulses[1, m, i] ** 2
            lit += _lit(own / variance, antennas)
        for m in range(antennas):
            re = im = splat(0.0)
            for i in range(RUN):
                a, b = s.pulses[0, m, start + i], s.pulses[1, m, start + i]
                cos, sin = _at(_ROOTS, 2 * i * LANES, LANES)
                re, im, total = (
                    re + cos * a + sin * b,
                    im + cos * b - sin * a,
                    total + a * a + b * b,
                )
            power += re * re + im * im
        score = lane_max(power) / (RUN * variance)
        unsteady = total / variance - score - antennas * (RUN - 1)
        fades = lit > _SCORED_LIT and score <= max(least, _STEADINESS * unsteady)
        if fades:
            score += unsteady
            unsteady = FADES * score
        if score > max(least, least * peak[2], _STEADINESS * unsteady * (not fades)):
            store(by_f, 0, power)
            for other in range(_FRACTIONS):
                f = other if by_f[other] > by_f[f] else f
            fraction = _vertex(by_f, f) / _FRACTIONS
            peak[0], peak[1] = first + (start - 1) * q + lag / 2, fraction - np.rint(fraction)
            peak[2], peak[3], peak[4] = score / least, least * variance / (2 * q), unsteady / score
    return peak[2] > 0


@entry
def find_peaks(
    scene: Scene,
    s: Search,
    antennas: Ints1,
    inverted: bool,
    first: int,
    stop: int,
    levels: tuple[float, float],
    peaks: Reals2,
) -> int:
    """Find the runs that start between two chips, and return how many rows of `peaks` they fill.

    `levels` are the `thresholds`. A row holds t, f, the score over its threshold, that threshold in
    the weights' units, and what differs between the run's pulses over what they have in common.
    """
    q, found, count = s.q, 0, 0
    reach = (RUN + 2) * q + 2 * LANES  # of a sum's scores
    # Each sum serves the starts up to half a hop either way.
    last = min(max(stop - s.hop * q // 2, 0) // LANES * LANES, scene.chips - reach)
    if last < 0:
        return 0
    slots = min(max(stop - first - 1, 0) // (s.hop * q) * s.hop, last // q)
    first = last - slots * q
    _decimate(scene, max(first - q, 0), last + reach, inverted)
    for slot in range(1 - _SCREENED, slots + 1):
        _transform(scene, s, antennas, first + (slot + _SCREENED - 1) * q, slot + _SCREENED - 1)
        if slot >= 0 and not (slot and (slots - slot) % s.hop):
            _sum_slots(s, len(antennas), slot)
            count = _screen(scene, s, len(antennas), first + slot * q, levels[0], count)
    for n in range(count):
        if found < len(peaks) and _is_highest(s, count, n):
            found += _score(scene, s, antennas, n, levels[1], peaks[found])
    return found
