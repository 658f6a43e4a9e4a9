"""Who and what was on the air lately. One thread writes and any reads, as with `Monitor`."""

import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.work import FrameResult, LoraMessage
from receiver.outputs.records import Row

MAX_PACKETS = 50_000
MAX_DEVICES = 10_000
DEVICE_FIELDS = ("device", "device_id", "id")

PACKET = np.dtype([("sample", "i8"), ("airtime_s", "f8"), ("channel", "i4"), ("decoded", "?")])
_MAX_FRAMES = 4000


class Packets:
    """The latest unslotted packets, decoded or not."""

    def __init__(self) -> None:
        self._frames: deque[NDArray[np.void]] = deque()
        self._count = 0
        self.complete_from = 0  # the sample before which some have been forgotten

    def add(self, result: FrameResult) -> None:
        """Take in a frame's packets, and forget the oldest."""
        decoded = [m for m in result.messages if isinstance(m, LoraMessage)]
        rows = [(m.sample, m.airtime_s, m.channel, True) for m in decoded]
        rows += [(s.sample, s.airtime_s, s.channel, False) for s in result.undecoded]
        if rows:
            self._frames.append(np.array(rows, PACKET))
            self._count += len(rows)
        while self._count > MAX_PACKETS or len(self._frames) > _MAX_FRAMES:
            oldest = self._frames.popleft()
            self._count -= len(oldest)
            self.complete_from = max(self.complete_from, int(oldest["sample"].max()))

    def array(self) -> NDArray[np.void]:
        """All of them, as `PACKET` records in no order."""
        return np.concatenate([np.zeros(0, PACKET), *list(self._frames)])


class Device(NamedTuple):
    """A sender, as of its last message."""

    messages: int
    row: Row
    heard_s: float  # this host's monotonic clock


class Devices:
    """The senders whose messages name them. Past `MAX_DEVICES`, the longest silent go."""

    def __init__(self) -> None:
        self._devices: dict[str, Device] = {}

    def add(self, rows: Sequence[Row]) -> None:
        """Take in a frame's messages."""
        now_s = time.monotonic()
        for row in rows:
            if (name := device_of(row)) is not None:
                known = self._devices.pop(name, None)
                self._devices[name] = Device(known.messages + 1 if known else 1, row, now_s)
        while len(self._devices) > MAX_DEVICES:
            del self._devices[next(iter(self._devices))]

    def latest(self) -> list[tuple[str, Device]]:
        """The most recently heard first."""
        return list(self._devices.copy().items())[::-1]


def device_of(row: Row) -> str | None:
    """The sender's name: the user's field for it, or the address in its network's header."""
    fields: dict[str, Any] = row.get("fields", {})
    lorawan: dict[str, Any] = row.get("lorawan", {})
    names = (
        *map(fields.get, DEVICE_FIELDS),
        *map(lorawan.get, ("dev_addr", "dev_eui")),
        row.get("meshtastic", {}).get("from"),
    )
    return next((str(name) for name in names if name is not None), None)
