"""The datagrams of Semtech's packet-forwarder protocol, version 2.

The reference is PROTOCOL.TXT in Lora-net/packet_forwarder.
"""

import base64
import json
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from enum import IntEnum
from typing import Any
from urllib.parse import urlsplit

from comma_sdr.errors import InputError
from receiver.dsp.work import LoraMessage
from receiver.outputs.records import clamped

VERSION = 2
DEFAULT_PORT = 1700
# IPv6's smallest MTU, less the IP and UDP headers: no path has to fragment it.
MAX_DATAGRAM_BYTES = 1280 - 40 - 8
# The protocol has no word for "cannot send at all", and ChirpStack rejects any that it lacks.
REFUSAL = b'{"txpk_ack":{"error":"TX_FREQ"}}'

_HEADER_BYTES = 12
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Kind(IntEnum):
    """A datagram's fourth byte."""

    PUSH_DATA = 0
    PUSH_ACK = 1
    PULL_DATA = 2
    PULL_RESP = 3
    PULL_ACK = 4
    TX_ACK = 5


def server_address(text: str) -> tuple[str, int]:
    """The host and port of `--semtech-udp`. Raises `InputError`."""
    try:
        url = urlsplit("//" + text.strip().removeprefix("udp://"))
        host = url.hostname or ""
        plain = not (url.path or url.query or url.username or host.isdigit() or " " in host)
        if host.encode("idna") and host.isprintable() and plain and url.port != 0:
            return host, url.port or DEFAULT_PORT
    except ValueError:
        pass
    raise InputError(f"--semtech-udp {text!r:.80} is not HOST[:PORT]; write it like localhost:1700")


def gateway_eui(text: str | None) -> bytes:
    """The eight bytes of `--gateway-eui`, which may have separators. Raises `InputError`."""
    if text is None:
        raise InputError("--semtech-udp needs --gateway-eui, the id that the server knows it by")
    digits = re.sub(r"^(0x|eui-)|[\s:-]", "", text.strip().lower())
    if not re.fullmatch(r"[0-9a-f]{16}", digits):
        raise InputError(
            f"--gateway-eui {text!r:.60} is not 16 hex digits; write it like 0016c001ff10a235, "
            "in quotes in a settings file"
        )
    return bytes.fromhex(digits)


def datagram(kind: Kind, token: bytes, eui: bytes, body: bytes = b"") -> bytes:
    """Any datagram that a gateway sends."""
    return bytes([VERSION, *token, kind]) + eui + body


def rxpk(message: LoraMessage, start_s: float, rssi_offset_db: float) -> dict[str, Any]:
    """One uplink. Its times are those of the packet's end, as a concentrator's are."""
    payload = bytes.fromhex(message.payload)
    packet = {
        "tmst": round(1e6 * (start_s + message.airtime_s)) % (1 << 32),
        "chan": message.channel,
        "rfch": 0,
        "freq": round(message.frequency_hz or 0) / 1e6,
        "stat": int(message.crc == "ok"),
        "modu": "LORA",
        "datr": f"SF{message.spreading_factor}BW{int(message.bandwidth_hz // 1000)}",
        "codr": message.coding_rate,
        "rssi": round(clamped(message.power_dbfs + rssi_offset_db, -255, 255)),
        "lsnr": round(clamped(message.snr_db, -99.0, 99.0), 1),
        "size": len(payload),
        "data": base64.b64encode(payload).decode(),
    }
    if message.time_ns is not None:
        end = _EPOCH + timedelta(seconds=message.airtime_s, microseconds=message.time_ns // 1000)
        packet["time"] = end.isoformat(timespec="microseconds").replace("+00:00", "Z")
    return packet


def uplink_bodies(packets: Iterable[dict[str, Any]]) -> Iterator[tuple[bytes, int]]:
    """As few JSON bodies as fit their datagrams, each with the number of packets in it."""
    texts: list[str] = []

    def body(*more: str) -> bytes:
        return f'{{"rxpk":[{",".join([*texts, *more])}]}}'.encode()

    for text in map(_encode, packets):
        if texts and _HEADER_BYTES + len(body(text)) > MAX_DATAGRAM_BYTES:
            yield body(), len(texts)
            texts.clear()
        texts.append(text)
    if texts:
        yield body(), len(texts)


def status_body(counts: dict[str, int], acknowledged_share: float) -> bytes:
    """A status, from `rxnb`, `rxok`, `rxfw` and `dwnb` since the last one."""
    now = datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S GMT")
    stat = {"time": now, **counts, "ackr": round(100 * acknowledged_share, 1), "txnb": 0}
    return _encode({"stat": stat}).encode()
