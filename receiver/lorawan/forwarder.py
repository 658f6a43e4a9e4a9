"""`--semtech-udp`: forwarding uplinks to a LoRaWAN network server.

The protocol has no retries, so each uplink is sent once, and its acknowledgement is counted. A
thread hears the server, and sends the keep-alives and the status.
"""

import logging
import secrets
import select
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

from receiver.lorawan import safe_listener, semtech
from receiver.lorawan.semtech import Kind
from receiver.outputs.records import Batch, Output

log = logging.getLogger(__name__)

KEEPALIVE_S, STATUS_S = 10.0, 30.0  # those of Semtech's own forwarder
RETRY_S = 1.0  # between keep-alives while the server does not answer
ACK_WAIT_S = 2.0
_SILENT_AFTER = 3  # datagrams in a row with no answer
_WINDOW = 32  # unacknowledged datagrams that a recording runs ahead; a server's buffer holds them
_MAX_PENDING = 30_000  # under half of the tokens
_POLL_S = 0.05
_ACKS = {Kind.PUSH_ACK.value: Kind.PUSH_DATA, Kind.PULL_ACK.value: Kind.PULL_DATA}
_STATUS_KEYS = ("rxnb", "rxok", "rxfw", "dwnb")


class _Sent(NamedTuple):
    kind: Kind
    at_s: float
    messages: int


class Forwarder(Output):
    """An uplink is lost if it could not be sent, or the server's host refused it.

    One that merely got no answer may have arrived, and is counted apart. `found` gives the
    packets found so far, decoded or not. A `safe` one follows `safe_listener`.
    """

    name = "semtech-udp"

    def __init__(
        self,
        server: tuple[str, int],
        eui: bytes,
        rssi_offset_db: float,
        found: Callable[[], int],
        safe: bool = False,
    ) -> None:
        self._server, self._eui, self._safe = server, eui, safe
        self._rssi_offset_db, self._found = rssi_offset_db, found
        self._where = f"the network server at {server[0]}:{server[1]}"
        self._socket: socket.socket | None = None
        self._pending: dict[bytes, _Sent] = {}  # by token, oldest first
        self._token = secrets.randbits(16)
        self._counts: Counter[str] = Counter()
        self._reported: Counter[str] = Counter()  # as of the last status
        self._unanswered = 0
        self._refused_s = -1.0
        self._changed = threading.Condition()
        self._stop = threading.Event()
        self._connect()
        self._thread = threading.Thread(target=self._run, name="semtech-udp", daemon=True)
        self._thread.start()

    @property
    def losses(self) -> Mapping[str, int]:
        """Also the uplinks that got no answer or were held back, and the downlinks asked for."""
        return {
            **super().losses,
            "semtech_udp_messages_unacknowledged": self._counts["unacknowledged"],
            "downlinks_refused": self._counts["dwnb"],
            **({"uplinks_held_back": self._counts["held"]} if self._safe else {}),
        }

    @property
    def totals(self) -> Mapping[str, int]:
        """Datagrams of uplinks or status that were sent, and that were acknowledged."""
        return {name: self._counts[name] for name in ("datagrams", "acknowledgements")}

    def write(self, batch: Batch, can_wait: bool) -> None:
        """Send one frame's uplinks. A recording waits for a server that is merely slow."""
        # An inverted packet is another gateway's downlink.
        uplinks = [(message, at_s) for message, at_s in batch.packets() if not message.inverted]
        levels = safe_listener.LEVELS if self._safe else {}
        packets = [
            semtech.rxpk(message, start_s, self._rssi_offset_db) | levels
            for message, start_s in uplinks
            if not (self._safe and safe_listener.awaits_answer(message))
        ]
        with self._changed:
            if not self._counts["rxfw"] and not all(packet["freq"] for packet in packets):
                log.warning(
                    "--semtech-udp: the source has no frequency, so uplinks go out with 0, which "
                    "a network server rejects; give --frequency"
                )
            checked = sum(message.crc == "ok" for message, _ in uplinks)
            self._counts.update(rxfw=len(packets), rxok=checked, held=len(uplinks) - len(packets))
            for body, messages in semtech.uplink_bodies(packets):
                if can_wait:
                    self._changed.wait_for(
                        lambda: len(self._pending) < _WINDOW or self.problem, ACK_WAIT_S
                    )
                self._request(Kind.PUSH_DATA, body, messages)

    def close(self) -> None:
        """Send a last status, and wait a moment for the answers that are due."""
        try:
            with self._changed:
                self._send_status()
                self._changed.wait_for(lambda: not self._pending, ACK_WAIT_S)
        finally:
            self._stop.set()
            self._thread.join(1)
            with self._changed:
                self._expire(float("inf"))
                if self._socket:
                    self._socket.close()
        sent, answered = self.totals.values()
        log.info("%s acknowledged %d of %d datagrams", self._where, answered, sent)

    def _connect(self) -> None:
        """Look the name up again, as a server may come back at another address."""
        try:
            choices = socket.getaddrinfo(*self._server, type=socket.SOCK_DGRAM)
            # Servers bind 0.0.0.0 by default, and `localhost` may give ::1 first.
            family, kind, _, _, address = min(choices, key=lambda c: c[0] != socket.AF_INET)
            with self._changed:
                if self._socket is None or self._socket.family != family:
                    if self._socket:
                        self._socket.close()
                    self._socket = socket.socket(family, kind)
                    self._socket.settimeout(_POLL_S)
                self._socket.connect(address)  # only the server's datagrams get in
        except OSError as error:
            self._fail(error)

    def _run(self) -> None:
        pulled_s, status_s = -KEEPALIVE_S, time.monotonic()
        while not self._stop.is_set():
            now_s = time.monotonic()
            if now_s - pulled_s >= (RETRY_S if self._unanswered or self.problem else KEEPALIVE_S):
                if self.problem:
                    self._connect()
                pulled_s = now_s
                with self._changed:
                    self._request(Kind.PULL_DATA)
            with self._changed:
                if now_s - status_s >= STATUS_S:
                    status_s = now_s
                    self._send_status()
                self._expire(now_s - ACK_WAIT_S)
            self._listen()

    def _listen(self) -> None:
        """Take all that has come, so that no answer expires unread."""
        if self._socket is None:
            self._stop.wait(_POLL_S)
            return
        wait_s = _POLL_S
        while not self._stop.is_set() and select.select([self._socket], [], [], wait_s)[0]:
            wait_s = 0
            try:
                self._hear(self._socket.recv(4))  # no more of any datagram is needed
            except TimeoutError:
                return  # a send has taken the error that woke this
            except OSError as error:
                self._fail(error)

    def _hear(self, head: bytes) -> None:
        if len(head) < 4 or head[0] != semtech.VERSION:
            return
        token, kind = head[1:3], head[3]
        with self._changed:
            if kind == Kind.PULL_RESP:
                if not self._counts["dwnb"]:
                    log.warning(
                        "--semtech-udp: refused a downlink, as this gateway only listens; "
                        "rule it out for downlinks at the server (docs/use/lorawan-listener.md)"
                    )
                self._counts["dwnb"] += 1
                self._send(semtech.datagram(Kind.TX_ACK, token, self._eui, semtech.REFUSAL))
            elif token in self._pending and self._pending[token].kind == _ACKS.get(kind):
                del self._pending[token]
                self._counts["acknowledgements"] += kind == Kind.PUSH_ACK
                self._counts["settled"] += kind == Kind.PUSH_ACK
                self._unanswered, self.problem = 0, None
                self._changed.notify()

    def _send_status(self) -> None:
        self._counts["rxnb"] = self._found()
        new, self._reported = self._counts - self._reported, self._counts.copy()
        share = new["acknowledgements"] / new["settled"] if new["settled"] else 0.0
        body = semtech.status_body({key: new[key] for key in _STATUS_KEYS}, share)
        self._request(Kind.PUSH_DATA, body)

    def _request(self, kind: Kind, body: bytes = b"", messages: int = 0) -> None:
        self._token = (self._token + 1) % (1 << 16)
        token, now_s = self._token.to_bytes(2), time.monotonic()
        self._counts["datagrams"] += kind == Kind.PUSH_DATA
        if self._send(semtech.datagram(kind, token, self._eui, body)):
            self._pending[token] = _Sent(kind, now_s, messages)
            self._expire(now_s - ACK_WAIT_S if len(self._pending) > _MAX_PENDING else 0.0)
        else:
            self.lost += messages
            self._counts["settled"] += kind == Kind.PUSH_DATA

    def _send(self, datagram: bytes) -> bool:
        # A refusal of an earlier datagram fails the next send, and says nothing of this one.
        for _ in range(2 if self._socket else 0):
            try:
                return bool(self._socket and self._socket.send(datagram))
            except OSError as error:
                self._fail(error)
        return False

    def _fail(self, error: OSError) -> None:
        self._refused_s = time.monotonic()
        self.problem = f"cannot reach {self._where} ({error.strerror or error}); check that it runs"

    def _expire(self, before_s: float) -> None:
        while self._pending:
            token, sent = next(iter(self._pending.items()))
            if sent.at_s >= before_s and len(self._pending) <= _MAX_PENDING:
                return
            del self._pending[token]
            self._counts["settled"] += sent.kind == Kind.PUSH_DATA
            self._unanswered += 1
            if self._refused_s >= sent.at_s:
                self.lost += sent.messages
            else:
                self._counts["unacknowledged"] += sent.messages
                if self._unanswered >= _SILENT_AFTER:
                    self.problem = (
                        f"{self._where} does not answer; check --semtech-udp and --gateway-eui"
                    )
            self._changed.notify()
