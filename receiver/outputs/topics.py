"""MQTT topics that hold a message's values, such as `sensors/{device}`."""

import logging
import re
from collections.abc import Sequence

from comma_sdr.errors import InputError, suggestion
from comma_sdr.networks.headers import HEADER_KEYS
from receiver.outputs.records import LAST_LORA_COLUMNS, LORA_COLUMNS, Row, flat

log = logging.getLogger(__name__)

MISSING = "unknown"
MAX_TOPIC_BYTES = 65535  # MQTT's limit

_MAX_VALUE_BYTES = 160
_PLACE = re.compile(r"\{\s*([^{}]*?)\s*\}")
_UNSAFE = re.compile(r"[^\w.!-]", re.ASCII)  # a level, a wildcard, a leading $, and all else
_SHORT_NAMES = {key: f"{network}_{key}" for network, keys in HEADER_KEYS.items() for key in keys}


class Topic:
    """A topic whose `{name}` places are filled from each message. Raises `InputError`."""

    def __init__(self, text: str, fields: Sequence[str] = (), unslotted: bool = False) -> None:
        columns = (*LORA_COLUMNS, *LAST_LORA_COLUMNS)
        own = _SHORT_NAMES | {column: column for column in columns} if unslotted else {}
        self._text, self._columns = text, own | {name: name for name in fields}
        names = _PLACE.findall(text)
        if names and not self._columns:
            log.warning("--mqtt-topic is published with its braces, because no field is named")
            names = []
        for name in names:
            if name not in self._columns:
                raise InputError(
                    f"--mqtt-topic holds {name!r:.60}, which is no field; "
                    + suggestion(name, self._columns)
                )
        if len(text.encode()) + len(names) * _MAX_VALUE_BYTES > MAX_TOPIC_BYTES:
            raise InputError(f"--mqtt-topic could pass {MAX_TOPIC_BYTES} bytes; shorten it")
        self._fixed = not names

    def of(self, row: Row) -> str:
        """The topic of one message."""
        if self._fixed:
            return self._text
        cells = flat(row)
        return _PLACE.sub(lambda place: _level(cells.get(self._columns[place[1]])), self._text)


def _level(value: object) -> str:
    if value is None:
        return MISSING
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return _UNSAFE.sub("_", str(value))
