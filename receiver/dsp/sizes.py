"""How long and how large a profile's frames are. Light enough for the supervisor."""

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from receiver.dsp.lora.channeliser.bands import frame_chips


def frame_s(profile: AnyProfile, antennas: int = 1) -> float:
    """From one frame of a channel to its next."""
    if isinstance(profile, LoraProfile):
        return frame_chips(profile, antennas) / profile.channels[0].bandwidth_hz
    return profile.frame_s


def frame_bytes(profile: AnyProfile, antennas: int) -> int:
    """Of one frame's samples."""
    if isinstance(profile, LoraProfile):
        return 16 * antennas * frame_chips(profile, antennas)
    return 8 * antennas * profile.user_slots * profile.q
