"""An in-place FFT that kernels can call, which FFTW's Python binding is not.

A packet is tracked symbol by symbol, so its transforms cannot be batched. The spectrum is left in
bit-reversed order: a product or a largest bin does not need it sorted.
"""

from typing import Any

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import (
    Floats1,
    Floats2,
    leaf,
)
from receiver.dsp.core.planar import Floats, Ints
from receiver.dsp.core.simd import (
    LANES,
    load,
    store,
    swap1,
    swap2,
    swap4,
    swap8,
    times,
)

MAX_POINTS = 1 << 12  # a chirp of SF 12
_CUBES, _IN_LANES = 2 * MAX_POINTS, 3 * MAX_POINTS  # where the table's later parts start
TWIDDLES = _IN_LANES + 12 * LANES  # its length


def twiddles() -> Floats:
    """exp(−jπ·k/half) at half + k, real parts and then imaginary; its power 3/2; in-lane stages."""
    index = np.arange(MAX_POINTS).clip(1)
    half = 1 << np.log2(index).astype(np.int64)
    root = np.exp(-1j * np.pi * (index - half) / half)
    cube = np.exp(-1.5j * np.pi * (index - half) / half)[: MAX_POINTS // 2]
    parts, lane = [root.real, root.imag, cube.real, cube.imag], np.arange(LANES)
    for stride in (8, 4, 2, 1):
        upper = lane & stride > 0
        root = np.exp(-1j * np.pi * upper * (lane % stride) / stride)
        parts += [1.0 - 2 * upper, root.real, root.imag]
    return np.concatenate(parts).astype(np.float32)


def bit_reversal(points: int) -> Ints:
    """The bin at each place of a spectrum, and the place of each bin."""
    order = np.zeros(1, np.int64)
    while len(order) < points:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


@inline
def _stage(table: Floats, number: int) -> tuple[Any, Any, Any]:
    at = _IN_LANES + 3 * LANES * number
    return load(table, at), load(table, at + LANES), load(table, at + 2 * LANES)


@inline
def _get(x: Floats2, re: int, im: int, at: int) -> tuple[Any, Any]:
    return load(x, re + at), load(x, im + at)


@inline
def _put(x: Floats2, re: int, im: int, at: int, value: tuple[Any, Any]) -> None:
    store(x, re + at, value[0])
    store(x, im + at, value[1])


@leaf
def _fours(x: Floats2, re: int, im: int, points: int, size: int, table: Floats1) -> None:
    """Two stages in one pass over the memory: each block becomes four of `size`."""
    for first in range(0, points, 4 * size):
        for k in range(0, size, LANES):
            at = first + k
            (ar, ai), (cr, ci) = _get(x, re, im, at), _get(x, re, im, at + 2 * size)
            ar, ai, cr, ci = ar + cr, ai + ci, ar - cr, ai - ci
            (br, bi), (dr, di) = _get(x, re, im, at + size), _get(x, re, im, at + 3 * size)
            br, bi, dr, di = br + dr, bi + di, br - dr, bi - di
            _put(x, re, im, at, (ar + br, ai + bi))
            wr, wi = _get(table, 0, MAX_POINTS, size + k)
            _put(x, re, im, at + size, times(ar - br, ai - bi, wr, wi))
            wr, wi = _get(table, 0, MAX_POINTS, 2 * size + k)
            _put(x, re, im, at + 2 * size, times(cr + di, ci - dr, wr, wi))
            wr, wi = _get(table, _CUBES, _CUBES + MAX_POINTS // 2, size + k)
            _put(x, re, im, at + 3 * size, times(cr - di, ci + dr, wr, wi))


@leaf
def forward(x: Floats2, re: int, im: int, points: int, table: Floats1) -> None:
    """Σ x[n]·exp(−j2π·kn/N), for the real and imaginary parts at the flat indices `re`, `im`."""
    size = points
    while size >= 4 * LANES:
        size >>= 2
        _fours(x, re, im, points, size, table)
    if size > LANES:
        wr, wi = load(table, LANES), load(table, MAX_POINTS + LANES)
        for a in range(0, points, 2 * LANES):
            (ar, ai), (br, bi) = _get(x, re, im, a), _get(x, re, im, a + LANES)
            _put(x, re, im, a, (ar + br, ai + bi))
            _put(x, re, im, a + LANES, times(ar - br, ai - bi, wr, wi))
    for a in range(0, points, LANES):
        r, i = load(x, re + a), load(x, im + a)
        sign, wr, wi = _stage(table, 0)
        r, i = times(swap8(r) + sign * r, swap8(i) + sign * i, wr, wi)
        sign, wr, wi = _stage(table, 1)
        r, i = times(swap4(r) + sign * r, swap4(i) + sign * i, wr, wi)
        sign, wr, wi = _stage(table, 2)
        r, i = times(swap2(r) + sign * r, swap2(i) + sign * i, wr, wi)
        sign, _, _ = _stage(table, 3)
        store(x, re + a, swap1(r) + sign * r)
        store(x, im + a, swap1(i) + sign * i)
