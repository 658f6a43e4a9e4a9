"""`--pcap`: packets under a LoRaTap header, in a file that Wireshark opens.

The header is version 0, which every reader knows. Only version 1 can say that a packet is inverted.
"""

import logging
import os
import struct
from pathlib import Path

from receiver.dsp.work import LoraMessage
from receiver.outputs.files import AppendedFile
from receiver.outputs.records import Batch, clamped

log = logging.getLogger(__name__)

_LINKTYPE_LORATAP = 270
_SNAP_BYTES = 65535
_RECORD = struct.Struct("<IIII")  # seconds, microseconds, bytes kept, bytes on the air
# Version, length; frequency, bandwidth, SF; packet, peak and current RSSI, SNR; sync word.
_LORATAP = struct.Struct(">BxH IBB BBBb B")
# Version 1 adds a gateway and its counter; flags and coding rate; FSK's rate, chains and a tag.
_VERSION_1 = struct.Struct(">12x BB 6x")
_INVERTED, _CRC_FLAGS = 0x02, {"ok": 0x08, "none": 0x20}
_BANDWIDTH_STEP_HZ = 125_000
_RSSI_ZERO_DBM = -139
_MAX_RSSI = 254  # 255 is "unknown" from version 1 on, and 116 dBm in version 0


class PcapFile(AppendedFile):
    """Packets carry their start in UTC, or without a clock the seconds of signal before it."""

    name = "pcap"
    _header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, _SNAP_BYTES, _LINKTYPE_LORATAP)

    def __init__(self, path: Path, rssi_offset_db: float) -> None:
        super().__init__(path)
        self._rssi_offset_db = rssi_offset_db

    def prepare(self) -> None:
        """A capture with no packet still needs its header."""
        super().prepare()
        self._deliver(None)

    def _data(self, batch: Batch) -> bytes:
        return b"".join(self._record(*packet) for packet in batch.packets())

    def _record(self, message: LoraMessage, start_s: float) -> bytes:
        rssi = message.power_dbfs + self._rssi_offset_db - _RSSI_ZERO_DBM
        noise = rssi - message.snr_db  # what the channel reads without the packet
        frequency_hz = round(message.frequency_hz or 0)
        more = b""
        if message.inverted:
            more = _VERSION_1.pack(
                _INVERTED | _CRC_FLAGS[message.crc], int(message.coding_rate[-1])
            )
        header = _LORATAP.pack(
            bool(more),
            _LORATAP.size + len(more),
            frequency_hz if 0 <= frequency_hz < 1 << 32 else 0,
            int(message.bandwidth_hz // _BANDWIDTH_STEP_HZ),
            message.spreading_factor,
            *(round(clamped(level, 0, _MAX_RSSI)) for level in (rssi, rssi, noise)),
            round(clamped(4 * message.snr_db, -128, 127)),
            message.sync_word,
        )
        data = header + more + bytes.fromhex(message.payload)
        time_us = round(1e6 * start_s) if message.time_ns is None else message.time_ns // 1000
        seconds, microseconds = divmod(max(time_us, 0), 1_000_000)
        return _RECORD.pack(seconds % (1 << 32), microseconds, len(data), len(data)) + data

    def _mend(self, descriptor: int) -> None:
        """Refuse a file of another kind, and drop a last packet that has no end."""
        size = os.fstat(descriptor).st_size
        with open(descriptor, "rb", closefd=False) as file:
            head = file.read(len(self._header))
            # Wireshark's tools write their own snap length, in bytes 16 to 19.
            if not (self._header.startswith(head[:16]) and self._header[20:].startswith(head[20:])):
                raise self._foreign("a LoRaTap capture in the pcap format")
            whole = len(head) if len(head) == len(self._header) else 0
            while len(record := file.read(_RECORD.size)) == _RECORD.size:
                kept = _RECORD.unpack(record)[2]
                if kept > _SNAP_BYTES:
                    raise self._foreign("whole packets")
                if len(file.read(kept)) < kept:
                    break
                whole += _RECORD.size + kept
        if whole < size:
            os.ftruncate(descriptor, whole)
            log.warning("%s: removed the last %d bytes, cut short", self._path, size - whole)
