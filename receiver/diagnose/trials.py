"""What every diagnosis does: keep pieces of a stream, and try mistakes on them in small steps."""

import math
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Generator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from comma_sdr.io.stream import StreamInfo
from comma_sdr.sync.limits import MAX_AMPLITUDE

T = TypeVar("T")
Steps = Generator[None, None, T]  # work that pauses often, and returns its result

# The trials take seconds. A live stream gets this much at a time, which its buffers ride out.
LIVE_STEP_S = 0.1
LIVE_REST = 1.0  # after a step, in multiples of the time that it took
KEPT_BYTES = 24 << 20  # of one piece
_RETRY_GROWTH = 8  # of the stream, before the trials are worth their cost again


class Trials(ABC):
    """Keeps the latest samples of a stream that has given nothing yet. `heading` opens answers."""

    def __init__(self, info: StreamInfo, wanted_samples: int, heading: str) -> None:
        self._info, self._heading = info, heading
        self._limit = min(wanted_samples, KEPT_BYTES // (8 * info.channels))
        self._pieces: deque[NDArray[np.complex64]] = deque()
        self._kept = 0
        self._seen = 0
        self._opening: list[NDArray[np.complex64]] = []
        self._answer: str | None = None
        self._retry_at = 0  # samples seen
        self._work: Steps[str] | None = None
        self._rested_s = 0.0

    def add(self, samples: NDArray[np.complex64]) -> None:
        """Keep these in place of the oldest, and a recording's opening for good."""
        if not self._info.live and self._seen <= self._limit < self._seen + len(samples):
            self._opening = [*self._pieces, samples[: self._limit - self._seen]]
        if len(samples):
            self._pieces.append(samples[-self._limit :])
            self._kept += len(self._pieces[-1])
            self._seen += len(samples)
            while self._kept - len(self._pieces[0]) >= self._limit:
                self._kept -= len(self._pieces.popleft())

    def explain(self, ended: bool = True) -> str | None:
        """One line with the likely cause and its fix. The trials are not repeated at every call.

        Until a live stream has `ended`, a call takes the trials at most a step further, and
        returns the last answer that was reached, if any.
        """
        if self._work is None and self._seen >= self._retry_at:
            self._work, self._retry_at = self._check(), _RETRY_GROWTH * self._seen + 1
        if ended or not self._info.live:
            self._work_until(math.inf)
        elif (began_s := time.monotonic()) >= self._rested_s:
            self._work_until(began_s + LIVE_STEP_S)
            self._rested_s = began_s + (1 + LIVE_REST) * (time.monotonic() - began_s)
        return self._answer

    def _work_until(self, pause_s: float) -> None:
        while self._work is not None:
            try:
                next(self._work)
            except StopIteration as done:
                self._work, self._answer = None, f"{self._heading}: {done.value}"
            if time.monotonic() >= pause_s:
                return

    def _kept_pieces(self) -> list[NDArray[np.complex64]]:
        return [np.concatenate(pieces) for pieces in (self._opening, self._pieces) if pieces]

    def _check(self) -> Steps[str]:
        """Rule out a stream that holds no signal of any kind, and then look for the cause."""
        seconds = self._seen / self._info.rate_hz
        if not self._seen:
            return "the input holds no samples"
        pieces = self._kept_pieces()
        damaged = 1 - np.mean(np.abs(pieces[0]) < MAX_AMPLITUDE)
        pieces = [np.where(np.abs(x) < MAX_AMPLITUDE, x, np.complex64(0)) for x in pieces]
        yield
        if all((x == x[0]).all() for x in pieces):
            return "the input is silent or not finite; check the antennas, the gain and the format"
        if damaged > 0.01:
            return f"{damaged:.0%} of the values are huge or not finite; check --format"
        if not any(x.imag.any() for x in pieces):
            return "the samples are real-valued; the receiver needs complex I and Q"
        return (yield from self._cause(pieces, seconds))

    @abstractmethod
    def _cause(self, pieces: list[NDArray[np.complex64]], seconds: float) -> Steps[str]:
        """The likely cause and its fix, from finite (n, antennas) pieces of so long a stream."""
