"""The scenario's flags that need a profile: levels as in-band SNR, and the user's payloads."""

import argparse
import math
import os
import re
from pathlib import Path
from typing import Any

from comma_sdr.air.lora import MAX_PAYLOAD_BYTES
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.packet import format_payload, parse_payload
from comma_sdr.air.profiles import AnyProfile, load_profile
from comma_sdr.console.lines import line_error, payload_lines
from comma_sdr.errors import InputError, suggestion

ESN0_RANGE_DB = (-60, 150)
SNR_FLAGS = {"esn0_db": "--snr", "esn0_max_db": "--snr-max"}
PAYLOAD_KINDS = ("random", "sensor")
MAX_PAYLOADS = 100_000
# Each kind of foreign sender, and the share of the time that it sends unless told.
FOREIGN_DUTIES = {
    **dict.fromkeys(("lr-fhss", "sigfox", "noise", "upchirps"), 1.0),
    **dict.fromkeys(("fsk", "downlink", "cut-short"), 0.5),
}


def profile_flags(args: argparse.Namespace, profile: AnyProfile | None) -> dict[str, Any]:
    """The fields whose flags mean nothing without a profile. The default is `sf7`."""
    profile = profile or load_profile()
    sf = profile.spreading_factor or 0
    if isinstance(profile, LoraProfile):
        sf = min(getattr(args, "spreading_factors", ()) or [sf or profile.spreading_factors[0]])
    changes = snr_flags(args, 1 << sf)
    if (name := getattr(args, "payloads", "random")) not in PAYLOAD_KINDS:
        if name != "-" and not os.path.lexists(name):
            raise InputError(
                f"--payloads {name!r:.80} is no file; name one, or use random or sensor"
            )
        changes |= {"payloads": "random", "own_payloads": read_payloads(Path(name), profile)}
    return changes


def snr_flags(args: argparse.Namespace, q: int) -> dict[str, Any]:
    """The Es/N0 fields that `--snr` and `--snr-max` give, as numbers or lists."""
    gain_db, changes = 10 * math.log10(q), {}
    for name, flag in SNR_FLAGS.items():
        if (given := getattr(args, flag[2:].replace("-", "_"), None)) is None:
            continue
        levels_db = [db + gain_db for db in (given if isinstance(given, list) else [given])]
        if not all(ESN0_RANGE_DB[0] <= db <= ESN0_RANGE_DB[1] for db in levels_db):
            low, high = (limit - gain_db for limit in ESN0_RANGE_DB)
            raise InputError(f"{flag} must be a number from {low:.1f} to {high:.1f}")
        changes[name] = levels_db if isinstance(given, list) else levels_db[0]
    return changes


def integer(text: str) -> int:
    """A whole number such as `52` or `0x34`."""
    return int(text, 16 if text.lower().startswith("0x") else 10)


def parse_foreign(text: object) -> tuple[str, float, float]:
    """The kind, the level in dB and the duty cycle in `KIND:DB[:DUTY]`. Raises `InputError`."""
    kind, *numbers = str(text).lower().split(":")
    if kind not in FOREIGN_DUTIES:
        raise InputError(f"--foreign has no kind {kind!r:.40}; {suggestion(kind, FOREIGN_DUTIES)}")
    try:
        level_db, duty = [*map(float, numbers), FOREIGN_DUTIES[kind]][: max(2, len(numbers))]
    except ValueError:
        level_db = duty = math.nan
    if not (-60 <= level_db <= 90 and 0.001 <= duty <= 1):
        raise InputError(
            f"--foreign is {text!r:.40}; write {kind}:DB or {kind}:DB:DUTY, with -60 to 90 dB over "
            "the noise, for 0.001 to 1 of the time"
        )
    return kind, level_db, duty


def read_payloads(path: Path, profile: AnyProfile) -> tuple[str, ...]:
    """The file's payloads as lower-case hex, in order. Raises `InputError`."""
    payloads = []
    for number, text in payload_lines(path):
        try:
            payloads.append(_parsed(text, profile))
        except InputError as error:
            raise line_error(path, number, error) from None
        if len(payloads) > MAX_PAYLOADS:
            raise InputError(f"{path} has over {MAX_PAYLOADS:,} payloads; shorten it")
    if not payloads:
        raise InputError(f"{path} holds no payloads; write one a line, in hex")
    return tuple(payloads)


def _parsed(text: str, profile: AnyProfile) -> str:
    if not isinstance(profile, LoraProfile):
        return format_payload(parse_payload(text, profile), profile)
    digits = "".join(text.split()).lower().removeprefix("0x")
    if not re.fullmatch(f"([0-9a-f]{{2}}){{1,{MAX_PAYLOAD_BYTES}}}", digits):
        raise InputError(f"payload {text!r:.60} is not 1 to 255 whole bytes in hex")
    return digits
