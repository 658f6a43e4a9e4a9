"""Two special functions. SciPy's would add 0.25 s and 15 MB to the start of every process."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SINES = np.sin(np.pi * (np.arange(32) + 0.5) / 64)


@lru_cache(maxsize=256)
def gamma_quantile(shape: int, tail: float) -> float:
    """What a Gamma(shape) variable exceeds so often. By Newton's method on the Poisson sum."""
    x, k = shape + 4 * math.sqrt(shape) + 8, np.arange(shape)
    for _ in range(8):
        terms = np.exp(k * math.log(x) - x - np.log(k.clip(1)).cumsum())
        x += math.log(terms.sum() / tail) * terms.sum() / terms[-1]
    return float(x)


def bessel_j0(x: NDArray[Any]) -> NDArray[np.float64]:
    """By its integral, which is exact to rounding for |x| up to 80."""
    values, places = np.unique(x, return_inverse=True)
    return np.cos(np.outer(values, _SINES)).mean(1)[places].reshape(x.shape)
