"""Standard output, as one output among the others."""

import io
import logging
import os
import sys

from comma_sdr.console.stdio import abandon_stalled_output
from receiver.outputs.records import Batch, Output

log = logging.getLogger(__name__)


class Printer(Output):
    """Prints JSON lines. If it is `alone`, a reader that leaves or a full disk ends the run."""

    name = "print"

    def __init__(self, alone: bool) -> None:
        self._alone = alone
        self._open = True

    def write(self, batch: Batch, can_wait: bool) -> None:
        """Print one frame's messages."""
        if self._open:
            try:
                _print("\n".join(batch.lines) + "\n")
            except OSError as error:
                if self._alone:
                    self._open = False
                    raise
                self._give_up(error)
        if self.problem:
            self.lost += len(batch.lines)

    def abandon(self) -> None:
        """What the command prints last must not wait for that reader either."""
        self._open = False
        abandon_stalled_output()

    def close(self) -> None:
        """Standard output is the command's to close."""

    def _give_up(self, error: OSError) -> None:
        self._open = False
        # What is left in the buffer would fail again at every later flush.
        with open(os.devnull, "w") as null:
            os.dup2(null.fileno(), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            log.info("standard output was closed; the other outputs go on, and Ctrl-C stops them")
        else:
            self.problem = f"cannot write to standard output: {error.strerror}; check where it goes"


def _print(text: str) -> None:
    """Past Python's buffer: a thread that is stuck with its lock would make the exit fail."""
    try:
        descriptor = sys.stdout.fileno()
    except io.UnsupportedOperation:
        sys.stdout.write(text)
        return
    data = text.encode()
    while data:
        data = data[os.write(descriptor, data) :]
