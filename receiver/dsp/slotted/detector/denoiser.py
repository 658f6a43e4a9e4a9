"""A layer's users in one slot: from the matched filter's output to posteriors, and back.

With G a user's banded atom matrix, r its matched filter's output and w = 1/τ:

    logit[c] = 2·Re(g_cᴴr) − ‖h‖²·|g_c|²ᵀw        x = softmax(logit)        s = G·x

Each user is a lane. A row is one bin: a vector, or a pair of them if it is complex. Rows that taps
reach into have HALO more at both ends.
"""

from typing import Any

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.planar import Floats, Ints
from receiver.dsp.core.simd import (
    LANES,
    exp,
    load,
    maximum,
    repeat,
    splat,
    sqrt,
    store,
    transpose,
)
from receiver.dsp.slotted.model.atoms import HALO

PAIR = 2 * LANES
Vectors = tuple[Any, Any, Any]


@inline
def wrap(rows: Floats) -> None:
    """Fill the halos."""
    halo = HALO * (rows.size // len(rows))
    body = rows.size - 2 * halo
    for at in range(0, halo, LANES):
        store(rows, at, load(rows, body + at))
        store(rows, halo + body + at, load(rows, halo + at))


@inline
def _correlate_tap(
    sums: Vectors, taps: Floats, g: int, seen: Floats, weight: Floats, j: int, phased: bool
) -> Vectors:
    """Add one tap's part of Re gᴴr, Im gᴴr and |g|²ᵀw."""
    re, im, cost = sums
    gr, gi = load(taps, g * PAIR), load(taps, g * PAIR + LANES)
    rr, ri = load(seen, j * PAIR), load(seen, j * PAIR + LANES)
    if phased:
        im = im + gr * ri - gi * rr
    return re + gr * rr + gi * ri, im, cost + (gr * gr + gi * gi) * repeat(weight, j)


@inline
def _logits(
    sums: Vectors, gain: Any, free: Any, phasors: Floats, c: int, logits: Floats, phasor: Floats,
    phased: bool,
) -> Any:  # fmt: skip
    """Write chirp c's logits, and return the largest. In the `free` lanes its phase is unknown."""
    re, im, cost = sums
    if not phased:
        top = re + re - gain * cost
        store(logits, c * LANES, top)
        return top
    # log I0(2|u|) is close to 2·√(|u|² + 1), less a constant.
    size, top = sqrt(re * re + im * im + 1.0), splat(-np.inf)
    share = free / size
    store(phasor, (HALO + c) * PAIR, re * share + (1.0 - free))
    store(phasor, (HALO + c) * PAIR + LANES, im * share)
    re = re + (size - re) * free
    for p in range(len(phasors)):
        value = (re * phasors[p, 0] + im * phasors[p, 1]) * 2.0 - gain * cost
        store(logits, (p * logits.shape[1] + c) * LANES, value)
        top = maximum(top, value)
    return top


@inline
def posterior(
    seen: Floats, weight: Floats, taps: Floats, gain: Any, free: Any, phasors: Floats,
    logits: Floats, mass: Floats, phasor: Floats, phased: bool,
) -> tuple[Any, Any]:  # fmt: skip
    """Fill `logits` (phases, q), each chirp's `mass`, and if `phased` its mass times its phasor.

    Masses are relative to the likeliest symbol's. Returns the largest logit, and the masses' sum.
    """
    (count, rows), q, top = taps.shape[:2], logits.shape[1], splat(-np.inf)
    for c in range(0, q, 4):
        a = b = d = e = (splat(0.0), splat(0.0), splat(0.0))
        for t in range(count):
            g, j = t * rows + HALO + c, HALO + c + t - (count - 1) // 2
            a = _correlate_tap(a, taps, g, seen, weight, j, phased)
            b = _correlate_tap(b, taps, g + 1, seen, weight, j + 1, phased)
            d = _correlate_tap(d, taps, g + 2, seen, weight, j + 2, phased)
            e = _correlate_tap(e, taps, g + 3, seen, weight, j + 3, phased)
        top = maximum(top, _logits(a, gain, free, phasors, c, logits, phasor, phased))
        top = maximum(top, _logits(b, gain, free, phasors, c + 1, logits, phasor, phased))
        top = maximum(top, _logits(d, gain, free, phasors, c + 2, logits, phasor, phased))
        top = maximum(top, _logits(e, gain, free, phasors, c + 3, logits, phasor, phased))
    total = splat(0.0)
    for c in range(q):
        own, at = exp(load(logits, c * LANES) - top), (HALO + c) * PAIR
        if phased:
            re, im = own * load(phasor, at), own * load(phasor, at + LANES)
            for p in range(1, len(phasors)):
                x = exp(load(logits, (p * q + c) * LANES) - top)
                re, im, own = re + x * phasors[p, 0], im + x * phasors[p, 1], own + x
            store(phasor, at, re)
            store(phasor, at + LANES, im)
        store(mass, (HALO + c) * LANES, own)
        total += own
    wrap(mass)
    if phased:
        wrap(phasor)
    return top, total


@inline
def scatter(
    sums: Vectors, taps: Floats, g: int, mass: Floats, phasor: Floats, c: int, phased: bool
) -> Vectors:
    """Add one tap's part of G·x, in two parts, and of |G|²·x."""
    re, im, power = sums
    gr, gi, own = load(taps, g * PAIR), load(taps, g * PAIR + LANES), load(mass, c * LANES)
    if not phased:
        xr, xi = gr * own, gi * own
        return re + xr, im + xi, power + xr * gr + xi * gi
    xr, xi = load(phasor, c * PAIR), load(phasor, c * PAIR + LANES)
    return re + gr * xr - gi * xi, im + gr * xi + gi * xr, power + (gr * gr + gi * gi) * own


@inline
def report(
    logits: Floats, norm: Any, users: Ints, shift: Ints, add: bool, slot: int, twice: Floats,
    out: Floats,
) -> None:  # fmt: skip
    """Put the log-posteriors in `out` (users, slots, phases, q); or add the probabilities to it."""
    _, slots, phases, q = out.shape
    for at in range(0, logits.size, LANES):
        value = load(logits, at) - norm
        store(logits, at, exp(value) if add else maximum(value, -30.0))
    for p in range(phases):
        # Twice over in a row, so that undoing the shift is a plain copy.
        for c in range(0, 2 * q, LANES):
            transpose(logits, (p * q + (c & (q - 1))) * LANES, LANES, twice, c, twice.shape[1])
        for n, k in enumerate(users):
            if k < len(out):
                at = n * twice.shape[1] + (shift[k] & (q - 1))
                to = ((k * slots + slot) * phases + p) * q
                for c in range(0, q, LANES):
                    value = load(twice, at + c)
                    store(out, to + c, load(out, to + c) + value if add else value)
