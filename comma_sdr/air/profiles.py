"""Finding a profile: the built-in ones, TOML files, and `KEY=VALUE` changes."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.plans import PLANS, headings
from comma_sdr.air.profile import Profile
from comma_sdr.console.text import parse_toml, read_toml
from comma_sdr.errors import InputError, suggestion

AnyProfile = Profile | LoraProfile

# Each lists what differs from the defaults, which are sf7's, or without a beacon lora's.
BUILT_IN: dict[str, dict[str, Any]] = {
    "sf7": {},
    "sf7-wide": {"max_delay_chips": 4, "max_cfo_bins": 2},
    "ura3200": {
        "payload_bits": 100,
        "pilot_bits": 15,
        "pilot_slots": 6,
        "data_slots": 19,
        "max_delay_chips": 0,
        "max_cfo_bins": 0,
    },
    "lora": {"access": "unslotted"},
    "comma-lora": {"access": "unslotted", "code": "comma"},
    **{name: {"access": "unslotted"} | keys for name, keys in PLANS.items()},
}

_SLOTTED_KEYS = {key.name for key in fields(Profile)}
_UNSLOTTED_KEYS = {key.name for key in fields(LoraProfile)} - {"access"}
# A change to a key outdates the list that it names here, unless that is changed too.
_OUTDATES = {"spreading_factor": "spreading_factors", "channels_hz": "channel_bandwidths_hz"}
# `--set` needs no quotes for these.
_WORD_KEYS = ("access", "code", "coding_rate", "chip_family", "polarity")


def profile_of(keys: Mapping[str, Any]) -> AnyProfile:
    """The profile of either kind that some keys describe. Raises `InputError`."""
    access = keys.get("access", "slotted")
    if access == "slotted":
        _refuse_keys(
            keys, _UNSLOTTED_KEYS - _SLOTTED_KEYS, 'no beacon (access = "unslotted")', "lora"
        )
        return Profile.from_dict({key: value for key, value in keys.items() if key != "access"})
    if access != "unslotted":
        raise InputError(
            f'profile key access is {access!r:.60}; it must be "slotted" or "unslotted"'
        )
    _refuse_keys(keys, _SLOTTED_KEYS - _UNSLOTTED_KEYS, "a beacon", "sf7")
    return LoraProfile.from_dict(keys)


def _refuse_keys(keys: Mapping[str, Any], foreign: set[str], kind: str, example: str) -> None:
    for key in keys:
        if key in foreign:
            raise InputError(
                f"profile key {key} is for profiles with {kind}; remove it, or start from one "
                f"such as {example}"
            )


def changed(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A profile's keys with `changes` on top, less those that the changes outdate."""
    outdated = {_OUTDATES.get(key) for key in changes}
    searched = changes.get("spreading_factors")
    if isinstance(searched, list | tuple) and keys.get("spreading_factor") not in searched:
        outdated.add("spreading_factor")
    return {key: value for key, value in keys.items() if key not in outdated} | dict(changes)


def slotted(profile: AnyProfile) -> Profile:
    """The same profile, for work that needs a beacon. Raises `InputError` if it has none."""
    if isinstance(profile, LoraProfile):
        raise InputError(f"profile {profile.name} has no beacon or slots; use one such as sf7")
    return profile


def load_profile(source: str | os.PathLike[str] = "sf7", /, **changes: Any) -> AnyProfile:
    """A built-in profile or a TOML file, with some keys changed. Raises `InputError`."""
    if isinstance(source, str) and source in BUILT_IN:
        return profile_of(changed({"name": source} | BUILT_IN[source], changes))
    path = Path(source)
    if not path.suffix and not os.path.exists(path):
        hint = suggestion(str(source), BUILT_IN)
        if not hint.endswith("?"):
            hint = f"use one of {', '.join(headings(BUILT_IN))}"
        raise InputError(
            f"unknown profile {str(source)!r:.200}; {hint} "
            "(for another, name a FILE.toml, or change a key as in --set spreading_factor=9)"
        )
    keys = read_toml(path)
    if not keys:
        raise InputError(f"{path} holds no keys; `comma profile show sf7` prints a whole profile")
    try:
        return profile_of(changed({"name": path.stem} | keys, changes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """The keys and TOML values of `KEY=VALUE` strings."""
    changes = {}
    for setting in settings:
        key, _, text = setting.partition("=")
        if key.strip() in _WORD_KEYS and re.fullmatch(r"[\w/]+", text.strip()):
            text = f'"{text.strip()}"'
        elif key.strip().endswith("_hz"):
            text = re.sub(r"(?<=\d) ?k(Hz)?\b", "e3", text, flags=re.IGNORECASE)
        try:
            changes[key.strip()] = parse_toml(f"value = {text}", "--set")["value"]
        except InputError:
            raise InputError(
                f"--set {setting!r:.80} is not KEY=VALUE with a TOML value; "
                "write it like spreading_factor=8 or 'beacon_sync=[40, 92]'"
            ) from None
    return changes
