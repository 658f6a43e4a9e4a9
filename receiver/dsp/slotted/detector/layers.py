"""One AMP iteration, a layer of users at a time. `amp.py` has the model.

A layer's users are the lanes of a vector, so no loop has a sum or a branch for each user.
`mixing.py` describes the arrays' layout.
"""

from typing import Any, NamedTuple

import numpy as np

from comma_sdr.jit import inline, kernel
from receiver.dsp.core.planar import Floats, Ints
from receiver.dsp.core.simd import (
    LANES,
    aligned,
    lane_max,
    load,
    log,
    maximum,
    repeat,
    row_sums,
    splat,
    store,
    times,
    times_conj,
    transpose,
)
from receiver.dsp.slotted.detector.denoiser import PAIR, Vectors, posterior, report, scatter, wrap
from receiver.dsp.slotted.detector.mixing import correlate, match, superpose
from receiver.dsp.slotted.model.atoms import HALO

OUTLIER_SIGMAS = 3.0  # a bin's power this far over its prediction is not noise
PRIOR_ANTENNAS = 50  # the predicted τ counts as much as this many antennas' measurement
_CHANNEL_DAMPING = 0.7  # the weight of a new message to a channel, as for the symbols


class Known(NamedTuple):
    """What the iteration is given."""

    order: Ints  # (layers, LANES): the users, and one past the last in the lanes that have none
    antennas: int
    layered: bool  # each layer sees what the layers before it have just learnt
    h: Floats  # (layers, slots, width, LANES), before the rotation
    precision: Floats  # (layers, slots, LANES): of each entry of h
    rotation: Floats  # (layers, slots, 2, LANES)
    steady: Floats  # (layers, LANES): 1 if the channel is the same in all slots
    free: Floats  # (layers, LANES): 1 if nothing is known of a chirp's phase
    taps: Floats  # (layers, taps, q + 2·HALO, 2, LANES)
    shift: Ints  # by user
    phasors: Floats  # (phases, 2)
    y: Floats  # (slots, q, width)


class Beliefs(NamedTuple):
    """What the iteration updates. s = G·x is a user's signal in a slot's bins."""

    z: Floats  # (slots, q, width): the residual with its Onsager term
    variance: Floats  # (slots, q): Σ ‖h‖²·var(s)/antennas + Σ var(h)·E|s|²
    mean: Floats  # (layers, slots, q, 2, LANES): of s
    h: Floats  # (layers, slots, width, LANES): the channels that z was made with
    layer_z: Floats  # (layers, slots, q, width): what each layer adds to z, if layered
    layer_variance: Floats  # (layers, slots, 2, q): and to the variance, by its two terms
    # Each slot's extrinsic message to a channel: precision times mean, and the precision.
    extrinsic: Floats  # (layers, slots + 1, width, LANES); the last row is the sum
    extrinsic_precision: Floats  # (layers, slots + 1, LANES)


class Scratch(NamedTuple):
    """Room for one visit."""

    weight: Floats  # 1/τ, of each slot that must keep it
    scaled: Floats  # Z/τ
    old: Floats  # the channels of the last visit
    products: Floats
    by_user: Floats
    seen: Floats  # r/τ
    logits: Floats
    mass: Floats
    phasor: Floats
    terms: Floats  # of the variance, before the sum over the lanes
    twice: Floats

    @classmethod
    def of(cls, slots: int, q: int, width: int, phases: int) -> "Scratch":
        """For so many slots' τ at a time."""
        rows = q + 2 * HALO
        shapes = (
            (slots, rows), (slots, q, width), (width, LANES), (width, LANES), (LANES, LANES),
            (rows, 2, LANES), (phases, q, LANES), (rows, LANES), (rows, 2, LANES),
            (LANES, 2, LANES), (LANES, 2 * q + LANES),
        )  # fmt: skip
        return cls._make(aligned(*shape) for shape in shapes)


class Pass(NamedTuple):
    """What differs between iterations."""

    noise: float
    taps: int  # only so many of the middle ones are used
    damping: float  # the weight of the new answer; with none, nothing is updated
    refine: bool  # learn the channels from the soft symbols
    report: bool  # the posteriors
    add: bool  # add probabilities to the output, in place of writing their logarithms


def taps_by_lane(taps: Floats, order: Ints) -> tuple[Floats, Floats]:
    """The taps of `bin_taps` as `Known` has them, and their energies (layers, taps, LANES)."""
    out = aligned(len(order), taps.shape[1], taps.shape[3], 2, LANES, make=np.empty)
    return out, _taps_by_lane(taps, order, out)


@kernel
def _taps_by_lane(taps: Floats, order: Ints, out: Floats) -> Floats:
    users, count, _, rows = taps.shape
    energies = np.empty((len(order), count, LANES), np.float32)
    tile = np.empty((LANES, LANES), np.float32)
    for layer in range(len(order)):
        for t in range(count):
            first, total = (layer * count + t) * rows * PAIR, splat(0.0)
            for part in range(2):
                for j in range(0, rows, LANES):
                    for n in range(LANES):
                        k = order[layer, n]
                        at = ((k * count + t) * 2 + part) * rows + j
                        store(tile, n * LANES, load(taps, at) if k < users else splat(0.0))
                    transpose(tile, 0, LANES, out, first + j * PAIR + part * LANES, PAIR)
            for at in range(first + HALO * PAIR, first + (rows - HALO) * PAIR, LANES):
                total += load(out, at) * load(out, at)
            store(energies, (layer * count + t) * LANES, total)
    return energies


@inline
def _scale(
    z: Floats, variance: Floats, antennas: int, noise: float, squares: Floats, weight: Floats,
    scaled: Floats,
) -> None:  # fmt: skip
    """weight = 1/τ and scaled = Z/τ."""
    q, width = z.shape
    share, slack = antennas / (antennas + PRIOR_ANTENNAS), 1 + OUTLIER_SIGMAS / np.sqrt(antennas)
    for j in range(0, q, LANES):
        total = splat(0.0)
        for first in range(j * width, (j + 1) * width, LANES):
            for n in range(LANES):
                store(squares, n * LANES, load(z, first + n * width) * load(z, first + n * width))
            total += row_sums(squares, 0, LANES)
        measured = total * (1 / antennas)
        predicted = maximum(load(variance, j), 0.0) + noise
        # A bin far louder than predicted holds someone unknown, and counts for that much less.
        inverse = 1.0 / maximum(predicted * (1 - share) + measured * share, measured * (1 / slack))
        store(weight, HALO + j, inverse)
        for first in range(j * width, (j + 1) * width, LANES):
            for n in range(LANES):
                at = first + n * width
                store(scaled, at, load(z, at) * repeat(weight, HALO + j + n))
    for n in range(HALO):
        weight[n], weight[HALO + q + n] = weight[q + n], weight[HALO + n]


@inline
def _channel(
    known: Known, beliefs: Beliefs, layer: int, i: int, old: Floats
) -> tuple[Any, Any, Any, Any]:
    """Slot i gets the channel that the pilots and all other slots imply.

    Leaving its own evidence out keeps a wrong guess from confirming itself. Returns ‖h‖², var(h),
    and hᴴh_old in two parts.
    """
    given, h, rotation = known.h[layer, i], beliefs.h[layer, i], known.rotation[layer, i]
    own, every = beliefs.extrinsic[layer, i], beliefs.extrinsic[layer, -1]
    prior, precisions = load(known.precision[layer, i], 0), beliefs.extrinsic_precision[layer]
    variance = 1.0 / (prior + (load(precisions[-1], 0) - load(precisions, i * LANES)))
    scale_re, scale_im = load(rotation, 0) * variance, load(rotation, LANES) * variance
    gain = overlap_re = overlap_im = splat(0.0)
    for a in range(0, known.antennas * PAIR, PAIR):
        b = a + LANES
        re = load(given, a) * prior + (load(every, a) - load(own, a))
        im = load(given, b) * prior + (load(every, b) - load(own, b))
        re, im = times(re, im, scale_re, scale_im)
        more_re, more_im = times_conj(load(h, a), load(h, b), re, im)
        gain = gain + re * re + im * im
        overlap_re, overlap_im = overlap_re + more_re, overlap_im + more_im
        store(old, a, load(h, a))
        store(old, b, load(h, b))
        store(h, a, re)
        store(h, b, im)
    return gain, variance, overlap_re, overlap_im


@inline
def _add_own(mean: Floats, own_re: Any, own_im: Any, weight: Floats, seen: Floats) -> None:
    """From hᴴZ/τ to r/τ = (hᴴZ + hᴴh_old·s)/τ."""
    for j in range(len(mean)):
        re, im = times(load(mean, j * PAIR), load(mean, j * PAIR + LANES), own_re, own_im)
        at, w = (HALO + j) * PAIR, repeat(weight, HALO + j)
        store(seen, at, load(seen, at) + re * w)
        store(seen, at + LANES, load(seen, at + LANES) + im * w)
    wrap(seen)


@inline
def _move(
    new: Vectors, factors: tuple[Any, Any, Any, Any], w: Any, mean: Floats, j: int, terms: Floats,
    sums: tuple[Any, Any, Any, Any],
) -> tuple[Any, Any, Any, Any]:  # fmt: skip
    """Bin j's new mean, its two terms of the variance, and its part of `_update`'s sums."""
    norm, damping, gain, error = factors
    old_re, old_im = load(mean, j * PAIR), load(mean, j * PAIR + LANES)
    re, im, power = new[0] * norm, new[1] * norm, new[2] * norm
    dr, di = re - old_re, im - old_im
    # A damped belief is a mixture, so the step between the two means is variance too.
    own = power - re * re - im * im + (dr * dr + di * di) * (1.0 - damping)
    store(terms, (j & (LANES - 1)) * PAIR, own * gain)
    store(terms, (j & (LANES - 1)) * PAIR + LANES, power * error)
    re, im = old_re + dr * damping, old_im + di * damping
    store(mean, j * PAIR, re)
    store(mean, j * PAIR + LANES, im)
    wr, wi = re * w, im * w
    return (
        sums[0] + re * wr + im * wi, sums[1] + own * w,
        sums[2] + wr * old_re + wi * old_im, sums[3] + wr * old_im - wi * old_re,
    )  # fmt: skip


@inline
def _update(
    scratch: Scratch, taps: Floats, factors: tuple[Any, Any, Any, Any], weight: Floats,
    mean: Floats, own: Floats, variance: Floats, phased: bool,
) -> tuple[Any, Any, Any, Any]:  # fmt: skip
    """The layer's new mean, and its `own` part of the variance.

    Returns Σ_j/τ_j of |s|², of var(s), and of conj(s)·s_old in two parts.
    """
    (count, rows), q, zero = taps.shape[:2], len(mean), splat(0.0)
    mass, phasor, terms = scratch.mass, scratch.phasor, scratch.terms
    sums = zero, zero, zero, zero
    for first in range(0, q, LANES):
        for j in range(first, first + LANES, 4):
            a = b = d = e = (zero, zero, zero)
            for t in range(count):
                c = HALO + j - t + (count - 1) // 2
                g = t * rows + c
                a = scatter(a, taps, g, mass, phasor, c, phased)
                b = scatter(b, taps, g + 1, mass, phasor, c + 1, phased)
                d = scatter(d, taps, g + 2, mass, phasor, c + 2, phased)
                e = scatter(e, taps, g + 3, mass, phasor, c + 3, phased)
            sums = _move(a, factors, repeat(weight, HALO + j), mean, j, terms, sums)
            sums = _move(b, factors, repeat(weight, HALO + j + 1), mean, j + 1, terms, sums)
            sums = _move(d, factors, repeat(weight, HALO + j + 2), mean, j + 2, terms, sums)
            sums = _move(e, factors, repeat(weight, HALO + j + 3), mean, j + 3, terms, sums)
        for part in range(2):
            at = part * q + first
            change = (row_sums(terms, part * LANES, PAIR) - load(own, at)) * factors[1]
            store(own, at, load(own, at) + change)
            store(variance, first, load(variance, first) + change)
    return sums


@inline
def _learn(
    known: Known, beliefs: Beliefs, layer: int, i: int, scratch: Scratch,
    sums: tuple[Any, Any, Any, Any],
) -> None:  # fmt: skip
    """Slot i's extrinsic message to the channels, from the products (Z/τ)·conj(s)."""
    own, every = beliefs.extrinsic[layer, i], beliefs.extrinsic[layer, -1]
    h, rotation, old = beliefs.h[layer, i], known.rotation[layer, i], scratch.old
    damping = load(known.steady, layer * LANES) * _CHANNEL_DAMPING
    for a in range(0, known.antennas * PAIR, PAIR):
        b = a + LANES
        re, im = times(load(old, a), load(old, b), sums[2], sums[3])
        re += load(scratch.products, a) - sums[1] * load(h, a)
        im += load(scratch.products, b) - sums[1] * load(h, b)
        re, im = times_conj(re, im, load(rotation, 0), load(rotation, LANES))
        _damp(own, every, a, re, damping)
        _damp(own, every, b, im, damping)
    precisions = beliefs.extrinsic_precision[layer]
    _damp(precisions[i], precisions[-1], 0, sums[0], damping)


@inline
def _damp(own: Floats, every: Floats, at: int, value: Any, damping: Any) -> None:
    change = (value - load(own, at)) * damping
    store(own, at, load(own, at) + change)
    store(every, at, load(every, at) + change)


@inline
def _commit(
    known: Known, beliefs: Beliefs, layer: int, i: int, scaled: Floats, by_user: Floats
) -> None:
    """Add the layer's share of slot i's residual. If layered, it replaces the last one."""
    z, mean, onsager = beliefs.z[i], beliefs.mean[layer, i], beliefs.layer_variance[layer, i]
    (q, width), users = z.shape, 0
    for k in known.order[layer]:
        users += k < len(known.shift)
    kept = (layer * len(beliefs.z) + i) * z.size
    for column in range(0, width, LANES):
        transpose(beliefs.h[layer, i], column * LANES, LANES, by_user, 0, LANES)
        for j in range(0, q, 4):
            for n, signals in enumerate(superpose(by_user, users, mean, j)):
                at = (j + n) * width + column
                change = share = repeat(onsager, j + n) * load(scaled, at) - signals
                if known.layered:
                    change = share - load(beliefs.layer_z, kept + at)
                    store(beliefs.layer_z, kept + at, share)
                store(z, at, load(z, at) + change)


@kernel
def iterate(known: Known, beliefs: Beliefs, scratch: Scratch, step: Pass, out: Floats) -> None:
    """Update each layer in each slot. Posteriors go to `out`, (users, slots, phases, q)."""
    (layers, slots), antennas = beliefs.mean.shape[:2], known.antennas
    first, seen = (known.taps.shape[1] - step.taps) // 2, scratch.seen
    for layer in range(layers):
        taps, free = known.taps[layer, first : first + step.taps], load(known.free, layer * LANES)
        # The usual case is compiled apart, without the imaginary parts.
        phased = len(known.phasors) > 1 or lane_max(free) > 0
        for i in range(slots):
            z, variance, mean = beliefs.z[i], beliefs.variance[i], beliefs.mean[layer, i]
            kept = 0 if known.layered else i
            weight, scaled = scratch.weight[kept], scratch.scaled[kept]
            if known.layered or layer == 0:
                _scale(z, variance, antennas, step.noise, scratch.by_user, weight, scaled)
                for at in range(0, 0 if known.layered else z.size, LANES):
                    store(z, at, load(known.y, i * z.size + at))
            gain, error, own_re, own_im = _channel(known, beliefs, layer, i, scratch.old)
            match(beliefs.h[layer, i], antennas, scaled, seen, HALO)
            _add_own(mean, own_re, own_im, weight, seen)
            rows = seen, weight, taps, gain, free, known.phasors, scratch.logits, scratch.mass
            top, total = (
                posterior(*rows, scratch.phasor, True)
                if phased
                else posterior(*rows, scratch.phasor, False)
            )
            if step.report:
                norm, users = top + log(total), known.order[layer]
                report(scratch.logits, norm, users, known.shift, step.add, i, scratch.twice, out)
            if not step.damping:
                continue
            factors = 1.0 / total, splat(step.damping), gain * (1 / antennas), error
            given = scratch, taps, factors, weight, mean, beliefs.layer_variance[layer, i], variance
            sums = _update(*given, True) if phased else _update(*given, False)
            if step.refine:
                correlate(mean, antennas, scaled, scratch.products)
                _learn(known, beliefs, layer, i, scratch, sums)
            _commit(known, beliefs, layer, i, scaled, scratch.by_user)
