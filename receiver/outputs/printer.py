"""Standard output, as one output among the others."""

import logging
import os
import sys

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
                sys.stdout.write("\n".join(batch.lines) + "\n")
                sys.stdout.flush()
            except OSError as error:
                if self._alone:
                    raise
                self._give_up(error)
        if self.problem:
            self.lost += len(batch.lines)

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
