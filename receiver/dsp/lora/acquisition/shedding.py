"""Leaving the weakest preambles alone, when there is no time for all.

Each spreading factor of each channel sheds the same share of its own, so none is favoured. A peak's
score cannot rank them: a loud packet is its own noise, and all such score alike.
"""

import numpy as np

from receiver.dsp.core.linking import Reals2
from receiver.dsp.lora.acquisition.screen import RUN
from receiver.dsp.lora.state.scene import TILE
from receiver.dsp.lora.state.window import Window

_REMEMBERED = 48  # preambles of each spreading factor: enough for a quantile
# A peak's last columns, if it is no chance and no few equal data chirps.
_CLEAR, _STEADY = 1.3, 0.35
_LOUDEST = 128  # peaks whose sidelobes are allowed for


class Ranking:
    """The powers of a channel's latest preambles, in the source's units."""

    def __init__(self) -> None:
        self.powers = np.zeros((13, _REMEMBERED))

    def shed(
        self, window: Window, peaks: Reals2, sf: int, share: float, fresh_from: float
    ) -> tuple[Reals2, int]:
        """The peaks to keep, and how many of the preambles after the chip `fresh_from` are not."""
        scene, q = window.scene, 1 << sf
        tiles = (
            ((peaks[:, 0] + RUN * q / 2) // TILE).astype(np.int64).clip(0, scene.chips // TILE - 1)
        )
        gains = scene.mean_weights[tiles].astype(np.float64) * window.scale**2
        powers = peaks[:, 2] * peaks[:, 3] / (gains + 1e-100)
        real = (peaks[:, 2] > _CLEAR) & (peaks[:, 4] < _STEADY)
        real[real] = _are_main_lobes(peaks[real], q)
        recent = self.powers[sf] = np.concatenate([self.powers[sf], powers[real]])[-_REMEMBERED:]
        if not (share and recent.any()):
            return peaks, 0
        known = np.sort(recent[recent > 0])
        weak = powers < known[int(share * len(known))]
        return peaks[~weak], int(np.sum(weak & real & (peaks[:, 0] > fresh_from)))


def _are_main_lobes(peaks: Reals2, q: int) -> np.ndarray:
    loud = peaks[np.argsort(-peaks[:, 2])[:_LOUDEST]]
    apart, higher = peaks[:, :1] - loud[:, 0], loud[:, 2] / peaks[:, 2:3]
    lag_chips = (apart + q / 2) % q - q / 2
    return ~np.any((np.abs(apart) < RUN * q) & (higher > np.maximum(lag_chips**2 / 4, 1)), axis=1)
