"""A stage's connection to the supervisor, or capture's to the frontend."""

import contextlib
import gc
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import zmq

from comma_sdr.errors import InputError
from comma_sdr.wire import codec
from comma_sdr.wire.codec import Packet
from comma_sdr.wire.endpoints import connect, new_socket
from comma_sdr.wire.security import Security
from receiver.stages.items import printable

READABLE = int(zmq.POLLIN)
WAIT_MS = 500  # the longest sleep: bounds how long a stop signal goes unseen
PARTING_S = 5.0  # for the supervisor to confirm a stage's last message
# A wrong key looks like a dropped connection, which may also happen once by chance.
FAILED_HANDSHAKES = 3

_DENIED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _DENIED


class LinkLost(Exception):
    """The other end went away. What it knew of this end is gone, so both start afresh."""


class Finished(Exception):
    """The run is over, or this stage was asked to leave."""


class Link:
    """One connection, which waits for the other end to appear and is never used after it ends."""

    def __init__(self, context: zmq.Context, endpoint: str, security: Security) -> None:
        self.context, self.endpoint = context, endpoint
        self._socket = new_socket(context, zmq.DEALER)
        self._socket.rcvhwm = self._socket.sndhwm = 0  # credits bound the queues
        self._monitor = self._socket.get_monitor_socket(_EVENTS)
        self.sockets = [self._socket, self._monitor]
        self._connected = False
        self._failures = 0
        connect(self._socket, endpoint, security)

    def send(self, packet: Packet) -> None:
        """Queue a message. This never waits: ZeroMQ refuses only on a link that has failed."""
        with contextlib.suppress(zmq.Again):
            codec.send(self._socket, packet, wait=False)

    def receive(self) -> Packet | None:
        """The next message, if one is waiting."""
        parts = codec.receive_parts(self._socket)
        return None if parts is None else codec.unpack(parts)

    def packets(self, ready: list[zmq.Socket]) -> Iterator[Packet]:
        """What has arrived, given what `wait` returned. Raises `LinkLost` after the last one."""
        if self._monitor in ready:
            ended = self._read_event()
            yield from iter(self.receive, None)
            if ended:
                raise LinkLost
        elif self._socket in ready and (packet := self.receive()):
            yield packet

    def _read_event(self) -> bool:
        """pyzmq's own parser would import asyncio and TLS into every stage."""
        event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._connected = True
            return False
        if not self._connected:
            self._failures += FAILED_HANDSHAKES if event & _DENIED else 1
        if self._failures >= FAILED_HANDSHAKES:
            raise InputError(
                f"{self.endpoint} refused the connection; both ends need --keys with the same "
                "keys, or neither does"
            )
        ended, self._connected = self._connected, False
        return ended

    def close(self) -> None:
        """Hang up."""
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close(0)


def wait(sockets: list[zmq.Socket], timeout_ms: int = WAIT_MS) -> list[zmq.Socket]:
    """Sleep until some of the sockets can be read, and return those."""
    return [socket for socket, _ in zmq.zmq_poll([(s, READABLE) for s in sockets], timeout_ms)]


class HubLink(Link):
    """The link to the supervisor. It answers the messages that all stages treat alike."""

    leaving: Callable[[], bool] = staticmethod(lambda: False)
    status: Callable[[], dict[str, Any]] = staticmethod(dict)  # a stage sets its own
    _startup_cpu_s: float | None = None

    def ready(self, **fields: Any) -> None:
        """Say that start-up is over."""
        gc.freeze()  # or every full collection would walk numba's objects, and delay a frame
        self._startup_cpu_s = time.process_time()
        self.send(Packet("ready", fields))

    def report(self, kind: str = "status") -> Packet:
        """This stage's counters and the CPU time it has spent since start-up."""
        started = self._startup_cpu_s
        cpu_s = 0.0 if started is None else time.process_time() - started
        return Packet(kind, {"cpu_s": cpu_s, "counters": {}} | self.status())

    def part(self, last: Packet) -> None:
        """Send a last message and wait for the answer: a hang-up that overtook it is a crash."""
        self.send(last)
        deadline = time.monotonic() + PARTING_S
        with contextlib.suppress(LinkLost, codec.WireError):
            while self._connected and time.monotonic() < deadline:
                if any(packet.kind == "bye" for packet in super().packets(wait(self.sockets))):
                    return

    def packets(self, ready: list[zmq.Socket]) -> Iterator[Packet]:
        if self.leaving():
            raise Finished
        for packet in super().packets(ready):
            match packet.kind:
                case "ping":
                    self.send(self.report())
                case "bye":
                    raise Finished
                case "rejoin":
                    raise LinkLost
                case "refused":
                    reason = printable(packet.get("reason", str))
                    raise InputError(f"{self.endpoint} refused this stage: {reason}")
                case _:
                    yield packet

    def __iter__(self) -> Iterator[Packet]:
        """Every message for this stage, until `Finished` or `LinkLost` is raised."""
        while True:
            yield from self.packets(wait(self.sockets))

    def expect(self, kind: str) -> Packet:
        """Wait for one kind of message."""
        return next(packet for packet in self if packet.kind == kind)
