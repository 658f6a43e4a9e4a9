"""Packets found against packets decoded, and the likely cause of the difference."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import log10

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.console.words import counted
from comma_sdr.io.stream import StreamInfo
from receiver.dsp.work import FrameResult, LoraMessage, Sighting

HEAVY_LOSS = 0.3
COUNTED_HINTS = {"crowded": "frames_crowded", "notched": "frames_notched", "shed": "packets_shed"}
_MIN_UNDECODED = 5  # fewer is chance, whatever their share
_EDGE_SHARE = 0.03  # of the devices found; those far outside the range are never found at all
_EXPLAINED_SHARE = 0.25  # of the undecoded, for a cause to be named
_SF7_LIMIT_DB, _LIMIT_STEP_DB = -7.5, -2.5  # data sheets' lowest SNR, and its step for each SF
_WEAK_MARGIN_DB = 2.0
_CROWD_AN_ANTENNA = 3  # on the air at once; with fewer, collisions cost next to nothing
_CROWD_LOSS = 0.05  # of a frame's packets; a crowd that loses fewer is within its capacity

_EDGES = {
    "delay_edge": "devices are at the edge of the delay range, and more may be beyond it: "
    "raise max_delay_chips",
    "cfo_edge": "devices are at the edge of the frequency range, and more may be beyond it: "
    "raise max_cfo_bins",
}
_CAUSES = {
    "overload": "overload, with more devices sending at once than these antennas can separate: "
    "add antennas or send less often (see comma plan)",
    "weak": "they are too weak: raise their power or spreading factor, or add antennas",
    "drift": "carriers or channels drift within a packet: use steadier oscillators, or lower "
    "spreading_factor",
    "shortened": "the receiver was short of time, and gave up on them early",
}
_LORA_EDGE = (
    "devices are at the edge of the frequency range: check --frequency, or raise max_cfo_hz"
)


@dataclass
class Tally:
    """Sums over frames. `hints` counts packets by what was seen of them."""

    found: int = 0
    decoded: int = 0
    hints: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(
        cls, result: FrameResult, profile: AnyProfile | None = None, info: StreamInfo | None = None
    ) -> "Tally":
        """One frame's. Without a beacon, the profile and the stream give further hints."""
        hints = Counter(result.hints)
        if isinstance(profile, LoraProfile) and info:
            hints |= _unslotted_hints(result, profile, info)
        return cls(result.users_found, len(result.messages), hints)

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        """The sum of several."""
        total = cls()
        for tally in tallies:
            total.add(tally)
        return total

    def add(self, other: "Tally") -> None:
        """Count more frames in."""
        self.found += other.found
        self.decoded += other.decoded
        self.hints.update(other.hints)

    @property
    def undecoded(self) -> int:
        """Packets that were found, and gave no message."""
        return max(self.found - self.decoded, 0)

    def loses(self, share: float) -> bool:
        """Whether over this share goes undecoded, in numbers that are more than chance."""
        return self.undecoded >= _MIN_UNDECODED and self.undecoded > share * self.found

    def explained_by(self, hint: str) -> bool:
        """Whether a hint accounts for a fair part of the undecoded packets."""
        return bool(self.undecoded) and self.hints[hint] >= _EXPLAINED_SHARE * self.undecoded

    def edges(self) -> dict[str, str]:
        """The profile's ranges that devices press against, with the key to change."""
        least = max(_EDGE_SHARE * self.found, _MIN_UNDECODED)
        texts = _EDGES | {"carrier_edge": _LORA_EDGE}
        return {hint: text for hint, text in texts.items() if self.hints[hint] >= least}

    def cause(self) -> str | None:
        """Why packets are lost and what to change, if the frames show it."""
        named = [hint for hint in _CAUSES if self.explained_by(hint)]
        if self.hints["crowded"]:  # frames so dense that their packets are not even found
            named = ["overload"]
        # A crowd that no time would separate also makes the receiver run short of it.
        if len(named) > 1 and "shortened" in named:
            named.remove("shortened")
        likeliest = sorted(named, key=lambda hint: -self.hints[hint])[:1]
        return (
            "; also, ".join([*self.edges().values(), *map(_CAUSES.__getitem__, likeliest)]) or None
        )


def _unslotted_hints(result: FrameResult, profile: LoraProfile, info: StreamInfo) -> Counter[str]:
    packets: list[LoraMessage | Sighting] = [
        *(message for message in result.messages if isinstance(message, LoraMessage)),
        *result.undecoded,
    ]
    edge_hz = 0.95 * profile.max_cfo_hz
    hints = Counter(carrier_edge=sum(abs(packet.cfo_hz) > edge_hz > 0 for packet in packets))
    if not result.undecoded:
        return hints
    starts_s = [packet.sample / info.rate_hz for packet in packets]
    ends_s = [start + packet.airtime_s for start, packet in zip(starts_s, packets, strict=True)]
    on_air = sum(packet.airtime_s for packet in packets) / max(max(ends_s) - min(starts_s), 1e-9)
    # One antenna cannot tell packets apart by direction, so any overlap is a crowd.
    crowded = on_air > (_CROWD_AN_ANTENNA * info.channels if info.channels > 1 else 1)
    crowded &= len(result.undecoded) > _CROWD_LOSS * len(packets)
    gain_db = 10 * log10(info.channels)
    for sighting in result.undecoded:
        limit_db = _SF7_LIMIT_DB + _LIMIT_STEP_DB * (sighting.spreading_factor - 7)
        if sighting.snr_db + gain_db < limit_db + _WEAK_MARGIN_DB:
            hints["weak"] += 1
        elif crowded:
            hints["overload"] += 1
    return hints


def found_and_decoded(found: int, decoded: int) -> str:
    """The two counts, as a clause."""
    return f"decoded {decoded:,} of {counted(found, 'packets found')}"
