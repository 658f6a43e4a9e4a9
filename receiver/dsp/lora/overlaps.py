"""One message for a packet that several overlapping channels hear, from the nearest of them.

A channel that is too far from a packet misreads its carrier and its start together, since
upchirps give only their difference. So that difference is what tells a packet again.
"""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from comma_sdr.air.lora_profile import Channel, LoraProfile
from receiver.dsp.work import FrameResult, LoraMessage, Sighting, Span

P = TypeVar("P", LoraMessage, Sighting)

_SAME_SLOTS, _SAME_CHIPS = 8, 2.0  # as far as a preamble's length, and that difference, are misread
_CELL_CHIPS = _SAME_SLOTS << 12  # of the memory's index
_KEPT_CHIPS = 1 << 22  # the longest packet, and the longest window after it


@dataclass
class _Group:
    """The channels of one bandwidth that overlap another."""

    bandwidth_hz: float
    centres_hz: dict[int, float] = field(default_factory=dict)
    reached: dict[int, float] = field(default_factory=dict)  # the last frame's first sample
    complete: bool = False  # a channel has come twice, so `reached` has all that the source holds
    waiting: list[LoraMessage | Sighting] = field(default_factory=list)  # for the other channels
    # By cell: each packet, and the channels that have reported it.
    heard: dict[int, list[tuple[LoraMessage | Sighting, set[int]]]] = field(default_factory=dict)

    def is_new(self, packet: LoraMessage | Sighting, samples_per_chip: float) -> bool:
        q, cell = 1 << packet.spreading_factor, int(packet.sample / samples_per_chip / _CELL_CHIPS)
        decoded = isinstance(packet, LoraMessage)
        for other, channels in (row for n in (0, -1, 1) for row in self.heard.get(cell + n, ())):
            late = (packet.sample - other.sample) / samples_per_chip
            higher = (self._carrier_hz(packet) - self._carrier_hz(other)) * q / self.bandwidth_hz
            sign = -1 if getattr(other, "inverted", False) else 1
            if (
                (packet.channel not in channels if decoded else channels != {packet.channel})
                and other.spreading_factor == packet.spreading_factor
                and abs(late) < _SAME_SLOTS * q
                and abs(higher) < 0.75 * q
                and abs((late - sign * higher + q / 2) % q - q / 2) < _SAME_CHIPS
                and (not decoded or getattr(packet, "payload", 0) == getattr(other, "payload", 1))
            ):
                channels.add(packet.channel)
                return False
        self.heard.setdefault(cell, []).append((packet, {packet.channel}))
        return True

    def nearest(self, packet: P) -> P:
        carrier_hz, centres_hz = self._carrier_hz(packet), self.centres_hz
        channel = min(centres_hz, key=lambda n: abs(carrier_hz - centres_hz[n]))
        more: Any = {"frequency_hz": centres_hz[channel]} if isinstance(packet, LoraMessage) else {}
        return replace(packet, channel=channel, cfo_hz=carrier_hz - centres_hz[channel], **more)

    def _carrier_hz(self, packet: LoraMessage | Sighting) -> float:
        return self.centres_hz[packet.channel] + packet.cfo_hz


def _overlap(a: Channel, b: Channel) -> bool:
    apart_hz = abs((a.frequency_hz or 0) - (b.frequency_hz or 0))
    return 0 < apart_hz < a.bandwidth_hz == b.bandwidth_hz


class Overlaps:
    """Takes all channels' results, in the order of their frames."""

    def __init__(self, profile: LoraProfile) -> None:
        plan = profile.channels
        by_width = {channel.bandwidth_hz: _Group(channel.bandwidth_hz) for channel in plan}
        self._groups: dict[int, _Group] = {}
        for n, channel in enumerate(plan):
            if any(_overlap(channel, other) for other in plan):
                self._groups[n] = by_width[channel.bandwidth_hz]
                self._groups[n].centres_hz[n] = float(channel.frequency_hz or 0)

    def merge(self, result: FrameResult, span: Span | None) -> FrameResult:
        """The result without the packets that another channel has reported."""
        if span is None or (group := self._groups.get(span.channel)) is None:
            return result
        oldest = (span.sample / span.samples_per_chip - _KEPT_CHIPS) // _CELL_CHIPS
        group.heard = {cell: rows for cell, rows in group.heard.items() if cell >= oldest}
        group.complete |= span.channel in group.reached
        group.reached[span.channel] = span.sample
        group.waiting += [m for m in result.messages if isinstance(m, LoraMessage)]
        group.waiting += result.undecoded
        due: list[LoraMessage | Sighting] = []
        if min(group.reached.values()) >= span.sample and (group.complete or span.last):
            # Messages go first, and of each kind the loudest, which is the one read rightly.
            group.waiting.sort(key=lambda packet: (isinstance(packet, Sighting), -packet.snr_db))
            due = [p for p in group.waiting if group.is_new(p, span.samples_per_chip)]
            due.sort(key=lambda packet: packet.sample)
            group.waiting = []
        return replace(
            result,
            messages=tuple(group.nearest(p) for p in due if isinstance(p, LoraMessage)),
            undecoded=tuple(group.nearest(p) for p in due if isinstance(p, Sighting)),
            users_found=len(due),
        )
