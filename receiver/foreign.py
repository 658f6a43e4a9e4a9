"""Other systems' signals, as the frames' hints show them, and in words."""

from dataclasses import dataclass
from typing import Any

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from receiver.dsp.work import FrameResult

_KHZ_BIAS = 1000  # a hint is a count, so an offset is sent with this added
_NOTABLE_DB = 3.0  # over the noise: a radio's own spurs are fainter
_STEADY_KHZ = 2

# By hint: the kind's stable name, what was seen, and what to do.
KINDS = {
    "notched": ("narrow", "a narrow signal", "it is taken out, with a little of each packet"),
    "nulled": (
        "directional",
        "a wide signal from one direction",
        "it is taken out, at the cost of one antenna and of packets from that direction",
    ),
    "stuck": (
        "upchirps",
        "a sender that is stuck on upchirps",
        "it is cancelled, but what it leaves hides weak packets, so find it",
    ),
    "raised": (
        "wide",
        "a wide signal or noise",
        "it cannot be taken out, so find its source or use another channel",
    ),
}


@dataclass(frozen=True)
class Foreign:
    """One kind of signal, over the frames that held it."""

    hint: str
    frames: int
    total_db: float  # over the noise
    offsets_khz: tuple[int, ...]  # the lowest and the highest, if it is narrow
    channels_hz: frozenset[float]  # where the profile has several

    def __add__(self, other: "Foreign") -> "Foreign":
        offsets = sorted(self.offsets_khz + other.offsets_khz)
        return Foreign(
            self.hint, self.frames + other.frames, self.total_db + other.total_db,
            (*offsets[:1], *offsets[-1:]), self.channels_hz | other.channels_hz,
        )  # fmt: skip

    @property
    def kind(self) -> str:
        """narrow, directional, upchirps or wide."""
        return KINDS[self.hint][0]

    @property
    def advice(self) -> str:
        """What becomes of it."""
        return KINDS[self.hint][2]

    @property
    def level_db(self) -> float:
        """The mean over its frames."""
        return self.total_db / self.frames

    @property
    def is_notable(self) -> bool:
        """Whether it is worth a warning. What is taken out of one frame may be a packet's rest."""
        return self.level_db >= _NOTABLE_DB and (self.frames > 1 or self.hint == "raised")

    def __str__(self) -> str:
        words = f"{KINDS[self.hint][1]}, {self.level_db:.0f} dB over the noise"
        if self.offsets_khz:
            low, high = self.offsets_khz
            moves = high - low > _STEADY_KHZ
            words += f" between {low:+} and {high:+} kHz" if moves else f" at {low:+} kHz"
        if self.channels_hz:
            words += f" on {', '.join(f'{hz / 1e6:.10g}' for hz in sorted(self.channels_hz))} MHz"
        return words

    def to_dict(self) -> dict[str, Any]:
        """Its entry in the summary."""
        return {
            "frames": self.frames,
            "level_db": round(self.level_db, 1),
            "offsets_hz": [1000 * khz for khz in self.offsets_khz],
            "channels_hz": sorted(self.channels_hz),
            "text": str(self) if self.is_notable else None,
        }


def foreign_signals(result: FrameResult, profile: AnyProfile | None) -> dict[str, Foreign]:
    """Those of one frame, by kind."""
    hints, signals = result.hints, {}
    for hint in hints.keys() & KINDS:
        plan = profile.channels_hz if isinstance(profile, LoraProfile) else ()
        khz = hints.get(f"{hint}_khz")
        signals[KINDS[hint][0]] = Foreign(
            hint, 1, hints.get(f"{hint}_db", 0), (khz - _KHZ_BIAS,) * 2 if khz else (),
            frozenset(plan[result.channel : result.channel + 1]),
        )  # fmt: skip
    return signals
