"""The search for runs of upchirps, at any time and any carrier.

An upchirp with delay τ and offset ν passes its matched filter as a pulse at τ − ν. In a preamble
that pulse comes back every q chips, turned by 2πν. So with y the filter's output, the score

    S(t, f) = Σ_antennas |Σ_{i<7} y(t + i·q)·exp(−j2π·f·i)|² / 7

is Gamma(antennas) for noise, and peaks at t = τ − ν and f = ν mod 1. It is taken at every half
chip and 16 values of f, but only where Σ|y|² leaves room for a packet that could decode.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import gammainccinv

from comma_sdr.air.waveform import chirp
from comma_sdr.jit import inline
from receiver.dsp.core.butterflies import MAX_POINTS, backward, bit_reversal, forward
from receiver.dsp.core.linking import Floats1, Floats2, Floats3, Ints1, Reals2, entry, leaf
from receiver.dsp.core.simd import LANES, lane_max, lane_sum, load, splat, store, times
from receiver.dsp.lora.state.scene import TILE

RUN = 7  # upchirps that are summed
_FRACTIONS = LANES
# Noise peaks in a slot of SF 7. A longer slot gets fewer, since each costs more to refute.
_FALSE_PEAKS = 0.03
_TRIALS_A_CHIP = 9  # of the 32, as many as are independent
_SCORED_SHARE = 0.7  # of a run's energy, between the grid's points and with its carrier off
_DECODABLE = 1.65  # over the weakest Es/N0 that is searched for: half of such packets decode
_GATE_DEVIATIONS = 2.3  # so the gate stops one in a hundred of those
# What a run's pulses have in common, over what differs. One loud data chirp has 1/6.
_STEADINESS = 0.7
_MAX_PEAKS_A_SLOT = 24
_BATCH_VALUES = 1 << 20  # of the filter's output at a time
_HALFWAY = np.sinc(np.arange(4) + 0.5).astype(np.float32)  # a value between two, from eight
_HALFWAY /= np.sqrt(2 * _HALFWAY @ _HALFWAY)
_TURNS = np.exp(2j * np.pi * np.outer(np.arange(RUN), np.arange(_FRACTIONS)) / _FRACTIONS)
_TURNS = np.ascontiguousarray(np.stack([_TURNS.real, _TURNS.imag], axis=1), np.float32)


@lru_cache(maxsize=64)
def thresholds(q: int, antennas: int, weakest: float) -> tuple[float, float]:
    """The Σ|y|² that is worth scoring, and the score that is worth a closer look.

    No Es/N0 under `weakest`, over all antennas and at SF 7, is searched for.
    """
    peaks, noise = _FALSE_PEAKS * min(1, 128 / q), RUN * antennas
    of_noise = float(gammainccinv(antennas, peaks / (_TRIALS_A_CHIP * q)))
    energy = RUN * _SCORED_SHARE * weakest * np.log(3 * q) / np.log(3 * 128)  # more rivals
    gate = noise + _DECODABLE * energy - _GATE_DEVIATIONS * (noise + 2 * _DECODABLE * energy) ** 0.5
    return gate, max(of_noise, antennas + energy)


@lru_cache(maxsize=32)
def _matched(q: int, points: int) -> Floats2:
    spectrum = np.fft.fft(chirp(0, np.arange(q), q), points).conj()[bit_reversal(points)]
    return np.array([spectrum.real, spectrum.imag], np.float32) / np.float32(points * q**0.5)


@inline
def _halfway(x: Any, at: int) -> Any:
    """Of `x` between the flat indices at − 1 and at. White noise keeps its power."""
    value = splat(0.0)
    for k in range(len(_HALFWAY)):
        value += (load(x, at + k) + load(x, at - 1 - k)) * _HALFWAY[k]
    return value


@leaf
def _block(residual: Floats3, weights: Floats2, m: int, first: int, x: Floats2) -> None:
    """One antenna's residual, whitened and filtered to one sample a chip."""
    length, row = residual.shape[2], x.shape[1]
    for n in range(0, row - LANES, LANES):
        at = first + n
        inside = LANES <= at < length - LANES
        gain = np.sqrt(weights[m, at // TILE] / 2) if inside else 0.0
        for part in range(2):
            value, whole = splat(0.0), (4 * m + part) * length + at
            if inside:
                value = (load(residual, whole) + _halfway(residual, whole + 2 * length)) * gain
            store(x, part * row + n, value)


@entry
def _filter(
    residual: Floats3,
    weights: Floats2,
    alive: Ints1,
    first: int,
    q: int,
    matched: Floats2,
    twiddles: Floats1,
    y: Floats3,
    power: Floats2,
) -> None:
    """Fill y, which is laid out like the residual, and its power over all antennas."""
    points, chips, row = matched.shape[1], power.shape[1], y.shape[2]
    x, hop = np.empty((2, points + LANES), np.float32), points - q - 2 * LANES
    for done in range(0, chips, hop):
        for k, m in enumerate(alive):
            _block(residual, weights, m, first + done - LANES, x)
            forward(x, 0, points + LANES, points, twiddles)
            for n in range(0, points, LANES):
                re, im = load(x, n), load(x, points + LANES + n)
                re, im = times(re, im, load(matched, n), load(matched, points + n))
                store(x, n, re)
                store(x, points + LANES + n, im)
            backward(x, 0, points + LANES, points, twiddles)
            for n in range(done, min(done + hop, chips), LANES):
                at = n - done + LANES
                for half in range(2):
                    total = load(power, half * chips + n) if k else splat(0.0)
                    for part in range(2):
                        own = at + part * (points + LANES)
                        value = _halfway(x, own + 1) if half else load(x, own)
                        store(y, (4 * k + 2 * half + part) * row + n, value)
                        total += value * value
                    store(power, half * chips + n, total)


@inline
def _spectrum(y: Floats3, half: int, chip: int, q: int) -> Any:
    """7·S times the variance, with f in the lanes."""
    power = splat(0.0)
    for m in range(len(y)):
        re = im = splat(0.0)
        for i in range(RUN):
            at = np.uint64(chip + i * q)
            a, b = y[m, 2 * half, at], y[m, 2 * half + 1, at]
            cos, sin = load(_TURNS, 2 * i * LANES), load(_TURNS, (2 * i + 1) * LANES)
            re, im = re + cos * a + sin * b, im + cos * b - sin * a
        power += re * re + im * im
    return power


@entry
def _scores(y: Floats3, power: Floats2, q: int, gate: float) -> tuple[Floats2, Floats1]:
    """S at the best f, for whole and half chips, and the variance of y in each slot's run."""
    chips = power.shape[1]
    slots = chips // q - RUN + 1
    variance, sums = np.zeros(slots, np.float32), np.empty(LANES, np.float32)
    for slot in range(slots + RUN - 1):
        total = splat(0.0)
        for n in range(slot * q, (slot + 1) * q, LANES):
            total += load(power, n) + load(power, chips + n)
        for run in range(max(0, slot - RUN + 1), min(slot + 1, slots)):
            variance[run] += lane_sum(total) / (2 * q * RUN * len(y)) + 1e-9
    best = np.empty((2, slots * q), np.float32)
    for half in range(2):
        for slot in range(slots):
            for n in range(slot * q, (slot + 1) * q, LANES):
                total = splat(0.0)
                store(best, half * slots * q + n, total)
                for i in range(RUN):
                    total += load(power, half * chips + n + i * q)
                if lane_max(total) <= gate * variance[slot]:
                    continue
                store(sums, 0, total)
                for lane in range(LANES):
                    if sums[lane] > gate * variance[slot]:
                        top = lane_max(_spectrum(y, half, n + lane, q))
                        best[half, n + lane] = top / (RUN * variance[slot])
    return best, variance


@inline
def _is_highest(best: Floats2, half_chip: int, q: int) -> bool:
    """Among its neighbours in time, and the same lag in the slots around."""
    own = best[half_chip & 1, half_chip >> 1]
    for slot in range(-2, 3):
        for near in range(-1, 2):
            at = half_chip + near + 2 * q * slot
            if 0 <= at < best.size and best[at & 1, at >> 1] > own:
                return False
    return True


@leaf
def _vertex(left: float, middle: float, right: float) -> float:
    """Of the parabola through three amplitudes, given their squares."""
    a, b, c = np.sqrt(left), np.sqrt(middle), np.sqrt(right)
    return min(0.5, max(-0.5, (c - a) / (2 * max(2 * b - a - c, 1e-20))))


@leaf
def _fraction(y: Floats3, half_chip: int, q: int, by_f: Floats1) -> tuple[float, float]:
    """A peak's f, and its 7·S times the variance."""
    store(by_f, 0, _spectrum(y, half_chip & 1, half_chip >> 1, q))
    f = 0
    for other in range(_FRACTIONS):
        f = other if by_f[other] > by_f[f] else f
    below, above = by_f[(f + _FRACTIONS - 1) % _FRACTIONS], by_f[(f + 1) % _FRACTIONS]
    fine = (f + _vertex(below, by_f[f], above)) / _FRACTIONS
    return fine - np.rint(fine), np.float64(by_f[f])


@entry
def _peaks(
    y: Floats3, power: Floats2, best: Floats2, variance: Floats1, q: int, least: float
) -> Reals2:
    found, count = np.empty((len(variance) * _MAX_PEAKS_A_SLOT, 4)), 0
    by_f = np.empty(_FRACTIONS, np.float32)
    for n in range(0, best.size, LANES):
        half, first = n // LANES & 1, n // (2 * LANES) * LANES
        if lane_max(load(best, half * best.shape[1] + first)) < least:
            continue
        for chip in range(first, first + LANES):
            score, at, noise = best[half, chip], 2 * chip + half, variance[chip // q]
            if score < least or count == len(found) or not _is_highest(best, at, q):
                continue
            unsteady = -score - len(y) * (RUN - 1)
            for i in range(RUN):
                unsteady += power[half, chip + i * q] / noise
            if score < _STEADINESS * unsteady:
                continue
            left = _fraction(y, max(at - 1, 0), q, by_f)[1]
            right = _fraction(y, min(at + 1, best.size - 1), q, by_f)[1]
            found[count, 1], middle = _fraction(y, at, q, by_f)
            found[count, 0] = (at + _vertex(left, middle, right)) / 2
            found[count, 2], found[count, 3] = score, noise
            count += 1
    return found[:count]


def find_peaks(
    residual: Floats3,
    weights: Floats2,
    q: int,
    first: int,
    slots: int,
    weakest: float,
    twiddles: Floats1,
) -> Reals2:
    """The peaks of runs that start within some slots of the chip `first`, a tile's first.

    A row holds t, f, the score over its threshold, and that threshold in the weights' units.
    """
    alive = np.flatnonzero(weights.any(axis=1))
    gate, least = thresholds(q, max(len(alive), 1), weakest)
    batch, found = max(4 * RUN, _BATCH_VALUES // (4 * q * max(len(alive), 1))), [np.empty((0, 4))]
    for done in range(0, slots if len(alive) else 0, batch):
        start, chips = first + done * q, (min(batch, slots - done) + RUN - 1) * q
        y, power = np.empty((len(alive), 4, chips + LANES), "f4"), np.empty((2, chips), "f4")
        _filter(
            residual, weights, alive, start, q, _matched(q, _points(q, chips)), twiddles, y, power
        )
        peaks = _peaks(y, power, *_scores(y, power, q, gate), q, least)
        found.append(peaks * (1, 1, 1 / least, least) + (start, 0, 0, 0))
    return np.concatenate(found)


@lru_cache(maxsize=1024)
def _points(q: int, chips: int) -> int:
    """The transform's length that filters so many chips for least. Long ones miss the cache."""
    sizes = [size for size in (4 * q, 8 * q, 16 * q) if size <= MAX_POINTS]
    return min(sizes, key=lambda size: -(-chips // (size - q - 2 * LANES)) * size**1.2)
