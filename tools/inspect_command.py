"""Report a recording's levels, clipping, DC and dead antennas, and its beacons or LoRa packets.

Where there is no beacon, or no packet decodes, it names the likely cause. --png draws the
spectrum, over the first frame's dechirped bins or the packets in time.
"""

import argparse
import json
import logging
import os
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.console.command import add_profile_arguments
from comma_sdr.console.progress import Progress
from comma_sdr.errors import InputError
from comma_sdr.io.carried import source_profile
from comma_sdr.io.duration import check_duration, first_seconds
from comma_sdr.io.opening import open_source
from comma_sdr.io.sources import add_recording_arguments, spec_from
from comma_sdr.io.stream import StreamInfo
from comma_sdr.sync.limits import check_stream
from receiver.survey.text import tables

if TYPE_CHECKING:
    from receiver.survey.packets import PacketSurvey
    from receiver.survey.scan import Survey

log = logging.getLogger(__name__)

EXAMPLE = """\
comma inspect site.sigmf-meta --png site.png
comma inspect rtl.cu8 --format cu8 --rate 2.4e6 --channels 1 --profile lora --json"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    add = parser.add_argument
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--png", type=Path, metavar="FILE.png", help="draw the spectrum, and the bins or packets")
    add("--duration", type=float, metavar="S", help="read only the first S seconds")
    add_recording_arguments(parser)
    add_profile_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Read the recording once, and print what it holds."""
    spec, profile = spec_from(args), source_profile(args)
    paths = list(spec.inputs)
    check_duration(args.duration)
    if args.png:
        _check_picture(args.png, paths)
    with closing(open_source(spec, profile)) as source:
        survey = _survey(profile, source.info)
        from receiver.stages.compiling import on_compile

        with on_compile(_tell_of_compiling), Progress("reading", unit="s") as progress:
            for block in first_seconds(source, args.duration, progress):
                survey.add(block)
            survey.add(None)
    report = survey.report(paths, source.counters)
    print(json.dumps(report) if args.json else tables(report), flush=True)
    if args.png:
        from receiver.survey.plot import draw

        draw(survey, Path(paths[0]).name, args.png)
    return 0


def _survey(profile: AnyProfile, info: StreamInfo) -> "Survey | PacketSurvey":
    """A stream that cannot work is refused before the signal processing is loaded."""
    if isinstance(profile, LoraProfile):
        from receiver.dsp.lora.channeliser.bands import bands

        bands(profile, info)
        from receiver.survey.packets import PacketSurvey

        return PacketSurvey(profile, info)
    check_stream(profile, info)
    from receiver.survey.scan import Survey

    return Survey(profile, info)


@cache
def _tell_of_compiling() -> None:
    log.info("compiling the signal processing; only the first run waits for this")


def _check_picture(path: Path, inputs: list[str]) -> None:
    if path.suffix.lower() != ".png" or os.path.realpath(path) in map(os.path.realpath, inputs):
        raise InputError(f"--png {path} must end in .png and not be the input; choose another name")
    if os.path.isdir(path) or not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):
        raise InputError(f"--png {path} cannot be written; name a file in a writable folder")
