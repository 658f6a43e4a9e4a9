"""Publishing messages on a ZeroMQ PUB socket."""

import contextlib
import time

import zmq

from comma_sdr.errors import InputError
from comma_sdr.wire.endpoints import listening
from comma_sdr.wire.security import Security
from receiver.outputs.records import Batch, Output

QUEUE_MESSAGES = 25_000  # for each subscriber: ten seconds at the usual load
_LINGER_MS = 2000
_JOIN_S = 0.3  # a waiting subscriber tries to connect every 0.1 to 0.2 s
_MAX_SUBSCRIPTION_BYTES = 1024


class Publisher(Output):
    """Sends one numbered JSON object a message, and waits for no subscriber.

    PUB drops what a slow subscriber has no room for, and does not say so. Only that subscriber
    can count the loss, from the gap in `seq`.
    """

    name = "publish"

    def __init__(self, endpoint: str, security: Security) -> None:
        endpoint = f"tcp://127.0.0.1:{endpoint}" if endpoint.isdigit() else endpoint
        with contextlib.ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.destroy, linger=_LINGER_MS)
            self._socket = context.socket(zmq.PUB)
            self._socket.sndhwm = QUEUE_MESSAGES
            self._socket.maxmsgsize = _MAX_SUBSCRIPTION_BYTES
            try:
                stack.enter_context(listening(self._socket, endpoint, security))
            except InputError as error:
                raise InputError(f"--publish: {error}") from None
            self._opened = stack.pop_all()
        self._joined = time.monotonic() + _JOIN_S

    def write(self, batch: Batch, can_wait: bool) -> None:
        """Send one frame's messages."""
        if can_wait and (early_s := self._joined - time.monotonic()) > 0:
            time.sleep(early_s)
        for line in batch.numbered():
            self._socket.send(line.encode())

    def close(self) -> None:
        """Give subscribers a moment to take what is queued."""
        self._opened.close()
