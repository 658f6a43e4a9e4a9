"""Streaming a recording: one dataset, or several side by side as the channels of one stream."""

import logging
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import IO

import numpy as np
from numpy.typing import NDArray

from comma_sdr.console.words import counted
from comma_sdr.errors import InputError, RunError
from comma_sdr.io.blocks import MAX_INDEX, checked_channels, count, file_block_samples, reading
from comma_sdr.io.clock import advance_ns
from comma_sdr.io.files.dataset import Dataset, Segment
from comma_sdr.io.stream import Block, StreamInfo

log = logging.getLogger(__name__)


class RecordingSource:
    """Plain reads, so memory does not grow with the file.

    It yields the stream indices that every dataset holds, and numbers the first of them 0.
    """

    def __init__(self, datasets: Sequence[Dataset], description: str) -> None:
        _check_alike(datasets)
        channels = checked_channels(
            sum(dataset.channels for dataset in datasets), f"{description}: the channel count"
        )
        self._datasets = datasets
        self._runs = _shared_runs(datasets)
        if not self._runs:
            raise InputError(f"{description}: the channels share no sample index; are they a set?")
        self._origin = self._runs[0].start
        total = self._runs[-1].stop - self._origin
        if total > MAX_INDEX:
            raise InputError(f"{description} spans over 2^52 samples; correct core:global_index")
        first = datasets[0]
        self.info = StreamInfo(
            first.rate_hz, channels, False, first.frequency_hz, first.offset_hz, total, description
        )
        self.counters: dict[str, int] = {}
        self._counted = self._origin  # a second pass must not count a gap again
        shared = sum(len(run) for run in self._runs)
        longest = max(sum(segment.count for segment in d.segments) for d in datasets)
        count(self.counters, "unmatched_samples", longest - shared)
        count(self.counters, "cut_samples", sum(d.cut_bytes > 0 for d in datasets))
        with ExitStack() as stack:
            self._files = [stack.enter_context(_open(dataset)) for dataset in datasets]
            self._stack = stack.pop_all()

    def blocks(self, start: int = 0) -> Iterator[Block]:
        """Blocks from stream index `start` to the end."""
        if start == 0:
            self._warn()
        size = file_block_samples(self.info.rate_hz, self.info.channels)
        expected = self._origin + start
        for run in self._runs:
            for index in range(max(run.start, expected), run.stop, size):
                segments = [_segment_at(dataset, index) for dataset in self._datasets]
                marked = any(s.after_gap and s.start == index for s in segments)
                after_gap = index > expected or (marked and index > self._origin)
                if index > self._counted:
                    self._counted = index
                    count(self.counters, "gaps", after_gap)
                    count(self.counters, "samples_lost", index - expected)
                expected = min(index + size, run.stop)
                time_ns = advance_ns(
                    segments[0].time_ns, index - segments[0].start, self.info.rate_hz
                )
                samples = self._read(segments, index, expected - index)
                yield Block(index - self._origin, samples, time_ns, after_gap)

    def close(self) -> None:
        """Close the files."""
        self._stack.close()

    def _warn(self) -> None:
        name = self.info.description
        if "cut_samples" in self.counters:
            log.warning("%s ends inside a sample, which is left out", name)
        if unmatched := self.counters.get("unmatched_samples"):
            log.warning(
                "%s: left out %s that some channel lacks", name, counted(unmatched, "samples")
            )

    def _read(self, segments: list[Segment], index: int, length: int) -> NDArray[np.complex64]:
        parts = []
        for dataset, file, segment in zip(self._datasets, self._files, segments, strict=True):
            step = dataset.datatype.sample_bytes * dataset.channels
            raw = np.empty(length * step, np.uint8)
            with reading(dataset.blob.label):
                file.seek(dataset.blob.offset + segment.byte + (index - segment.start) * step)
                got = file.readinto(raw.data)  # type: ignore[attr-defined]
            if got < len(raw):
                raise RunError(f"{dataset.blob.label} became shorter while it was being read")
            parts.append(dataset.datatype.decode(raw, dataset.channels))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _open(dataset: Dataset) -> IO[bytes]:
    with reading(dataset.blob.label):
        return dataset.blob.open()


def _check_alike(datasets: Sequence[Dataset]) -> None:
    first = datasets[0]
    for dataset in datasets:
        if not dataset.segments:
            raise InputError(f"{dataset.blob.label} is empty: it holds no whole sample")
        if not math.isclose(dataset.rate_hz, first.rate_hz, rel_tol=1e-9):
            raise InputError(
                f"{dataset.blob.label} has {dataset.rate_hz:.10g} S/s and {first.blob.label} has "
                f"{first.rate_hz:.10g}; all antennas must share one rate"
            )


def _segment_at(dataset: Dataset, index: int) -> Segment:
    place = bisect_right(dataset.segments, index, key=lambda segment: segment.start)
    return dataset.segments[place - 1]


def _shared_runs(datasets: Sequence[Dataset]) -> list[range]:
    """The index ranges that lie inside one segment of every dataset."""
    steps = sorted(
        step for d in datasets for s in d.segments for step in ((s.start, 1), (s.end, -1))
    )
    runs, depth, last = [], 0, 0
    for index, change in steps:
        if depth == len(datasets) and index > last:
            runs.append(range(last, index))
        depth, last = depth + change, index
    return runs
