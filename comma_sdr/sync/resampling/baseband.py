"""The recent past of a stream, decimated, from which chips can be read at any time and offset.

Positions are in nominal chips since the stream's first sample, lost samples included.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.io.stream import StreamInfo
from comma_sdr.sync.limits import check_stream
from comma_sdr.sync.resampling.decimator import CHUNK, Decimator
from comma_sdr.sync.resampling.intake import Intake
from comma_sdr.sync.resampling.interpolator import Interpolator, derotate

# No filter reaches further than this from the chip that it makes.
REACH_CHIPS = 32


class Baseband(Intake):
    """Holds one segment of the stream. A gap that is too long to fill with zeros ends a segment."""

    def __init__(self, profile: Profile, info: StreamInfo) -> None:
        check_stream(profile, info)
        self.profile = profile
        self.inputs_per_chip = info.rate_hz / profile.bandwidth_hz
        self._factor = max(1, int(self.inputs_per_chip / 2))
        self.samples_per_chip = self.inputs_per_chip / self._factor
        longest_fill = profile.user_slots * profile.q * self.inputs_per_chip
        super().__init__(info, longest_fill, CHUNK * self._factor)
        self._rows = np.zeros((2 * info.channels, 0), np.float32)
        self._begin(0)

    @property
    def origin(self) -> float:
        """The position where the segment starts."""
        return self._origin / self.inputs_per_chip

    @property
    def end(self) -> float:
        """The position up to which chips can be read."""
        if self.closed:
            return self._received / self.inputs_per_chip
        return self._decimator.end / self.samples_per_chip - REACH_CHIPS

    def forget(self, position: float) -> None:
        """Chips before `position` will not be read again."""
        self._needed = math.floor((position - REACH_CHIPS) * self.samples_per_chip)
        self._forget((self._needed - CHUNK) * self._factor)

    def read(
        self,
        pulse: Interpolator,
        position: float,
        count: int,
        cfo_bins: float,
        ppm: float,
        delays: Sequence[float] | NDArray[np.float64] = (),
        antennas: Sequence[int] = (),
    ) -> NDArray[np.complex64]:
        """`count` chips from `position` on, as (antennas, count), without DC or frequency offset.

        The chips are 1 + ppm·10⁻⁶ nominal chips apart. Samples that were lost read as zero.
        Each antenna is read its `delays` chips later. `antennas` picks some of them.
        """
        if not (any(delays) or antennas):
            return self._read(pulse, position, count, cfo_bins, ppm, slice(None))
        chosen = np.array(antennas or range(self.info.channels))
        lags = np.asarray(delays)[chosen] if len(delays) else np.zeros(len(chosen))
        y = np.empty((len(chosen), count), np.complex64)
        for lag in set(lags.tolist()):
            rows = (2 * chosen[lags == lag, None] + [0, 1]).ravel()
            y[lags == lag] = self._read(pulse, position + lag, count, cfo_bins, ppm, rows)
        return y

    def _read(
        self,
        pulse: Interpolator,
        position: float,
        count: int,
        cfo_bins: float,
        ppm: float,
        which: slice | NDArray[np.int64],
    ) -> NDArray[np.complex64]:
        step = self.samples_per_chip * (1 + ppm * 1e-6)
        centre = position * self.samples_per_chip
        first = math.floor(centre) - pulse.reach
        width = math.ceil(count * step) + 2 * pulse.reach + 2
        rows = np.zeros((len(self._rows[which, :0]), width), np.float32)
        low, high = max(first, self._first), min(first + width, self._decimator.end)
        if low < high:
            held = self._rows[which, low - self._first : high - self._first]
            rows[:, low - first : high - first] = held
        dc_cycles = -self.info.offset_hz * self._factor / self.info.rate_hz
        cfo_cycles = cfo_bins / (self.profile.q * self.samples_per_chip)
        piece = round(self.profile.q * self.samples_per_chip / 2)
        derotate(rows, self._valid(first, width), piece, dc_cycles, cfo_cycles)
        return pulse(rows, centre - first, step, count)

    def lost_chips(self, start: float, stop: float) -> float:
        """How much of a span fell into gaps, or before the segment."""
        low, high = start * self.inputs_per_chip, stop * self.inputs_per_chip
        holes = [(low, self._origin), *self._holes]
        return sum(max(0, min(b, high) - max(a, low)) for a, b in holes) / self.inputs_per_chip

    def locate(self, position: float) -> tuple[float, int | None]:
        """The stream index and the UTC time of a position."""
        return self.timeline.locate(position * self.inputs_per_chip)

    def checkpoint(self) -> dict[str, Any]:
        """Where to read the stream from, to get the same chips again."""
        return self._checkpoint((self._needed - CHUNK) * self._factor)

    def _begin(self, index: int) -> None:
        shift = self.info.offset_hz / self.info.rate_hz
        self._decimator = Decimator(self._factor, self.info.channels, shift, index)
        self._first = self._decimator.end
        self._needed = index // self._factor + CHUNK

    def _finish(self) -> None:
        self._consume(np.ascontiguousarray(self._zeros(2 * CHUNK * self._factor)))

    def _consume(self, samples: NDArray[np.complex64]) -> None:
        end, room = self._decimator.end, len(samples) // self._factor + CHUNK
        if end - self._first + room > self._rows.shape[1]:
            first = min(max(self._needed, self._first), end)
            kept = self._rows[:, first - self._first : end - self._first]
            if 3 * (kept.shape[1] + room) > 2 * self._rows.shape[1]:
                # An odd number of cache lines a row keeps the rows out of each other's way.
                self._rows = np.empty((len(kept), (kept.shape[1] + room) // 16 * 32 + 16), "f4")
            self._rows[:, : kept.shape[1]] = kept
            self._first = first
        self._decimator.push(samples, self._rows, end - self._first)

    def _valid(self, first: int, width: int) -> NDArray[np.float32]:
        valid = np.ones(width, np.float32)
        low, high = first * self._factor, (first + width) * self._factor
        holes = [(low, self._origin), *self._holes, (self._received, high)]
        for hole in holes:
            start, stop = (max(0, -(-index // self._factor) - first) for index in hole)
            valid[start:stop] = 0
        return valid
