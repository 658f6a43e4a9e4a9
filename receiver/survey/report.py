"""The part of `comma inspect`'s report that is the same with and without a beacon."""

from collections.abc import Mapping
from typing import Any

from comma_sdr.io.stream import StreamInfo
from receiver.dsp.core.levels import Levels

REPORT_VERSION = 1
SPECTRUM_POINTS = 1024
_CLIPPED_SHARE = 1e-3


def stream_report(
    paths: list[str], profile_name: str, info: StreamInfo, levels: Levels
) -> dict[str, Any]:
    """What was read, and each antenna's levels; docs/use/inspect.md has the keys."""
    columns = levels.report()
    del columns["spectrum_db"]
    antennas = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return {
        "version": REPORT_VERSION,
        "paths": paths,
        "profile": profile_name,
        "rate_hz": info.rate_hz,
        "frequency_hz": info.frequency_hz,
        "channels": info.channels,
        "samples": levels.count,
        "seconds": levels.count / info.rate_hz,
        "antennas": [antenna | {"beacon_snr_db": None} for antenna in antennas],
    }


def antenna_warnings(antennas: list[dict[str, Any]], others: Mapping[int, str]) -> list[str]:
    """A line for each fault, with its antennas. `others` are those that levels do not show."""
    found: dict[str, list[int]] = {}
    for number, antenna in enumerate(antennas):
        if antenna["dead"]:
            text = "dead; check the cable, the gain and the channel count"
        elif antenna["clipped"] > _CLIPPED_SHARE:
            text = "clipped; lower the gain, or check the format's sign and size"
        elif number in others:
            text = others[number]
        elif antenna["dc_dbfs"] > antenna["level_dbfs"] - 3:
            text = "mostly DC; check the format's sign, raise the gain, or tune off centre"
        else:
            continue
        found.setdefault(text, []).append(number)
    return [
        f"antenna{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}: {text}"
        for text, numbers in found.items()
    ]
