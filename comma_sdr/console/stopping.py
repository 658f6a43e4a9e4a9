"""Ctrl-C and SIGTERM as requests for a clean stop."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# `timeout` signals a command and then its whole group: two signals, one request.
ECHO_S = 0.1

_requested_at = [-math.inf]


def stopped_since(moment_s: float) -> bool:
    """Whether `on_stop` has taken a signal since this reading of `time.monotonic`."""
    return _requested_at[0] >= moment_s


@contextlib.contextmanager
def on_stop(request_stop: Callable[[], None], may_abort: bool = True) -> Iterator[None]:
    """Call `request_stop` at the first signal, and raise `KeyboardInterrupt` at a later one.

    A transmitter turns `may_abort` off, so that no signal can cut short switching the radio off.
    """
    first: list[float] = []

    def handle(*_: object) -> None:
        if not first:
            first.append(time.monotonic())
            _requested_at[0] = first[0]
            request_stop()
        elif may_abort and time.monotonic() - first[0] > ECHO_S:
            raise KeyboardInterrupt

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                stack.callback(signal.signal, number, signal.signal(number, handle))
        yield
