"""The compact live status at the bottom of a terminal."""

import time

from comma_sdr.console.progress import Progress, clock, in_words
from comma_sdr.console.terminal import (
    BOLD,
    DIM,
    GREEN,
    PLAIN,
    RED,
    YELLOW,
    Span,
    footer,
    is_terminal,
)
from comma_sdr.console.words import counted
from receiver.monitor.alerts import alerts
from receiver.monitor.monitor import Monitor

_REDRAW_S = 0.2
_MAX_ALERTS = 2
_STATES: dict[str, Span] = {
    "starting": ("starting", YELLOW),
    "searching": ("no beacon", RED),
    "locked": ("beacon locked", GREEN),
    "listening": ("listening", GREEN),
    "stalled": ("stalled", RED),
}


def status_lines(monitor: Monitor) -> list[list[Span]]:
    """Two lines that fit 80 columns, and the worst alerts above them."""
    lines: list[list[Span]] = []
    for alert in alerts(monitor)[:_MAX_ALERTS]:
        style = RED if alert.level == "error" else YELLOW
        lines.append([(f"! {alert.title}. ", style), (alert.advice, PLAIN)])
    return [*lines, _reception(monitor), _throughput(monitor)]


def _reception(monitor: Monitor) -> list[Span]:
    state, frontend = monitor.state, monitor.status.frontend
    line = [_STATES[state]]
    if state == "locked":
        forms = {"beacon_snr_db": " {:z.0f} dB", "cfo_hz": " {:+z.0f} Hz"}
        known = [
            form.format(frontend[k]) for k, form in forms.items() if frontend.get(k) is not None
        ]
        line.append(("".join(known), DIM))
    if monitor.unslotted:
        counts = f"{monitor.users_found:,} found, {monitor.messages:,} decoded"
        return [*line, ("  packets: ", PLAIN), (counts, BOLD)]
    found, decoded = monitor.per_frame
    return [
        *line,
        ("  users a frame: ", PLAIN),
        (f"{found:.1f} found, {decoded:.1f} decoded", BOLD),
    ]


def _throughput(monitor: Monitor) -> list[Span]:
    factor = monitor.status.realtime_factor
    speed = "" if factor is None else f"{factor:.2f}x real time  "
    totals = counted(monitor.messages, "messages")
    if not monitor.unslotted:
        totals += f" in {counted(monitor.frames, 'frames')}"
    losses = in_words({"undecoded": monitor.undecoded} | monitor.losses)
    return [
        (f"{speed}{totals}  ", PLAIN),
        (", ".join(losses), YELLOW) if losses else ("no losses", DIM),
    ]


class Console:
    """Shows a monitor on standard error. Without a terminal, a recording's progress is logged."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._live = is_terminal()
        self._due = 0.0
        self._progress: Progress | None = None

    def refresh(self) -> None:
        """Redraw, unless that was done a moment ago."""
        now, status = time.monotonic(), self._monitor.status
        if now < self._due:
            return
        self._due = now + _REDRAW_S
        info = status.info
        # The bar starts with the samples, so that start-up does not spoil its estimate.
        if self._progress is None and info and info.total_samples and status.position:
            total_s = info.total_samples / info.rate_hz
            self._progress = Progress("signal", total_s, "s", done=self._monitor.signal_s)
        if self._live:
            lines = status_lines(self._monitor)
            if self._progress is None:
                lines.append([(f"{clock(self._monitor.signal_s)} of signal  {status.note}", DIM)])
            footer.show(self, lines)
        if self._progress:
            self._progress.update(self._monitor.signal_s, status.note)

    def close(self) -> None:
        """Give the rows back."""
        footer.remove(self._progress)
        footer.remove(self)
