"""The plain part of LoRaWAN's and Meshtastic's packets. Nothing is decrypted or authenticated."""

import struct
from typing import Any

LORAWAN_SYNC_WORD, MESHTASTIC_SYNC_WORD = 0x34, 0x2B
# Every key that a header can have, by the name under which a message shows it.
HEADER_KEYS = {
    "lorawan": ("type", "dev_addr", "fcnt", "fport", "dev_eui", "join_eui"),
    "meshtastic": ("from", "to", "id", "hop_limit", "hop_start", "want_ack", "channel_hash"),
}

_LORAWAN_TYPES = (
    "join_request",
    "join_accept",
    "unconfirmed_up",
    "unconfirmed_down",
    "confirmed_up",
    "confirmed_down",
    "rejoin_request",
    "proprietary",
)
_JOIN_REQUEST_BYTES, _MIC_BYTES = 23, 4
_DATA_HEADER = struct.Struct("<xIBH")  # MHDR, DevAddr, FCtrl, FCnt
_MESH_HEADER = struct.Struct("<IIIBBxx")  # to, from, id, flags, channel, next hop, relay


def header_of(sync_word: int, payload: bytes) -> dict[str, dict[str, Any]]:
    """The header under its network's name; empty if the packet cannot be that network's."""
    if sync_word == LORAWAN_SYNC_WORD and (header := _lorawan(payload)):
        return {"lorawan": header}
    if sync_word == MESHTASTIC_SYNC_WORD and len(payload) >= _MESH_HEADER.size:
        return {"meshtastic": _meshtastic(payload)}
    return {}


def _lorawan(payload: bytes) -> dict[str, Any] | None:
    if len(payload) <= _MIC_BYTES or payload[0] & 0x03:  # the only major version is 0
        return None
    kind = _LORAWAN_TYPES[payload[0] >> 5]
    if kind == "join_request":
        if len(payload) != _JOIN_REQUEST_BYTES:
            return None
        return {"type": kind, "dev_eui": payload[16:8:-1].hex(), "join_eui": payload[8:0:-1].hex()}
    if not kind.endswith(("_up", "_down")):
        return {"type": kind}
    body = payload[:-_MIC_BYTES]
    if len(body) < _DATA_HEADER.size:
        return None
    address, control, count = _DATA_HEADER.unpack_from(body)
    port_at = _DATA_HEADER.size + (control & 0x0F)  # past the MAC commands
    if port_at > len(body):
        return None
    port = body[port_at] if port_at < len(body) else None
    return {"type": kind, "dev_addr": f"{address:08x}", "fcnt": count, "fport": port}


def _meshtastic(payload: bytes) -> dict[str, Any]:
    to, sender, packet_id, flags, channel_hash = _MESH_HEADER.unpack_from(payload)
    return {
        "from": f"!{sender:08x}",
        "to": f"!{to:08x}",
        "id": packet_id,
        "hop_limit": flags & 0x07,
        "hop_start": flags >> 5,
        "want_ack": bool(flags & 0x08),
        "channel_hash": channel_hash,
    }
