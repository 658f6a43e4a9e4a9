"""Cuts each channel of a stream into consecutive frames."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.io.stream import StreamInfo
from comma_sdr.sync.resampling.intake import Intake
from receiver.dsp.lora.channeliser.bands import GRID_CHIPS, MARGIN_CHIPS, Band, bands, frame_chips
from receiver.dsp.lora.channeliser.carriers import remove_carriers
from receiver.dsp.lora.channeliser.filterbank import Channeliser, Piece, column_step
from receiver.dsp.work import Frame, Span

# In power, against the median antenna. A quieter one holds rounding errors, not even noise.
_DEAD = 1e-7


@dataclass
class _Lane:
    """What a channel has not yet given out."""

    band: Band
    step: Fraction  # source samples to a column
    frame_chips: int
    next_chip: int = 0
    pieces: list[Piece] = field(default_factory=list)

    def sample(self, chip: int) -> Fraction:
        return 2 * chip * self.step

    def column(self, sample: int) -> int:
        return math.ceil(sample / self.step)

    @property
    def held_chips(self) -> int:
        """The chip up to which there are columns."""
        first, y = self.pieces[-1] if self.pieces else (2 * self.next_chip, np.zeros((0, 0)))
        return (first + y.shape[1]) // 2


class Cutter(Intake):
    """Call `frames` at each pause of `feed` and `close`."""

    def __init__(self, profile: LoraProfile, info: StreamInfo, first_index: int = 0) -> None:
        held = bands(profile, info)
        self._lanes = [
            _Lane(
                band,
                column_step(info.rate_hz, band.bandwidth_hz),
                frame_chips(profile, info.channels, band.bandwidth_hz),
            )
            for band in held
        ]
        super().__init__(info, max(float(c.sample(c.frame_chips)) for c in self._lanes), 1)
        self.counters |= {"frames": 0, "frames_damaged": 0, "frames_notched": 0}
        self._channeliser = Channeliser(held, info)
        self._next_index = first_index
        self._begin(0)

    def frames(self) -> list[Frame]:
        """The frames that are complete, by their ends and then by channel."""
        due = [(lane, *cut) for lane in self._lanes for cut in self._due(lane)]
        due.sort(key=lambda cut: cut[0].sample(cut[1]))
        frames = [self._cut(*cut) for cut in due]
        if frames:
            self._forget(self._needed())
        return frames

    def checkpoint(self) -> dict[str, Any]:
        """Where to read the stream from, to get the frames that are still to come."""
        return self._checkpoint(self._needed()) | {
            "next_index": self._next_index,
            "next_chips": [lane.next_chip for lane in self._lanes],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Expect the stream from the checkpoint's `resume_sample` on."""
        super().restore(state)
        self._next_index = state["next_index"]
        for lane, chip in zip(self._lanes, state["next_chips"], strict=True):
            lane.next_chip = chip

    def _begin(self, index: int) -> None:
        self._channeliser.begin(index)
        for lane in self._lanes:
            lane.next_chip = index // lane.sample(GRID_CHIPS) * GRID_CHIPS - MARGIN_CHIPS
            lane.pieces = []

    def _consume(self, samples: NDArray[np.complex64]) -> None:
        self._keep(self._channeliser.push(samples))

    def _finish(self) -> None:
        self._keep(self._channeliser.flush())

    def _keep(self, windows: list[list[Piece]]) -> None:
        for pieces in windows:
            for lane, piece in zip(self._lanes, pieces, strict=True):
                lane.pieces.append(piece)

    def _needed(self) -> int:
        oldest = min(lane.sample(lane.next_chip) for lane in self._lanes)
        return self._channeliser.needed(math.floor(oldest))

    def _due(self, lane: _Lane) -> list[tuple[int, bool]]:
        """The chip at which each complete frame stops, and whether it is the last."""
        size = lane.frame_chips
        if not self.closed:
            return [(c, False) for c in range(lane.next_chip + size, lane.held_chips + 1, size)]
        if self._received == self._origin:
            return []
        end = math.ceil(self._received / lane.sample(GRID_CHIPS)) * GRID_CHIPS + MARGIN_CHIPS
        stops = range(lane.next_chip + size, end, size)
        last = max(end, stops[-1] + MARGIN_CHIPS) if stops else end
        return [*((stop, False) for stop in stops), (last, True)]

    def _cut(self, lane: _Lane, stop_chip: int, last: bool) -> Frame:
        first, count = 2 * lane.next_chip, 2 * (stop_chip - lane.next_chip)
        y = np.empty((self.info.channels, count), np.complex64)
        for start, piece in lane.pieces:
            low, high = max(start, first), min(start + piece.shape[1], first + count)
            if low < high:
                y[:, low - first : high - first] = piece[:, low - start : high - start]
        lane.pieces = [p for p in lane.pieces if p[0] + p[1].shape[1] > first + count]
        valid = np.zeros(count, np.bool_)
        valid[_columns(lane, self._origin, self._received)] = True
        for hole in self._holes:
            valid[_columns(lane, *hole)] = False
        if not valid.all():
            y[:, ~valid] = 0
        damaged = any(valid[_columns(lane, *hole)].size for hole in self._holes)
        self.counters["frames"] += 1
        self.counters["frames_damaged"] += damaged
        carriers, level = remove_carriers(y, valid)
        self.counters["frames_notched"] += bool(carriers)
        y[level < _DEAD * np.sort(level)[(len(level) - 1) // 2]] = 0
        sample, time_ns = self._locate(float(lane.sample(lane.next_chip)))
        band = lane.band
        span = Span(
            band.channel, lane.next_chip, sample, float(2 * lane.step), band.frequency_hz, last
        )
        lane.next_chip = stop_chip
        self._next_index += 1
        return Frame(self._next_index - 1, round(sample), time_ns, y, span=span)

    def _locate(self, local: float) -> tuple[float, int | None]:
        """A lead-in is on the clock of the samples after it."""
        early = max(self._origin - local, 0)
        sample, time_ns = self.timeline.locate(max(local, self._origin))
        early_ns = round(early * 1e9 / self.info.rate_hz)
        return float(sample - early), None if time_ns is None else time_ns - early_ns


def _columns(lane: _Lane, start: int, stop: int) -> slice:
    """Those of the lane's next frame that lie between two samples."""
    return slice(*(max(lane.column(index) - 2 * lane.next_chip, 0) for index in (start, stop)))
