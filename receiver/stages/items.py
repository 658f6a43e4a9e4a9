"""The receiver's own types as wire messages, and back. Reading one checks every field."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

import numpy as np

from comma_sdr.console import terminal
from comma_sdr.io.stream import MAX_CHANNELS, Block, StreamInfo
from comma_sdr.wire.codec import Packet, WireError
from receiver.dsp.work import Frame, FrameResult, LoraMessage, Message, Settings, Sighting, Span

SAMPLES = "samples"
_PAYLOAD = re.compile("[0-9a-f]{0,510}")
_ROW = [str, float, float, float]

T = TypeVar("T")


def printable(text: str, limit: int = 400) -> str:
    """A peer's words, safe for one line of a log."""
    return terminal.printable(text[:limit])


def info_fields(info: StreamInfo) -> dict[str, Any]:
    """The fields that `read_info` reads."""
    return asdict(info) | {"description": printable(info.description)}


def read_info(packet: Packet) -> StreamInfo:
    """A stream's description."""
    rate_hz, channels = packet.get("rate_hz", float), packet.get("channels", int)
    if not (0 < rate_hz < math.inf and 0 < channels <= MAX_CHANNELS):
        raise WireError(f"a stream cannot have {channels} channels at {rate_hz} Hz")
    return StreamInfo(
        rate_hz=rate_hz,
        channels=channels,
        live=packet.get("live", bool),
        frequency_hz=packet.optional("frequency_hz", float),
        offset_hz=packet.get("offset_hz", float),
        total_samples=packet.optional("total_samples", int),
        description=printable(packet.get("description", str)),
    )


def block_packet(block: Block) -> Packet:
    """Samples on their way from capture to the frontend."""
    fields = {"start": block.start, "time_ns": block.time_ns, "after_gap": block.after_gap}
    return Packet("block", fields, {SAMPLES: block.samples})


def read_block(packet: Packet, channels: int) -> Block:
    """The reverse of `block_packet`."""
    samples = packet.array(SAMPLES, np.complex64, 2)
    if samples.shape[1] != channels:
        raise WireError(f"a block has {samples.shape[1]} channels, not {channels}")
    start, time_ns = packet.get("start", int), packet.optional("time_ns", int)
    return Block(start, samples, time_ns, packet.get("after_gap", bool))


def read_settings(packet: Packet) -> Settings:
    """The settings in a message that has their fields."""
    cancel = packet.optional("cancel", bool) is not False
    return Settings(packet.get("detector", str), packet.get("max_rounds", int), cancel)


def frame_fields(frame: Frame) -> dict[str, Any]:
    """A frame, all but its samples."""
    span = {"span": _row(frame.span)} if frame.span else {}
    return {key: getattr(frame, key) for key in ("index", "sample", "time_ns", "ideal")} | span


def read_frame(packet: Packet) -> Frame:
    """The frame in a message that has `frame_fields` and the samples."""
    span = packet.optional("span", list)
    return Frame(
        index=packet.get("index", int),
        sample=packet.get("sample", int),
        time_ns=packet.optional("time_ns", int),
        samples=packet.array(SAMPLES, np.complex64, 2),
        ideal=packet.get("ideal", bool),
        span=None if span is None else _read_row(span, Span),
    )


def frames_packet(kind: str, frames: Sequence[Frame], more: Mapping[str, Any]) -> Packet:
    """Frames of LoRa channels, as many as a message has arrays."""
    arrays = {str(n): frame.samples for n, frame in enumerate(frames)}
    return Packet(kind, {"frames": [frame_fields(frame) for frame in frames], **more}, arrays)


def read_frames(packet: Packet) -> list[Frame]:
    """The reverse of `frames_packet`."""
    rows = packet.get("frames", list)
    if any(type(row) is not dict for row in rows):
        raise WireError("a frame is not a map of fields")
    arrays = (packet.array(str(n), np.complex64, 2) for n in range(len(rows)))
    pairs = zip(rows, arrays, strict=True)
    return [read_frame(Packet(packet.kind, row, {SAMPLES: samples})) for row, samples in pairs]


def result_fields(result: FrameResult) -> dict[str, Any]:
    """A frame's outcome. Its reader has the frame, so a slotted message leaves out its place."""
    rows = [
        _row(m)
        if isinstance(m, LoraMessage)
        else (m.payload, float(m.snr_db), float(m.cfo_hz), float(m.delay_us or 0))
        for m in result.messages
    ]
    counts = ("index", "users_found", "rounds", "checks_tested")
    undecoded = [_row(sighting) for sighting in result.undecoded]
    lists = {"messages": rows, "hints": dict(result.hints), "undecoded": undecoded}
    return lists | {key: getattr(result, key) for key in counts}


def read_result(packet: Packet, frame: Frame) -> FrameResult:
    """The reverse of `result_fields`."""
    return FrameResult(
        index=frame.index,
        sample=frame.sample,
        messages=tuple(_read_message(row, frame) for row in packet.get("messages", list)),
        users_found=packet.get("users_found", int),
        rounds=packet.get("rounds", int),
        checks_tested=packet.get("checks_tested", int),
        hints=_named_counts(packet.optional("hints", dict) or {}),
        undecoded=tuple(_read_row(x, Sighting) for x in packet.optional("undecoded", list) or ()),
        channel=frame.span.channel if frame.span else 0,
    )


def _read_message(row: Any, frame: Frame) -> Message:
    message: Message | None = None
    if frame.span:
        message = _read_row(row, LoraMessage)
    elif type(row) is list and list(map(type, row)) == _ROW:
        message = Message(frame.index, frame.sample, frame.time_ns, *row)
    if not (message and _PAYLOAD.fullmatch(message.payload) and (message.payload or frame.span)):
        raise WireError("a message is not a hex payload and its numbers")
    return message


def _row(item: Any) -> list[Any]:
    return list(vars(item).values())


@cache
def _field_types(kind: type) -> list[set[type]]:
    allowed = [set(get_args(hint) or [hint]) for hint in get_type_hints(kind).values()]
    return [types | {int} if float in types else types for types in allowed]


def _read_row(row: Any, kind: type[T]) -> T:
    """The reverse of `_row`, for a dataclass of plain values."""
    allowed = _field_types(kind)  # type: ignore[arg-type]
    if type(row) is not list or len(row) != len(allowed):
        raise WireError(f"a {kind.__name__} is not a list of {len(allowed)} values")
    if not all(map(set.__contains__, allowed, map(type, row))):
        raise WireError(f"a {kind.__name__} has a value of the wrong type")
    return kind(*row)


def read_counters(packet: Packet) -> Mapping[str, int]:
    """A stage's losses and warnings, by name."""
    return _named_counts(packet.get("counters", dict))


def _named_counts(counters: dict[Any, Any]) -> Mapping[str, int]:
    if not all(type(k) is str and k.isidentifier() and type(n) is int for k, n in counters.items()):
        raise WireError("counters are whole numbers with plain names")
    return counters
