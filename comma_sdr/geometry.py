"""Where the antennas are, and the phases that a plane wave has on them.

Positions are (east, north) in metres. Bearings are clockwise from north, towards the source.
"""

import math
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from comma_sdr.console.text import read_toml
from comma_sdr.console.words import counted
from comma_sdr.errors import InputError, suggestion

LIGHT_M_S = 299_792_458.0
MAX_REACH_M = 1000.0  # further out, a wave's delay across the array is no longer just a phase
_FORM = "positions_m = [[0, 0], [0.16, 0]], with [east, north] in metres for each antenna"

Positions = tuple[tuple[float, float], ...]


def circle(radius_m: float, antennas: int) -> Positions:
    """Antenna 0 is north of the centre, and the others follow clockwise."""
    angles = (2 * math.pi * k / antennas for k in range(antennas))
    return tuple((radius_m * math.sin(angle), radius_m * math.cos(angle)) for angle in angles)


def load_array(text: str, antennas: int) -> Positions:
    """The positions that `--array` names: `circle:RADIUS_M` or a TOML file. Raises `InputError`."""
    kind, _, radius = text.partition(":")
    if kind.strip().lower() != "circle":
        if not os.path.isfile(text) and not text.lower().endswith(".toml"):
            raise InputError(f"--array is {text!r:.60}; write circle:RADIUS_M, or name a FILE.toml")
        return _read(Path(text), antennas)
    try:
        radius_m = float(radius.strip().removesuffix("m"))
    except ValueError:
        radius_m = math.nan
    if not 0 < radius_m <= MAX_REACH_M:
        raise InputError(
            f"--array is {text!r:.60}; give a radius in metres, above 0 and up to "
            f"{MAX_REACH_M:g}, as in circle:0.13"
        )
    return circle(radius_m, antennas)


def checked_positions(given: object, antennas: int, origin: str) -> Positions:
    """One pair of numbers for each antenna. `origin` names the source in errors."""
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f"{origin} lists no antennas; write {_FORM}")
    for k, place in enumerate(given):
        pair = isinstance(place, list | tuple) and len(place) == 2
        if not pair or not all(type(x) in (int, float) and abs(x) <= MAX_REACH_M for x in place):
            raise InputError(
                f"{origin}: antenna {k} is at {place!r:.40}; write [east, north] as two numbers "
                f"of metres, within ±{MAX_REACH_M:g}"
            )
    if len(given) != antennas:
        raise InputError(
            f"{origin} lists {counted(len(given), 'antennas')}, and the stream has {antennas}; "
            "make them agree"
        )
    return tuple((float(east), float(north)) for east, north in given)


def _read(path: Path, antennas: int) -> Positions:
    keys = read_toml(path)
    for key in keys.keys() - {"positions_m"}:
        raise InputError(f"{path}: unknown key {key!r:.40}; {suggestion(key, ['positions_m'])}")
    return checked_positions(keys.get("positions_m"), antennas, str(path))


def steering(
    positions_m: Positions, bearing_deg: ArrayLike, frequency_hz: float
) -> NDArray[np.complex128]:
    """a_m = exp(j2π·(p_m · u)/λ), as (..., antennas): an antenna nearer the source leads."""
    angle = np.radians(bearing_deg)
    towards = np.stack([np.sin(angle), np.cos(angle)], axis=-1)
    return np.exp(2j * np.pi * frequency_hz / LIGHT_M_S * (towards @ np.array(positions_m).T))
