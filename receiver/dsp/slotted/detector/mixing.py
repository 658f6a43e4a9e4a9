"""The three products between a layer's channels h, its signals s and the antennas' bins Z.

h is (width, LANES) and s is (q, 2, LANES), with a user in each lane. Z is (q, width). `width` holds
each antenna's real and imaginary part interleaved, padded to whole vectors. These are too thin
for BLAS. Each works on four rows at once, and repeats one factor over the lanes.
"""

from typing import Any

from comma_sdr.jit import inline
from receiver.dsp.core.planar import Floats
from receiver.dsp.core.simd import LANES, counting, load, nearest, repeat, splat, store, swap1
from receiver.dsp.slotted.detector.denoiser import PAIR
from receiver.dsp.slotted.model.products import Pair, add_conj


@inline
def _conj_times(sums: Pair, re: Any, im: Any, z: Floats, at: int) -> Pair:
    return add_conj(sums, (re, im), (repeat(z, at), repeat(z, at + 1)))


@inline
def _put(out: Floats, row: int, value: Pair) -> None:
    store(out, row * PAIR, value[0])
    store(out, row * PAIR + LANES, value[1])


@inline
def match(h: Floats, antennas: int, z: Floats, out: Floats, first: int) -> None:
    """out[first + j] = hᴴ·Z[j]"""
    q, width = z.shape
    for j in range(0, q, 4):
        a = b = c = d = (splat(0.0), splat(0.0))
        for m in range(antennas):
            re, im, at = load(h, m * PAIR), load(h, m * PAIR + LANES), j * width + 2 * m
            a, b = _conj_times(a, re, im, z, at), _conj_times(b, re, im, z, at + width)
            c = _conj_times(c, re, im, z, at + 2 * width)
            d = _conj_times(d, re, im, z, at + 3 * width)
        for n, value in enumerate((a, b, c, d)):
            _put(out, first + j + n, value)


@inline
def correlate(s: Floats, antennas: int, z: Floats, out: Floats) -> None:
    """out = Σ_j conj(s[j])·Z[j], laid out as h is."""
    q, width = z.shape
    for m in range(0, antennas, 4):
        a = b = c = d = (splat(0.0), splat(0.0))
        for j in range(q):
            re, im, at = load(s, j * PAIR), load(s, j * PAIR + LANES), j * width + 2 * m
            a, b = _conj_times(a, re, im, z, at), _conj_times(b, re, im, z, at + 2)
            c, d = _conj_times(c, re, im, z, at + 4), _conj_times(d, re, im, z, at + 6)
        for n, value in enumerate((a, b, c, d)):
            _put(out, m + n, value)


@inline
def _times(sums: Pair, h: Any, s: Floats, at: int) -> Pair:
    return sums[0] + h * repeat(s, at), sums[1] + h * repeat(s, at + LANES)


@inline
def superpose(by_user: Floats, users: int, s: Floats, j: int) -> tuple[Any, Any, Any, Any]:
    """Σ_k h_k·s_k in four bins from j on, for one vector of antennas. A user's h is a row here."""
    a = b = c = d = (splat(0.0), splat(0.0))
    for n in range(users):
        h, at = load(by_user, n * LANES), j * PAIR + n
        a, b = _times(a, h, s, at), _times(b, h, s, at + PAIR)
        c, d = _times(c, h, s, at + 2 * PAIR), _times(d, h, s, at + 3 * PAIR)
    half = counting(0.0) * 0.5
    sign = (half - nearest(half - 0.25)) * 4.0 - 1.0  # with a swap, that multiplies by j
    return (
        a[0] + swap1(a[1]) * sign, b[0] + swap1(b[1]) * sign,
        c[0] + swap1(c[1]) * sign, d[0] + swap1(d[1]) * sign,
    )  # fmt: skip
