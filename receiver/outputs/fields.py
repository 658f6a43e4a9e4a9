"""`--field`: named integers in a payload, such as `temperature_c=i16be@2*0.01`."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from decimal import Decimal

from comma_sdr.errors import InputError

MAX_FIELDS = 32

_NAME = re.compile(r"[^\W\d]\w{0,31}")
_NUMBER = r"(?:\d{1,20}(?:\.\d{0,20})?|\.\d{1,20})(?:e[+-]?\d{1,2})?"
_LAYOUT = re.compile(
    r"(?P<sign>[ui])(?P<bits>8|16|24|32|40|48|56|64)(?P<order>be|le)?\s*@\s*(?P<at>\d{1,4})"
    rf"\s*(?:\*\s*(?P<scale>[+-]?{_NUMBER}))?\s*(?:(?P<way>[+-])\s*(?P<offset>{_NUMBER}))?",
    re.ASCII,
)


@dataclass(frozen=True)
class Field:
    """An integer of whole bytes. Its reading is `scale` times that, plus `offset`."""

    name: str
    first_byte: int
    size_bytes: int
    signed: bool
    little_endian: bool
    # Decimal, so that 2150 × 0.01 is 21.5 and not 21.500000000000004.
    scale: int | Decimal = 1
    offset: int | Decimal = 0

    def read(self, payload: bytes) -> int | float | None:
        """None if the payload is too short."""
        part = payload[self.first_byte : self.first_byte + self.size_bytes]
        if len(part) < self.size_bytes:
            return None
        raw = int.from_bytes(part, "little" if self.little_endian else "big", signed=self.signed)
        value = raw * self.scale + self.offset
        return value if isinstance(value, int) else float(value)


def parse_fields(texts: Iterable[str], payload_bytes: int, taken: Collection[str]) -> list[Field]:
    """The fields of `NAME=LAYOUT` strings; the last of a name wins. Raises `InputError`."""
    fields = {field.name: field for field in map(_parse, texts)}
    if len(fields) > MAX_FIELDS:
        raise InputError(f"there are {len(fields)} fields; name at most {MAX_FIELDS}")
    for name, field in fields.items():
        if name in taken:
            raise InputError(f"field {name} has the name of a message's own key; choose another")
        if field.first_byte + field.size_bytes > payload_bytes:
            raise InputError(
                f"field {name} ends past the payload's {payload_bytes} bytes; they count from 0"
            )
    return list(fields.values())


def _parse(text: str) -> Field:
    name, _, layout = (part.strip() for part in text.partition("="))
    if not _NAME.fullmatch(name):
        raise InputError(
            f"field {name!r:.60} needs another name: up to 32 letters, digits and _, "
            "with no digit first"
        )
    match = _LAYOUT.fullmatch(layout.strip('"').strip().lower())
    if not match:
        raise InputError(
            f"field {name} is {layout!r:.60}; write its type and first byte, then any scale and "
            'offset, like "u16be@0" or "i16le@2 * 0.01 - 40"'
        )
    bits = int(match["bits"])
    if bits > 8 and not match["order"]:
        kind = f"{match['sign']}{bits}"
        raise InputError(
            f"field {name} needs a byte order: {kind}be (high byte first) or {kind}le (low first)"
        )
    return Field(
        name,
        int(match["at"]),
        bits // 8,
        signed=match["sign"] == "i",
        little_endian=match["order"] == "le",
        scale=_number(match["scale"] or "1"),
        offset=_number((match["way"] or "") + (match["offset"] or "0")),
    )


def _number(text: str) -> int | Decimal:
    value = Decimal(text)
    return int(value) if value == int(value) else value
