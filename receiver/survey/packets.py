"""One pass over a recording with no beacon: its levels, and the packets found and decoded."""

from collections import defaultdict
from statistics import median
from typing import Any

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.io.stream import Block, StreamInfo
from receiver.dsp.chain import Loop
from receiver.dsp.core.levels import Levels
from receiver.dsp.lora.channeliser.bands import Band, bands
from receiver.dsp.work import LoraMessage, Sighting
from receiver.frontend import WatchedFrontend
from receiver.survey.report import SPECTRUM_POINTS, antenna_warnings, stream_report

_FAULTS = ("gaps", "samples_lost", "samples_not_finite", "impulses", "gain_steps")


class PacketSurvey:
    """Runs the whole receiver in this process, and keeps a line for each packet."""

    def __init__(self, profile: LoraProfile, info: StreamInfo) -> None:
        self.profile, self.info = profile, info
        self.levels = Levels(info.channels, SPECTRUM_POINTS)
        self.bands = {band.channel: band for band in bands(profile, info)}
        self.packets: list[dict[str, Any]] = []
        self._frontend = WatchedFrontend(profile, info)
        self._loop = Loop(profile)

    def add(self, block: Block | None) -> None:
        """Take in a block, or None at the end."""
        if block is not None:
            self.levels.add(block.samples)
        for frame in self._frontend.flush() if block is None else self._frontend.push(block):
            result = self._loop.decode(frame)
            decoded = [m for m in result.messages if isinstance(m, LoraMessage)]
            self.packets += [*map(_packet, decoded), *map(_packet, result.undecoded)]
            if decoded:
                self._frontend.note_decoded()
        if block is None:
            self.packets.sort(key=lambda packet: packet["sample"])

    def report(self, paths: list[str], source_counters: dict[str, int]) -> dict[str, Any]:
        """The object that `comma inspect --json` prints; docs/use/inspect.md has its keys."""
        report = stream_report(paths, self.profile.name, self.info, self.levels)
        status = self._frontend.status()
        faults = {name: count for name, count in source_counters.items() if count}
        return report | {
            "access": "unslotted",
            "beacons": [],
            "ppm": None,
            "packets": self.packets,
            "traffic": self._traffic(),
            "faults": faults | {name: status["counters"][name] for name in _FAULTS},
            "warnings": [*antenna_warnings(report["antennas"], {}), *status["findings"].values()],
            "diagnosis": self._frontend.diagnosis(),
        }

    def band(self, channel: int) -> Band:
        """A packet's channel may lie past the source's edge, if one that overlaps it does not."""
        own = self.profile.channels[channel]
        offset_hz = (own.frequency_hz or 0) - (self.info.frequency_hz or 0)
        return self.bands.get(channel, Band(channel, offset_hz, own.bandwidth_hz, own.frequency_hz))

    def _traffic(self) -> list[dict[str, Any]]:
        groups = defaultdict(list)
        for packet in self.packets:
            groups[packet["channel"], packet["spreading_factor"]].append(packet)
        return [
            {
                "channel": channel,
                "frequency_hz": self.band(channel).frequency_hz,
                "bandwidth_hz": self.band(channel).bandwidth_hz,
                "spreading_factor": spreading_factor,
                "found": len(packets),
                "decoded": sum(packet["decoded"] for packet in packets),
                "snr_db": round(median(packet["snr_db"] for packet in packets), 1),
                "on_air": round(sum(p["airtime_s"] for p in packets) / self._seconds, 3),
            }
            for (channel, spreading_factor), packets in sorted(groups.items())
        ]

    @property
    def _seconds(self) -> float:
        return self.levels.count / self.info.rate_hz


def _packet(packet: LoraMessage | Sighting) -> dict[str, Any]:
    message = packet if isinstance(packet, LoraMessage) else None
    return {
        "sample": packet.sample,
        "channel": packet.channel,
        "spreading_factor": packet.spreading_factor,
        "airtime_s": round(packet.airtime_s, 6),
        "cfo_hz": round(packet.cfo_hz, 1),
        "snr_db": round(packet.snr_db, 1),
        "decoded": message is not None,
        "bytes": message and len(message.payload) // 2,
        "coding_rate": message and message.coding_rate,
        "sync_word": message and message.sync_word,
    }
