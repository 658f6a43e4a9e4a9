"""Compare ordinary LoRa, comma-lora and slotted COMMA for a deployment, and propose a profile.

Reports the link budget, the devices carried, air time and duty cycles, and what to run next.
"""

import argparse
import json
import logging
import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from comma_sdr.air.lora import exact_bandwidth_hz
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.console.command import hertz
from comma_sdr.console.progress import Progress
from comma_sdr.console.words import counted
from comma_sdr.errors import InputError, RunError
from comma_sdr.io.stream import MAX_CHANNELS
from sim.scenario import MAX_USERS
from sim.studies.link import PATH_LOSS_MODELS, Link
from sim.sweep import add_sweep_arguments, sweep_from
from tools.profile import summary, to_toml

if TYPE_CHECKING:
    from sim.studies.access import Option
    from sim.studies.planning import Deployment

EXAMPLE = """\
comma plan --devices 200 --period 300 --radius 3000 --path-loss hata-suburban --antennas 2
comma plan --antennas 4 --payload-bytes 12 --snr -12 --radius 1000 --ppm 20
comma plan --antennas 8 --payload-bytes 64 --users 100 --duty-limit 10 --output site.toml"""

# Of a crystal's error, the share that is assumed to be left after the beacon has corrected it.
RESIDUAL_SHARE = 0.01
DEFAULT_PATH_LOSS = "hata-suburban"
SNR_RANGE_DB = (-45, 60)


def _bandwidth(text: str) -> float:
    return exact_bandwidth_hz(hertz(text))


# Flag, type, default, lowest, highest, help.
Flags = tuple[tuple[str, Any, float | None, float, float, str], ...]
_FLAGS: Flags = (
    ("devices", int, None, 1, 10**8, "how many must be carried (default: find the most)"),
    ("antennas", int, 8, 1, MAX_CHANNELS, "the gateway's coherent antennas"),
    ("payload-bytes", int, 12, 1, 64, "bytes in a message"),
    ("snr", float, -15, *SNR_RANGE_DB, "the far devices' mean in-band SNR on one antenna, dB"),
    ("esn0", float, None, -20, 75, "the same as Es/N0 at --spreading-factor, or else at SF 7, dB"),
    ("spread", float, 0, 0, 50, "near devices are up to this many dB stronger"),
    ("radius", float, 250, 0, 1e6, "the cell's radius, m"),
    ("ppm", float, 20, 0, 1000, "the devices' oscillator error, ppm"),
    ("residual-ppm", float, None, 0, 1000, "what the beacon leaves of it (default: 1%% of --ppm)"),
    ("frequency", hertz, 868.1e6, 1e5, 1e11, "the carrier, Hz"),
    ("bandwidth", _bandwidth, 125e3, 100, 20e6, "the band's width, Hz"),
    ("period", float, 60, 0.001, 1e8, "seconds between one device's messages"),
    ("duty-limit", float, 100, 0.01, 100, "the most that one radio may send, percent"),
    ("target", float, 0.05, 0.001, 0.5, "the share of messages that may be lost"),
    ("spreading-factor", int, None, 5, 12, "use this one (default: the lowest that works, from 7)"),
    (
        "users",
        int,
        None,
        1,
        MAX_USERS,
        "confirm this slotted load a frame (default: find the most)",
    ),
    ("frames", int, None, 1, 100_000, "frames for each load (default: 4 to 40)"),
    ("seed", int, 1, 0, 2**63, "the simulation's seed"),
)
_LINK_FLAGS: Flags = (
    ("tx-power", float, 14, -30, 60, "a device's radiated power (EIRP), dBm"),
    ("gateway-height", float, 30, 1, 1000, "m"),
    ("device-height", float, 1.5, 0.1, 100, "m"),
    ("antenna-gain", float, 0, -30, 40, "of each gateway antenna, less its cable, dBi"),
    ("noise-figure", float, 6, 0, 60, "the gateway's, dB"),
    ("margin", float, 10, 0, 100, "for shadowing and walls, dB"),
)

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    budget = parser.add_argument_group("a link budget, in place of --snr")
    text = f"the model (default: {DEFAULT_PATH_LOSS})"
    budget.add_argument("--path-loss", choices=PATH_LOSS_MODELS, help=text)
    for group, flags in ((parser, _FLAGS), (budget, _LINK_FLAGS)):
        for name, kind, default, _, _, text in flags:
            text += "" if default is None else f" (default: {default:g})"
            names = [f"--{name}", *["--distance"] * (name == "radius")]
            group.add_argument(*names, type=kind, metavar="N" if kind is int else "X", help=text)
    parser.add_argument(
        "--access",
        choices=("lora", "comma-lora", "slotted"),
        help="whose profile to print and save (default: slotted; with --devices or a link "
        "budget, the simplest that works)",
    )
    parser.add_argument("--output", type=Path, metavar="FILE.toml", help="save the profile")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_sweep_arguments(parser)


def run(args: argparse.Namespace) -> int:
    _settle(args)
    from sim.studies import access
    from sim.studies.planning import PLAN_VERSION

    link = _link(args) if args.path_loss else None
    site = _site(args, link)
    wanted = args.access or (None if link or args.devices else "slotted")
    options = [
        access.unslotted_option(site, kind, args.spreading_factor) for kind in access.KINDS[:2]
    ]
    try:
        result = _plan_slotted(args, site)
        options.append(access.slotted_option(site, result))
    except (InputError, RunError) as error:
        if wanted == "slotted":
            raise
        result = {"version": PLAN_VERSION, "deployment": asdict(site)}
        options.append(access.Option("slotted", str(error)))
    chosen = options[access.KINDS.index(wanted)] if wanted else access.best(options)
    if chosen is None or chosen.profile is None or chosen.problem:
        failed = [chosen] if chosen else options
        raise RunError(". ".join(f"{option.access}: {option.problem}" for option in failed))
    result |= {
        "link": link and asdict(link) | {"path_loss_db": link.path_loss_db},
        "options": [option.to_dict(site) for option in options],
        "access": chosen.access,
        "commands": access.commands(chosen, site, args.output and str(args.output)),
        "warnings": [*(link.warnings() if link else ()), *chosen.warnings],
    }
    if (
        chosen.access == "slotted"
        and (offset_hz := args.ppm * 1e-6 * args.frequency) > args.bandwidth / 4
    ):
        result["warnings"].append(
            f"{args.ppm:g} ppm is {offset_hz:.0f} Hz, over a quarter of the band, so devices must "
            "search in frequency for the beacon"
        )
    for warning in result["warnings"]:
        log.warning("%s", warning)
    print(json.dumps(result) if args.json else _report(result, site, link, options, chosen.profile))
    if args.output:
        args.output.write_text(to_toml(chosen.profile) + "\n", encoding="utf-8")
        log.info("saved the profile; use it with --profile %s", args.output)
    return 0


def _settle(args: argparse.Namespace) -> None:
    """Check the flags, and fill in their defaults."""
    budget = [name for name, *_ in _LINK_FLAGS if getattr(args, name.replace("-", "_")) is not None]
    if budget:
        args.path_loss = args.path_loss or DEFAULT_PATH_LOSS
    if (args.snr is not None) + (args.esn0 is not None) + bool(args.path_loss) > 1:
        raise InputError(
            "--snr, --esn0 and a link budget each set the far devices' level; give one"
        )
    for name, _, default, low, high, _ in (*_FLAGS, *_LINK_FLAGS):
        value = getattr(args, key := name.replace("-", "_"))
        if value is None:
            setattr(args, key, default)
        elif not low <= value <= high:
            raise InputError(f"--{name} is {value}; it must be {low:g} to {high:g}")
    if args.output:
        if args.output.is_dir() or not args.output.parent.is_dir():
            raise InputError(f"cannot write {args.output}; name a file in a folder that exists")
        if args.output.exists() and not args.overwrite:
            raise InputError(f"{args.output} exists; choose another name, or add --overwrite")


def _link(args: argparse.Namespace) -> Link:
    return Link(
        path_loss=args.path_loss,
        tx_power_dbm=args.tx_power,
        distance_m=args.radius,
        frequency_hz=args.frequency,
        gateway_height_m=args.gateway_height,
        device_height_m=args.device_height,
        antenna_gain_dbi=args.antenna_gain,
        noise_figure_db=args.noise_figure,
        margin_db=args.margin,
    )


def _site(args: argparse.Namespace, link: Link | None) -> "Deployment":
    from sim.studies.planning import Deployment

    snr_db = args.snr
    if link:
        snr_db = min(link.snr_db(args.bandwidth), SNR_RANGE_DB[1])
        if snr_db < SNR_RANGE_DB[0]:
            raise RunError(
                f"the far devices' SNR is {snr_db:.0f} dB, too weak for any access; "
                "lower --radius, or raise --gateway-height or --tx-power"
            )
    elif args.esn0 is not None:
        snr_db = args.esn0 - 10 * math.log10(2 ** (args.spreading_factor or 7))
    return Deployment(
        antennas=args.antennas,
        payload_bytes=args.payload_bytes,
        snr_db=snr_db,
        spread_db=args.spread,
        radius_m=args.radius,
        residual_ppm=args.ppm * RESIDUAL_SHARE if args.residual_ppm is None else args.residual_ppm,
        frequency_hz=args.frequency,
        bandwidth_hz=args.bandwidth,
        period_s=args.period,
        duty_limit=args.duty_limit / 100,
        target=args.target,
        ppm=args.ppm,
        devices=args.devices,
    )


def _plan_slotted(args: argparse.Namespace, site: "Deployment") -> dict[str, Any]:
    from sim.montecarlo import Point
    from sim.studies.planning import plan

    with sweep_from(args) as sweep, Progress("simulating", unit="frames") as bar:

        def on_frame(point: Point) -> None:
            bar.update(bar.done + 1, note=counted(point.scenario.users, "users"))

        return plan(
            site, sweep, args.spreading_factor, args.users, args.frames, args.seed, on_frame
        )


def _report(
    result: dict[str, Any],
    site: "Deployment",
    link: Link | None,
    options: list["Option"],
    profile: AnyProfile,
) -> str:
    """The figures as comments above the profile, so that the whole report loads as one."""
    from sim.studies.plan_report import access_lines, link_lines, slotted_lines

    parts = [link_lines(link, site)] if link else []
    parts += [access_lines(options, site), [summary(profile)]]
    if result["access"] == "slotted":
        parts.append(slotted_lines(result))
    parts.append(
        ["Next, check the load, try the gateway, set up the devices, and start your radio:"]
        + [f"  {command}" for command in result["commands"]]
    )
    text = "\n\n".join("\n".join(part) for part in parts)
    return "\n".join(f"# {line}".rstrip() for line in text.splitlines()) + "\n\n" + to_toml(profile)
