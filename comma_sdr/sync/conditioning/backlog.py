"""Blocks that follow on from each other, held without a copy until they are handed on."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from comma_sdr.io.stream import Block, StreamInfo


class Backlog:
    """The samples from `origin` to `end`, less what was forgotten."""

    def __init__(self, info: StreamInfo, origin: int) -> None:
        self.origin = self.end = origin
        self._info = info
        self._blocks: deque[Block] = deque()

    def continued_by(self, block: Block) -> bool:
        """Whether nothing was lost before a block."""
        return block.start == self.end and not (block.after_gap and self._blocks)

    def add(self, block: Block) -> None:
        """Hold the next block."""
        self._blocks.append(block)
        self.end += len(block.samples)

    def forget(self, index: int) -> None:
        """Nothing before `index` will be asked for."""
        while len(self._blocks) > 1 and self._blocks[1].start <= index:
            self._blocks.popleft()

    def pieces(self, start: int, stop: int) -> list[Block]:
        """What is held of a span, cut where the blocks were, with their times and marks."""
        pieces = []
        for block in self._blocks:
            first, last = max(start - block.start, 0), min(stop - block.start, len(block.samples))
            if first < last:
                time_ns = block.time_ns
                if time_ns is not None:
                    time_ns = int(time_ns) + round(first * 1e9 / self._info.rate_hz)
                samples = block.samples[first:last]
                pieces.append(
                    Block(block.start + first, samples, time_ns, block.after_gap and not first)
                )
        return pieces

    def read(self, start: int, stop: int) -> NDArray[np.complex64]:
        """A span, with zeros where nothing is held. It may be a view: do not write to it."""
        pieces = self.pieces(start, stop)
        if pieces and len(pieces[0].samples) == stop - start:
            return pieces[0].samples
        samples = np.zeros((stop - start, self._info.channels), np.complex64)
        for piece in pieces:
            samples[piece.start - start :][: len(piece.samples)] = piece.samples
        return samples
