"""The loads with a speed to meet, each decoded by this `comma` and perhaps by another."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from comma_bench.cases import LOAD, Case, latency_figures
from comma_bench.run import Run, knows
from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import load_profile
from comma_sdr.console.words import counted
from sim.channel.unslotted import UnslottedAir
from sim.scenario import Scenario

log = logging.getLogger(__name__)

_ALL_SF = (7, 8, 9, 10, 11, 12)
_SECONDS_PER_FRAME = 0.1  # of unslotted signal, for each slotted frame that is asked for
_LORA = Scenario(antennas=8, esn0_db=15, rate_hz=1e6, spreading_factors=(7,), seed=1)


@dataclass(frozen=True)
class Load:
    """One row. An unslotted scenario's `on_air` follows from `packets_per_s`, if that is given."""

    label: str
    profile: str
    scenario: Scenario
    flags: tuple[str, ...] = ()
    packets_per_s: float | None = None
    longer: int = 1  # a light load needs more signal to be timed
    cold: bool = False  # nothing is compiled, and it has one core


def _slotted(users: int) -> Load:
    return Load(f"`sf7`, {users} users", "sf7", replace(LOAD, users=users))


def _lora(on_air: int, *flags: str) -> Load:
    label = f"`lora`, SF 7, {on_air} on the air" + ", paced" * ("--paced" in flags)
    flags = ("--set", "spreading_factor=7", *flags)
    return Load(label, "lora", replace(_LORA, on_air=on_air), flags)


def _eu868(antennas: int, packets_per_s: int, rate_hz: float = 2e6, longer: int = 1) -> Load:
    scenario = replace(_LORA, antennas=antennas, rate_hz=rate_hz, spreading_factors=_ALL_SF)
    radio = f"{counted(antennas, 'antennas')}, {rate_hz / 1e6:g} MS/s"
    label = f"`eu868`, {radio}, {packets_per_s} packets a second"
    return Load(label, "eu868", scenario, (), packets_per_s, longer)


LOADS = {
    "sf7-100": _slotted(100),
    "sf7-200": _slotted(200),
    "sf7-300": _slotted(300),
    "lora-30": _lora(30),
    "lora-100": _lora(100),
    "lora-latency": _lora(30, "--paced"),
    "lora-quiet": Load(
        "`lora`, all SF, 1 antenna, a packet every 5 s",
        "lora",
        replace(_LORA, antennas=1, spreading_factors=_ALL_SF),
        packets_per_s=0.2,
        longer=12,
    ),
    "eu868-stick": _eu868(1, 4, longer=6),
    "eu868-kraken": _eu868(5, 20, 2.4e6, longer=3),
    "eu868-50": _eu868(4, 50),
    "eu868-500": _eu868(8, 500),
}
_STICK, _KRAKEN = LOADS["eu868-stick"], LOADS["eu868-kraken"]
LOADS |= {
    "eu868-stick-paced": replace(_STICK, label=f"{_STICK.label}, paced", flags=("--paced",)),
    "eu868-kraken-paced": replace(_KRAKEN, label=f"{_KRAKEN.label}, paced", flags=("--paced",)),
    "eu868-cold": replace(_STICK, label=f"{_STICK.label}, nothing compiled", longer=1, cold=True),
}


def measure_loads(
    folder: Path, names: Sequence[str], frames: int, flags: list[str], other: str | None
) -> Iterator[dict[str, Any]]:
    """Each load's figures. `other` is a second `comma` command, which gets the same recordings."""
    warmed: set[tuple[str, str | None]] = set()
    for name in names:
        load = LOADS[name]
        log.info("measuring %s", load.label.replace("`", ""))
        profile = load_profile(load.profile)
        case = Case(folder, profile, _scenario(load, frames), [*flags, *load.flags])
        row: dict[str, Any] = {"row": name, "label": load.label}
        # Slotted profiles are the only ones that every release knows.
        both = other and (isinstance(profile, Profile) or knows(other, load.profile))
        for command in (None, other) if both else (None,):
            if (kind := (type(profile).__name__, command)) not in warmed:
                warmed.add(kind)
                case.decode(command=command)
                if not (command or isinstance(profile, Profile)):
                    from receiver.dsp.lora.engine import warm_up

                    warm_up(profile, live=True)  # what a later load might compile in mid-run
            run = case.decode(command=command, cold=load.cold)
            figures = case.figures(run)
            if "--paced" in load.flags and not isinstance(profile, Profile):
                figures |= packet_latency(run)
            row |= {"other": figures} if command else figures
        yield row


def _scenario(load: Load, frames: int) -> Scenario:
    profile = load_profile(load.profile)
    if isinstance(profile, Profile):
        return replace(load.scenario, frames=frames)
    scenario = replace(load.scenario, duration_s=frames * _SECONDS_PER_FRAME * load.longer)
    if load.packets_per_s is None:
        return scenario
    # The emulator counts its load by channel, and draws it a mean packet's length at a time.
    airtime_s = UnslottedAir(profile, replace(scenario, on_air=1)).stretch_s
    return replace(scenario, on_air=load.packets_per_s * airtime_s / len(profile.channels))


def packet_latency(run: Run) -> dict[str, float | None]:
    """From the end of each packet to the arrival of its line."""
    return latency_figures(
        [
            arrival_s - datetime.fromisoformat(line["time"]).timestamp() - line["airtime_s"]
            for arrival_s, line in run.messages
        ]
    )
