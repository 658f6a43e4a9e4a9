"""Complex matrices as real ones, real parts stacked on imaginary parts.

The kernels want the parts apart.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.simd import aligned

Floats = NDArray[np.float32]
Complexes = NDArray[np.complexfloating[Any, Any]]
Reals = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]


def split(x: Complexes) -> Floats:
    """(..., rows, n) complex to (..., 2·rows, n) real, in C order."""
    rows = x.shape[-2]
    out = aligned(*x.shape[:-2], 2 * rows, x.shape[-1])
    out[..., :rows, :], out[..., rows:, :] = x.real, x.imag
    return out


def join(x: Floats) -> NDArray[np.complex64]:
    """The inverse of `split`."""
    rows = x.shape[-2] // 2
    out = np.empty((*x.shape[:-2], rows, x.shape[-1]), np.complex64)
    out.real, out.imag = x[..., :rows, :], x[..., rows:, :]
    return out


def energy(h: Complexes) -> Reals:
    """The squared norm along the last axis."""
    return np.vecdot(h, h).real


def upper_median(values: Reals) -> np.floating[Any]:
    """The middle value, or the higher of two. Cheaper than `np.median`."""
    return np.partition(values, values.size // 2, axis=None)[values.size // 2]
