"""List the built-in profiles, or show one with every key worked out.

`show` prints TOML that `--profile` loads, so it is also the way to start a profile of your own.
`radio` prints what to set on a LoRa radio, and `header` a C header for a device's firmware.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from comma_sdr.air.lora_profile import COMMA_FIXED_KEYS, LoraProfile
from comma_sdr.air.plans import headings
from comma_sdr.air.profiles import BUILT_IN, AnyProfile, load_profile, profile_of
from comma_sdr.console.command import add_set_argument, profile_from
from comma_sdr.console.text import toml_value
from comma_sdr.console.words import counted
from comma_sdr.errors import InputError

EXAMPLE = """\
comma profile list
comma profile show sf7 --json
comma profile show sf7 --set spreading_factor=9 > sf9.toml
comma profile radio comma-lora
comma profile header comma-lora > comma_profile.h"""

# The lists come first, because their lengths stand in for the counts.
_WORKED_OUT = (
    *("slot_bits", "pilot_positions", "frame_slots"),
    *("pilot_slots", "data_slots", "beacon_sync"),
    *("spreading_factors", "channel_bandwidths_hz", "chip_family"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action", nargs="?", choices=("list", "show", "radio", "header"), default="list"
    )
    parser.add_argument(
        "name", nargs="?", metavar="NAME|FILE.toml", help="(default: sf7; for radio, comma-lora)"
    )
    parser.add_argument("--profile", metavar="NAME|FILE.toml", help="the same, as a flag")
    add_set_argument(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON line a profile")


def parse_arguments(parser: argparse.ArgumentParser, argv: list[str]) -> argparse.Namespace:
    """Let flags stand between `show` and the name."""
    return parser.parse_intermixed_args(argv)


def run(args: argparse.Namespace) -> int:
    if args.action == "list":
        if args.name or args.profile or args.set:
            raise InputError("list takes no profile and no --set; use comma profile show")
        every = (json.dumps(load_profile(name).to_dict()) for name in BUILT_IN)
        print("\n".join(every if args.json else _listing()))
        return 0
    if args.name and args.profile:
        raise InputError("the profile is named twice; drop --profile")
    args.profile = args.name or args.profile or ("comma-lora" if args.action == "radio" else "sf7")
    print(_text(args.action, profile_from(args), args.json))
    return 0


def _listing() -> Iterator[str]:
    """A line for each family of profiles. Numbered ones are told by their first."""
    families = headings(BUILT_IN)
    width = max(map(len, families)) + 2
    for heading, names in families.items():
        text = summary(load_profile(names[0]))
        if heading.endswith("PRESET"):
            text = ", ".join(name.removeprefix(heading.removesuffix("PRESET")) for name in names)
        elif len(names) > 1:
            text += f" in {names[0]}"
        yield f"{heading:<{width}}{text}"


def _text(action: str, profile: AnyProfile, as_json: bool) -> str:
    if action == "show":
        return json.dumps(profile.to_dict()) if as_json else to_toml(profile)
    from comma_sdr.air.firmware import c_header, radio_settings

    if action == "header":
        if as_json:
            raise InputError("header prints C; drop --json, or use comma profile show")
        return c_header(profile)
    settings = radio_settings(profile)
    lines = (_line(key, value) for key, value in settings.items() if value != [])
    return json.dumps(settings) if as_json else "\n".join(lines)


def summary(profile: AnyProfile) -> str:
    """A profile in one line."""
    if isinstance(profile, LoraProfile):
        return _lora_summary(profile)
    offsets = ((profile.max_delay_chips, "chip"), (profile.max_cfo_bins, "bin"))
    ranges = ", ".join(f"±{limit:g} {unit}{'s' * (limit != 1)}" for limit, unit in offsets)
    return (
        f"SF {profile.spreading_factor}, {profile.bandwidth_hz / 1e3:g} kHz, "
        f"{profile.payload_bits} bits in {profile.user_slots} slots, "
        f"frames of {profile.frame_s * 1e3:.1f} ms, {ranges}"
    )


def _lora_summary(profile: LoraProfile) -> str:
    factors, centres_hz = profile.spreading_factors, profile.channels_hz
    unbroken = len(factors) == factors[-1] - factors[0] + 1 > 2
    widths_hz = sorted({channel.bandwidth_hz for channel in profile.channels})
    parts = [
        f"SF {factors[0]} to {factors[-1]}" if unbroken else f"SF {', '.join(map(str, factors))}",
        " and ".join(f"{width_hz / 1e3:g}" for width_hz in widths_hz) + " kHz",
        f"{profile.payload_bits} bits from a LoRa radio" if profile.code == "comma" else "LoRa",
    ]
    if profile.sync_word is not None:
        parts.append(f"sync word 0x{profile.sync_word:02X}")
    if profile.polarity != "normal":
        parts.append("inverted" if profile.polarity == "inverted" else "both polarities")
    if centres_hz:
        low_mhz, high_mhz = min(centres_hz) / 1e6, max(centres_hz) / 1e6
        parts.append(f"{counted(len(centres_hz), 'channels')}, {low_mhz:g} to {high_mhz:g} MHz")
    return ", ".join(parts)


def to_toml(profile: AnyProfile) -> str:
    """TOML that loads as this profile, and still loads after one of its keys is changed.

    A key that would be worked out to the same value is a comment, and so is one that is not set.
    """
    values = profile.to_dict()
    fixed = COMMA_FIXED_KEYS if values.get("code") == "comma" else ()
    kept = {
        key.name: values[key.name] for key in fields(profile) if values.get(key.name) is not None
    }
    for key in (*_WORKED_OUT, *fixed):
        others = {name: value for name, value in kept.items() if name != key}
        if _loads_as(others, profile):
            kept = others
    unset = [key for key, value in values.items() if value is None and key not in fixed]
    rest = [key for key, value in values.items() if value is not None and key not in kept]
    lines = [_line(key, value) for key, value in kept.items()]
    lines += ["", "# These follow from the above.", *(f"# {_line(k, values[k])}" for k in rest)]
    if unset:
        lines += ["", f"# Not set, so a receiver takes any: {', '.join(unset)}"]
    return "\n".join(lines)


def _line(key: str, value: Any) -> str:
    return f"{key} = 0x{value:02X}" if key == "sync_word" else f"{key} = {toml_value(value)}"


def _loads_as(keys: dict[str, object], profile: AnyProfile) -> bool:
    try:
        return profile_of(keys) == profile
    except InputError:
        return False
