"""The gateway's flags, and opening what they ask for. Light, so that `--help` stays quick."""

import argparse
import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from comma_sdr.air.lora import MAX_PAYLOAD_BYTES
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.console.words import counted
from comma_sdr.errors import InputError, RunError
from comma_sdr.wire.security import add_security_arguments, security_from

if TYPE_CHECKING:
    from receiver.gateway.gateway import Gateway
    from receiver.monitor.monitor import Monitor
    from receiver.outputs.fields import Field
    from receiver.outputs.records import Output

log = logging.getLogger(__name__)

DEFAULT_WEB_PORT = 8642
DEFAULT_MQTT_QUEUE = 100_000  # 40 s at 2500 messages a second, in about 30 MB
MAX_MQTT_QUEUE = 10_000_000
MAX_RSSI_OFFSET_DB = 200

# Flags of the command's own that keep something of a whole run, as an output does.
_KEEPING = ("record", "save_failed", "summary")


def add_gateway_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the live views and the outputs."""
    switch = argparse.BooleanOptionalAction
    add = parser.add_argument_group("live view").add_argument
    add("--status", action=switch, default=True, help="live status on a terminal (default: on)")
    add(
        "--web",
        nargs="?",
        const=str(DEFAULT_WEB_PORT),
        metavar="[ADDRESS:]PORT",
        help=f"serve a live page, /metrics and /health (default: 127.0.0.1:{DEFAULT_WEB_PORT})",
    )
    add(
        "--web-name",
        action="append",
        default=[],
        metavar="NAME",
        help="a host name to answer to, besides localhost and addresses; repeatable",
    )
    add = parser.add_argument_group("outputs").add_argument
    add("--print", action=switch, default=True, help="JSON lines on standard output (default: on)")
    add("--jsonl", type=Path, metavar="FILE", help="append messages to a JSON-lines file")
    add("--csv", type=Path, metavar="FILE", help="append messages to a CSV file")
    add("--publish", metavar="ENDPOINT", help="bind a ZeroMQ PUB socket: a port, tcp:// or ipc://")
    add(
        "--field",
        action="append",
        default=[],
        metavar="NAME=TYPE@BYTE",
        help="show an integer of the payload, such as 'temperature_c=i16be@2*0.01'; repeatable",
    )
    add_security_arguments(parser)
    _add_mqtt_arguments(parser)
    _add_lorawan_arguments(parser)


def _add_lorawan_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("outputs of LoRa packets").add_argument
    add("--pcap", type=Path, metavar="FILE", help="append packets to a LoRaTap file for Wireshark")
    add("--semtech-udp", metavar="HOST[:PORT]", help="forward uplinks to a LoRaWAN network server")
    add("--gateway-eui", metavar="HEX", help="this gateway's id at that server: 16 digits")
    add(
        "--safe-listener",
        action="store_true",
        help="do that server's network no harm: hold back joins and confirmed uplinks, and report "
        "levels that win neither the downlink nor ADR",
    )
    add(
        "--rssi-offset",
        type=float,
        metavar="DB",
        help="the dBm that reads as 0 dBFS (default: RSSI is dBFS, uncalibrated)",
    )


def _add_mqtt_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("MQTT output").add_argument
    add("--mqtt", metavar="URL", help="the broker: mqtt://HOST[:PORT], or mqtts:// for TLS")
    add(
        "--mqtt-topic",
        default="comma/messages",
        metavar="TOPIC",
        help="may hold a field, as in sensors/{device} (default: %(default)s)",
    )
    add("--mqtt-batch", action="store_true", help="publish one JSON array a frame; far cheaper")
    add("--mqtt-user", metavar="NAME", help="the user name")
    files = {
        "password-file": "holds the password (default: the variable COMMA_MQTT_PASSWORD)",
        "ca": "certificates to trust (default: the system's)",
        "cert": "a client certificate",
        "key": "its private key, if that is not in the same file",
    }
    for name, meaning in files.items():
        add(f"--mqtt-{name}", type=Path, metavar="FILE", help=meaning)
    add("--mqtt-client-id", default="", metavar="ID", help="(default: the broker picks one)")
    add(
        "--mqtt-queue",
        type=int,
        default=DEFAULT_MQTT_QUEUE,
        metavar="N",
        help="messages kept through an outage; then the oldest are lost (default: %(default)s)",
    )


@contextlib.contextmanager
def open_gateway(args: argparse.Namespace, profile: AnyProfile) -> Iterator["Gateway"]:
    """The gateway that the flags describe. Leaving raises `RunError` if an output lost messages."""
    from receiver.gateway.gateway import Gateway
    from receiver.monitor.console import Console
    from receiver.monitor.monitor import Monitor
    from receiver.outputs.printer import Printer
    from receiver.outputs.queued import QueuedOutput

    outputs: list[Output] = []
    monitor = Monitor(profile, outputs, fields=_fields(args, profile))
    # Standard output closes last, as it may wait for a pager.
    with contextlib.ExitStack() as printing, contextlib.ExitStack() as stack:
        web = console = None
        if args.web is not None:
            from receiver.monitor.web import WebServer

            web = stack.enter_context(
                contextlib.closing(WebServer(monitor, args.web, args.web_name))
            )
        for output in _open_outputs(args, monitor):
            outputs.append(stack.enter_context(contextlib.closing(output)))
        if args.print:
            keeping = any(getattr(args, name, None) for name in _KEEPING)
            alone = not (outputs or keeping)
            outputs.append(
                QueuedOutput(Printer(alone), "standard output", patient=True, alone=alone)
            )
            printing.callback(outputs[-1].close)
        if web:
            log.info("live view at %s", web.url)
        if args.status:
            console = stack.enter_context(contextlib.closing(Console(monitor)))
        yield Gateway(monitor, console, web)
    failures = [
        f"--{output.name} lost {output.lost:,} of {counted(monitor.messages, 'messages')}"
        + (f": {output.problem}" if output.problem else "")
        for output in outputs
        if output.lost
    ]
    if failures:
        raise RunError(". ".join(failures))


def _fields(args: argparse.Namespace, profile: AnyProfile) -> list["Field"]:
    from comma_sdr.networks.headers import HEADER_KEYS
    from receiver.outputs.fields import parse_fields
    from receiver.outputs.records import CSV_COLUMNS, LORA_COLUMNS

    size = MAX_PAYLOAD_BYTES if isinstance(profile, LoraProfile) else profile.payload_bits // 8
    return parse_fields(args.field, size, {*CSV_COLUMNS, *LORA_COLUMNS, *HEADER_KEYS})


def _rssi_offset_db(args: argparse.Namespace, profile: AnyProfile) -> float:
    """Check the flags of the outputs that take only LoRa packets."""
    wanted = args.pcap is not None or args.semtech_udp is not None
    if wanted and not isinstance(profile, LoraProfile):
        raise InputError(
            f"{'--pcap' if args.pcap else '--semtech-udp'} takes LoRa packets, and profile "
            f"{profile.name} is slotted; use one such as lora or eu868"
        )
    if args.gateway_eui is not None and args.semtech_udp is None:
        log.warning("--gateway-eui has no effect without --semtech-udp")
    if args.rssi_offset is not None and not wanted:
        log.warning("--rssi-offset has no effect without --semtech-udp or --pcap")
    elif args.rssi_offset is not None and args.safe_listener and args.pcap is None:
        log.warning("--rssi-offset has no effect: --safe-listener reports fixed levels")
    offset_db: float = args.rssi_offset or 0.0
    if not abs(offset_db) <= MAX_RSSI_OFFSET_DB:
        raise InputError(f"--rssi-offset must be within ±{MAX_RSSI_OFFSET_DB}, not {offset_db:g}")
    return offset_db


def _open_outputs(args: argparse.Namespace, monitor: "Monitor") -> Iterator["Output"]:
    """The files come last, so that a bad flag leaves no empty one behind."""
    from receiver.outputs.files import CsvFile, JsonLinesFile
    from receiver.outputs.pcap import PcapFile
    from receiver.outputs.queued import QueuedOutput
    from receiver.outputs.records import LAST_LORA_COLUMNS, LORA_COLUMNS

    fields = [field.name for field in monitor.fields]
    rssi_offset_db = _rssi_offset_db(args, monitor.profile)
    if args.mqtt is not None:
        from receiver.outputs.broker import Broker
        from receiver.outputs.mqtt import MqttOutput
        from receiver.outputs.topics import Topic

        if not 1 <= args.mqtt_queue <= MAX_MQTT_QUEUE:
            raise InputError(f"--mqtt-queue must be 1 to {MAX_MQTT_QUEUE}, not {args.mqtt_queue}")
        broker, topic = Broker.from_args(args), Topic(args.mqtt_topic, fields, monitor.unslotted)
        yield MqttOutput(broker, topic, args.mqtt_queue, args.mqtt_batch)
    if args.publish is not None:
        from receiver.outputs.publisher import Publisher

        yield Publisher(args.publish, security_from(args))
    if args.semtech_udp is not None:
        from receiver.lorawan.forwarder import Forwarder
        from receiver.lorawan.semtech import gateway_eui, server_address

        server, eui = server_address(args.semtech_udp), gateway_eui(args.gateway_eui)
        safe = args.safe_listener
        if not safe:
            log.warning(
                "--semtech-udp: this gateway cannot transmit, so the server may lose joins and "
                "acknowledgements through it; add --safe-listener"
            )
        yield Forwarder(server, eui, rssi_offset_db, lambda: monitor.users_found, safe)
    if args.jsonl:
        yield QueuedOutput(JsonLinesFile(args.jsonl), str(args.jsonl))
    if args.csv:
        last = (column for column in LAST_LORA_COLUMNS if column not in fields)
        columns = [*LORA_COLUMNS, *fields, *last] if monitor.unslotted else fields
        yield QueuedOutput(CsvFile(args.csv, columns), str(args.csv))
    if args.pcap:
        yield QueuedOutput(PcapFile(args.pcap, rssi_offset_db), str(args.pcap))
