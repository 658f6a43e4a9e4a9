"""The three products between channels h (users, antennas), signals s and antennas' samples y.

s is split (2·users, q) and y is split (2·antennas, q). These are too thin for BLAS, which would
spend as long on packing them. Each keeps four complex sums in flight; an odd row is done twice.
"""

from typing import Any

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.planar import Complexes, Floats
from receiver.dsp.core.simd import LANES, lane_sum, load, splat, store

Pair = tuple[Any, Any]  # a real and an imaginary vector


@inline
def get(x: Floats, at: int) -> Pair:
    """From a split matrix."""
    return load(x, at), load(x, x.size // 2 + at)


@inline
def _put(x: Floats, at: int, value: Pair) -> None:
    store(x, at, value[0])
    store(x, x.size // 2 + at, value[1])


@inline
def add_conj(total: Pair, a: Pair, b: Pair) -> Pair:
    """total + conj(a)·b"""
    return total[0] + a[0] * b[0] + a[1] * b[1], total[1] + a[0] * b[1] - a[1] * b[0]


@inline
def _less(total: Pair, a: Pair, b: Pair) -> Pair:
    return total[0] - a[0] * b[0] + a[1] * b[1], total[1] - a[0] * b[1] - a[1] * b[0]


@inline
def _entry(h: Complexes, user: int, antenna: int) -> Pair:
    value = h[np.uint64(user), np.uint64(antenna)]
    return splat(value.real), splat(value.imag)


@inline
def match(h: Complexes, y: Floats, s: Floats) -> None:
    """s[k] = h[k]ᴴ·y"""
    (users, antennas), q = h.shape, y.shape[1]
    for a in range(0, users, 2):
        b = min(a + 1, users - 1)
        for j in range(0, q, 2 * LANES):
            a0 = a1 = b0 = b1 = (splat(0.0), splat(0.0))
            for m in range(antennas):
                y0, y1 = get(y, m * q + j), get(y, m * q + j + LANES)
                ha, hb = _entry(h, a, m), _entry(h, b, m)
                a0, a1 = add_conj(a0, ha, y0), add_conj(a1, ha, y1)
                b0, b1 = add_conj(b0, hb, y0), add_conj(b1, hb, y1)
            _put(s, a * q + j, a0)
            _put(s, a * q + j + LANES, a1)
            _put(s, b * q + j, b0)
            _put(s, b * q + j + LANES, b1)


@inline
def unmix(h: Complexes, s: Floats, y: Floats) -> None:
    """y −= Σ_k h[k]·s[k]"""
    (users, antennas), q = h.shape, y.shape[1]
    for a in range(0, antennas, 2):
        b = min(a + 1, antennas - 1)
        for j in range(0, q, 2 * LANES):
            a0, a1 = get(y, a * q + j), get(y, a * q + j + LANES)
            b0, b1 = get(y, b * q + j), get(y, b * q + j + LANES)
            for k in range(users):
                s0, s1 = get(s, k * q + j), get(s, k * q + j + LANES)
                ha, hb = _entry(h, k, a), _entry(h, k, b)
                a0, a1 = _less(a0, ha, s0), _less(a1, ha, s1)
                b0, b1 = _less(b0, hb, s0), _less(b1, hb, s1)
            _put(y, a * q + j, a0)
            _put(y, a * q + j + LANES, a1)
            _put(y, b * q + j, b0)
            _put(y, b * q + j + LANES, b1)


@inline
def correlate(s: Floats, y: Floats, h: Complexes) -> None:
    """h[k] = y·conj(s[k])"""
    (users, antennas), q = h.shape, y.shape[1]
    for a in range(0, users, 2):
        b = min(a + 1, users - 1)
        for m in range(0, antennas, 2):
            n = min(m + 1, antennas - 1)
            am = an = bm = bn = (splat(0.0), splat(0.0))
            for j in range(0, q, LANES):
                sa, sb = get(s, a * q + j), get(s, b * q + j)
                ym, yn = get(y, m * q + j), get(y, n * q + j)
                am, an = add_conj(am, sa, ym), add_conj(an, sa, yn)
                bm, bn = add_conj(bm, sb, ym), add_conj(bn, sb, yn)
            for k, antenna, total in (a, m, am), (a, n, an), (b, m, bm), (b, n, bn):
                h[np.uint64(k), np.uint64(antenna)] = complex(
                    lane_sum(total[0]), lane_sum(total[1])
                )
