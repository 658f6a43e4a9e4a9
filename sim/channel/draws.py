"""Each use of chance has its own generator, so turning one effect on leaves the others."""

from enum import IntEnum

import numpy as np


class Draw(IntEnum):
    """What a generator is for."""

    START = 0
    TRAFFIC = 1
    NOISE = 2
    BEACON = 3
    TONE = 4
    LORA = 5
    RADIO = 6
    PATHS = 7
    CARRIER = 8
    FOREIGN = 9

    def rng(self, seed: int, index: int = 0) -> np.random.Generator:
        """The generator for one frame or tile."""
        # Frames and tiles may lie before the stream, and seeds cannot be negative.
        key = np.random.SeedSequence(seed, spawn_key=(self, index % 2**64))
        return np.random.Generator(np.random.SFC64(key))
