"""The capture stage: reads the source and sends its blocks straight to the frontend."""

import contextlib
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from comma_sdr.errors import InputError, RunError
from comma_sdr.io.stream import Block, Source
from comma_sdr.machine import Outgoing
from comma_sdr.sync.limits import check_stream
from comma_sdr.wire.arena import Arena
from comma_sdr.wire.codec import Packet
from receiver.stages import items
from receiver.stages.feeds import open_feed
from receiver.stages.link import WAIT_MS, HubLink, Link, LinkLost, wait
from receiver.stages.runner import error_packet
from receiver.stages.spec import StageSpec

if TYPE_CHECKING:
    from receiver.stages.tape import Tape

# How far capture may run ahead of the frontend. A file then waits; a live source drops samples.
FILE_BLOCKS, FILE_BYTES = 4, 4 << 20
LIVE_BLOCKS = 900  # under ZeroMQ's queue of 1000, which must keep room for heartbeats
LIVE_S = 2.0
LIVE_BYTES = 128 << 20


def run(hub: HubLink, spec: StageSpec) -> None:
    """Open the source, and serve each frontend that asks for it."""
    assert spec.feed is not None
    if spec.feed.radio:
        hub.send(Packet("opening"))
    with contextlib.ExitStack() as stack:
        source = stack.enter_context(contextlib.closing(open_feed(spec.feed, spec.profile)))
        check_stream(spec.profile, source.info)
        tape = None
        if spec.record:
            from receiver.stages.tape import Tape

            tape = Tape(spec.record, source.info, spec.profile)
            stack.callback(tape.close)
        capture = _Capture(hub, spec, source, tape)
        stack.callback(capture.hang_up)
        hub.status = capture.status
        hub.ready(**items.info_fields(source.info))
        while True:
            capture.step()


class _Capture:
    def __init__(self, hub: HubLink, spec: StageSpec, source: Source, tape: "Tape | None") -> None:
        self._hub, self._spec, self._source, self._tape = hub, spec, source, tape
        self._live = source.info.live
        self._blocks: Iterator[Block] | None = None
        self._ended = False
        self._after_gap = False
        self._samples_dropped = 0
        self._arena = Arena(spec.arena, spec.sender)
        Outgoing.empty = self._arena.empty
        self._call()

    def _call(self) -> None:
        assert self._spec.samples is not None
        self._link = Link(self._hub.context, self._spec.samples, self._spec.security)
        self._link.send(Packet("offer"))
        self._asked = False
        self._unread: deque[int] = deque()  # bytes of each block that the frontend has not taken

    def hang_up(self) -> None:
        self._link.close()

    def status(self) -> dict[str, Any]:
        counters = self._source.counters | {"samples_dropped": self._samples_dropped}
        if self._tape:
            counters["samples_unrecorded"] = self._tape.samples_lost
        return {"counters": counters}

    def step(self) -> None:
        reading = self._blocks is not None and (self._live or self._has_room())
        ready = wait(self._hub.sockets + self._link.sockets, 0 if reading else WAIT_MS)
        list(self._hub.packets(ready))
        try:
            for packet in self._link.packets(ready):
                self._handle(packet)
        except LinkLost:
            self.hang_up()
            self._call()
        if reading and not ready:
            self._read()

    def _has_room(self) -> bool:
        if not self._live:
            return (
                self._asked and len(self._unread) < FILE_BLOCKS and sum(self._unread) <= FILE_BYTES
            )
        info = self._source.info
        most_bytes = min(LIVE_BYTES, LIVE_S * info.rate_hz * info.channels * 8)
        return self._asked and len(self._unread) < LIVE_BLOCKS and sum(self._unread) < most_bytes

    def _handle(self, packet: Packet) -> None:
        if packet.kind == "taken" and self._unread:
            self._unread.popleft()
        elif packet.kind == "read":
            self._asked = True
            start = packet.get("start", int)
            if self._live and self._ended:
                self._link.send(Packet("end"))
            elif not self._live or self._blocks is None:
                self._blocks = self._source.blocks(start)
                self._after_gap = self._live and start > 0

    def _read(self) -> None:
        assert self._blocks is not None
        try:
            block = next(self._blocks, None)
        except (InputError, RunError, OSError) as error:
            # What came before the fault is still decoded.
            self._hub.send(error_packet("fault", error))
            block = None
        if block is None:
            self._blocks, self._ended = None, True
            if self._asked:
                self._link.send(Packet("end"))
            return
        self._after_gap |= block.after_gap
        if len(block.samples):
            self._record(block)
            self._forward(block)

    def _record(self, block: Block) -> None:
        try:
            if self._tape:
                self._tape.write(block)
        except RunError as error:
            self._hub.send(error_packet("fault", error))

    def _forward(self, block: Block) -> None:
        if not self._has_room():
            self._samples_dropped += len(block.samples)
            return
        packet = items.block_packet(replace(block, after_gap=self._after_gap))
        self._link.send(self._arena.put(packet))
        self._unread.append(block.samples.nbytes)
        self._after_gap = False
