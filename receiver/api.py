"""The receiver in one process: arrays in, messages out. docs/use/python-api.md has examples."""

import math
import os
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from comma_sdr.air.lora_profile import LoraProfile as LoraProfile
from comma_sdr.air.profile import Profile as Profile
from comma_sdr.air.profiles import AnyProfile, load_profile
from comma_sdr.errors import InputError
from comma_sdr.io.stream import MAX_CHANNELS, Block, StreamInfo
from receiver.dsp.chain import Loop
from receiver.dsp.sizes import check_memory
from receiver.dsp.work import Frame, Message, Settings
from receiver.dsp.work import LoraMessage as LoraMessage
from receiver.foreign import KINDS
from receiver.frontend import WatchedFrontend
from receiver.tally import COUNTED_HINTS, Tally

ProfileLike = AnyProfile | str | os.PathLike[str]

_DEFAULTS = Settings()
# Samples are converted this many at a time, so that a memory-mapped file is never read whole.
_PIECE_VALUES = 1 << 18


class Receiver:
    """Decodes a stream that arrives in pieces of any size. Use each from one thread at a time.

    `profile` is a `Profile`, a built-in name or a TOML file. `offset_hz` says how far above the
    centre of the samples the signal sits, and `frequency_hz` where that centre is, which a
    channel plan needs. Bad arguments raise `InputError`, a `ValueError`.
    """

    def __init__(
        self,
        profile: ProfileLike = "sf7",
        *,
        rate_hz: float,
        channels: int = 1,
        offset_hz: float = 0.0,
        settings: Settings = _DEFAULTS,
        frequency_hz: float | None = None,
    ) -> None:
        if not isinstance(profile, AnyProfile | str | os.PathLike):
            raise InputError(f"profile must be a Profile, a name or a path, not {profile!r:.40}")
        self.profile = profile if isinstance(profile, AnyProfile) else load_profile(profile)
        self._channels = _whole("channels", channels)
        info = StreamInfo(
            _finite("rate_hz", rate_hz),
            self._channels,
            offset_hz=_finite("offset_hz", offset_hz),
            frequency_hz=None if frequency_hz is None else _finite("frequency_hz", frequency_hz),
        )
        check_memory(self.profile, info)
        self._frontend = WatchedFrontend(self.profile, info)
        self._loop = Loop(self.profile, settings)
        self._next, self._tally = 0, Tally()
        self._flushed = False

    def push(
        self, samples: ArrayLike, *, start: int | None = None, time_ns: int | None = None
    ) -> list[Message]:
        """Take complex samples of shape (n, channels), and decode the frames that they complete.

        `start` is the stream index of the first sample: give it to mark samples that were lost.
        `time_ns` is that sample's UTC time. The array may be reused as soon as this returns.
        """
        if self._flushed:
            raise InputError("this stream was flushed; make a new Receiver for the next one")
        array = _columns(samples)
        if array.shape[1] != self._channels:
            hint = "transpose them" if len(array) == self._channels else "check channels"
            raise InputError(f"samples have shape {array.shape}, not (n, {self._channels}); {hint}")
        first = self._next if start is None else _whole("start", start)
        clock = None if time_ns is None else _whole("time_ns", time_ns)
        self._next = first + len(array)
        size = _PIECE_VALUES // self._channels
        messages = []
        for n in range(0, len(array), size):
            with np.errstate(over="ignore"):
                piece = np.array(array[n : n + size], np.complex64, order="C")
            messages += self._decode(self._frontend.push(Block(first + n, piece, clock)))
            clock = None
        return messages

    def flush(self) -> list[Message]:
        """End the stream, and decode the frames that were still waiting for samples."""
        self._flushed = True
        return self._decode(self._frontend.flush())

    def status(self) -> dict[str, Any]:
        """The beacon lock, counts of frames and faults, and each antenna's latest levels."""
        status, tally = self._frontend.status(), self._tally
        if isinstance(self.profile, LoraProfile):
            for hint in KINDS:
                name = COUNTED_HINTS[hint]
                status["counters"][name] = status["counters"].get(name, 0) + tally.hints[hint]
        return status | {
            "packets_undecoded": tally.undecoded,
            "lost_by_reason": dict(tally.reasons.most_common()),
            "foreign_signals": {kind: signal.to_dict() for kind, signal in tally.foreign.items()},
        }

    def diagnosis(self) -> str | None:
        """The likely reason why no beacon was found or no LoRa packet decoded, or None."""
        return self._frontend.diagnosis()

    def _decode(self, frames: list[Frame]) -> list[Message]:
        results = [self._loop.decode(frame) for frame in frames]
        messages = [message for result in results for message in result.messages]
        for result in results:
            self._tally.add(Tally.of(result, self.profile))
        if messages:
            self._frontend.note_decoded()
        return messages


def decode(
    samples: ArrayLike,
    rate_hz: float,
    profile: ProfileLike = "sf7",
    *,
    offset_hz: float = 0.0,
    settings: Settings = _DEFAULTS,
    frequency_hz: float | None = None,
) -> list[Message]:
    """All messages in a recording of shape (n, channels), or (n,) for one antenna."""
    array = _columns(samples)
    if array.shape[1] > MAX_CHANNELS:
        raise InputError(f"samples have shape {array.shape}, not (n, channels); transpose them")
    receiver = Receiver(
        profile,
        rate_hz=rate_hz,
        channels=array.shape[1],
        offset_hz=offset_hz,
        settings=settings,
        frequency_hz=frequency_hz,
    )
    return receiver.push(array) + receiver.flush()


def _columns(samples: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("samples must be one array; its rows differ in length") from None
    if array.dtype.kind != "c":
        raise InputError(f"samples are {array.dtype}, not complex; combine I and Q as i + 1j * q")
    if array.ndim not in (1, 2):
        raise InputError(f"samples have shape {array.shape}; it must be (n, channels) or (n,)")
    return array[:, None] if array.ndim == 1 else array


def _whole(name: str, value: object) -> int:
    if not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, not {value!r:.40}")
    return int(value)


def _finite(name: str, value: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r:.40}")
    return float(value)
