"""The length of a profile's frames, and the memory it needs. Light enough for the supervisor."""

import os

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.console.words import counted
from comma_sdr.errors import InputError
from comma_sdr.io.stream import StreamInfo
from receiver.dsp.lora.channeliser.bands import LONG_FRAME_S, bands, frame_chips

LORA_MEMORY_GB = 4.0  # unless told otherwise: what a small computer has
GATHERED_BYTES = 3 << 19  # of a recording's LoRa frames, that are worth waking processes for
_PROGRAMS_BYTES = 300e6  # all processes, before the first sample
_SLOTTED_COPIES = 24  # of a frame's samples: two frames in flight, each with twelve times that
# A LoRa window holds this many of its longest chirps, or a frame and this many chips. It is there
# three times: in its engine, as a checkpoint, and as the samples since.
_WINDOW_SLOTS, _WINDOW_CHIPS, _WINDOW_COPIES = 26, 1 << 14, 3
_FRAME_COPIES = 6  # in the frontend, the supervisor and an engine


def frame_s(profile: AnyProfile) -> float:
    """From one frame of a channel to its next, at most."""
    return LONG_FRAME_S if isinstance(profile, LoraProfile) else profile.frame_s


def frames_bytes(profile: AnyProfile, info: StreamInfo) -> int:
    """Of the samples of one frame of each channel."""
    if isinstance(profile, Profile):
        return 8 * info.channels * profile.user_slots * profile.q
    held = bands(profile, info)
    return 16 * info.channels * sum(frame_chips(held, info, band.bandwidth_hz) for band in held)


def check_memory(profile: AnyProfile, info: StreamInfo, most_gb: float | None = None) -> None:
    """Raise `InputError` if the stream would need more than that, or than this machine has."""
    frames, what = frames_bytes(profile, info), counted(info.channels, "antennas")
    if isinstance(profile, LoraProfile):
        channels, sf = len(bands(profile, info)), max(profile.spreading_factors)
        window = 16 * info.channels * max(_WINDOW_SLOTS << sf, _WINDOW_CHIPS)
        need = _WINDOW_COPIES * channels * window + _FRAME_COPIES * frames
        what = f"{counted(channels, 'channels')} up to SF {sf} on {what}"
    else:
        need = _SLOTTED_COPIES * frames
    need_gb = (_PROGRAMS_BYTES + need) / 1e9
    machine_gb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    if need_gb > (limit_gb := min(most_gb or machine_gb, machine_gb)):
        raised = "" if need_gb > machine_gb else ", or raise --max-memory"
        raise InputError(
            f"{what} need about {need_gb:.1f} GB together, over the "
            f"{'limit of' if raised else 'memory of this machine,'} {limit_gb:.3g} GB; "
            f"use fewer antennas, channels or spreading factors{raised}"
        )
