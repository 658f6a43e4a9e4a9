"""The receiver's processes as one call: what `comma rx` and `comma emulate` both run."""

import contextlib
import logging
import queue
import threading
from dataclasses import replace
from typing import Protocol

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile, slotted
from comma_sdr.console.stopping import on_stop
from comma_sdr.errors import InputError
from comma_sdr.machine import keep_heap
from receiver.dsp.work import DEFAULT_ROUNDS, FrameResult
from receiver.failed import FailedFrames
from receiver.options import LOOP, Feed, Options
from receiver.status import Status
from receiver.supervisor.ledger import Summary
from receiver.supervisor.loop import TICK_S, Supervisor
from receiver.supervisor.schedule import Outcome
from receiver.tally import Tally, marked

log = logging.getLogger(__name__)

_UNWANTED = {  # the hints that count packets which the profile leaves out
    "other_sync_word": "another sync word; correct or unset sync_word",
    "other_polarity": "the other polarity; use --set polarity=both",
    "other_format": "a header, which the profile says they lack; unset explicit_header",
}

_DEFAULTS = Options()


class Observer(Protocol):
    """Takes a pipeline's results, on the thread that runs it. A slow one is back-pressure."""

    @property
    def wants_pictures(self) -> bool:
        """Whether statuses should carry pictures of the bins."""
        ...

    def on_frame(self, result: FrameResult) -> None:
        """Called for each decoded frame, empty ones too, in order."""
        ...

    def on_status(self, status: Status) -> None:
        """Called a few times a second, and once at the end."""
        ...


class Pipeline:
    """One run of the receiver. `feed` is None if capture is started alone and joins."""

    def __init__(
        self, profile: AnyProfile, feed: Feed | None, options: Options = _DEFAULTS
    ) -> None:
        if (feed is None) == bool(options.local("capture")):
            raise InputError("with --workers capture=0 the source goes to `comma stage capture`")
        if options.record:
            from receiver.stages.tape import check_free

            check_free(options.record)
        if options.save_failed and isinstance(profile, LoraProfile):
            raise InputError("--save-failed needs slotted frames; keep the samples with --record")
        self._profile, self._feed, self._options = profile, feed, options
        self._failed = (
            FailedFrames(options.save_failed, slotted(profile)) if options.save_failed else None
        )
        self._stop = threading.Event()
        self._frames, self._tally = 0, Tally()
        self._clipping: dict[str, str] = {}
        self._named: set[str] = set()  # the kinds of foreign signal that were warned of

    def stop(self) -> None:
        """Stop reading, and finish the frames in flight. Any thread may call it."""
        self._stop.set()

    def run(self, observer: Observer) -> Summary:
        """Decode until the stream ends or `stop`, Ctrl-C or SIGTERM ends it.

        Raises `InputError` or `RunError`, and `KeyboardInterrupt` at a second Ctrl-C. However it
        ends, no stage process is left.
        """
        keep_heap()
        with on_stop(self.stop):
            supervisor = Supervisor(self._profile, self._feed, self._options, self._stop)
            with contextlib.closing(supervisor):
                supervisor.start()
                self._deliver(supervisor, observer)
        status = self._with_own_losses(supervisor.status)
        if supervisor.hub.reports.started:
            observer.on_status(status)
        tally, findings = self._tally, dict(supervisor.hub.reports.findings)
        # With a wrong rate or centre, whatever is measured of the few packets found is wrong too.
        mismatch = status.mismatch if tally.leading and not tally.decoded else None
        summary = Summary(
            frames=self._frames,
            messages=tally.decoded,
            counters=status.losses,
            signal_s=supervisor.hub.reports.signal_s,
            wall_s=supervisor.wall_s,
            cpu_s=dict.fromkeys(LOOP, 0.0) | supervisor.hub.reports.ledger.cpu_s(),
            traffic_bytes=dict.fromkeys(LOOP, 0)
            | dict(supervisor.hub.reports.ledger.traffic_bytes),
            interrupted=self._stop.is_set(),
            packets_undecoded=tally.undecoded,
            cause=mismatch or tally.cause(findings | self._clipping | status.clipping),
            findings=findings,
            access="unslotted" if isinstance(self._profile, LoraProfile) else "slotted",
            lost_by_reason=dict(tally.reasons.most_common()),
            foreign_signals={kind: signal.to_dict() for kind, signal in tally.foreign.items()},
            packets_unwanted=sum(tally.hints[hint] for hint in _UNWANTED),
        )
        if supervisor.error:
            if summary.frames:
                log.info("%s", summary.line())
            raise supervisor.error
        heard = summary.access == "slotted" and status.frontend.get("cfo_hz") is not None
        if heard and not (summary.messages or summary.cause):
            log.warning(
                "the beacon was heard, but no message; if devices were sending, check that "
                "--profile and --set match theirs"
            )
        for hint, advice in _UNWANTED.items():
            if tally.hints[hint] and not summary.messages:
                log.warning("%d packets had %s", tally.hints[hint], advice)
        return summary

    def _deliver(self, supervisor: Supervisor, observer: Observer) -> None:
        shown = None
        while True:
            supervisor.wants_pictures = observer.wants_pictures
            if supervisor.status is not shown:
                shown = supervisor.status
                self._clipping |= shown.clipping
                observer.on_status(self._with_own_losses(shown))
            try:
                outcomes = supervisor.outcomes.get(timeout=TICK_S / 2)
            except queue.Empty:
                continue
            if outcomes is None:
                return
            if shown.info is None:  # the first frame can outrun the status that describes it
                observer.on_status(replace(shown, info=supervisor.hub.intake.info))
            for outcome in outcomes:
                self._hand_over(outcome, observer)
            supervisor.delivered += len(outcomes)
            supervisor.wake()

    def _hand_over(self, outcome: Outcome, observer: Observer) -> None:
        result, settings = outcome.result, self._options.settings
        if result:
            spent = settings.max_rounds <= result.rounds < DEFAULT_ROUNDS
            restrained = bool(result.users_found) and (spent or settings.detector == "mf")
            result = marked(result, shortened=outcome.shortened, restrained=restrained)
            observer.on_frame(result)
            self._frames += 1
        if result and (result.users_found or result.hints):
            self._tally.add(Tally.of(result, self._profile))
            for kind, signal in self._tally.foreign.items():
                if kind not in self._named and signal.is_notable:
                    log.warning("warning: foreign signal: %s; %s", signal, signal.advice)
                    self._named.add(kind)
        if self._failed and (result is None or result.users_found > len(result.messages)):
            self._failed.save(outcome.frame)

    def _with_own_losses(self, status: Status) -> Status:
        if not (self._failed and self._failed.unsaved):
            return status
        return replace(status, losses={**status.losses, "frames_unsaved": self._failed.unsaved})
