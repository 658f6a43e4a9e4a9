"""What is wrong with a gateway, in plain words and with the fix."""

from collections.abc import Iterator
from dataclasses import dataclass

from receiver.monitor.antennas import strongest_band_hz
from receiver.monitor.monitor import RECENT_FRAMES, Monitor
from receiver.tally import HEAVY_LOSS, NOTABLE_LOSS, OVERLOAD, UNREAD

OFF_TUNE_BANDWIDTHS = 0.2  # more than two cheap crystals explain at 125 kHz
SILENT_FRAMES = 200  # with a beacon, and no message since the start: 8 s of sf7
_UNHEALTHY = ("undecoded", "crowded", "falling_behind", "beacon_period", "no_messages")  # as errors

_ANTENNA_FAULTS = {
    "dead": ("error", "no signal", "Check the cable, the connector and the radio's channel."),
    "deaf": (
        "error",
        "only noise, while the others hear a signal",
        "Check the cable, and that it is on the port that --antenna names.",
    ),
    "weak": ("warning", "far weaker than the others", "Check its gain and its amplifier."),
    "noisy": ("warning", "far noisier than the others", "Check its gain, and for interference."),
    "clipping": ("warning", "clipping", "Lower the gain."),
}


@dataclass(frozen=True)
class Alert:
    """One fault. `code` is stable; the words may change."""

    code: str
    level: str  # "error" or "warning"
    title: str
    advice: str


def alerts(monitor: Monitor) -> list[Alert]:
    """Everything that is wrong now, errors first."""
    found = [
        *_reception(monitor),
        *_decoding(monitor),
        *_findings(monitor),
        *_antennas(monitor),
        *_delivery(monitor),
    ]
    return sorted(found, key=lambda alert: alert.level != "error")


def is_healthy(monitor: Monitor, found: list[Alert]) -> bool:
    """Whether it receives, decodes most of what it finds, and has every output working."""
    return (
        monitor.state in ("locked", "listening")
        and not any(alert.level == "error" and alert.code in _UNHEALTHY for alert in found)
        and not any(output.problem for output in monitor.outputs)
    )


def _sentence(text: str) -> str:
    """A clause as a sentence."""
    return text[:1].upper() + text[1:].rstrip(".") + "."


def _reception(monitor: Monitor) -> Iterator[Alert]:
    status, state = monitor.status, monitor.state
    if state == "stalled":
        advice = "Check the radio or the stream, and that the reader of the output keeps up."
        yield Alert("stalled", "error", "No samples are moving", advice)
    if state == "searching":
        advice = "Check the frequency, the profile, and that the beacon is on."
        cause = (status.diagnosis or "").removeprefix("no beacon found: ")
        yield Alert("no_beacon", "error", "No beacon", _sentence(cause or advice))
        yield from _signal_elsewhere(monitor)
    if state == "listening" and status.diagnosis and not (monitor.messages or status.quiet):
        cause = status.diagnosis.removeprefix("nothing decoded: ")
        yield Alert("no_packets", "warning", "Nothing is decoded", _sentence(cause))
    if state != "locked":
        return
    cfo_hz = status.frontend.get("cfo_hz") or 0.0
    if abs(cfo_hz) > OFF_TUNE_BANDWIDTHS * monitor.profile.bandwidth_hz:
        side = "above" if cfo_hz > 0 else "below"
        title = f"The beacon is {abs(cfo_hz) / 1e3:.1f} kHz {side} the tuned frequency"
        yield Alert("off_tune", "warning", title, "Check --frequency and the radio's clock.")


def _decoding(monitor: Monitor) -> Iterator[Alert]:
    recent = monitor.recent
    if recent.loses(NOTABLE_LOSS):
        things = "packets" if monitor.unslotted else "users"
        title = f"Only {recent.decoded / recent.found:.0%} of the {things} found are decoded"
        mismatch = not monitor.messages and monitor.status.mismatch
        faults = monitor.status.findings | monitor.status.clipping
        advice = f"likely cause: {mismatch or recent.cause(faults)}"
        level = "error" if recent.loses(HEAVY_LOSS) else "warning"
        yield Alert("undecoded", level, title, _sentence(advice))
    if crowded := monitor.mostly("crowded"):
        advice = _sentence(f"likely cause: {OVERLOAD}")
        yield Alert("crowded", "error", "The packets are too dense to be found", advice)
    silent = not (monitor.unslotted or monitor.messages) and monitor.frames >= SILENT_FRAMES
    if monitor.mostly("unread") and monitor.frames >= RECENT_FRAMES:
        yield Alert("no_messages", "error", "Nothing is decoded", _sentence(UNREAD))
    elif silent:
        advice = "If devices are sending, check that --profile and --set match theirs."
        yield Alert("no_messages", "error", f"No message in {monitor.frames:,} frames", advice)
    for signal in monitor.foreign:
        title = f"Foreign signal: {signal}"
        yield Alert(f"foreign_{signal.kind}", "warning", title, _sentence(signal.advice))
    for code, text in recent.edges().items():
        title, _, advice = text.rpartition(": ")
        yield Alert(code, "warning", _sentence(title)[:-1], _sentence(advice))
    if (share := monitor.dropped_share) > HEAVY_LOSS:
        advice = "Add --workers, or read the output faster."
        if crowded or recent.is_hopeless:
            advice = "The time goes on packets that cannot be decoded; mend that first."
        yield Alert("falling_behind", "error", f"{share:.0%} of the signal is dropped", advice)


def _findings(monitor: Monitor) -> Iterator[Alert]:
    for code, text in monitor.status.findings.items():
        title, _, advice = text.partition("; ")
        level = "error" if code in _UNHEALTHY else "warning"
        yield Alert(code, level, _sentence(title)[:-1], advice and _sentence(advice))


def _signal_elsewhere(monitor: Monitor) -> Iterator[Alert]:
    info, bandwidth_hz = monitor.status.info, monitor.profile.bandwidth_hz
    away_hz = strongest_band_hz(monitor.antennas, info, bandwidth_hz) if info else None
    if away_hz and abs(away_hz) > OFF_TUNE_BANDWIDTHS * bandwidth_hz:
        side = "above" if away_hz > 0 else "below"
        title = f"There is a signal about {abs(away_hz) / 1e3:.0f} kHz {side} the tuned frequency"
        advice = "If it is yours, correct --frequency, or --signal-offset for a recording."
        yield Alert("off_tune", "warning", title, advice)


def _antennas(monitor: Monitor) -> Iterator[Alert]:
    faults = [antenna.fault for antenna in monitor.antennas]
    for fault, (level, words, advice) in _ANTENNA_FAULTS.items():
        numbers = [str(number) for number, found in enumerate(faults) if found == fault]
        if numbers:
            who = "Antenna" + ("s " if len(numbers) > 1 else " ") + ", ".join(numbers)
            yield Alert(f"antenna_{fault}", level, f"{who}: {words}", advice)


def _delivery(monitor: Monitor) -> Iterator[Alert]:
    for output in monitor.outputs:
        if problem := output.problem:
            title = f"The --{output.name} output is failing"
            yield Alert(f"output_{output.key}", "error", title, _sentence(problem))
    if names := monitor.recent_losses:
        title = "Recent losses: " + ", ".join(name.replace("_", " ") for name in names)
        advice = "If they go on, look at the stage load and the radio's link."
        yield Alert("losses", "warning", title, advice)
