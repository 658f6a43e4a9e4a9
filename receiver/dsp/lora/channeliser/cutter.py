"""Cuts each channel of a stream into consecutive frames."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.io.stream import StreamInfo
from comma_sdr.machine import Outgoing
from comma_sdr.sync.resampling.intake import Intake
from receiver.dsp.lora.channeliser.bands import (
    GRID_CHIPS,
    LONG_FRAME_S,
    MARGIN_CHIPS,
    Band,
    bands,
    frame_chips,
)
from receiver.dsp.lora.channeliser.filterbank import FilterBank, Tuner, column_step
from receiver.dsp.work import Frame, Span


class _Lanes:
    """The channels of one width, and the frames that they have not yet given out."""

    def __init__(self, held: Sequence[Band], info: StreamInfo, chips: int) -> None:
        self.bands, self.frame_chips, self._antennas = held, chips, info.channels
        self.samples, self.chips = (
            2 * column_step(info.rate_hz, held[0].bandwidth_hz)
        ).as_integer_ratio()
        self.next_chip = self.held_columns = 0
        self.frames: deque[NDArray[np.complex64]] = deque()  # (bands, antennas, columns)

    def sample(self, chip: int) -> float:
        return chip * self.samples / self.chips

    def columns(self, start: int, stop: int) -> slice:
        """Those of the next frame that lie between two samples."""
        first, last = (-(-2 * index * self.chips // self.samples) for index in (start, stop))
        return slice(max(first - 2 * self.next_chip, 0), max(last - 2 * self.next_chip, 0))

    def take(self, tuner: Tuner) -> None:
        first, size = max(tuner.first, 2 * self.next_chip), 2 * self.frame_chips
        while first < tuner.stop:
            number, to = divmod(first - 2 * self.next_chip, size)
            while len(self.frames) <= number:
                self.frames.append(self.new_frame())
            stop = min(tuner.stop, first + size - to)
            tuner.read(first, stop, self.frames[number], to)
            first = self.held_columns = stop

    def new_frame(self) -> NDArray[np.complex64]:
        return Outgoing.array((len(self.bands), self._antennas, 2 * self.frame_chips), np.complex64)


class Cutter(Intake):
    """Call `frames` at each pause of `feed` and `close`."""

    def __init__(self, profile: LoraProfile, info: StreamInfo, first_index: int = 0) -> None:
        super().__init__(info, LONG_FRAME_S * info.rate_hz, 1)
        held = sorted(bands(profile, info), key=lambda band: band.bandwidth_hz)
        self._lanes = [
            _Lanes(list(group), info, frame_chips(held, info, width_hz))
            for width_hz, group in groupby(held, lambda band: band.bandwidth_hz)
        ]
        self.counters |= {"frames": 0, "frames_damaged": 0}
        self._bank = FilterBank([lanes.bands for lanes in self._lanes], info)
        self._next_index = first_index
        self._begin(0)

    def frames(self) -> list[Frame]:
        """The frames that are complete, by their ends and then by width and channel."""
        due = [(lanes, *cut) for lanes in self._lanes for cut in self._due(lanes)]
        due.sort(key=lambda cut: cut[0].sample(cut[1]))
        frames = [frame for cut in due for frame in self._cut(*cut)]
        if frames:
            self._forget(self._needed())
        return frames

    def checkpoint(self) -> dict[str, Any]:
        """Where to read the stream from, to get the frames that are still to come."""
        return self._checkpoint(self._needed()) | {
            "next_index": self._next_index,
            "next_chips": [lanes.next_chip for lanes in self._lanes],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Expect the stream from the checkpoint's `resume_sample` on."""
        super().restore(state)
        self._next_index = state["next_index"]
        for lanes, chip in zip(self._lanes, state["next_chips"], strict=True):
            lanes.next_chip = chip

    def _begin(self, index: int) -> None:
        self._bank.begin(index)
        for lanes in self._lanes:
            tiles = index * lanes.chips // (lanes.samples * GRID_CHIPS)
            lanes.next_chip = tiles * GRID_CHIPS - MARGIN_CHIPS
            lanes.held_columns = 2 * lanes.next_chip
            lanes.frames.clear()

    def _consume(self, samples: NDArray[np.complex64]) -> None:
        self._keep(self._bank.push(samples))

    def _finish(self) -> None:
        self._keep(self._bank.flush())

    def _keep(self, windows: Iterator[None]) -> None:
        for _ in windows:
            for lanes, tuner in zip(self._lanes, self._bank.tuners, strict=True):
                lanes.take(tuner)

    def _needed(self) -> int:
        return self._bank.needed(min(c.next_chip * c.samples // c.chips for c in self._lanes))

    def _due(self, lanes: _Lanes) -> list[tuple[int, bool]]:
        """The chip at which each complete frame stops, and whether it is the last."""
        size, first = lanes.frame_chips, lanes.next_chip
        if not self.closed:
            return [
                (chip, False) for chip in range(first + size, lanes.held_columns // 2 + 1, size)
            ]
        if self._received == self._origin and first < self._origin * lanes.chips // lanes.samples:
            return []
        # A restored stream may end before it has caught up with its frames.
        tiles = math.ceil(lanes.columns(0, self._received).stop / (2 * GRID_CHIPS))
        end = first + tiles * GRID_CHIPS + MARGIN_CHIPS
        stops = range(first + size, end, size)
        last = max(end, stops[-1] + MARGIN_CHIPS) if stops else end
        return [*((stop, False) for stop in stops), (last, True)]

    def _cut(self, lanes: _Lanes, stop_chip: int, last: bool) -> Iterator[Frame]:
        y = lanes.frames.popleft() if lanes.frames else lanes.new_frame()
        y = np.ascontiguousarray(y[..., : 2 * (stop_chip - lanes.next_chip)])
        held, holes = lanes.columns(self._origin, self._received), self._holes
        y[..., : held.start] = y[..., held.stop :] = 0
        for hole in holes:
            y[..., lanes.columns(*hole)] = 0
        damaged = any(y[0, 0, lanes.columns(*hole)].size for hole in holes)
        self.counters["frames"] += len(y)
        self.counters["frames_damaged"] += damaged * len(y)
        first, lanes.next_chip = lanes.next_chip, stop_chip
        (sample, time_ns), step = self._locate(lanes.sample(first)), lanes.sample(1)
        for band, samples in zip(lanes.bands, y, strict=True):
            span = Span(band.channel, first, sample, step, band.frequency_hz, last)
            self._next_index += 1
            yield Frame(self._next_index - 1, round(sample), time_ns, samples, span=span)

    def _locate(self, local: float) -> tuple[float, int | None]:
        """A lead-in is on the clock of the samples after it."""
        early = max(self._origin - local, 0)
        sample, time_ns = self.timeline.locate(max(local, self._origin))
        early_ns = round(early * 1e9 / self.info.rate_hz)
        return float(sample - early), None if time_ns is None else time_ns - early_ns
