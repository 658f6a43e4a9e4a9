"""The books of a run: every loss, and the CPU time of every stage, across restarts."""

import json
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from comma_sdr.console.words import counted
from comma_sdr.wire.codec import Packet
from receiver.stages.items import read_counters
from receiver.supervisor.roster import Member
from receiver.tally import by_reason, found_and_decoded

SUMMARY_VERSION = 1
_NO_LOSS = ("frames", "beacons", "frames_recovered", "calibration_frames")
# The metrics show these from zero, because a counter that appears with its first rise hides it.
LOSS_COUNTERS = (
    *("frames_shortened", "frames_dropped", "frames_skipped", "frames_lost", "frames_damaged"),
    *("frames_unsaved", "samples_dropped", "samples_skipped", "samples_unrecorded"),
    *("gaps", "samples_lost", "samples_not_finite"),
    *("restarts", "stages_stuck", "stages_lost", "stages_refused", "wire_refused"),
    *("overflows", "timeouts", "stalls", "disconnects", "stream_errors", "corrupt_reads"),
    *("time_errors", "timestamp_jumps", "bogus_timestamps", "realignments", "clipped_samples"),
    *("bad_messages", "cut_samples", "unmatched_samples", "ring_overruns"),
    *("impulses", "gain_steps", "frames_crowded", "packets_shed"),
    *("frames_notched", "frames_nulled", "frames_jammed"),
    *("damaged_frames", "missing_frames", "overdriven_frames", "unaligned_frames"),
)
BEACON_COUNTERS = (
    "beacons_missed",
    "slips",
    "locks_lost",
    "skipped_beacons",
    "beacons_by_clock",
    "frames_unread",
)
# Faults, but no loss.
MENDED = (
    *("impulses", "gain_steps", "frames_notched", "frames_nulled", "beacons_by_clock"),
    "uplinks_held_back",
)


@dataclass(frozen=True)
class Summary:
    """A finished run. Times leave start-up out."""

    frames: int
    messages: int
    counters: Mapping[str, int]  # losses and faults by name; none is zero
    signal_s: float
    wall_s: float
    cpu_s: Mapping[str, float]  # by stage, and "supervisor"
    traffic_bytes: Mapping[str, int]  # arrays between the supervisor and each stage, both ways
    interrupted: bool
    packets_undecoded: int = 0  # found on the air, in the frames that were processed
    cause: str | None = None  # of the losses, where the frames show one
    findings: Mapping[str, str] = field(default_factory=dict)  # the frontend's, over the whole run
    access: str = "slotted"
    lost_by_reason: Mapping[str, int] = field(default_factory=dict)  # sums to `packets_undecoded`
    foreign_signals: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # by kind
    packets_unwanted: int = 0  # of a sync word or a polarity that the profile does not deliver

    @property
    def packets_found(self) -> int:
        """Decoded or not."""
        return self.messages + self.packets_undecoded

    def to_json(self) -> str:
        """The object that `comma rx --summary` writes."""
        found = {"packets_found": self.packets_found}
        return json.dumps({"version": SUMMARY_VERSION} | asdict(self) | found)

    def line(self) -> str:
        """The last line of a command's log."""
        frames = f" in {counted(self.frames, 'frames')}" if self.access == "slotted" else ""
        speed = f" at {self.signal_s / self.wall_s:.2f}x real time" if self.wall_s else ""
        run = (
            f"{counted(self.messages, 'messages')}{frames}, {self.signal_s:.2f} s of signal{speed}"
        )
        found = self.packets_found
        packets = found_and_decoded(found, self.messages) if found else "no packet found"
        if self.packets_unwanted:
            packets += (
                f", besides {self.packets_unwanted:,} of another sync word, polarity or format"
            )
        if self.packets_undecoded:
            packets += f", {self.packets_undecoded:,} lost"
            packets += f" ({by_reason(self.lost_by_reason)})" * bool(self.lost_by_reason)
        texts = [signal["text"] for signal in self.foreign_signals.values() if signal["text"]]
        foreign = texts and f"foreign signal: {', and '.join(texts)}"
        losses = " ".join(f"{name}={count}" for name, count in sorted(self.counters.items()))
        cause = (
            f"likely cause: {self.cause}" if self.cause and self.packets_undecoded else self.cause
        )
        findings = self.findings and f"see above for {', '.join(self.findings)}"
        clean = found and not (self.packets_undecoded or self.counters.keys() - MENDED or cause)
        parts = (run, packets, losses, findings, foreign, cause, clean and "nothing lost")
        return "; ".join(str(part) for part in parts if part)


class Ledger:
    """Sums what the supervisor counts and what each member last reported."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.traffic_bytes: Counter[str] = Counter()
        self._past_cpu_s: dict[str, float] = {}
        self._reports: dict[bytes, tuple[str, float, Mapping[str, int]]] = {}
        self._frontend: Counter[str] = Counter()
        self._startup_cpu_s = 0.0

    def start(self) -> None:
        """Start-up is over."""
        self._startup_cpu_s = time.process_time()

    def note(self, member: Member, packet: Packet) -> None:
        """Take a member's report, which replaces its last one."""
        self._reports[member.peer] = (
            member.stage,
            packet.get("cpu_s", float),
            read_counters(packet),
        )

    def note_traffic(self, member: Member, packet: Packet) -> None:
        """Count the arrays of a message to or from a member."""
        for array in packet.arrays.values():
            self.traffic_bytes[member.stage] += array.nbytes

    def note_frontend(self, status: Packet) -> None:
        """Take the signal processing's counters, which a checkpoint carries across restarts."""
        self._frontend |= Counter(read_counters(status))

    def retire(self, member: Member) -> None:
        """Keep the last report of a member that is gone."""
        if report := self._reports.pop(member.peer, None):
            stage, cpu_s, counters = report
            self._past_cpu_s[stage] = self._past_cpu_s.get(stage, 0.0) + cpu_s
            self.counts.update(counters)

    def counters(self) -> dict[str, int]:
        """Every count that is not zero."""
        reported = (Counter(counters) for _, _, counters in self._reports.values())
        totals = sum(reported, +self.counts)
        # The frontend cannot see what capture drops after the last block that it got.
        totals += Counter(samples_lost=totals["samples_dropped"])
        # A gap in the source is seen by the frontend too; it is one loss, not two.
        return {name: n for name, n in (totals | self._frontend).items() if name not in _NO_LOSS}

    def cpu_s(self) -> dict[str, float]:
        """CPU time by stage, all of its workers together."""
        totals = dict(self._past_cpu_s)
        for stage, cpu_s, _ in self._reports.values():
            totals[stage] = totals.get(stage, 0.0) + cpu_s
        return totals | {"supervisor": time.process_time() - self._startup_cpu_s}
