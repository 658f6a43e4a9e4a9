"""Where unslotted channels lie in a stream, their filter, and their frames' length.

Light enough to ask before anything starts.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from comma_sdr.air.lora_profile import Channel, LoraProfile
from comma_sdr.errors import InputError
from comma_sdr.io.stream import StreamInfo
from comma_sdr.sync.limits import check_stream

GRID_CHIPS = 128  # frames start and end at multiples of this
MARGIN_CHIPS = 256  # of zeros, at least, before and after a run of frames
# The filter is within −55 dB of 1 up to 0.8 cycles a chip, and 90 dB down from 0.9, where a
# 125 kHz packet starts that is 25 kHz under a channel 200 kHz away.
STOP_CYCLES = 0.92  # nothing is left from here on
REACH_CHIPS = 48  # its impulse response is under −120 dB from here on
_EDGE_CYCLES, _EDGE_WIDTH_CYCLES = 0.8422, 0.0204  # the edge that meets those two figures
# A live source's frames are short, so that messages are soon out. A recording's are long, since a
# crowd takes fewer updates that way. An engine that is behind joins short ones up to that length.
SHORT_FRAME_S, LONG_FRAME_S = (1 << 12) / 125_000, (3 << 13) / 125_000
_FRAMES_BYTES = 16 << 20  # of all channels' frames together; several such are in flight
_LEAST_FRAME_CHIPS = 1024  # of a narrow channel: more than the margins


@dataclass(frozen=True)
class Band:
    """A channel that the stream holds."""

    channel: int  # its place in the profile's `channels`
    offset_hz: float  # from the stream's centre
    bandwidth_hz: float
    frequency_hz: float | None


def passband(cycles_per_chip: ArrayLike, samples_per_chip: float = math.inf) -> NDArray[np.float64]:
    """The channel filter's real gain: a box whose edges are smoothed by a Gaussian.

    A source with under 1.7 samples a chip is narrower than the box, which then ends with it.
    """
    edge = min(_EDGE_CYCLES, samples_per_chip / 2)
    beyond = (np.abs(np.asarray(cycles_per_chip, np.float64)) - edge) / _EDGE_WIDTH_CYCLES
    gain = np.array(beyond < 0, np.float64)
    near = np.abs(beyond) < 6
    gain[near] = [math.erfc(x) / 2 for x in np.asarray(beyond)[near]]
    return gain


def frame_chips(held: Sequence[Band], info: StreamInfo, bandwidth_hz: float) -> int:
    """The chips in a whole frame of a channel. Those of all widths last alike, or nearly."""
    fitting_s = _FRAMES_BYTES / channel_bytes_per_s(held, info)
    duration_s = min(SHORT_FRAME_S if info.live else LONG_FRAME_S, max(fitting_s, SHORT_FRAME_S))
    return max(GRID_CHIPS * round(duration_s * bandwidth_hz / GRID_CHIPS), _LEAST_FRAME_CHIPS)


def channel_bytes_per_s(held: Sequence[Band], info: StreamInfo) -> float:
    """Of these channels' frames."""
    return 16 * info.channels * sum(band.bandwidth_hz for band in held)


def bands(profile: LoraProfile, info: StreamInfo) -> list[Band]:
    """The profile's channels that the stream holds. Raises `InputError` if there is none."""
    narrowest_hz = min(channel.bandwidth_hz for channel in profile.channels)
    narrowest: Any = replace(profile, bandwidth_hz=narrowest_hz)
    check_stream(narrowest, info)
    centre_hz = info.frequency_hz
    if not profile.channels_hz:
        frequency_hz = None if centre_hz is None else centre_hz + info.offset_hz
        return [Band(0, info.offset_hz, profile.bandwidth_hz, frequency_hz)]
    if centre_hz is None:
        raise InputError(
            f"profile {profile.name} has channels at set frequencies, and the source's centre is "
            "unknown; give it with --frequency HZ, or use --profile lora for one channel"
        )
    plan = zip(profile.channels_hz, profile.channel_bandwidths_hz, strict=True)
    held = [
        Band(channel, frequency_hz - centre_hz, width_hz, frequency_hz)
        for channel, (frequency_hz, width_hz) in enumerate(plan)
        if abs(frequency_hz - centre_hz) + width_hz / 2 <= info.rate_hz / 2 * (1 + 1e-6)
    ]
    if not held:
        raise InputError(f"no channel of {profile.name} is in {_too_narrow(profile, info)}")
    return held


def left_out(profile: LoraProfile, info: StreamInfo) -> str | None:
    """One line on the channels that the stream does not hold, if there are any."""
    held = {band.channel for band in bands(profile, info)}
    missing = [channel for place, channel in enumerate(profile.channels) if place not in held]
    if not missing:
        return None
    names = ", ".join(_megahertz(channel.frequency_hz or 0) for channel in missing)
    return (
        f"{len(missing)} of {len(profile.channels)} channels ({names} MHz) are left out, being "
        f"outside {_too_narrow(profile, info)}"
    )


def _too_narrow(profile: LoraProfile, info: StreamInfo) -> str:
    low_hz, high_hz = _edges_hz(profile.channels)
    first_hz, last_hz = _edges_hz((Channel(info.frequency_hz, info.rate_hz),))
    return (
        f"the source's {_megahertz(first_hz)} to {_megahertz(last_hz)} MHz; the whole plan needs "
        f"a centre of {_megahertz((low_hz + high_hz) / 2)} MHz and at least "
        f"{high_hz - low_hz:.0f} samples a second"
    )


def _edges_hz(channels: tuple[Channel, ...]) -> tuple[float, float]:
    edges = [
        (c.frequency_hz or 0) + side * c.bandwidth_hz for c in channels for side in (-0.5, 0.5)
    ]
    return min(edges), max(edges)


def _megahertz(frequency_hz: float) -> str:
    return f"{frequency_hz / 1e6:.10g}"
