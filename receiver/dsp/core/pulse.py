"""The receive filter. The frontend applies it and the atoms model it, so it is defined once."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

HALF_SPAN_CHIPS = 8
# A smaller roll-off needs a longer filter; a larger one loses the chirp's band edges.
ROLL_OFF = 0.14


def receive_pulse(t_chips: ArrayLike) -> NDArray[np.float64]:
    """A tapered root-raised-cosine of unit area, zero from ±HALF_SPAN_CHIPS on.

    White noise stays white after it at one sample a chip. Filtering samples that are `step`
    chips apart is `step · Σ x(t_n)·receive_pulse(t − t_n)`.
    """
    t = np.asarray(t_chips, dtype=np.float64)
    b = ROLL_OFF
    # Written with sincs, the pulse has no removable singularities.
    pulse = (1 - b) * np.sinc((1 - b) * t) + b * (
        np.sinc(b * t + 0.25) * np.cos(np.pi * (t + 0.25))
        + np.sinc(b * t - 0.25) * np.cos(np.pi * (t - 0.25))
    )
    edge = np.clip((HALF_SPAN_CHIPS - np.abs(t)) / 2, 0, 1)
    return pulse * np.sin(np.pi / 2 * edge) ** 2
