"""What a device's firmware needs of a profile: its radio's settings, and a C header."""

from typing import Any

from comma_sdr.air import coded
from comma_sdr.air.lora_packet import sender_format
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.errors import InputError

_SLOTTED_STRUCT = (
    *("spreading_factor", "payload_bits", "check_bits", "pilot_bits", "phase_bits"),
    *("pilot_slots", "data_slots", "pilot_positions", "slot_bits"),
)
_SLOTTED_TIMING = (
    *("bandwidth_hz", "beacon_upchirps", "beacon_sync"),
    *("first_user_slot", "user_slots", "frame_slots"),
)


def radio_settings(profile: AnyProfile) -> dict[str, Any]:
    """What to set on a LoRa radio, with nothing left open, in JSON types. Raises `InputError`."""
    if not isinstance(profile, LoraProfile):
        raise InputError(
            f"no stock LoRa radio can send the slotted profile {profile.name}; use comma-lora, "
            "or `comma profile header` for a modulator of your own"
        )
    settings, length = sender_format(profile), profile.payload_bytes
    sent = coded.radio_length(length, settings) if profile.code == "comma" else length
    symbols = settings.air_symbols(sent)
    channels = (c for c in profile.channels if c.bandwidth_hz == profile.bandwidth_hz)
    return {
        "spreading_factor": settings.spreading_factor,
        "bandwidth_hz": profile.bandwidth_hz,
        "coding_rate": settings.coding_rate,
        "explicit_header": settings.explicit_header,
        "radio_crc": settings.crc,
        "low_data_rate": settings.low_data_rate,
        "preamble_upchirps": settings.preamble_upchirps,
        "sync_word": settings.sync_word,
        "invert_iq": settings.inverted,
        "channels_hz": [c.frequency_hz for c in channels if c.frequency_hz is not None],
        "payload_bytes": length,
        "radio_length": sent,
        "air_symbols": symbols,
        "air_time_ms": round(1e3 * symbols * settings.q / profile.bandwidth_hz, 3),
    }


def c_header(profile: AnyProfile) -> str:
    """`comma_profile.h` for examples/firmware. The name is left out: it is the user's text."""
    macros = _slotted_macros(profile) if isinstance(profile, Profile) else _lora_macros(profile)
    lines = [
        f"/* Made by `comma profile header`. Profile fingerprint: {profile.fingerprint}. */",
        "#ifndef COMMA_PROFILE_H",
        "#define COMMA_PROFILE_H",
        "",
        f"#define COMMA_AIR_VERSION {profile.air_version}",
        *(f"#define COMMA_{name.upper()} {text}" for name, text in macros.items()),
        "",
        "#endif",
    ]
    return "\n".join(lines)


def _slotted_macros(profile: Profile) -> dict[str, str]:
    values = profile.to_dict()
    macros = {key: _c_value(values[key]) for key in _SLOTTED_STRUCT + _SLOTTED_TIMING}
    members = "".join(f"    .{key} = COMMA_{key.upper()}, \\\n" for key in _SLOTTED_STRUCT)
    return macros | {"payload_bytes": str(profile.payload_bytes), "profile": f"{{ \\\n{members}}}"}


def _lora_macros(profile: LoraProfile) -> dict[str, str]:
    values = {"coded": profile.code == "comma"} | radio_settings(profile)
    macros = {key: _c_value(value) for key, value in values.items() if value != []}
    return macros | {
        "coding_rate": f"{profile.coding_rate[-1]} /* {profile.coding_rate} */",
        "sync_word": f"0x{values['sync_word']:02X}",
    }


def _c_value(value: Any) -> str:
    if isinstance(value, list):
        return f"{{{', '.join(map(_c_value, value))}}}"
    return str(int(value) if isinstance(value, bool) else value)
