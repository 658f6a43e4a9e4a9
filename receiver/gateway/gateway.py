"""The observer of a pipeline: takes its results and status to every output and view."""

import logging
import secrets
import time
from dataclasses import replace
from typing import TYPE_CHECKING

from comma_sdr.console.words import counted
from receiver.dsp.work import FrameResult
from receiver.monitor.console import Console
from receiver.monitor.monitor import Monitor
from receiver.outputs.records import Batch
from receiver.status import Status

if TYPE_CHECKING:
    from receiver.monitor.web import WebServer
    from receiver.supervisor.ledger import Summary

log = logging.getLogger(__name__)

_QUIET_S = 2.0  # for each output, however fast its state flaps


class Gateway:
    """Made by `open_gateway`. One thread makes all the calls."""

    def __init__(self, monitor: Monitor, console: Console | None, web: "WebServer | None") -> None:
        self.monitor, self.web = monitor, web
        self._console = console
        self._run = secrets.token_hex(8)
        self._logged: dict[str, tuple[str | None, float]] = {}

    @property
    def wants_pictures(self) -> bool:
        """Whether someone is looking at the bin pictures, which cost time to make."""
        return self.web is not None and self.web.watched and not self.monitor.unslotted

    def on_frame(self, result: FrameResult) -> None:
        """Deliver one frame's messages. Call it for empty frames too."""
        first_seq, info = self.monitor.messages, self.monitor.status.info
        self.monitor.on_frame(result)
        if not result.messages:
            return
        batch = Batch.of(
            result, self._run, first_seq, self.monitor.fields, info.rate_hz if info else None
        )
        if self.web:
            self.monitor.devices.add(batch.rows)
        for output in self.monitor.outputs:
            output.write(batch, can_wait=not (info and info.live))

    def on_status(self, status: Status) -> None:
        """Take the pipeline's latest status."""
        self.monitor.on_status(status)
        for output in self.monitor.outputs:
            output.check()
        self._log_problems()
        if self._console:
            self._console.refresh()

    def completed(self, summary: "Summary") -> "Summary":
        """A run's summary with the outputs' losses, which are known only once they are closed."""
        lost = {name: count for name, count in self.monitor.losses.items() if count}
        return replace(summary, counters={**summary.counters, **lost})

    def _log_problems(self) -> None:
        now = time.monotonic()
        for output in self.monitor.outputs:
            problem = output.problem
            logged, quiet_until = self._logged.get(output.name, (None, 0.0))
            if problem != logged and now >= quiet_until:
                self._logged[output.name] = (problem, now + _QUIET_S)
                news = problem or f"working again; {counted(output.lost, 'messages')} lost so far"
                log.warning("--%s: %s", output.name, news)
