"""The search for runs of upchirps, at any time and any carrier.

An upchirp with delay τ and offset ν passes its matched filter as a pulse at τ − ν. In a preamble
that pulse comes back every q chips, rotated by 2πν. So with y the filter's output, the score

    S(t, f) = Σ_antennas |Σ_{i<7} y(t + i·q)·exp(−j2π·f·i)|² / 7

is Gamma(antennas) for noise, and peaks at t = τ − ν and f = ν mod 1. It is taken only where
the screen points.
"""

import math
from functools import lru_cache

import numpy as np

from receiver.dsp.core.linking import Floats1, Floats2, Ints1, Reals1, Reals2, entry, leaf
from receiver.dsp.core.simd import (
    LANES,
    lane_max,
    lane_sum,
    splat,
    store,
    times,
    times_conj,
)
from receiver.dsp.core.special import gamma_quantile
from receiver.dsp.lora.acquisition.screen import (
    FADING_SLOT_S,
    FRACTIONS,
    ROOTS,
    RUN,
    SCREENED,
    Search,
    decimate,
    lit_share,
    pair,
    screen,
    sum_slots,
    transform,
)
from receiver.dsp.lora.state.scene import Scene
from receiver.dsp.lora.state.tables import MAX_Q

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
_SCORED_LIT = 3.7  # slots that a run which fades must fill
FADES = 2.0  # what differs between such a run's pulses is given as this
_ROUGH_SHARE = 0.55  # of a score, that is seen with the screen's f and a start one slot off
_LAGS = 7  # half chips around a candidate's bin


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
        a, b = pair(x, at + n, x.shape[1])
        up_re, up_im = pair(scene.tables.upchirp, 4 * half * MAX_Q + q + n, 2 * MAX_Q)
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
                a, b = pair(x, 2 * m * length + first + i * s.q + n, length)
                a, b = times(a, b, ROOTS[i, 0, f], -ROOTS[i, 1, f])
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
        for i in range(start, start + RUN * (q > FADING_SLOT_S * scene.rules.bandwidth_hz)):
            own = 0.0
            for m in range(antennas):
                own += s.pulses[0, m, i] ** 2 + s.pulses[1, m, i] ** 2
            lit += lit_share(own / variance, antennas)
        for m in range(antennas):
            re = im = splat(0.0)
            for i in range(RUN):
                a, b = s.pulses[0, m, start + i], s.pulses[1, m, start + i]
                cos, sin = pair(ROOTS, 2 * i * LANES, LANES)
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
            for other in range(FRACTIONS):
                f = other if by_f[other] > by_f[f] else f
            fraction = _vertex(by_f, f) / FRACTIONS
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
    decimate(scene, max(first - q, 0), last + reach, inverted)
    for slot in range(1 - SCREENED, slots + 1):
        transform(scene, s, antennas, first + (slot + SCREENED - 1) * q, slot + SCREENED - 1)
        if slot >= 0 and not (slot and (slots - slot) % s.hop):
            sum_slots(s, len(antennas), slot)
            count = screen(scene, s, len(antennas), first + slot * q, levels[0], count)
    for n in range(count):
        if found < len(peaks) and _is_highest(s, count, n):
            found += _score(scene, s, antennas, n, levels[1], peaks[found])
    return found
