"""The profile of unslotted access: what a receiver searches for, and what a sender sends."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from comma_sdr.air.keys import Keys, fingerprint
from comma_sdr.air.lora import (
    CODING_RATES,
    MAX_PAYLOAD_BYTES,
    LoraFormat,
    exact_bandwidth_hz,
    usual_low_data_rate,
)
from comma_sdr.errors import InputError

LORA_AIR_VERSION = 1
PRIVATE_SYNC_WORD = 0x12
# Both chip families send nibbles from 1 to 7 alike. A chip may accept a sync word with just one
# nibble right, so both differ from those of 0x12, LoRaWAN's 0x34 and Meshtastic's 0x2B.
COMMA_SYNC_WORD = 0x63
COMMA_PAYLOAD_BITS = (32, 512)
USUAL_SPREADING_FACTORS = (7, 8, 9, 10, 11, 12)
MAX_PLAN_CHANNELS = 72
POLARITIES = ("normal", "inverted", "both")
# What `code = "comma"` needs of the radio. None leaves the mode to the driver's usual rule.
COMMA_FIXED_KEYS = {
    "coding_rate": "4/5",
    "explicit_header": False,
    "radio_crc": False,
    "low_data_rate": None,
}


@dataclass(frozen=True)
class Channel:
    """One frequency channel. Without a frequency, it is wherever the source says the signal is."""

    frequency_hz: float | None
    bandwidth_hz: float


@dataclass(frozen=True)
class LoraProfile:
    """Packets from stock LoRa chips, with no beacon. docs/device/profiles.md has the keys."""

    name: str = field(compare=False)
    access: str
    air_version: int
    code: str  # what a sender uses, "lora" or "comma"; a receiver hears both
    spreading_factor: int | None
    spreading_factors: tuple[int, ...]  # those that are searched
    bandwidth_hz: float
    sync_word: int | None  # None: any
    payload_bits: int  # of COMMA messages, of packets with no header, and of emulated ones
    coding_rate: str
    explicit_header: bool
    radio_crc: bool
    low_data_rate: bool | None  # None: a sender's usual choice; a receiver tells from the signal
    preamble_upchirps: int
    chip_family: str
    max_cfo_hz: float
    channels_hz: tuple[float, ...]  # empty: one channel, at the source's signal offset
    channel_bandwidths_hz: tuple[float, ...]
    polarity: str = "normal"  # of the packets that are delivered; with "both", a sender's is normal

    @property
    def payload_bytes(self) -> int:
        """Whole bytes in `payload_bits`."""
        return self.payload_bits // 8

    @property
    def payload_digits(self) -> int:
        """Hex digits in `payload_bits`."""
        return self.payload_bits // 4

    @property
    def channels(self) -> tuple[Channel, ...]:
        """At least one."""
        plan = tuple(map(Channel, self.channels_hz, self.channel_bandwidths_hz))
        return plan or (Channel(None, self.bandwidth_hz),)

    @property
    def comma_sync_word(self) -> int | None:
        """The sync word that marks a COMMA message, or None if none has `payload_bits`."""
        if self.code == "comma":
            return self.sync_word
        low, high = COMMA_PAYLOAD_BITS
        return COMMA_SYNC_WORD if low <= self.payload_bits <= high else None

    @property
    def fingerprint(self) -> str:
        """A short digest of every key but the name: equal profiles have equal fingerprints."""
        return fingerprint(self.to_dict())

    def delivers(self, inverted: bool) -> bool:
        """Whether packets of this polarity are wanted."""
        return self.polarity != ("normal" if inverted else "inverted")

    def radio_format(self, spreading_factor: int | None = None) -> LoraFormat:
        """What a sender sets on its radio. The default is the lowest spreading factor."""
        sf = spreading_factor or self.spreading_factor or self.spreading_factors[0]
        usual = usual_low_data_rate(sf, self.bandwidth_hz)
        return LoraFormat(
            spreading_factor=sf,
            parity_chirps=CODING_RATES.index(self.coding_rate) + 1,
            explicit_header=self.explicit_header,
            crc=self.radio_crc,
            low_data_rate=usual if self.low_data_rate is None else self.low_data_rate,
            preamble_upchirps=self.preamble_upchirps,
            sync_word=PRIVATE_SYNC_WORD if self.sync_word is None else self.sync_word,
            sx126x=self.chip_family == "sx126x",
            inverted=self.polarity == "inverted",
        )

    def to_dict(self) -> dict[str, Any]:
        """The keys in JSON types. `LoraProfile.from_dict` reads them back.

        A normal polarity is left out, so that stored fingerprints and older readers still fit.
        """
        values = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
        if self.polarity == "normal":
            del values["polarity"]
        return values

    @classmethod
    def from_dict(cls, given: Mapping[str, Any]) -> "LoraProfile":
        """Validate the given keys and derive the others. Raises `InputError`."""
        keys = Keys(
            {
                k: _exact(v) if "bandwidth" in str(k) else v
                for k, v in given.items()
                if v is not None
            },
            [f.name for f in fields(cls)],
        )
        comma = keys.choice("code", ("lora", "comma")) == "comma"
        bandwidth_hz = keys.number("bandwidth_hz", 125_000, 7_800, 500_000)
        packet = _spreading_keys(keys, comma) | _packet_keys(keys, comma)
        # Below SF 7 only an SX126x has room for a header.
        newer = packet["explicit_header"] and (packet["spreading_factor"] or 7) < 7
        families = ("sx126x", "sx127x") if newer else ("sx127x", "sx126x")
        return cls(
            name=keys.name(),
            access=keys.choice("access", ("unslotted",)),
            air_version=keys.integer("air_version", LORA_AIR_VERSION, 1, LORA_AIR_VERSION),
            code="comma" if comma else "lora",
            bandwidth_hz=bandwidth_hz,
            preamble_upchirps=keys.integer("preamble_upchirps", 8, 6, 65535),
            chip_family=keys.choice("chip_family", families),
            max_cfo_hz=keys.number("max_cfo_hz", 25_000, 0, 100_000),
            polarity=keys.choice("polarity", POLARITIES),
            **packet,
            **_plan_keys(keys, bandwidth_hz),
        )


def _exact(value: Any) -> Any:
    """A bandwidth or a list of them, as the chips have them. `Keys` refuses whatever is neither."""
    if isinstance(value, list | tuple):
        return [item if isinstance(item, list | tuple) else _exact(item) for item in value]
    return exact_bandwidth_hz(value) if type(value) in (int, float) and 0 < value < 1e6 else value


def _spreading_keys(keys: Keys, comma: bool) -> dict[str, Any]:
    lowest = 7 if comma else 5
    searched = keys.integer_set("spreading_factors", USUAL_SPREADING_FACTORS, lowest, 12)
    if not comma and "spreading_factor" not in keys.given:
        return {"spreading_factor": None, "spreading_factors": searched}
    sf = keys.integer("spreading_factor", searched[0], lowest, 12)
    if "spreading_factors" not in keys.given:
        searched = (sf,)
    if sf not in searched:
        raise InputError(
            f"profile key spreading_factor is {sf}, which spreading_factors does not list; "
            "add it there, or remove one of the two keys"
        )
    return {"spreading_factor": sf, "spreading_factors": searched}


def _packet_keys(keys: Keys, comma: bool) -> dict[str, Any]:
    low, high = COMMA_PAYLOAD_BITS if comma else (8, 8 * MAX_PAYLOAD_BYTES)
    payload_bits = keys.integer("payload_bits", 96, low, high)
    if payload_bits % 8:
        raise InputError(f"profile key payload_bits is {payload_bits}; it must be a multiple of 8")
    values = {"payload_bits": payload_bits, "sync_word": _sync_word(keys, comma)}
    if not comma:
        return values | {
            "coding_rate": keys.choice("coding_rate", CODING_RATES),
            "explicit_header": keys.choice("explicit_header", (True, False)),
            "radio_crc": keys.choice("radio_crc", (True, False)),
            "low_data_rate": keys.choice("low_data_rate", (None, True, False)),
        }
    for key, fixed in COMMA_FIXED_KEYS.items():
        if keys.given.get(key, fixed) != fixed:
            told = "by the length of a chirp" if fixed is None else f"at {json.dumps(fixed)}"
            raise InputError(
                f'profile key {key} is fixed {told} where code is "comma"; remove it, or use '
                "the profile lora"
            )
    return values | COMMA_FIXED_KEYS


def _sync_word(keys: Keys, comma: bool) -> int | None:
    word = keys.given.get("sync_word")
    if word is None and not comma:
        return None
    if type(word) is int and word & ~0xF0F0 == 0x0404:
        raise InputError(
            f"profile key sync_word is {word:#06x}, as in an SX126x's two registers; give it as "
            f"one byte, {word >> 8 & 0xF0 | word >> 4 & 15:#04x}"
        )
    return keys.integer("sync_word", COMMA_SYNC_WORD, 0, 255)


def _plan_keys(keys: Keys, bandwidth_hz: float) -> dict[str, Any]:
    centres = keys.numbers("channels_hz", (), 1e5, 1e11)
    widths = keys.numbers("channel_bandwidths_hz", (bandwidth_hz,) * len(centres), 7_800, 500_000)
    if len(widths) != len(centres) or len(centres) > MAX_PLAN_CHANNELS:
        raise InputError(
            f"profile key channels_hz takes up to {MAX_PLAN_CHANNELS} frequencies, and "
            "channel_bandwidths_hz one bandwidth for each"
        )
    if len(set(zip(centres, widths, strict=True))) < len(centres):
        raise InputError("profile key channels_hz has a channel twice; remove one")
    return {"channels_hz": centres, "channel_bandwidths_hz": widths}
