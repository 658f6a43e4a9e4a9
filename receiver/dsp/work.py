"""What travels through the receiver: a frame, the work on it, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.errors import InputError

DETECTORS = ("amp", "mf")
DEFAULT_ROUNDS = 30
# Why a packet was lost; docs/use/gateway.md has what each means. Only slotted users have `drift`.
REASONS = (
    *("too_weak", "collided", "bad_crc", "unknown_coding", "cut_short", "off_frequency"),
    *("interference", "dropped", "drift", "unknown"),
)


@dataclass(frozen=True)
class Settings:
    """How hard the receiver tries. None of this changes the air interface."""

    detector: str = "amp"  # "mf" is the paper's matched filter
    max_rounds: int = DEFAULT_ROUNDS  # of estimation, detection and cancellation per frame
    cancel: bool = True  # False: each packet alone, in one round of the matched filter

    def __post_init__(self) -> None:
        if self.detector not in DETECTORS:
            raise InputError(f"unknown detector {self.detector!r}; use {' or '.join(DETECTORS)}")
        if not 1 <= self.max_rounds <= 1000:
            raise InputError(f"the rounds per frame must be 1 to 1000, not {self.max_rounds}")
        if not self.cancel:
            object.__setattr__(self, "detector", "mf")
            object.__setattr__(self, "max_rounds", 1)


@dataclass(frozen=True)
class Span:
    """Where a frame of unslotted access lies. A channel's frames follow on without overlap."""

    channel: int  # its place in the profile's `channels`
    first_chip: int  # since the stream began, lost ones included; negative in the lead-in
    sample: float  # stream index of that chip
    samples_per_chip: float  # of the stream
    frequency_hz: float | None  # of the channel's centre
    last: bool = False  # the channel's next frame, if there is one, does not follow on
    final: bool = False  # there is none: the stream ends here, and no samples are missing
    # The least and the most gain in power with which the frontend undid steps of the noise.
    least_gain: float = 1.0
    most_gain: float = 1.0


@dataclass
class Frame:
    """The user slots of one frame, on the beacon's time and frequency.

    `samples[m, n]` is antenna m, filtered by `receive_pulse`, n chips after the first user slot
    starts. The values are finite and of any scale; a dead antenna's row is zero.

    With a `span` there is no beacon: the frame is the next piece of one channel, at two samples a
    chip and in the source's own scale, and `sample` and `time_ns` are those of its first chip.
    """

    index: int  # frames since the first beacon, lost ones included
    sample: int  # stream index of the beacon's first sample
    time_ns: int | None  # UTC of that sample
    samples: NDArray[np.complex64]  # (antennas, user_slots·q)
    ideal: bool = False  # the textbook model: unfiltered chirps at one sample a chip, no offsets
    span: Span | None = None


@dataclass
class Work:
    """A frame in the estimator-detector-decoder loop, with all of its state.

    `arrays` and `counts` are the steps' typed state, laid flat by `receiver.dsp.state`. A
    transport moves them unread.
    """

    frame: Frame
    settings: Settings
    round: int = 0  # rounds finished
    done: bool = False  # any step may set it; after the decoder, the estimator is next
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    counts: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Message:
    """One decoded payload. Offsets are relative to the beacon; SNR is in-band, per antenna."""

    frame: int | None  # None without a beacon
    sample: int
    time_ns: int | None
    payload: str
    snr_db: float
    cfo_hz: float
    delay_us: float | None

    def to_dict(self) -> dict[str, Any]:
        """The object that `comma rx` prints."""
        time = None
        if self.time_ns is not None:
            moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=self.time_ns // 1000)
            time = moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
        return {
            "frame": self.frame,
            "sample": self.sample,
            "time": time,
            "payload": self.payload,
            "snr_db": round(self.snr_db, 1),
            "cfo_hz": round(self.cfo_hz, 1),
            "delay_us": None if self.delay_us is None else round(self.delay_us, 2),
        }


@dataclass(frozen=True)
class LoraMessage(Message):
    """One transmission of a LoRa chip. `sample` is its first, and `cfo_hz` is from the channel."""

    spreading_factor: int
    bandwidth_hz: float
    frequency_hz: float | None  # of the channel's centre
    coding_rate: str
    sync_word: int
    crc: str  # "ok", or "none" if the packet has no check
    code: str  # "lora" or "comma"
    airtime_s: float
    power_dbfs: float  # on one antenna, on average
    channel: int = 0  # its place in the profile's `channels`
    inverted: bool = False  # its preamble is of downchirps, as a gateway's downlinks are

    def to_dict(self) -> dict[str, Any]:
        """The object that `comma rx` prints."""
        return super().to_dict() | {
            "spreading_factor": self.spreading_factor,
            "bandwidth_hz": self.bandwidth_hz,
            "frequency_hz": self.frequency_hz,
            "coding_rate": self.coding_rate,
            "sync_word": self.sync_word,
            "crc": self.crc,
            "code": self.code,
            "airtime_s": round(self.airtime_s, 6),
            "power_dbfs": round(self.power_dbfs, 1),
            "inverted": self.inverted,
        }


@dataclass(frozen=True)
class Sighting:
    """A LoRa packet that was surely there, and was not decoded."""

    sample: int
    airtime_s: float  # as far as it is known
    spreading_factor: int
    snr_db: float
    cfo_hz: float
    channel: int = 0
    reason: str = "unknown"  # one of `REASONS`


@dataclass(frozen=True)
class FrameResult:
    """All that came of one frame."""

    index: int
    sample: int
    messages: tuple[Message, ...]  # by payload, each once; without a beacon, by sample
    users_found: int  # decoded, plus the pilots that were left undecoded
    rounds: int
    checks_tested: int  # wrong candidates put to the check bits; each passes with 2^-check_bits
    undecoded: tuple[Sighting, ...] = ()  # without a beacon: the packets given up in this frame
    # What the data shows of why packets were lost: for each cause, the devices that it concerns.
    hints: Mapping[str, int] = field(default_factory=dict, hash=False)
    channel: int = 0  # without a beacon: the frame's place in the profile's `channels`
