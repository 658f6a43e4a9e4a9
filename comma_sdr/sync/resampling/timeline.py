"""Maps the samples that were taken in to the stream's own numbering and clock."""

import bisect
from typing import Any, NamedTuple

from comma_sdr.io.stream import Block

# A longer gap is shortened to this, so that a float64 still resolves a part of a sample.
_LONGEST_GAP = 1 << 40
# A block whose time is this close to the expected one adds nothing.
_CLOCK_TOLERANCE_NS = 1000


class _Anchor(NamedTuple):
    local: int
    stream: int
    time_ns: int | None


class Timeline:
    """Local indices start at 0 and only grow, whatever the stream's indices do."""

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._anchors: list[_Anchor] = []

    def gap_before(self, block: Block, local: int) -> int:
        """Samples lost before a block that was due at `local`; negative if time ran backwards."""
        return min(block.start - self.stream_index(local), _LONGEST_GAP) if self._anchors else 0

    def mark(self, block: Block, local: int) -> None:
        """Note that a block starts at `local`. One without a time carries on the last clock."""
        expected = self.locate(local)[1] if self._anchors else None
        time_ns = expected if block.time_ns is None else int(block.time_ns)
        on_time = time_ns is None or (
            expected is not None and abs(time_ns - expected) < _CLOCK_TOLERANCE_NS
        )
        if not (self._anchors and on_time and block.start == self.stream_index(local)):
            self._anchors.append(_Anchor(local, int(block.start), time_ns))

    def stream_index(self, local: int) -> int:
        """The stream's index of a whole sample."""
        if not self._anchors:
            return local
        anchor = self._anchors[self._find(local)]
        return anchor.stream + local - anchor.local

    def locate(self, local: float) -> tuple[float, int | None]:
        """The stream's index and UTC time of any instant."""
        anchor = self._anchors[self._find(local)]
        since = local - anchor.local
        if anchor.time_ns is None:
            return anchor.stream + since, None
        return anchor.stream + since, anchor.time_ns + round(since * 1e9 / self._rate_hz)

    def forget(self, local: int) -> None:
        """Nothing before `local` will be asked for."""
        del self._anchors[: self._find(local)]

    def checkpoint(self, local: int) -> list[list[Any]]:
        """What is known up to `local`."""
        return [list(anchor) for anchor in self._anchors if anchor.local <= local]

    def restore(self, anchors: list[list[Any]]) -> None:
        """Go back to a checkpoint."""
        self._anchors = [_Anchor(*anchor) for anchor in anchors]

    def _find(self, local: float) -> int:
        return max(0, bisect.bisect_right(self._anchors, local, key=lambda a: a.local) - 1)
