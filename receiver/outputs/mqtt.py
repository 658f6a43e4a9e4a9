"""Publishing messages to an MQTT broker at QoS 1, through outages.

One thread owns the client. Each connection starts a clean session, and what the last one left
unacknowledged goes back to the head of the queue: delivery is in order and at least once.
"""

import logging
import math
import socket
import ssl
import threading
import time
from collections import deque
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from comma_sdr.errors import InputError
from receiver.outputs.broker import PASSWORD_VARIABLE, Broker
from receiver.outputs.records import Batch, Output, split_objects
from receiver.outputs.topics import Topic

log = logging.getLogger(__name__)

GIVE_UP_S = 5.0  # with no delivery, where something is waiting for the queue
_FIRST_TRY_S = 6.0  # paho gives a connection 5 s
_FIRST_PROTOCOL = paho.MQTTv5
_KEEPALIVE_S = 15
_RETRY_S = (0.25, 3.0)  # doubling from the first to the second, which is under GIVE_UP_S
_POLL_S = 0.02
_WINDOW = 200  # publications in flight, unless the broker asks for fewer
_PACKET_OVERHEAD_BYTES = 10  # of a PUBLISH at most: type, length, topic's length, id, properties
_HANG_UPS = 3  # in a row over one publication, before its size is blamed

Item = tuple[str, str, int]  # a publication's topic and text, and the messages in it


class MqttOutput(Output):
    """Has a queue of `capacity` messages. When it is full, the oldest are lost."""

    name = "mqtt"

    def __init__(self, broker: Broker, topic: Topic, capacity: int, per_frame: bool) -> None:
        self._topic = topic
        self._broker, self._capacity, self._per_frame = broker, capacity, per_frame
        self._where = f"the MQTT broker at {broker.host}:{broker.port}"
        self._protocol = _FIRST_PROTOCOL
        self._queue: deque[Item] = deque()
        self._in_flight: dict[int, Item] = {}
        self._held = 0  # messages in both
        self._window = 0  # zero while there is no session
        self._max_bytes = math.inf  # of a packet, as the broker has said
        self._split_bytes = math.inf  # of a batch, as its hanging up has shown
        self._proven_bytes = 0  # the largest publication that this broker has taken
        self._hang_ups = 0  # since it last answered one
        self._misconfigured = self._answered = self._oversized = False
        self._rejection: str | None = None  # outlasts the session: some brokers then hang up
        self._progress_at = time.monotonic()
        self._changed = threading.Condition()
        self._tried, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()
        # A broker that is down may come up later. One that refuses us will not change its mind.
        self._tried.wait(_FIRST_TRY_S)
        if self._misconfigured:
            self.close()
            raise InputError(self.problem)

    def write(self, batch: Batch, can_wait: bool) -> None:
        """Queue one frame's messages. A recording waits for a broker that is merely slow."""
        items = self._publications(batch)
        with self._changed:
            for item in items:
                if can_wait:
                    self._wait_until_holding(max(self._capacity - item[2], 0))
                if not self._held and self._window:
                    self._progress_at = time.monotonic()
                self._queue.append(item)
                self._held += item[2]
            while self._held > self._capacity and len(self._queue) > 1:
                self._settle(self._queue.popleft(), delivered=False)

    def close(self) -> None:
        """Wait for as long as the broker keeps taking messages."""
        try:
            with self._changed:
                if self._held > _WINDOW:
                    log.info("sending the last %d messages to %s", self._held, self._where)
                self._progress_at = time.monotonic()
                self._wait_until_holding(0)
        finally:
            self._stop.set()
            self._thread.join(1)
            self.lost += self._held

    def _publications(self, batch: Batch) -> list[Item]:
        pairs = zip(map(self._topic.of, batch.rows), batch.numbered(), strict=True)
        if not self._per_frame:
            return [(topic, line, 1) for topic, line in pairs]
        arrays: dict[str, list[str]] = {}
        for topic, line in pairs:
            arrays.setdefault(topic, []).append(line)
        return [_array(topic, lines) for topic, lines in arrays.items()]

    def _wait_until_holding(self, messages: int) -> None:
        while self._held > messages and time.monotonic() < self._progress_at + GIVE_UP_S:
            self._changed.wait(0.1)

    def _settle(self, item: Item, delivered: bool) -> None:
        self._held -= item[2]
        self.lost += 0 if delivered else item[2]
        self._changed.notify()

    def _run(self) -> None:
        delay_s = _RETRY_S[0]
        while not self._stop.is_set():
            protocol = self._protocol
            try:
                self._session()
            except ssl.SSLCertVerificationError as error:
                self._refused(f"has a bad certificate ({error.verify_message}); check --mqtt-ca")
            except OSError as error:
                self.problem = (
                    f"cannot reach {self._where} ({error.strerror or error}); check --mqtt"
                )
            delay_s = _RETRY_S[0] if self._window else min(2 * delay_s, _RETRY_S[1])
            with self._changed:
                self._window = 0
                self._hang_ups += bool(self._in_flight)
                self._queue.extendleft(reversed(self._in_flight.values()))
                self._in_flight.clear()
            if protocol == self._protocol:
                self._tried.set()
                self._stop.wait(delay_s)

    def _session(self) -> None:
        broker = self._broker
        client = paho.Client(CallbackAPIVersion.VERSION2, broker.client_id, protocol=self._protocol)
        client.max_inflight_messages = 0  # `_window` does this
        client.on_connect, client.on_publish = self._on_connect, self._on_publish
        if broker.user:
            client.username_pw_set(broker.user, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        self._answered = False
        client.connect(broker.host, broker.port, _KEEPALIVE_S)
        if isinstance(connection := client.socket(), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while client.loop(_POLL_S) == paho.MQTT_ERR_SUCCESS:
            if self._stop.is_set():
                client.disconnect()
                return
            self._send(client)
        if self._window:
            self.problem = self._rejection or f"lost {self._where}; reconnecting"
        elif not self._answered:
            self.problem = (
                f"{self._where} hung up; check the port, mqtt:// against mqtts://, and --mqtt-cert"
            )

    def _send(self, client: paho.Client) -> None:
        # After a hang-up one goes alone, so that the next is known to be over that one.
        while len(self._in_flight) < (min(1, self._window) if self._hang_ups else self._window):
            with self._changed:
                if not self._queue:
                    return
                item = self._queue.popleft()
                if not self._fits(item):
                    continue
            self._in_flight[client.publish(item[0], item[1], qos=1).mid] = item

    def _fits(self, item: Item) -> bool:
        """Halve a batch that is too large for the broker, and give up on one such message.

        It would otherwise be sent for ever. Only MQTT 5 names the limit; else the broker hangs up.
        """
        (topic, text, messages), size = item, _packet_bytes(item)
        blamed = self._hang_ups >= _HANG_UPS and size > self._proven_bytes
        if blamed:
            self._hang_ups, self._split_bytes = 0, min(self._split_bytes, size - 1)
        if messages > 1 and size > min(self._max_bytes, self._split_bytes):
            lines = split_objects(text)
            for part in (lines[messages // 2 :], lines[: messages // 2]):
                self._queue.appendleft(_array(topic, part))
        elif blamed or size > self._max_bytes:
            if not self._oversized:  # not a `problem`, which the next delivery would clear
                log.warning(
                    "--mqtt: %s takes no message of %d bytes; raise its max_packet_size",
                    self._where,
                    size,
                )
            self._oversized = True
            self._settle(item, delivered=False)
        else:
            return True
        return False

    def _refused(self, why: str) -> None:
        self.problem = f"{self._where} {why}"
        self._misconfigured = True

    def _on_connect(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._answered = True
        if not reason.is_failure:
            self._window = min(_WINDOW, getattr(properties, "ReceiveMaximum", _WINDOW))
            self._max_bytes = getattr(properties, "MaximumPacketSize", math.inf)
            self.problem = self._rejection
            self._tried.set()
        elif reason == "Unsupported protocol version" and self._protocol == paho.MQTTv5:
            self._protocol = paho.MQTTv311
        elif reason in ("Not authorized", "Bad user name or password"):
            self._refused(
                "refused the login; check --mqtt-user, and --mqtt-password-file or "
                + PASSWORD_VARIABLE
            )
        else:
            self.problem = f"{self._where} refused the connection ({reason}); see its log"

    def _on_publish(self, client: Any, data: Any, mid: int, reason: Any, properties: Any) -> None:
        # Only MQTT 5 can say that a broker threw a publication away, which is why it goes first.
        if reason.is_failure:
            self._rejection = f"{self._where} refused a message ({reason}); check --mqtt-topic"
        else:
            self._rejection, self._progress_at = None, time.monotonic()
        self.problem = self._rejection
        with self._changed:
            item, self._hang_ups = self._in_flight.pop(mid), 0
            self._proven_bytes = max(self._proven_bytes, _packet_bytes(item))
            self._settle(item, delivered=not reason.is_failure)


def _array(topic: str, lines: list[str]) -> Item:
    return topic, f"[{', '.join(lines)}]", len(lines)


def _packet_bytes(item: Item) -> int:
    return _PACKET_OVERHEAD_BYTES + len(item[0].encode()) + len(item[1])  # the JSON is ASCII
