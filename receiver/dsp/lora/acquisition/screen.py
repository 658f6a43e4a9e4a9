"""The search's cheap first stage, which points at where a run of upchirps may be.

On a fixed grid of slots, a dechirped preamble is a tone near bin −t, whose phase jumps where its
chirp wraps. Its two strongest bins always hold 70% of it or more. So one FFT a slot, and for each
bin a DFT across eight slots, find it.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from comma_sdr.jit import inline
from comma_sdr.machine import reserved
from receiver.dsp.core.butterflies import butterfly, forward, store_four
from receiver.dsp.core.linking import Floats1, Floats2, Floats3, Ints1, Reals2, leaf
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
    times_conj,
)
from receiver.dsp.core.structs import Struct
from receiver.dsp.lora.state.scene import TILE, UNDECIMATED, UNWEIGHED, Scene
from receiver.dsp.lora.state.tables import MAX_Q, ROW

RUN = 7  # upchirps that are summed
SCREENED = 8  # slots in each sum of the screen
FRACTIONS = LANES  # values of f
_SCREENED_STEADINESS = 2.0  # the best f over the mean of all: 8 for a run, and 1 for one chirp
MOST_PEAKS = 1 << 13  # of one search: more are a crowd that no number of antennas separates
# A run that fades has no one f. It is known by power in most of its slots, each counted up to some
# deviations of the noise. Slots must be long for that: 40 Hz rotates seven of SF 7 by 0.3 cycles.
FADING_SLOT_S, _LIT, _LIT_DEVIATIONS, _SCREENED_LIT = 1.5e-3, 5.0, 2.5, 4.6
_HALFWAY = np.sinc(np.arange(4) + 0.5).astype(np.float32)  # a value between two, from eight
_HALFWAY /= np.sqrt(2 * _HALFWAY @ _HALFWAY)
_INSIDE = np.pad(np.ones(TILE, np.float32), LANES)
ROOTS = np.exp(2j * np.pi * np.outer(np.arange(SCREENED), np.arange(FRACTIONS)) / FRACTIONS)
ROOTS = np.ascontiguousarray(np.stack([ROOTS.real, ROOTS.imag], axis=1), np.float32)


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
    s.q, s.powers, s.spectra = q, rows[: FRACTIONS + 1], rows[FRACTIONS + 1 :]
    s.hop, s.energy, s.pulses = hop, aligned(SCREENED), aligned(2, antennas, RUN + 2)
    return s


@lru_cache(maxsize=8)
def _memory(antennas: int, thread: int) -> tuple[Floats2, Reals2]:
    """Pages that a profile never touches cost nothing."""
    rows = FRACTIONS + 1 + 2 * SCREENED * antennas
    return reserved((rows, ROW), np.float32), reserved((MOST_PEAKS, 5), np.float64)


@lru_cache(maxsize=8)
def decimated_space(antennas: int, octave: int, thread: int) -> Floats2:
    """For the `decimated` of any scene with up to 2^octave chips."""
    return reserved((2 * antennas, (1 << octave) + LANES), np.float32)


@leaf
def decimate(scene: Scene, first: int, stop: int, inverted: bool) -> None:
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
def pair(x: Any, index: int, row: int) -> tuple[Any, Any]:
    return load(x, index), load(x, index + row)


@leaf
def transform(scene: Scene, s: Search, antennas: Ints1, first: int, slot: int) -> None:
    """Dechirp the slot that starts at this chip, and put its bins in place of the oldest."""
    length, row, total = scene.decimated.shape[1], s.spectra.shape[1], splat(0.0)
    for m in range(len(antennas)):
        to = 2 * (slot % SCREENED * len(antennas) + m) * row
        for n in range(0, s.q, LANES):
            re, im = pair(scene.decimated, 2 * antennas[m] * length + first + n, length)
            up_re, up_im = pair(scene.tables.upchirp, s.q + n, 2 * MAX_Q)
            total += re * re + im * im
            re, im = times_conj(re, im, up_re, up_im)
            store(s.spectra, to + n, re)
            store(s.spectra, to + row + n, im)
        forward(s.spectra, to, to + row, s.q, scene.tables.twiddles)
    s.energy[slot % SCREENED] = lane_sum(total) / len(antennas)


@inline
def _folded(x: Floats2, at: int, later: int, i: int, f: int) -> tuple[Any, Any]:
    """Slots i and i + 4 of a sum, rotated back by f. That is a constant, so no branch is left."""
    a, b = load_half(x, at), load_half(x, at + ROW)
    c, d = load_half(x, later), load_half(x, later + ROW)
    c, d = (d, c) if f & 1 else (c, d)
    a, b = a + c if f < 2 else a - c, b - d if 0 < f < 3 else b + d
    cos, sin = ROOTS[i, 0, f], ROOTS[i, 1, f]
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
def sum_slots(s: Search, antennas: int, slot: int) -> None:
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
        store(s.powers, FRACTIONS * ROW + n, top)


@inline
def lit_share(power: float, dimensions: int) -> float:
    """How much of a slot counts as filled, from its power in units of the noise."""
    return min((power - dimensions) / (_LIT + _LIT_DEVIATIONS * np.sqrt(dimensions)), 1.0)


@leaf
def _lit_slots(scene: Scene, s: Search, antennas: int, k: int, variance: float) -> float:
    """Of the sum's eight, in a bin and the two beside it."""
    total = 0.0
    for slot in range(SCREENED if s.q > FADING_SLOT_S * scene.rules.bandwidth_hz else 0):
        power = 0.0
        for near in range(k - 1, k + 2):
            place = scene.tables.order[s.q + (near & (s.q - 1))]
            for row in range(2 * slot * antennas, 2 * (slot + 1) * antennas):
                power += s.spectra[row, place] ** 2
        total += lit_share(power * SCREENED / variance, 3 * antennas)
    return total


@leaf
def screen(scene: Scene, s: Search, antennas: int, first: int, gate: float, count: int) -> int:
    """Add the bins of one sum that stand out to the candidates. Returns how many there are now."""
    q, order, variance = s.q, scene.tables.order, 1e-20
    for i in range(SCREENED):
        variance += s.energy[i]
    half, noise = gate * variance / 2, antennas * variance
    for n in range(0, q, LANES):
        if lane_max(load(s.powers, FRACTIONS * ROW + n)) <= half:
            continue
        for place in range(n, n + LANES):
            own, f, mean, beside = s.powers[FRACTIONS, place], 0, 0.0, np.float32(0)
            if own <= half or count == len(s.candidates):
                continue
            for other in range(FRACTIONS):
                f = other if s.powers[other, place] == own else f
                mean += s.powers[other, place] / FRACTIONS
            k = order[q + place]
            for near in (-2, -1, 1, 2):
                beside = max(beside, s.powers[f, order[q + ((k + near) & (q - 1))]])
            steady = own - noise > _SCREENED_STEADINESS * (mean - noise)
            if own >= beside > 2 * half - own and (
                steady or _lit_slots(scene, s, antennas, k, variance) > _SCREENED_LIT
            ):
                row, count = s.candidates[count], count + 1
                row[0], row[1], row[2] = first, k, f
                row[3], row[4] = (own + beside) / variance, variance / SCREENED
    return count
