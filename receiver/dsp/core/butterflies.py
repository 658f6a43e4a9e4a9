"""An in-place FFT that kernels can call, which FFTW's Python binding is not.

A packet is tracked symbol by symbol, so its transforms cannot be batched. The spectrum is left in
bit-reversed order: a product or a largest bin does not need it sorted.
"""

from typing import Any

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import Floats1, Floats2, leaf
from receiver.dsp.core.planar import Floats, Ints
from receiver.dsp.core.simd import HALF, LANES, load_half, picking, store

MAX_POINTS = 1 << 12  # a chirp of SF 12
TWIDDLES = 3 * MAX_POINTS  # the length of their table

_lower, _upper = picking(0, 1, 2, 3, 8, 9, 10, 11), picking(4, 5, 6, 7, 12, 13, 14, 15)
_even, _odd = picking(0, 2, 8, 10, 4, 6, 12, 14), picking(1, 3, 9, 11, 5, 7, 13, 15)
Four = tuple[Any, Any, Any, Any]


def twiddles() -> Floats:
    """From 6·size on, w², w and w³ for w = exp(−j2π·k/(4·size)) and k < size.

    They lie in the order of their use: the six real vectors for each eight values of k. Those of
    the size 4 are at the start, and have each k twice.
    """
    sizes = [HALF << n for n in range((MAX_POINTS // (2 * HALF)).bit_length() - 1)]
    cycles = np.concatenate([np.arange(HALF) % 4 / 16, *(np.arange(n) / (4 * n) for n in sizes)])
    w = np.exp(-2j * np.pi * cycles.reshape(-1, 1, HALF) * np.array([[2], [1], [3]]))
    return np.stack([w.real, w.imag], 2).astype(np.float32).ravel()


def bit_reversal(points: int) -> Ints:
    """The bin at each place of a spectrum, and the place of each bin."""
    order = np.zeros(1, np.int64)
    while len(order) < points:
        order = np.concatenate([2 * order, 2 * order + 1])
    return order


@inline
def load_four(x: Floats2, at: int, step: int) -> Four:
    """Half vectors that are `step` apart."""
    a, b = load_half(x, at), load_half(x, at + step)
    return a, b, load_half(x, at + 2 * step), load_half(x, at + 3 * step)


@inline
def store_four(x: Floats2, at: int, step: int, values: Four) -> None:
    """The reverse of `load_four`."""
    store(x, at, values[0])
    store(x, at + step, values[1])
    store(x, at + 2 * step, values[2])
    store(x, at + 3 * step, values[3])


@inline
def butterfly(re: Four, im: Four) -> tuple[Four, Four]:
    """The DFT of four points, as its bins 0, 2, 1 and 3."""
    ar, ai, cr, ci = re[0] + re[2], im[0] + im[2], re[0] - re[2], im[0] - im[2]
    br, bi, dr, di = re[1] + re[3], im[1] + im[3], re[1] - re[3], im[1] - im[3]
    return (ar + br, ar - br, cr + di, cr - di), (ai + bi, ai - bi, ci - dr, ci + dr)


@inline
def _rotated(re: Any, im: Any, table: Floats1, at: int) -> tuple[Any, Any]:
    cos, sin = load_half(table, at), load_half(table, at + HALF)
    return re * cos - im * sin, re * sin + im * cos


@inline
def _two_stages(re: Four, im: Four, table: Floats1, at: int) -> tuple[Four, Four]:
    re, im = butterfly(re, im)
    br, bi = _rotated(re[1], im[1], table, at)
    cr, ci = _rotated(re[2], im[2], table, at + LANES)
    dr, di = _rotated(re[3], im[3], table, at + 2 * LANES)
    return (re[0], br, cr, dr), (im[0], bi, ci, di)


@inline
def _transposed(v: Four) -> Four:
    """As two matrices of 4 × 4, one in the lower lanes and one in the upper."""
    a, b, c, d = _even(v[0], v[1]), _even(v[2], v[3]), _odd(v[0], v[1]), _odd(v[2], v[3])
    return _even(a, b), _even(c, d), _odd(a, b), _odd(c, d)


@inline
def _side_by_side(x: Floats2, at: int) -> Four:
    """Two blocks of 16, the first in the lower lanes."""
    a, b, c, d = load_four(x, at, HALF)
    return _lower(a, c), _upper(a, c), _lower(b, d), _upper(b, d)


@inline
def _in_turn(v: Four) -> Four:
    a, b, c, d = _transposed(v)
    return _lower(a, b), _lower(c, d), _upper(a, b), _upper(c, d)


@leaf
def _fours(x: Floats2, re: int, im: int, points: int, size: int, table: Floats1) -> None:
    """Two stages in one pass over the memory: each block becomes four of `size`."""
    for first in range(0, points, 4 * size):
        for k in range(0, size, HALF):
            a, b = load_four(x, re + first + k, size), load_four(x, im + first + k, size)
            a, b = _two_stages(a, b, table, 6 * (size + k))
            store_four(x, re + first + k, size, a)
            store_four(x, im + first + k, size, b)


@leaf
def forward(x: Floats2, re: int, im: int, points: int, table: Floats1) -> None:
    """Σ x[n]·exp(−j2π·kn/N), for the real and imaginary parts at the flat indices `re`, `im`."""
    size = points
    while size >= 4 * LANES:
        size >>= 2
        _fours(x, re, im, points, size, table)
    for first in range(0, points if size > LANES else 0, 2 * LANES):  # an odd stage is left
        for k in range(2):
            r, i = re + first + k * HALF, im + first + k * HALF
            ar, br = load_half(x, r), load_half(x, r + LANES)
            ai, bi = load_half(x, i), load_half(x, i + LANES)
            store(x, r, ar + br)
            store(x, i, ai + bi)
            br, bi = _rotated(ar - br, ai - bi, table, 6 * (LANES + k * HALF))
            store(x, r + LANES, br)
            store(x, i + LANES, bi)
    for at in range(0, points, 2 * LANES):
        a, b = _two_stages(_side_by_side(x, re + at), _side_by_side(x, im + at), table, 0)
        a, b = butterfly(_transposed(a), _transposed(b))
        store_four(x, re + at, HALF, _in_turn(a))
        store_four(x, im + at, HALF, _in_turn(b))
