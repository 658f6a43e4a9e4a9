"""One Gauss-Seidel sweep of the joint fit: a few users at a time, against the residual r.

    h_k ← (‖a_k‖²·h_k + a_kᴴr) / (‖a_k‖² + ridge_k)        (τ_k, ν_k) ← one Gauss-Newton step

Its fixed point is the joint LMMSE solution, and a sweep costs the same for each user however many
there are. Users with one pilot are too correlated for that, and are solved together.
"""

from typing import NamedTuple

import numpy as np

from comma_sdr.jit import inline, kernel
from receiver.dsp.core.planar import Complexes, Floats, Ints, Reals
from receiver.dsp.core.simd import LANES, lane_sum, load, on_a_line, splat, store
from receiver.dsp.slotted.model.products import correlate, match, unmix
from receiver.dsp.slotted.model.synthesis import Shape, Signals, synthesise

_BLOCK = 8  # users whose atoms stay in the cache together
_SAMPLES_PER_USER = 32  # in a block, or its users would disturb each other's updates
_FREQUENCY_VARIANCE = 1 / 12  # of a chirp, in (cycles a chip)²


class Limits(NamedTuple):
    """How far the offsets may move. With no `step_chips` they stay."""

    step_chips: float
    step_bins: float
    delay_chips: float
    cfo_bins: float


class Visits(NamedTuple):
    """What the last visit to each user found."""

    variance: Reals  # the diagonal of (Gram + ridge)⁻¹
    shrinkage: Reals  # 1 − ridge·spread: the share of its channel that the prior lets through
    coherence: Reals  # its largest correlation with an earlier user of the same pilot
    misfit: Reals  # the share of its energy that the step in τ and ν took from the residual
    left: Complexes  # (users, slots, antennas): a_kᴴr in each slot, after its update


@inline
def _room(slots: int, users: int, q: int) -> Floats:
    """For some users' atoms."""
    room = on_a_line(np.empty(slots * 2 * users * q + LANES, np.float32))
    return room.reshape(slots, 2 * users, q)


@kernel
def _subtract(residual: Floats, atoms: Floats, h: Complexes) -> None:
    for i in range(len(atoms)):
        unmix(h, atoms[i], residual[i])


@kernel
def subtract(residual: Floats, shape: Shape, signals: Signals, rows: Ints, h: Complexes) -> None:
    """Take Σ h[n]·a_rows[n] from the split (slots, 2·antennas, q) residual."""
    slots, _, q = residual.shape
    for first in range(0, len(rows), _BLOCK):
        block = rows[first : first + _BLOCK]
        atoms = _room(slots, len(block), q)
        synthesise(shape, signals, block, atoms)
        _subtract(residual, atoms, h[first : first + _BLOCK])


@inline
def _correlate(residual: Floats, atoms: Floats, rows: Ints, left: Complexes) -> Complexes:
    """aᴴr/q: each slot's into `left`, and their sum."""
    antennas, scale = left.shape[2], np.float32(1 / residual.shape[2])
    total = np.zeros((len(rows), antennas), np.complex64)
    one = np.empty_like(total)
    for i in range(len(atoms)):
        correlate(atoms[i], residual[i], one)
        for n in range(len(rows)):
            for m in range(antennas):
                value = complex(one[n, m].real * scale, one[n, m].imag * scale)
                left[np.uint64(rows[n]), i, m] = value
                total[n, m] += value
    return total


@inline
def _overlap(atoms: Floats, a: int, b: int) -> complex:
    """a_aᴴa_b/q."""
    slots, rows, q = atoms.shape
    re = im = splat(0.0)
    for i in range(slots):
        for j in range(i * rows * q, i * rows * q + q, LANES):
            ar, ai = load(atoms, j + a * q), load(atoms, j + (a + rows // 2) * q)
            br, bi = load(atoms, j + b * q), load(atoms, j + (b + rows // 2) * q)
            re += ar * br + ai * bi
            im += ar * bi - ai * br
    return complex(lane_sum(re), lane_sum(im)) / q


@inline
def _inverse(gram: Complexes, scale: float, ridge: Reals, rows: Ints) -> Complexes:
    """(scale·gram + ridge)⁻¹. It is positive, so Gauss-Jordan needs no pivots."""
    x, size = np.empty_like(gram), len(gram)
    for a in range(size):
        for b in range(size):
            x[a, b] = gram[a, b] * scale + (ridge[rows[a]] if a == b else 0.0)
    for p in range(size):
        pivot, x[p, p] = 1 / x[p, p].real, 1
        for b in range(size):
            x[p, b] *= pivot
        for a in range(size):
            if a != p:
                factor, x[a, p] = x[a, p], 0
                for b in range(size):
                    x[a, b] -= factor * x[p, b]
    return x


@inline
def _slopes(
    residual: Floats, atoms: Floats, weights: Complexes, start: Ints, times: Reals
) -> Reals:
    """Σ Im(conj(a)·wᴴr) weighted by frequency, and by time.

    Delay and offset both only rotate the phase: ∂a/∂τ ≈ −j2π·f(t)·a and ∂a/∂ν = j2π·t·a.
    """
    users, (slots, _, q) = len(weights), residual.shape
    matched = np.empty((2 * users, q), np.float32)
    ramp, sums = np.empty(2 * q, np.float32), np.zeros((users, 2, LANES), np.float32)
    for j in range(2 * q):
        ramp[j] = ((j & (q - 1)) + 0.5) * (1 / q) - 0.5
    for i in range(slots):
        match(weights, residual[i], matched)
        for n in range(users):
            re, im, at, c = n * q, (users + n) * q, i * matched.size, start[n, i] & (q - 1)
            by_frequency, by_time = load(sums, 2 * n * LANES), load(sums, (2 * n + 1) * LANES)
            for j in range(0, q, LANES):
                quadrature = load(atoms, at + re + j) * load(matched, im + j)
                quadrature -= load(atoms, at + im + j) * load(matched, re + j)
                by_frequency += quadrature * load(ramp, c + j)
                by_time += quadrature * (load(ramp, j) + times[i])
            store(sums, 2 * n * LANES, by_frequency)
            store(sums, (2 * n + 1) * LANES, by_time)
    out = np.empty((users, 2))
    for n in range(2 * users):
        out[n // 2, n % 2] = 2 * np.pi * lane_sum(load(sums, n * LANES))
    return out


@inline
def _clip(x: float, size: float) -> float:
    return min(max(x, -size), size)


@kernel
def _step(
    residual: Floats,
    atoms: Floats,
    slots: Ints,
    signals: Signals,
    rows: Ints,
    h: Complexes,
    precision: Complexes,
    limits: Limits,
    misfit: Reals,
) -> None:
    """Move the offsets of `rows`, and rotate h so that the packet's middle keeps its phase."""
    (users, antennas), count, q = h.shape, len(slots), residual.shape[2]
    weights, start = np.zeros_like(h), np.empty((users, count), np.int64)
    power, middle, times = np.full(users, 1e-30), slots.mean(), np.empty(count)
    for i in range(count):
        times[i] = slots[i] - middle
    for n in range(users):
        for m in range(antennas):
            for other in range(antennas):
                weights[n, m] += precision[m, other] * h[n, other]
            power[n] += (np.conj(h[n, m]) * weights[n, m]).real
        for i in range(count):
            start[n, i] = signals.symbols[rows[n], i] - round(signals.delay[rows[n]])
    slopes, time_variance = _slopes(residual, atoms, weights, start, times), times.var() + 1 / 12
    for n in range(users):
        k, curvature = rows[n], 4 * np.pi**2 * count * q * power[n]
        chips = _clip(-slopes[n, 0] / (curvature * _FREQUENCY_VARIANCE), limits.step_chips)
        bins = _clip(slopes[n, 1] / (curvature * time_variance), limits.step_bins)
        chips = _clip(signals.delay[k] + chips, limits.delay_chips) - signals.delay[k]
        bins = _clip(signals.cfo[k] + bins, limits.cfo_bins) - signals.cfo[k]
        signals.delay[k] += chips
        signals.cfo[k] += bins
        misfit[k] = (bins * slopes[n, 1] - chips * slopes[n, 0]) / (count * q * power[n])
        phasor = np.complex64(np.exp(-2j * np.pi * bins * (middle + 0.5)))
        for m in range(antennas):
            h[n, m] *= phasor


@kernel
def _solve(
    residual: Floats,
    atoms: Floats,
    energy: Reals,
    rows: Ints,
    pilot: Ints,
    h: Complexes,
    ridge: Reals,
    free_share: float,
    visits: Visits,
) -> Complexes:
    """The change in the channels of `rows`."""
    (slots, _, _), antennas = residual.shape, h.shape[1]
    seen = _correlate(residual, atoms, rows, visits.left)
    change, first = np.zeros_like(seen), 0
    while first < len(rows):
        size = 1
        while first + size < len(rows) and pilot[rows[first + size]] == pilot[rows[first]]:
            size += 1
        run, gram = rows[first : first + size], np.empty((size, size), np.complex128)
        for a in range(size):
            gram[a, a], visits.coherence[run[a]] = energy[first + a], 0
            for b in range(a):
                gram[a, b] = _overlap(atoms, first + a, first + b)
                gram[b, a] = np.conj(gram[a, b])
                alike = abs(gram[a, b]) / energy[first + a]
                visits.coherence[run[a]] = max(visits.coherence[run[a]], alike)
        inverse, among_all = _inverse(gram, 1.0, ridge, run), _inverse(gram, free_share, ridge, run)
        for a in range(size):
            visits.variance[run[a]] = among_all[a, a].real
            visits.shrinkage[run[a]] = max(1 - ridge[run[a]] * among_all[a, a].real, 1e-6)
            for m in range(antennas):
                for b in range(size):
                    pull = seen[first + b, m] - ridge[run[b]] * h[run[b], m]
                    change[first + a, m] += inverse[a, b] * pull
                each = np.complex64(change[first + a, m] * (energy[first + a] / slots))
                for i in range(slots):
                    visits.left[run[a], i, m] -= each
        first += size
    return change


@kernel
def sweep(
    residual: Floats,
    shape: Shape,
    signals: Signals,
    order: Ints,
    pilot: Ints,
    h: Complexes,
    ridge: Reals,
    precision: Complexes,
    free_share: float,
    limits: Limits,
    visits: Visits,
) -> None:
    """Visit the users in `order`, in which equal pilots are neighbours. All changes are in place.

    residual is split (slots, 2·antennas, q), h is (users, antennas), and precision is the inverse
    of the noise's covariance. The other users leave each one `free_share` of its energy, as they do
    in a large random system (Tse and Hanly).
    """
    (slots, _, q), antennas, first = residual.shape, h.shape[1], 0
    longest = min(_BLOCK, max(2, slots * q // _SAMPLES_PER_USER))
    while first < len(order):
        last = min(first + longest, len(order))
        while last < len(order) and pilot[order[last]] == pilot[order[last - 1]]:
            last += 1
        rows, first = order[first:last], last
        atoms = _room(slots, len(rows), q)
        energy = synthesise(shape, signals, rows, atoms)
        change = _solve(residual, atoms, energy, rows, pilot, h, ridge, free_share, visits)
        back, fresh = np.empty_like(change), np.empty_like(change)
        for n in range(len(rows)):
            for m in range(antennas):
                back[n, m], fresh[n, m] = -h[rows[n], m], h[rows[n], m] + change[n, m]
        if limits.step_chips:
            _step(
                residual, atoms, shape.slots, signals, rows, fresh, precision, limits, visits.misfit
            )
            if back.any():
                _subtract(residual, atoms, back)
            synthesise(shape, signals, rows, atoms)
            change = fresh
        _subtract(residual, atoms, change)
        for n in range(len(rows)):
            for m in range(antennas):
                h[rows[n], m] = fresh[n, m]
