"""What a user looks like after the frontend, in bins. `synthesis.py` has it in samples.

A user with delay τ chips and offset ν bins is its chirps, rotated by exp(j2πν·u/q) with u counted
from the packet's start, delayed by τ and filtered by the receive pulse. In an ideal frame there
is no pulse and no offset.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.waveform import chirp
from comma_sdr.jit import inline, kernel
from receiver.dsp.core.planar import Complexes, Floats, Ints, Reals
from receiver.dsp.core.pulse import HALF_SPAN_CHIPS, receive_pulse
from receiver.dsp.core.simd import (
    LANES,
    cis,
    counting,
    lane_sum,
    load,
    running_sum,
    splat,
    store,
    times,
    times_conj,
)

HALO = 8  # bins repeated at both ends of a row of taps, so at most 2·HALO taps

SPAN = 2 * HALF_SPAN_CHIPS
MAX_DELAY_CHIPS = 20  # with the pulse's reach, this must fit the padding in `synthesis.py`
PULSE_STEPS = 512  # per chip; the rounding leaves an error near -60 dB


@lru_cache(maxsize=8)
def base_chirp(q: int) -> Floats:
    """x_0 over three periods: rows are (whole, half chips) × (real, imaginary)."""
    x = chirp(0, np.arange(3 * q) % q + np.array([[0], [0.5]]), q)
    return np.array([x[0].real, x[0].imag, x[1].real, x[1].imag], np.float32)


@lru_cache(maxsize=2)
def pulse_table(ideal: bool) -> Floats:
    """[fraction of a chip, whole or half chips, tap]: the weights of inputs n − 8 … n + 7."""
    lag = HALF_SPAN_CHIPS - np.arange(SPAN) - np.array([[0], [0.5]])
    t = lag - (np.arange(PULSE_STEPS) / PULSE_STEPS)[:, None, None]
    return (t == 0 if ideal else receive_pulse(t) / 2).astype(np.float32)


def _within(x: Reals, limit: float) -> Reals:
    """The kernels index by delay, unchecked, so not even a NaN may pass."""
    return np.fmin(np.fmax(x, -limit), limit)


def _delays(delay_chips: Reals, ideal: bool) -> tuple[Ints, Floats]:
    """Each delay as whole chips, and a filter for the rest."""
    limited = _within(delay_chips, MAX_DELAY_CHIPS)
    whole, fraction = np.divmod(np.rint(limited * PULSE_STEPS).astype(np.int64), PULSE_STEPS)
    return whole, pulse_table(ideal)[fraction]


@inline
def filter_chips(
    fine: Floats, at: int, pulse: Floats, out: Floats, re: int, im: int, n: int
) -> None:
    """n outputs from half-chip rows, starting at column `at`, into flat places `re` and `im`."""
    row = fine.shape[1]
    for j in range(0, n, 2 * LANES):
        r0 = r1 = i0 = i1 = splat(0.0)
        for half in range(2):
            first = 2 * half * row + at + j - HALF_SPAN_CHIPS
            for t in range(SPAN):
                weight = pulse[half, t]
                r0 += load(fine, first + t) * weight
                r1 += load(fine, first + t + LANES) * weight
                i0 += load(fine, first + row + t) * weight
                i1 += load(fine, first + row + t + LANES) * weight
        store(out, re + j, r0)
        store(out, re + j + LANES, r1)
        store(out, im + j, i0)
        store(out, im + j + LANES, i1)


@inline
def _phasors(cycles: float, first: int, q: int) -> tuple[Any, Any]:
    """exp(j2π·cycles·m/q) for LANES values of m from `first` on."""
    start = cycles * first / q
    return cis(counting(0.0) * (cycles / q) + (start - np.floor(start)))


@kernel
def _taps(
    base: Floats, delay: Reals, cfo: Reals, whole: Ints, pulse: Floats, shift: Ints, count: int
) -> Floats:
    """A tap is a sum over a window that slides with c, so prefix sums give all q at once."""
    q = base.shape[1] // 3
    row, wide = q + 2 * HALO, 2 * q + 2 * LANES
    out = np.empty((len(cfo), count, 2, row), np.float32)
    tone, spin = np.empty((2, q), np.float32), np.empty((2, q), np.float32)
    sums, twice = np.zeros((2, wide), np.float32), np.empty((2, wide), np.float32)
    for k in range(len(cfo)):
        filter_chips(base, q - whole[k], pulse[k], tone, 0, q, q)
        for m in range(0, q, LANES):
            re, im = load(tone, m), load(tone, q + m)
            re, im = times_conj(re, im, load(base, m), load(base, 3 * q + m))
            store(tone, m, re)
            store(tone, q + m, im)
        wrap, origin = np.exp(2j * np.pi * cfo[k]), np.exp(-2j * np.pi * cfo[k] * delay[k] / q) / q
        # The chips that a delay pushes out of the slot belong to a neighbour.
        first, last = max(0, round(delay[k])), min(q, q + round(delay[k]))
        for t in range(count):
            cycles, total_re, total_im = cfo[k] - (shift[k] + t - (count - 1) // 2), 0.0, 0.0
            for m in range(0, q, LANES):
                cos, sin = _phasors(cycles, m, q)
                re, im = times(load(tone, m), load(tone, q + m), cos, sin)
                store(sums, 1 + m, running_sum(re) + total_re)
                store(sums, wide + 1 + m, running_sum(im) + total_im)
                total_re, total_im = total_re + lane_sum(re), total_im + lane_sum(im)
                re, im = times_conj(splat(origin.real), splat(origin.imag), cos, sin)
                store(spin, m, re)
                store(spin, q + m, im)
            for m in range(1, q, LANES):
                re, im = times(load(sums, m), load(sums, wide + m), wrap.real, wrap.imag)
                store(sums, q + m, re + total_re)
                store(sums, wide + q + m, im + total_im)
            for c in range(0, q, LANES):
                re = load(sums, c + last) - load(sums, c + first)
                im = load(sums, wide + c + last) - load(sums, wide + c + first)
                re, im = times(re, im, load(spin, c), load(spin, q + c))
                for at in range(c, wide, q):  # repeated, so that the shift is a plain copy
                    store(twice, at, re)
                    store(twice, wide + at, im)
            at, to = (-HALO - shift[k]) & (q - 1), 2 * (k * count + t) * row
            for j in range(0, row, LANES):
                store(out, to + j, load(twice, at + j))
                store(out, to + row + j, load(twice, wide + at + j))
    return out


def bin_taps(q: int, delay: Reals, cfo: Reals, count: int, ideal: bool) -> tuple[Floats, Ints]:
    """The `count` strongest diagonals of each user's atom matrix, for a chirp in slot 0.

    Returns (taps, shift). Symbol c sits at j = (c + shift[k]) mod q and puts
    taps[k, t, 0, HALO + j] + 1j·taps[k, t, 1, HALO + j] into bin j + t − (count − 1) // 2.
    """
    delay = _within(delay, q / 4)
    shift = np.floor(cfo - delay + count % 2 / 2).astype(np.int64)
    whole, pulse = _delays(delay, ideal)
    return _taps(base_chirp(q), delay, cfo, whole, pulse, shift, count), shift


def complex_taps(taps: Floats) -> Complexes:
    """The taps of `bin_taps` without their halo, (users, count, q)."""
    return (taps[:, :, 0] + 1j * taps[:, :, 1])[..., HALO:-HALO]


def by_symbol(values: NDArray[Any], shift: Ints) -> NDArray[Any]:
    """Reorder (users, rows, q) values from where each symbol sits to the symbols' own order."""
    q = values.shape[-1]
    return np.take_along_axis(values, (np.arange(q) + shift[:, None, None]) % q, -1)


def correlate(bins: Complexes, taps: Floats, shift: Ints) -> Complexes:
    """Gᴴy: (users, rows, q) bins against each user's own chirps, by symbol."""
    g, count = complex_taps(taps).conj()[:, :, None], taps.shape[1]
    terms = (g[:, t] * np.roll(bins, (count - 1) // 2 - t, -1) for t in range(count))
    return by_symbol(np.asarray(sum(terms)), shift)
