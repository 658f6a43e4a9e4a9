"""How a pipeline is laid out and what it keeps, and the flags that say so."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.errors import InputError, suggestion
from comma_sdr.machine import usable_cores
from comma_sdr.wire.security import Security, add_security_arguments, security_from
from receiver.dsp.work import DEFAULT_ROUNDS, DETECTORS, Settings

STAGES = ("capture", "frontend", "estimator", "detector", "decoder")
LOOP = STAGES[2:]  # these hold no state between frames, so each can run as several workers
WORKERS = (*LOOP, "engine")  # an engine does the work of those three for some LoRa channels
EVERY_STAGE = (*STAGES, "engine")
MAX_WORKERS = 64  # local ones, of each stage
STUCK_AFTER_S = 120.0  # a driver may load an FPGA for a minute; an overloaded step takes seconds
SAVED_SUFFIX = ".comma-frame"  # of the files that --save-failed writes


def stages_of(profile: AnyProfile) -> tuple[str, ...]:
    """The kinds of process that decode a profile."""
    return (*STAGES[:2], "engine") if isinstance(profile, LoraProfile) else STAGES


@dataclass(frozen=True)
class Feed:
    """Where the capture stage gets its samples: it calls `factory(profile, arguments)`."""

    factory: str  # "module:function"; never taken from a socket
    arguments: Mapping[str, Any]  # JSON values
    paced: bool = False  # play the source in real time, as a radio would
    radio: bool = False  # opening it waits for nothing but a driver


@dataclass(frozen=True)
class Options:
    """Everything about a pipeline but its profile and its feed."""

    settings: Settings = field(default_factory=Settings)
    workers: Mapping[str, int] = field(default_factory=dict)  # local processes; 1 if not named
    record: str | None = None
    save_failed: str | None = None
    listen: str | None = None  # where stages that were started alone join
    samples: str | None = None  # where the frontend listens for capture, if either runs alone
    security: Security = field(default_factory=Security)
    stuck_after_s: float = STUCK_AFTER_S
    max_memory_gb: float | None = None

    def local(self, stage: str) -> int:
        """How many processes of this stage the supervisor starts."""
        return self.workers.get(stage, 1)

    def processes(self, profile: AnyProfile) -> dict[str, int]:
        """The same for all of a profile's stages. A count for any of `WORKERS` is the engines'."""
        counts = {stage: self.local(stage) for stage in stages_of(profile)}
        if isinstance(profile, LoraProfile):
            # Half the cores are left to capture, the frontend and the outputs.
            given = [self.workers[stage] for stage in WORKERS if stage in self.workers]
            wanted = self.workers.get("engine", max(given, default=max(usable_cores() // 2, 1)))
            counts["engine"] = min(wanted, len(profile.channels))
        elif "engine" in self.workers:
            raise InputError(f"--workers: an engine is for LoRa profiles; use {', '.join(LOOP)}")
        return counts

    def __post_init__(self) -> None:
        for stage, count in self.workers.items():
            if stage not in EVERY_STAGE:
                raise InputError(f"--workers: no stage {stage!r}; {suggestion(stage, EVERY_STAGE)}")
            most = MAX_WORKERS if stage in WORKERS else 1
            if not 0 <= count <= most:
                raise InputError(f"--workers: {stage} runs 0 to {most} times, not {count}")
            if count == 0 and not self.listen:
                raise InputError(f"with no local {stage}, one must join: add --listen ENDPOINT")
        if bool(self.samples) == all(map(self.local, STAGES[:2])):
            raise InputError(
                "--samples ENDPOINT goes with --workers capture=0 or frontend=0; "
                "give both flags or neither"
            )
        if not self.stuck_after_s >= 1:
            raise InputError(f"--stuck-after must be 1 second or more, not {self.stuck_after_s:g}")
        if self.max_memory_gb is not None and not self.max_memory_gb > 0:
            raise InputError(f"--max-memory must be above 0 GB, not {self.max_memory_gb:g}")
        if self.record and not self.local("capture"):
            raise InputError("the capture stage records: give --record to `comma stage capture`")


def source_feed(args: argparse.Namespace, paced: bool = False) -> Feed:
    """The feed that the flags of `add_source_arguments` describe."""
    from comma_sdr.io.sources import spec_from

    spec = spec_from(args)
    return Feed("receiver.stages.feeds:open_described", spec.to_dict(), paced, bool(spec.radio))


def add_record_argument(parser: argparse._ActionsContainer) -> None:
    """Add `--record` alone."""
    parser.add_argument("--record", metavar="PATH", help="also write the samples as SigMF")


def add_pipeline_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `options_from` reads."""
    group = parser.add_argument_group("decoding")
    group.add_argument(
        "--detector",
        choices=DETECTORS,
        default=DETECTORS[0],
        help="amp: MMV-AMP if slotted, and soft interference cancellation for LoRa; mf: the weaker "
        "matched filter (default: %(default)s)",
    )
    group.add_argument(
        "--max-rounds",
        type=int,
        default=DEFAULT_ROUNDS,
        metavar="N",
        help="most rounds of cancellation for a frame (default: %(default)s)",
    )
    group.add_argument(
        "--no-cancel",
        action="store_true",
        help="for comparison: decode each packet alone, with all others as noise",
    )
    add_record_argument(group)
    group.add_argument(
        "--save-failed",
        metavar="DIR",
        help="keep the frames that have undecoded users or that crashed a stage",
    )
    group.add_argument(
        "--stuck-after",
        type=float,
        default=STUCK_AFTER_S,
        metavar="SECONDS",
        help="restart a stage that spends this long on one step; frames larger than sf7's get "
        "more in proportion (default: %(default)g)",
    )
    group = parser.add_argument_group("more cores and hosts")
    group.add_argument(
        "--workers",
        metavar="N|STAGE=N,...",
        help="local processes for estimator, detector and decoder, or LoRa's engine; or by stage "
        "(default: 1, and an engine for each two cores in a channel plan)",
    )
    group.add_argument(
        "--max-memory",
        type=float,
        metavar="GB",
        help="refuse a stream that would need more (default: 4 for LoRa, and all for slotted)",
    )
    group.add_argument(
        "--listen", metavar="ENDPOINT", help="let `comma stage` join at tcp://HOST:PORT"
    )
    group.add_argument(
        "--samples",
        metavar="ENDPOINT",
        help="where capture meets the frontend, if either is started alone",
    )
    add_security_arguments(group)


def options_from(args: argparse.Namespace) -> Options:
    """The options that the flags describe. Raises `InputError`."""
    return Options(
        settings=Settings(args.detector, args.max_rounds, not args.no_cancel),
        workers={} if args.workers is None else parse_workers(args.workers),
        record=args.record,
        save_failed=args.save_failed,
        listen=args.listen,
        samples=args.samples,
        security=security_from(args),
        stuck_after_s=args.stuck_after,
        max_memory_gb=args.max_memory,
    )


def parse_workers(text: str) -> dict[str, int]:
    """The counts of `--workers`: a bare number is for each stage of the loop."""
    workers: dict[str, int] = {}
    for item in text.split(","):
        stage, _, count = item.rpartition("=")
        try:
            workers |= dict.fromkeys([stage.strip()] if stage else LOOP, int(count))
        except ValueError:
            raise InputError(
                f"--workers {text!r:.60} is not understood; write it like 2 or detector=3,decoder=0"
            ) from None
    return workers
