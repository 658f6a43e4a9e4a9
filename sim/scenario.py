"""A scenario: the devices, the channel and the receiver's faults, as plain values and as flags."""

import argparse
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import Field, dataclass, field, fields
from itertools import product, takewhile
from typing import Any

from comma_sdr.air.lora import CODING_RATES, MAX_PAYLOAD_BYTES
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.console.command import hertz
from comma_sdr.errors import InputError, suggestion
from comma_sdr.geometry import checked_positions, load_array
from comma_sdr.io.stream import MAX_CHANNELS
from sim.flags import (
    ESN0_RANGE_DB,
    FOREIGN_DUTIES,
    PAYLOAD_KINDS,
    SNR_FLAGS,
    integer,
    parse_foreign,
    profile_flags,
)

CHANNELS = ("rayleigh", "rician", "los")
MAX_USERS = 10_000
MAX_DELAY_US = 10_000
MAX_PATHS = MAX_FOREIGN = 64


def _key(default: Any, flag: str, kind: Any, text: str, low: float = 0, high: float = 0) -> Any:
    """A field with its flag. `kind` is int, float, bool, list (of ints) or a tuple of choices.

    A default of () makes it a list of those. Text with a form of its own has that as its `kind`.
    """
    about = {"flag": flag, "kind": kind, "help": text, "low": low, "high": high}
    return field(default=default, metadata=about)


@dataclass(frozen=True)
class Scenario:
    """Everything but the profile that decides an emulated stream.

    docs/research/emulator.md has the model. None turns an effect off, unless the field's text
    names another default.
    """

    # fmt: off
    users: int = _key(100, "--users", int, "devices that send in each frame", 0, MAX_USERS)
    poisson: bool = _key(False, "--poisson", bool, "draw each frame's count, with mean --users")
    antennas: int = _key(8, "--antennas", int, "receive antennas", 1, MAX_CHANNELS)
    esn0_db: float = _key(
        6.0, "--esn0", float, "mean Es/N0 per user and antenna, dB", *ESN0_RANGE_DB)
    esn0_max_db: float | None = _key(
        None, "--esn0-max", float, "spread the users uniformly in dB from --esn0 to this",
        *ESN0_RANGE_DB)
    payloads: str = _key(
        "random", "--payloads", PAYLOAD_KINDS, "sensor: a prefix, an id, a counter, zeros; or a "
        "file of hex lines, sent in turn")
    max_delay_chips: float | None = _key(
        None, "--max-delay", float, "delays are uniform in ± this many chips (default: the "
        "profile's range)", 0, 4096)
    max_cfo_bins: float | None = _key(
        None, "--max-cfo", float, "frequency offsets are uniform in ± this many bins (default: "
        "the profile's range)", 0, 2048)
    linewidth_hz: float = _key(
        0.0, "--linewidth", float, "phase noise: each device's 3 dB linewidth, Hz", 0, 1e5)

    channel: str = _key("rayleigh", "--channel", CHANNELS, "fading; los is a line-of-sight array")
    rician_k_db: float = _key(6.0, "--rician-k", float, "direct over scattered power, dB", -40, 60)
    echo_delay_us: float | None = _key(
        None, "--echo-delay", float, "add a second path this many µs late", 0, 1e6)
    echo_db: float = _key(-6.0, "--echo-level", float, "second path over first, dB", -60, 20)
    echo_channel: str = _key("rayleigh", "--echo-channel", CHANNELS, "the second path's fading")
    doppler_hz: float = _key(0.0, "--doppler", float, "largest Doppler shift, Hz", 0, 1e5)

    beacon_esn0_db: float = _key(
        30.0, "--beacon-esn0", float, "the beacon's Es/N0, dB", *ESN0_RANGE_DB)
    beacon_channel: str = _key("rayleigh", "--beacon-channel", CHANNELS, "drawn once per stream")
    missing_beacons: tuple[int, ...] = _key(
        (), "--missing-beacons", list, "frames, from 0, whose beacon is not heard", 0, 10**9)
    tone_snr_db: float | None = _key(
        None, "--tone-snr", float, "add a narrowband interferer with this in-band SNR, dB", -60, 90)
    tone_hz: float = _key(20_000.0, "--tone-offset", float, "its frequency, Hz", -1e8, 1e8)
    tone_width_hz: float = _key(0.0, "--tone-width", float, "its FM swing, Hz", 0, 1e7)
    lora_snr_db: float | None = _key(
        None, "--lora-snr", float, "add a LoRa packet to each frame at this in-band SNR, dB",
        -60, 90)
    lora_sf: int | None = _key(
        None, "--lora-sf", int, "its spreading factor (default: the profile's)", 5, 12)

    rate_hz: float | None = _key(
        None, "--rate", float, "samples a second (default: 8 × the bandwidth)", 100, 1e9)
    rx_cfo_hz: float = _key(
        0.0, "--rx-cfo", float, "oscillator offset: everything appears this many Hz higher",
        -1e8, 1e8)
    rx_ppm: float = _key(0.0, "--rx-ppm", float, "the sample clock is this fast, ppm", -1e3, 1e3)
    level_dbfs: float = _key(
        -18.0, "--level", float, "mean power in the frame's loudest part, dBFS", -200, 200)
    dc_dbfs: float | None = _key(None, "--dc", float, "add DC at this level, dBFS", -200, 200)
    gain_spread_db: float = _key(
        0.0, "--gain-spread", float, "antenna gains are uniform from 0 to minus this, dB", 0, 100)
    bits: int | None = _key(None, "--bits", int, "clip and quantise to this many bits", 2, 24)

    frames: int = _key(20, "--frames", int, "whole frames; 0 never ends", 0, 10**9)
    start: float | None = _key(
        None, "--start", float, "the share of a frame that is over when the stream starts; 0 "
        "starts with a beacon (default: random)", 0, 1)
    seed: int = _key(1, "--seed", int, "the same seed gives the same samples", 0, 2**63)

    drift_hz_s: float | None = _key(
        None, "--drift", float, "carriers drift uniformly within ± this many Hz a second "
        "(default: 15 for LoRa chips, or else 0)", 0, 1e5)
    carrier_step_hz: float = _key(
        0.0, "--carrier-step", float, "each carrier jumps this far once in its packet, Hz", 0, 1e5)
    own_payloads: tuple[str, ...] = _key((), "--payloads FILE", str, "hex, sent in turn")

    on_air: float = _key(
        20.0, "--on-air", float, "mean packets in progress in each channel", 0, MAX_USERS)
    lone: bool = _key(False, "--lone", bool, "send one packet at a time, with pauses between")
    duration_s: float = _key(
        1.0, "--duration", float, "seconds in which packets start; the stream runs on until the "
        "last has ended; 0 never ends", 0, 10**8)
    spreading_factors: tuple[int, ...] = _key(
        (), "--sf", list, "each packet draws one of these; --esn0 is the lowest's", 5, 12)
    coding_rates: tuple[str, ...] = _key((), "--coding-rate", CODING_RATES, "likewise")
    preambles: tuple[int, ...] = _key((), "--preamble", list, "likewise, in upchirps", 6, 65535)
    sync_words: tuple[int, ...] = _key((), "--sync-word", list, "likewise", 0, 255)
    codes: tuple[str, ...] = _key((), "--code", ("lora", "comma"), "likewise")
    modulators: tuple[str, ...] = _key(
        (), "--modulator", ("chip", "software"), "likewise (default: chip)")
    payload_bytes: int | None = _key(
        None, "--bytes", int, "length of ordinary packets (default: the profile's)",
        1, MAX_PAYLOAD_BYTES)
    payload_bytes_max: int | None = _key(
        None, "--bytes-max", int, "spread the lengths uniformly from --bytes to this",
        1, MAX_PAYLOAD_BYTES)
    max_ppm: float = _key(
        20.0, "--max-ppm", float, "crystals are uniform in ± this; one drives carrier and chips",
        0, 1000)
    carrier_hz: float | None = _key(
        None, "--carrier", float, "the frequency that ppm are of (default: the channel's, or "
        "868.1M)", 1e5, 1e11)

    paths: str | None = _key(
        None, "--paths", ("etu", "hilly"), "a delay profile: a town, or hilly terrain")
    path_delays_us: tuple[float, ...] = _key(
        (), "--path-delays", float, "your own profile's delays, µs", 0, MAX_DELAY_US)
    path_levels_db: tuple[float, ...] = _key(
        (), "--path-levels", float, "their relative levels, dB (default: equal)", -100, 100)
    angle_spread_deg: float = _key(
        30.0, "--angle-spread", float, "paths arrive within ± this many degrees of their sender",
        0, 180)
    array: str | tuple[tuple[float, float], ...] | None = _key(
        None, "--array", "circle:RADIUS_M|FILE.toml", "where the antennas are (default: a circle, "
        "0.45 wavelengths apart)")
    doppler_rate_hz_s: float = _key(
        0.0, "--doppler-rate", float, "every carrier moves this many Hz a second, as a "
        "satellite's does", -1e4, 1e4)
    foreign: tuple[str, ...] = _key(
        (), "--foreign", "KIND:DB[:DUTY]", "other senders, each from one direction, this far over "
        f"the noise in the channel: {', '.join(FOREIGN_DUTIES)}")
    # fmt: on

    def __post_init__(self) -> None:
        for key in fields(self):
            _check(key, getattr(self, key.name))
            if key.default == ():
                object.__setattr__(self, key.name, tuple(getattr(self, key.name)))
        if self.esn0_max_db is not None and self.esn0_max_db < self.esn0_db:
            raise InputError(
                f"--esn0-max {self.esn0_max_db:g} is below the Es/N0 of {self.esn0_db:g}; raise it"
            )
        self._check_real_air()

    @property
    def directional(self) -> bool:
        """Whether packets come along paths that have directions."""
        return bool(self.paths or self.path_delays_us or self.array)

    def _check_real_air(self) -> None:
        if self.paths and self.path_delays_us:
            raise InputError("--paths and --path-delays each give a delay profile; drop one")
        if self.path_levels_db and len(self.path_levels_db) != len(self.path_delays_us):
            raise InputError("--path-levels needs as many --path-delays; give one level for each")
        if len(self.path_delays_us) > MAX_PATHS or len(self.foreign) > MAX_FOREIGN:
            raise InputError(f"--path-delays and --foreign take up to {MAX_PATHS} each; give fewer")
        if self.directional and self.echo_delay_us is not None:
            raise InputError("--echo-delay has no direction; list the echo in --path-delays")
        for text in self.foreign:
            parse_foreign(text)
        if isinstance(self.array, str):
            positions_m = load_array(self.array, self.antennas)
            if self.array.startswith("circle:"):
                return
        elif self.array is None:
            return
        else:
            positions_m = checked_positions(self.array, self.antennas, "array")
        # A file's contents are kept, so that stored results do not depend on the file.
        object.__setattr__(self, "array", positions_m)

    def to_dict(self) -> dict[str, Any]:
        """The fields in JSON types. `Scenario.from_dict` reads it back.

        Those after `seed` appear only when changed: stored sweep points are found by this.
        """
        always = takewhile(lambda key: key.name != "drift_hz_s", fields(self))
        return {key.name: _plain(getattr(self, key.name)) for key in always} | self.changes()

    @classmethod
    def from_dict(cls, given: Mapping[str, Any]) -> "Scenario":
        """The scenario with these fields. Raises `InputError`."""
        known = [key.name for key in fields(cls)]
        for name in given:
            if name not in known:
                raise InputError(f"unknown scenario key {name!r}; {suggestion(str(name), known)}")
        return cls(**given)

    def changes(self) -> dict[str, Any]:
        """The fields that differ from the defaults."""
        values = ((key, getattr(self, key.name)) for key in fields(self))
        return {key.name: _plain(value) for key, value in values if value != key.default}


def _plain(value: Any) -> Any:
    return list(map(_plain, value)) if isinstance(value, tuple) else value


def _check(key: Field[Any], value: Any) -> None:
    flag, kind, low, high = (key.metadata[name] for name in ("flag", "kind", "low", "high"))
    if kind is bool or (value is None and key.default is None):
        return
    if key.default == () and (isinstance(value, str) or not isinstance(value, Collection)):
        raise InputError(f"{key.name} is {value!r:.40}; it must be a list")
    if isinstance(kind, str):
        return
    for item in value if key.default == () else [value]:
        if isinstance(kind, tuple):
            if item not in kind:
                raise InputError(f"{flag} cannot be {item!r:.40}; {suggestion(str(item), kind)}")
        elif kind is str:
            if not isinstance(item, str) or not re.fullmatch("[0-9a-f]+", item):
                raise InputError(f"payload {item!r:.40} is not lower-case hex")
        elif not isinstance(item, int | float if kind is float else int) or not low <= item <= high:
            noun = "a number" if kind is float else "a whole number"
            raise InputError(f"{flag} is {item!r:.40}; it must be {noun} from {low:g} to {high:g}")


_SLOTTED_ONLY = {
    "users": "use --on-air",
    "frames": "use --duration",
    "max_cfo_bins": "use --max-ppm",
    "lora_snr_db": "use --sf",
    **dict.fromkeys(("poisson", "max_delay_chips", "lora_sf", "start"), "drop it"),
    **dict.fromkeys(("beacon_esn0_db", "beacon_channel", "missing_beacons"), "drop it"),
}


def check_access(profile: AnyProfile, scenario: Scenario) -> None:
    """Refuse a field that belongs to the other kind of access."""
    names = [key.name for key in fields(Scenario)]
    for name in scenario.changes():
        if not isinstance(profile, LoraProfile):
            if name in names[names.index("on_air") :]:
                raise InputError(
                    f"{flag_of(name)} is for packets with no beacon, and {profile.name} has one; "
                    "add --profile lora, or drop it"
                )
        elif name in _SLOTTED_ONLY:
            raise InputError(
                f"{flag_of(name)} is for slotted access, and {profile.name} has no beacon; "
                f"{_SLOTTED_ONLY[name]}"
            )


# Each title covers the fields from the named one on.
_GROUPS = {
    "users": "devices",
    "channel": "channel",
    "beacon_esn0_db": "beacon and interference",
    "rate_hz": "radio",
    "frames": "stream",
    "drift_hz_s": "devices",
    "on_air": "without a beacon (each list defaults to the profile's setting)",
    "paths": "real air, without a beacon",
}


def add_scenario_arguments(
    parser: argparse.ArgumentParser, omit: Collection[str] = (), lists: bool = False
) -> None:
    """Add a flag for every field but those in `omit`. With `lists`, numbers come as lists."""
    groups = {title: parser.add_argument_group(title) for title in dict.fromkeys(_GROUPS.values())}
    for key in fields(Scenario):
        if key.name in _GROUPS:
            group = groups[_GROUPS[key.name]]
        if key.name in omit or key.name == "own_payloads":
            continue
        kind, text = key.metadata["kind"], key.metadata["help"]
        options: dict[str, Any]
        if kind is bool:
            options = {"action": "store_true"}
        elif kind is list:
            options = {"type": integer, "nargs": "+", "metavar": "N"}
        elif key.name == "payloads":
            options = {"metavar": "random|sensor|FILE"}
        elif isinstance(kind, str):
            options = {"metavar": kind, "nargs": "+" if key.default == () else None}
        elif isinstance(kind, tuple):
            options = {"choices": kind, "nargs": "+" if key.default == () else None}
        else:
            options = {"type": kind, "metavar": "N" if kind is int else "X"}
            if key.name.endswith("_hz"):
                options = {"type": hertz, "metavar": "HZ"}
            options["nargs"] = "+" if lists or key.default == () else None
        if key.default:
            text += f" (default: {key.default})"
        flag = key.metadata["flag"]
        if key.name in SNR_FLAGS:
            either = group.add_mutually_exclusive_group()
            either.add_argument(flag, dest=key.name, default=key.default, help=text, **options)
            either.add_argument(SNR_FLAGS[key.name], help="the same as in-band SNR, dB", **options)
        else:
            group.add_argument(flag, dest=key.name, default=key.default, help=text, **options)


# Fields that shape an effect, and the field that turns it on.
_SWITCHES = {
    "echo_db": "echo_delay_us",
    "echo_channel": "echo_delay_us",
    "tone_hz": "tone_snr_db",
    "tone_width_hz": "tone_snr_db",
    "lora_sf": "lora_snr_db",
}


def scenario_from(args: argparse.Namespace, profile: AnyProfile | None = None) -> Scenario:
    """The scenario that the flags describe. `--snr` and a file of payloads need the profile."""
    return _without_idle_flags(Scenario(**_given(args) | profile_flags(args, profile)))


def scenarios_from(args: argparse.Namespace, **changes: Any) -> Iterator[Scenario]:
    """One scenario for each combination of the values in flags that were added with `lists`."""
    given = _given(args) | changes
    axes = {name: value if isinstance(value, list) else [value] for name, value in given.items()}
    for values in product(*axes.values()):
        yield _without_idle_flags(Scenario(**dict(zip(axes, values, strict=True))))


def _given(args: argparse.Namespace) -> dict[str, Any]:
    given = ((key, getattr(args, key.name)) for key in fields(Scenario) if key.name in args)
    return {key.name: tuple(value) if key.default == () else value for key, value in given}


def _without_idle_flags(scenario: Scenario) -> Scenario:
    """Refuse a flag whose effect is off: the result would pass for a measurement of it."""
    changed = scenario.changes()
    for name, switch in _SWITCHES.items():
        if name in changed and switch not in changed:
            raise InputError(f"{flag_of(name)} does nothing alone; add {flag_of(switch)}")
    if "rician_k_db" in changed and "rician" not in changed.values():
        raise InputError("--rician-k does nothing alone; add --channel rician")
    if "angle_spread_deg" in changed and not scenario.directional:
        raise InputError("--angle-spread does nothing alone; add --paths or --array")
    return scenario


def flag_of(name: str) -> str:
    """The flag that sets a field."""
    return str(next(key for key in fields(Scenario) if key.name == name).metadata["flag"])
