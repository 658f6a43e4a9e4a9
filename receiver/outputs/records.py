"""The formats in which messages are printed, stored and sent. docs/use/outputs.md has them."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from comma_sdr.networks.headers import HEADER_KEYS, header_of
from receiver.dsp.work import FrameResult, LoraMessage, Message
from receiver.outputs.fields import Field

FORMAT_VERSION = 1
# Every CSV file starts with these, in this order.
CSV_COLUMNS = ("frame", "sample", "time", "payload", "snr_db", "cfo_hz", "delay_us", "version")
LORA_KEYS = (
    *("spreading_factor", "bandwidth_hz", "frequency_hz", "coding_rate", "sync_word"),
    *("crc", "code", "airtime_s", "power_dbfs"),
)
LORA_COLUMNS = (*LORA_KEYS, *(f"{net}_{key}" for net, keys in HEADER_KEYS.items() for key in keys))
# These follow the user's fields, so that no older column moves. A field may take such a name.
LAST_LORA_COLUMNS = ("inverted",)

Row = dict[str, Any]

_encode = json.JSONEncoder(allow_nan=False, check_circular=False).encode


def row_of(message: Message, fields: Sequence[Field] = ()) -> Row:
    """The object that is printed: the message, its network's header, and the user's fields."""
    row = message.to_dict()
    if fields or isinstance(message, LoraMessage):
        payload = bytes.fromhex(message.payload[: len(message.payload) // 2 * 2])
        if isinstance(message, LoraMessage) and message.code == "lora":
            row |= header_of(message.sync_word, payload)
        if fields:
            row["fields"] = {field.name: field.read(payload) for field in fields}
    return row


def flat(row: Row) -> Row:
    """A row's values by the names of their CSV columns."""
    cells = row | row.get("fields", {}) | {"version": FORMAT_VERSION}
    for network in HEADER_KEYS.keys() & row.keys():
        cells |= {f"{network}_{key}": value for key, value in row[network].items()}
    return cells


@dataclass(frozen=True)
class Batch:
    """One frame's messages, encoded once for all outputs."""

    run: str  # tells this start of the receiver from any other
    first_seq: int  # messages of this run before these
    rows: list[Row]
    lines: list[str]  # what standard output gets
    messages: Sequence[Message]
    rate_hz: float | None  # of the stream whose samples they count

    @classmethod
    def of(
        cls,
        result: FrameResult,
        run: str,
        first_seq: int,
        fields: Sequence[Field] = (),
        rate_hz: float | None = None,
    ) -> "Batch":
        """The batch of a frame that has messages."""
        rows = [row_of(message, fields) for message in result.messages]
        try:
            text = _encode(rows)
        except ValueError:
            rows = [{key: finite(value) for key, value in row.items()} for row in rows]
            text = _encode(rows)
        # One call of the encoder costs half as much as one a row.
        return cls(run, first_seq, rows, split_objects(text), result.messages, rate_hz)

    def stored(self) -> str:
        """Lines for a JSON-lines file."""
        return "".join([f'{line[:-1]}, "version": {FORMAT_VERSION}}}\n' for line in self.lines])

    def csv(self, columns: Sequence[str]) -> str:
        """Rows under these columns. No value needs quotes."""
        values = (map(flat(row).get, columns) for row in self.rows)
        cells = (["" if value is None else str(value) for value in row] for row in values)
        return "".join([",".join(row) + "\n" for row in cells])

    def numbered(self) -> list[str]:
        """Objects for a network, where a reader must be able to notice a gap or a repeat."""
        more = f', "version": {FORMAT_VERSION}, "run": "{self.run}", "seq": '
        return [f"{line[:-1]}{more}{seq}}}" for seq, line in enumerate(self.lines, self.first_seq)]

    def packets(self) -> list[tuple[LoraMessage, float]]:
        """The LoRa packets, each with the seconds of signal before its start."""
        return [
            (message, message.sample / self.rate_hz if self.rate_hz else 0.0)
            for message in self.messages
            if isinstance(message, LoraMessage)
        ]


def split_objects(array: str) -> list[str]:
    """The text of each record in a JSON array. Nothing inside a record looks like their joint."""
    return array[1:-1].replace("}, {", "}\n{").split("\n")


def finite(value: Any) -> Any:
    """None in place of NaN or infinity, which JSON cannot hold."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def clamped(value: float, low: float, high: float) -> float:
    """For a format that has no null: NaN becomes `low`."""
    return min(value, high) if value >= low else low


class Output(ABC):
    """A place where messages go. A failure is counted and reported, and never stops the others."""

    name: str  # of its flag
    lost = 0  # messages that it could not deliver
    problem: str | None = None  # what is wrong with it now, and the fix

    @property
    def key(self) -> str:
        """Its name in counters and alerts."""
        return self.name.replace("-", "_")

    @property
    def losses(self) -> Mapping[str, int]:
        """Its counters of losses and faults, by name."""
        return {f"{self.key}_messages_lost": self.lost}

    @property
    def totals(self) -> Mapping[str, int]:
        """Its other counters, for the metrics."""
        return {}

    def prepare(self) -> None:  # noqa: B027
        """Do what may block before the first write. `QueuedOutput` calls this on its thread."""

    def check(self) -> None:  # noqa: B027
        """Raise if a failure since the last write must end the run."""

    def abandon(self) -> None:  # noqa: B027
        """`QueuedOutput` has given up on a write that does not return."""

    @abstractmethod
    def write(self, batch: Batch, can_wait: bool) -> None:
        """Take one frame's messages. `can_wait` says that the source is a recording."""

    @abstractmethod
    def close(self) -> None:
        """Deliver what can still be delivered, and count the rest."""
