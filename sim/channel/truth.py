"""What was really sent, and the file that keeps it beside a recording."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import Any, cast, get_args

from comma_sdr.console.lines import json_lines
from comma_sdr.errors import InputError

TRUTH_FORMAT = "comma-truth"
TRUTH_VERSION = 1
UNSLOTTED_TRUTH_VERSION = 2
TRUTH_SUFFIX = ".truth.jsonl"


@dataclass(frozen=True)
class Sent:
    """One user's packet, in the units of the receiver's messages."""

    payload: str
    snr_db: float  # in-band and after fading, averaged over the antennas
    cfo_hz: float
    delay_us: float


@dataclass(frozen=True)
class FrameTruth:
    """One frame. Frame −1 began before the stream did, so nobody has to decode it."""

    index: int
    sample: float  # where in the stream its beacon starts
    sent: tuple[Sent, ...]


@dataclass(frozen=True)
class Transmission(Sent):
    """One packet with no beacon. `cfo_hz` is from its channel's centre, and `delay_us` is 0."""

    sample: float  # where in the stream it starts
    end_sample: float
    symbol_samples: float
    airtime_s: float
    spreading_factor: int
    coding_rate: str
    sync_word: int
    preamble_upchirps: int
    code: str  # "lora" or "comma"
    modulator: str  # "chip" or "software"
    channel: int  # its place in the profile's `channels`
    inverted: bool = False
    total_esn0_db: float | None = None  # of its own chirps as they arrived, all antennas together
    bearing_deg: float | None = None  # of its sender, if its paths have directions


@dataclass(frozen=True)
class Burst:
    """A foreign sender's time on the air. `cfo_hz` is from its channel's centre."""

    kind: str
    sample: float
    end_sample: float
    inr_db: float  # over the noise in the channel, on each antenna
    cfo_hz: float
    bearing_deg: float
    channel: int
    spreading_factor: int | None
    payload: str | None  # a downlink's


@dataclass(frozen=True)
class StretchTruth(FrameTruth):
    """With no beacon, a frame is a stretch of time: the packets that start in it, in order."""

    sent: tuple[Transmission, ...]
    foreign: tuple[Burst, ...] = ()


def truth_path(recording: Path) -> Path:
    """Where a recording's truth is kept."""
    if not recording.name:
        raise InputError(f"{recording} is a folder; name a recording of comma emulate --output")
    if recording.name.endswith(TRUTH_SUFFIX):
        return recording
    is_sigmf = recording.suffix in (".sigmf", ".sigmf-meta", ".sigmf-data")
    return recording.with_name((recording.stem if is_sigmf else recording.name) + TRUTH_SUFFIX)


def write_truth(path: Path, about: dict[str, Any], frames: Iterable[FrameTruth]) -> None:
    """JSON lines: a header with the format's version and `about`, then one line a frame."""
    unslotted = about.get("profile", {}).get("access") == "unslotted"
    version = UNSLOTTED_TRUTH_VERSION if unslotted else TRUTH_VERSION
    with path.open("w", encoding="utf-8") as file:
        print(json.dumps({"format": TRUTH_FORMAT, "version": version} | about), file=file)
        for frame in frames:
            print(json.dumps(asdict(frame)), file=file)


def read_truth(path: Path) -> Iterator[FrameTruth]:
    """The frames of a truth file. Raises `InputError`."""
    lines = json_lines(path)
    _, header = next(lines, (0, {}))
    if header.get("format") != TRUTH_FORMAT:
        raise InputError(f"{path} is not a truth file; make one with comma emulate --output")
    if header.get("version") not in (TRUTH_VERSION, UNSLOTTED_TRUTH_VERSION):
        raise InputError(
            f"{path} has truth version {header.get('version')!r:.20} and this release reads "
            f"{TRUTH_VERSION} and {UNSLOTTED_TRUTH_VERSION}; upgrade comma-sdr"
        )
    slotted = header["version"] == TRUTH_VERSION
    frame, packet = (FrameTruth, Sent) if slotted else (StretchTruth, Transmission)
    for number, line in lines:
        try:
            lists = [tuple(_typed(packet, keys) for keys in line["sent"])]
            if not slotted:
                lists.append(tuple(_typed(Burst, keys) for keys in line.get("foreign", ())))
            yield frame(int(line["index"]), float(line["sample"]), *lists)
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            raise InputError(
                f"{path}: line {number} is not a frame's truth; emulate the recording again"
            ) from None


def _typed(kind: type[Sent | Burst], keys: dict[str, Any]) -> Any:
    """A key that older files lack takes its default."""
    typed: dict[str, Any] = {}
    for key in fields(kind):
        value = keys[key.name] if key.default is MISSING else keys.get(key.name, key.default)
        convert, *optional = get_args(key.type) or [cast(Any, key.type)]
        if optional and value is None:
            typed[key.name] = None
        else:
            typed[key.name] = value.lower() if key.name == "payload" else convert(value)
    return cast(Any, kind)(**typed)
