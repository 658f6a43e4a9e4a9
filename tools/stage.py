"""Run one pipeline stage alone, on any host, for a `comma rx --listen` to use.

Estimators, detectors and decoders may join and leave at any time, in any number. With a LoRa
profile each of them is an engine, which takes a share of the channels. Capture and
frontend run once each, and meet at --samples. A stage waits for its receiver, and exits when
the run ends or at Ctrl-C.
"""

import argparse
import os
import threading

from comma_sdr.console.command import add_profile_arguments, profile_from
from comma_sdr.console.stopping import on_stop
from comma_sdr.errors import InputError
from comma_sdr.io.radio.settings import add_beacon_arguments
from comma_sdr.io.sources import add_source_arguments, warn_of_source_flags
from comma_sdr.machine import ONE_THREAD
from comma_sdr.wire.security import security_from
from receiver.options import EVERY_STAGE, WORKERS, add_record_argument, source_feed, stages_of
from receiver.stages.spec import StageSpec

EXAMPLE = """comma rx --input cell.sigmf-meta --listen tcp://0.0.0.0:5600 --keys keys/
comma stage detector --connect tcp://gateway:5600 --keys keys/"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the stage, its endpoints, and capture's source."""
    parser.add_argument("stage", choices=EVERY_STAGE, help="which stage to run")
    parser.add_argument(
        "--connect", required=True, metavar="ENDPOINT", help="the --listen of comma rx"
    )
    parser.add_argument(
        "--samples", metavar="ENDPOINT", help="where the frontend listens and capture connects"
    )
    add_profile_arguments(parser)
    add_record_argument(parser)
    add_source_arguments(parser)
    add_beacon_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Serve one run of the receiver."""
    from threadpoolctl import threadpool_limits

    from receiver.stages.runner import run_stage

    spec = _spec(args)
    os.environ.update(ONE_THREAD)
    leaving = threading.Event()
    with threadpool_limits(1), on_stop(leaving.set):
        run_stage(spec, leaving.is_set)
    return 0


def _spec(args: argparse.Namespace) -> StageSpec:
    from comma_sdr.wire.endpoints import check_endpoint
    from receiver.stages.tape import check_free

    capture, security = args.stage == "capture", security_from(args)
    if (args.stage in WORKERS) == bool(args.samples):
        raise InputError("capture and frontend need --samples ENDPOINT, and no other stage does")
    if not capture and (args.input or args.device is not None or args.record):
        raise InputError("--input, --device and --record are for the capture stage; remove them")
    if not capture:
        warn_of_source_flags(args, "only the capture stage has a source")
    for endpoint in filter(None, (args.connect, args.samples)):
        check_endpoint(endpoint, security)
    if args.record:
        check_free(args.record)
    feed = source_feed(args) if capture else None
    profile = profile_from(args)
    stage = args.stage if args.stage in stages_of(profile) else "engine"
    if stage not in stages_of(profile):
        raise InputError("an engine is for a LoRa profile; give the receiver's --profile and --set")
    return StageSpec(
        stage,
        profile,
        args.connect,
        args.samples,
        security,
        feed,
        args.record,
    )
