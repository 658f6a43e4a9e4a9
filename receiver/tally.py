"""Packets found against packets decoded, and the measured reasons for the difference."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.console.words import counted
from receiver.dsp.work import REASONS, FrameResult, LoraMessage
from receiver.foreign import Foreign, foreign_signals

NOTABLE_LOSS, HEAVY_LOSS = 0.1, 0.3
COUNTED_HINTS = {
    "crowded": "frames_crowded",
    "notched": "frames_notched",
    "nulled": "frames_nulled",
    "raised": "frames_jammed",
    "stuck": "frames_jammed",
    "unread": "frames_unread",
    "shed": "packets_shed",
}
_MIN_UNDECODED = 5  # fewer is chance, whatever their share
_EDGE_SHARE = 0.03  # of the devices found; those far outside the range are never found at all
# A slotted frame's hints also count decoded users, so the surest cause takes its share first.
_SLOTTED = {
    "overload": "collided",
    "weak": "too_weak",
    "drift": "drift",
    "cfo_edge": "off_frequency",
}

_EDGES = {
    "delay_edge": "devices are at the edge of the delay range, and more may be beyond it: "
    "raise max_delay_chips",
    "cfo_edge": "devices are at the edge of the frequency range, and more may be beyond it: "
    "raise max_cfo_bins",
    "carrier_edge": "devices are at the edge of the frequency range: check --frequency, or raise "
    "max_cfo_hz",
}
_CAUSES = {
    "too_weak": "they are too weak: raise their power or spreading factor",
    "collided": "they collided with packets that could not be told apart from them: send less "
    "often, or at less regular times",
    "bad_crc": "they arrived strong and clear, and failed the CRC: check the sender, and any "
    "payload_bits, coding_rate or low_data_rate that the profile sets",
    "unknown_coding": "their headers name rate 4/4 or the long interleaver, which are not decoded: "
    "set the sender to a rate from 4/5 to 4/8",
    "cut_short": "they stop before the end that their headers promise: check the sender's supply "
    "and timeouts, and where the recording ends",
    "off_frequency": "they are off frequency: check --frequency and the devices' crystals, or "
    "raise max_cfo_hz (with a beacon, max_cfo_bins)",
    "interference": "interference: a foreign signal covers packets; find its source, or use "
    "another channel",
    "dropped": "they were dropped, for a gap in the samples or for want of time: see the counters, "
    "and add --workers if the receiver is behind",
    "drift": "carriers or channels drift within a packet: use steadier oscillators, or lower "
    "spreading_factor",
    "unknown": "unknown; check that --profile and --set match the senders', and keep the samples "
    "with --record",
}
OVERLOAD = (
    "overload, with more devices sending at once than these antennas can separate: add antennas "
    "or send less often (see comma plan)"
)
UNREAD = (
    "the user slots hold a signal in which no device is found: check that --profile and --set "
    "match the devices', and look for a foreign signal with comma inspect"
)
_HIDING = "a foreign signal may hide packets, which are then not even found: find its source"
_RESTRAINED = (
    "--no-cancel, --detector mf or a low --max-rounds kept the receiver from separating them"
)
# Findings that make good packets look weak, crowded or strange.
_SITE_FAULTS = ("beacon_period", "sample_rate", "off_centre", "beacon_clipped")
_DISTORTED = ("collided", "interference", "cut_short", "unknown")  # what clipping passes for


def marked(result: FrameResult, **marks: bool) -> FrameResult:
    """With hints of its effort: `shortened` by a backlog, or `restrained` by flags."""
    hints = {name: 1 for name, applies in marks.items() if applies}
    return replace(result, hints={**result.hints, **hints}) if hints else result


@dataclass
class Tally:
    """Sums over frames. `reasons` sums to `undecoded`."""

    found: int = 0
    decoded: int = 0
    hints: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    foreign: dict[str, Foreign] = field(default_factory=dict)

    @classmethod
    def of(cls, result: FrameResult, profile: AnyProfile | None = None) -> "Tally":
        """One frame's. A preamble that was shed counts as found."""
        hints = Counter(result.hints)
        tally = cls(result.users_found + hints["shed"], len(result.messages), hints)
        if isinstance(profile, LoraProfile) and (edge_hz := 0.95 * profile.max_cfo_hz):
            offsets_hz = [m.cfo_hz for m in result.messages if isinstance(m, LoraMessage)]
            offsets_hz += [sighting.cfo_hz for sighting in result.undecoded]
            hints["carrier_edge"] = sum(abs(hz) > edge_hz for hz in offsets_hz)
        if tally.undecoded:
            tally.reasons = _reasons(result, hints, tally.undecoded)
        tally.foreign = foreign_signals(result, profile)
        return tally

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        """The sum of several."""
        total = cls()
        for tally in tallies:
            total.add(tally)
        return total

    def add(self, other: "Tally") -> None:
        """Count more frames in."""
        self.found += other.found
        self.decoded += other.decoded
        self.hints.update(other.hints)
        self.reasons.update(other.reasons)
        for kind, signal in other.foreign.items():
            self.foreign[kind] = self.foreign[kind] + signal if kind in self.foreign else signal

    @property
    def undecoded(self) -> int:
        """Packets that were found, and gave no message."""
        return max(self.found - self.decoded, 0)

    @property
    def leading(self) -> str | None:
        """The commonest reason, or else what hides packets so well that none is found."""
        unseen = {
            "collided": self.hints["crowded"],
            "interference": self.hints["raised"] + self.hints["stuck"],
        }
        counts = self.reasons + Counter(unseen)  # such a frame has cost one packet at least
        return max(REASONS, key=counts.__getitem__) if counts else None

    def loses(self, share: float) -> bool:
        """Whether over this share goes undecoded, in numbers that are more than chance."""
        return self.undecoded >= _MIN_UNDECODED and self.undecoded > share * self.found

    @property
    def is_hopeless(self) -> bool:
        """Whether much is lost that more time would not save."""
        return self.loses(HEAVY_LOSS) and self.leading != "dropped"

    def edges(self) -> dict[str, str]:
        """The profile's ranges that devices press against, with the key to change."""
        least = max(_EDGE_SHARE * self.found, _MIN_UNDECODED)
        return {hint: text for hint, text in _EDGES.items() if self.hints[hint] >= least}

    def cause(self, findings: Mapping[str, str] | None = None) -> str | None:
        """Why packets are lost and what to change. The frontend's `findings` come first."""
        leading, findings = self.leading, findings or {}
        faults = [findings[key] for key in _SITE_FAULTS if key in findings]
        if "clipping" in findings and leading in _DISTORTED:
            faults.append(findings["clipping"])
        if faults and (leading or "beacon_period" in findings):
            return "; also, ".join(faults)
        text = _CAUSES[leading] if leading else UNREAD if self.hints["unread"] else None
        crowd = self.hints["crowded"] or self.hints["overload"] or self.loses(NOTABLE_LOSS)
        if leading in ("collided", "unknown") and self.hints["restrained"]:
            text = _RESTRAINED
        elif leading == "interference" and not self.reasons["interference"]:
            text = _HIDING
        elif leading == "collided" and crowd:
            text = OVERLOAD
        if (
            leading in ("collided", "too_weak")
            and self.hints.keys() & _SLOTTED
            and not self.decoded
        ):
            text = f"{text}; but none decodes at all, so check that the profile is the devices'"
        edges = self.edges()
        if leading == "off_frequency":
            edges = {hint: edge for hint, edge in edges.items() if hint == "delay_edge"}
        named = [] if not text or (edges and leading == "unknown") else [text]
        return "; also, ".join([*named, *edges.values()]) or None


def _reasons(result: FrameResult, hints: Counter[str], lost: int) -> Counter[str]:
    reasons = Counter(s.reason if s.reason in REASONS else "unknown" for s in result.undecoded)
    reasons["dropped"] += hints["shed"]
    for hint, reason in _SLOTTED.items():
        # Until they are cancelled, the other users pass for noise.
        if hint != "weak" or not (hints["shortened"] or hints["restrained"]):
            reasons[reason] += min(hints[hint], lost - reasons.total())
    reasons["unknown"] += lost - reasons.total()
    # More rounds would have saved these, unless no time could separate the crowd.
    if hints["shortened"] and not (hints["overload"] or hints["crowded"]):
        reasons["dropped"] += reasons.pop("collided", 0) + reasons.pop("unknown")
    return +reasons


def by_reason(reasons: Mapping[str, int]) -> str:
    """The counts as a phrase, the largest first."""
    ranked = sorted(reasons.items(), key=lambda pair: -pair[1])
    words = ((name.replace("_", " ").replace("crc", "CRC"), count) for name, count in ranked)
    return ", ".join(f"{count:,} {name}" for name, count in words if count)


def found_and_decoded(found: int, decoded: int) -> str:
    """The two counts, as a clause."""
    return f"decoded {decoded:,} of {counted(found, 'packets found')}"
