"""Taking blocks in: gaps are counted and filled, and damaged values become zero.

Indices are local: they count from the stream's first sample, lost samples included.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.jit import plain_kernel
from comma_sdr.sync.limits import MAX_AMPLITUDE, checked_samples
from comma_sdr.sync.resampling.timeline import Timeline

_BATCH_VALUES = 1 << 18


class Intake(ABC):
    """Passes on one segment of a stream at a time. A gap too long to fill ends a segment."""

    def __init__(self, info: StreamInfo, longest_fill: float, least_batch: int) -> None:
        self.info = info
        self.timeline = Timeline(info.rate_hz)
        self.counters = {"gaps": 0, "samples_lost": 0, "samples_not_finite": 0}
        self.closed = False  # the segment has ended: no more of it will come
        self._longest_fill = longest_fill
        self._batch = max(least_batch, _BATCH_VALUES // info.channels)
        self._origin = self._received = 0
        self._counted = 0  # a restored stream repeats samples, whose faults are counted already
        self._holes: list[tuple[int, int]] = []

    def feed(self, block: Block, sound: bool = False) -> Iterator[None]:
        """Take a block in, pausing after each batch so that the caller can read what it gave.

        One that is known to be `sound` is spared a pass in search of damaged values.
        """
        samples = checked_samples(block, self.info)
        lost = self.timeline.gap_before(block, self._received) if len(samples) else 0
        # A live stream cannot repeat itself for a restart: what it skips past `_counted` is new.
        repeated = max(self._counted - self._received, 0)
        if lost > repeated or ((lost or block.after_gap) and not repeated):
            self.counters["gaps"] += 1
            self.counters["samples_lost"] += max(lost - repeated, 0)
        if not len(samples):
            return
        if self.closed or lost > self._longest_fill:
            yield from self.close()
            self._origin = self._received = self._received + max(lost, 0)
            self.closed = False
            self._begin(self._origin)
        elif lost > 0:
            self._holes.append((self._received, self._received + lost))
            yield from self._take(self._zeros(lost), True)
        self.timeline.mark(block, self._received)
        yield from self._take(samples, sound)

    def close(self) -> Iterator[None]:
        """End the segment, and pause once for the caller to read what is left."""
        if not self.closed:
            self._finish()
            self.closed = True
            yield

    def restore(self, state: dict[str, Any]) -> None:
        """Expect the stream from the checkpoint's `resume_sample` on."""
        self._origin, self._counted = state["origin"], state["counted"]
        self.counters = dict(state["counters"])
        self.timeline.restore(state["timeline"])
        self._received, self.closed = state["resume"], False
        self._begin(self._received)

    @abstractmethod
    def _begin(self, index: int) -> None:
        """The next sample is at `index`, and none before it is known."""

    @abstractmethod
    def _consume(self, samples: NDArray[np.complex64]) -> None:
        """The next samples: finite, (n, antennas) and in C order."""

    @abstractmethod
    def _finish(self) -> None:
        """The segment has no more samples."""

    def _checkpoint(self, needed: int) -> dict[str, Any]:
        resume = max(self._origin, min(self._received, needed))
        return {
            "resume_sample": self.timeline.stream_index(resume),
            "resume": resume,
            "origin": self._origin,
            "counted": max(self._counted, self._received),
            "counters": dict(self.counters),
            "timeline": self.timeline.checkpoint(resume),
        }

    def _forget(self, oldest: int) -> None:
        self._holes = [hole for hole in self._holes if hole[1] > oldest]
        self.timeline.forget(oldest)

    def _zeros(self, count: int) -> NDArray[np.complex64]:
        return np.broadcast_to(np.complex64(0), (count, self.info.channels))

    def _take(self, samples: NDArray[np.complex64], sound: bool) -> Iterator[None]:
        for start in range(0, len(samples), self._batch):
            batch = np.ascontiguousarray(samples[start : start + self._batch])
            self._consume(batch if sound else self._repair(batch))
            self._received += len(batch)
            yield

    def _repair(self, samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
        values = samples.view(np.float32)
        values.flags.writeable = False
        if not _count_damaged(values.reshape(-1)):
            return samples
        good = (np.abs(samples.real) < MAX_AMPLITUDE) & (np.abs(samples.imag) < MAX_AMPLITUDE)
        new = good[max(0, self._counted - self._received) :]
        self.counters["samples_not_finite"] += int(np.count_nonzero(~new))
        return np.where(good, samples, np.complex64(0))


@plain_kernel
def _count_damaged(values: NDArray[np.float32]) -> int:
    count = np.int32(0)
    for i in range(len(values)):
        count = np.int32(count + (not abs(values[i]) < np.float32(MAX_AMPLITUDE)))
    return int(count)
