"""The two stretches of a stream that people are shown: its latest, and its loudest of late."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.io.stream import StreamInfo
from receiver.dsp.core.levels import Levels

STRETCH_SAMPLES = 4096
_PROBES = 64  # samples of a stretch that its power is judged by
_MIN_HOLD_S = 0.5


class Watch:
    """The latest stretch alone would miss signals that are on the air 1% of the time.

    The loudest is kept for one to two times `hold_s`, which is how often a signal is due.
    """

    def __init__(self, info: StreamInfo, hold_s: float = 0.0) -> None:
        self._hold_samples = max(hold_s, _MIN_HOLD_S) * info.rate_hz
        self._latest = np.zeros((0, info.channels), np.complex64)
        self._loudest = [(0.0, self._latest)] * 2  # with its power: the last period's, and this
        self._period_samples = 0

    def add(self, samples: NDArray[np.complex64]) -> None:
        """Take in (n, channels)."""
        if len(samples) < STRETCH_SAMPLES:
            recent = np.concatenate([self._latest, samples])[-STRETCH_SAMPLES:]
        else:
            recent = samples
        self._latest = recent[-STRETCH_SAMPLES:]
        if self._period_samples >= self._hold_samples:
            self._loudest, self._period_samples = [self._loudest[1], (0.0, self._latest)], 0
        self._period_samples += len(samples)
        if count := len(recent) // STRETCH_SAMPLES:
            stretches = recent[-count * STRETCH_SAMPLES :].reshape(count, STRETCH_SAMPLES, -1)
            probes = stretches[:, :: STRETCH_SAMPLES // _PROBES].copy().reshape(count, -1)
            # The mean size, not its square, so that one impulse does not outweigh a packet.
            with np.errstate(all="ignore"):
                sizes = np.abs(probes.view(np.float32)).sum(1)
            sizes[~np.isfinite(sizes)] = 0
            best = int(sizes.argmax())
            if sizes[best] > self._loudest[1][0]:
                self._loudest[1] = (float(sizes[best]), stretches[best].copy())

    def report(self) -> dict[str, list[Any]]:
        """`Levels.report` of the latest stretch, `loudest_spectrum_db` and `loudest_clipped`."""
        size, loudest = max(self._loudest, key=lambda held: held[0])
        levels = _report(loudest if size else self._latest)
        return _report(self._latest) | {
            f"loudest_{key}": levels[key] for key in ("spectrum_db", "clipped")
        }


def _report(samples: NDArray[np.complex64]) -> dict[str, list[Any]]:
    levels = Levels(samples.shape[1])
    levels.add(samples)
    return levels.report()
