"""A streaming change of sample rate, for radios that lack a recording's own."""

import math

import numpy as np
from numpy.typing import NDArray

from comma_sdr.sync.resampling.interpolator import Interpolator, lowpass

_HALF_SPAN = 16  # samples at the lower of the two rates; flat to 90% of its band


class Resampler:
    """Output sample i is the band-limited input at time i·from_hz/to_hz. One channel, complex64."""

    def __init__(self, from_hz: float, to_hz: float) -> None:
        self._step = from_hz / to_hz
        # The interpolator counts in pairs of input samples here.
        cutoff, half_span = min(1, 1 / self._step), math.ceil(_HALF_SPAN / 2 * max(1, self._step))
        self._filter = Interpolator(lambda t: lowpass(t, cutoff, half_span), half_span, 2)
        self.delay = self._filter.reach + 2  # input samples that it waits for
        self._held = np.zeros(self._filter.reach, np.complex64)
        self._position = float(self._filter.reach)

    def push(self, samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """The output that these samples complete."""
        held = np.concatenate([self._held, samples])
        count = max(0, math.floor((len(held) - self.delay - self._position) / self._step) + 1)
        output = held[:0]
        if count:
            rows = np.stack([held.real, held.imag])
            output = self._filter(rows, self._position, self._step, count)[0]
        position = self._position + count * self._step
        used = min(len(held), math.floor(position) - self._filter.reach)
        self._held, self._position = held[used:], position - used
        return output
