"""The frontend stage: blocks from capture in, and frames out."""

from collections import deque
from typing import Any

import zmq

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.machine import Outgoing
from comma_sdr.wire import codec
from comma_sdr.wire.arena import Arena
from comma_sdr.wire.codec import MAX_ARRAYS, Packet, WireError
from comma_sdr.wire.endpoints import listening, new_socket
from receiver.dsp import chain
from receiver.dsp.sizes import GATHERED_BYTES, frame_s
from receiver.dsp.work import Frame
from receiver.frontend import WatchedFrontend, warm_up
from receiver.stages import items
from receiver.stages.compiling import on_compile
from receiver.stages.crash import describe
from receiver.stages.link import HubLink, wait
from receiver.stages.parcels import Parcels
from receiver.stages.runner import starting_up
from receiver.stages.spec import CAPTURE_SENDER, StageSpec

# A diagnosis takes seconds of CPU time, so it waits until a beacon is overdue.
OVERDUE_S = 3.0
OVERDUE_FRAMES = 3


def run(hub: HubLink, spec: StageSpec) -> None:
    """Pull samples from where the last frontend stopped, as fast as credits allow."""
    assert spec.samples is not None
    socket = new_socket(hub.context, zmq.ROUTER)
    with (
        listening(socket, spec.samples, spec.security),
        on_compile(lambda: hub.send(Packet("compiling"))),
    ):
        with starting_up():
            warm_up(spec.profile)
        stage = _FrontendStage(hub, socket, spec, hub.expect("stream"))
        hub.status = stage.status
        hub.ready()
        while True:
            stage.step()


class _FrontendStage:
    def __init__(self, hub: HubLink, socket: zmq.Socket, spec: StageSpec, stream: Packet) -> None:
        self._hub, self._socket, self._profile = hub, socket, spec.profile
        self._arena = Arena(spec.arena, spec.sender)
        self._arena.clear(CAPTURE_SENDER)  # the blocks that an earlier frontend held
        Outgoing.empty = self._arena.empty
        self._info = info = items.read_info(stream)
        self._settings = items.read_settings(stream)
        self._frontend = WatchedFrontend(spec.profile, info, stream.optional("checkpoint", dict))
        self._position = stream.get("start", int)
        self._capture: bytes | None = None
        self._frames: deque[Frame] = deque()
        self._sent = 0
        self._allowed: int | None = None  # frames in all; the first credit starts the stream
        self._stopping = self._flushed = self._ended = self._in_vain = False
        self._counters = {"frames_dropped": 0, "wire_refused": 0}

    def status(self) -> dict[str, Any]:
        diagnosis = self._frontend.diagnosis() if self._overdue() else None
        state = {"frontend": self._frontend.status(), "diagnosis": diagnosis}
        return state | {"counters": self._counters} | self._progress()

    def _overdue(self) -> bool:
        if self._flushed:  # without a beacon, only the decoder can tell whether all is well
            return self._in_vain or not isinstance(self._profile, LoraProfile)
        if self._info.total_samples and not self._info.live:
            return False  # a recording is judged once, at its end
        seen_s = self._position / self._info.rate_hz
        return seen_s > max(OVERDUE_S, OVERDUE_FRAMES * frame_s(self._profile))

    def _progress(self) -> dict[str, Any]:
        """Where a successor may resume, which is never past a frame that is still here."""
        if self._frames:
            return {}
        checkpoint = None if self._flushed else self._frontend.checkpoint()
        return {"position": self._position, "checkpoint": checkpoint}

    def step(self) -> None:
        reading = self._allowed is not None and self._is_gathering() and not self._flushed
        sockets = [*self._hub.sockets, self._socket] if reading else self._hub.sockets
        ready = wait(sockets, 0) if reading and self._stopping else wait(sockets)
        for packet in self._hub.packets(ready):
            if packet.kind == "credit":
                self._allowed = packet.get("frames", int)
            elif packet.kind == "decoded":
                self._frontend.note_decoded()
            elif packet.kind == "diagnose":
                self._in_vain = True
                self._hub.send(self._hub.report("diagnosis"))
            self._stopping |= packet.kind == "stop"
        if self._socket in ready:
            self._receive()
        elif reading and self._stopping and not ready:
            self._flush()
        self._send_frames()
        self._frontend.catch_up()

    def _is_gathering(self) -> bool:
        """A recording's small LoRa frames go several at a time, since nobody waits for them."""
        if (
            isinstance(self._profile, LoraProfile)
            and self._info.total_samples
            and not self._info.live
        ):
            return sum(frame.samples.nbytes for frame in self._frames) < GATHERED_BYTES
        return not self._frames

    def _receive(self) -> None:
        parts = codec.receive_parts(self._socket)
        if parts is None:
            return
        try:
            self._handle(parts[0].bytes, codec.unpack(parts[1:]))
        except WireError:
            self._counters["wire_refused"] += 1

    def _handle(self, peer: bytes, packet: Packet) -> None:
        packet = self._arena.get(packet)
        if packet.kind == "offer":
            self._capture = peer
            codec.send(self._socket, Packet("read", {"start": self._position}), peer)
        elif packet.kind not in ("block", "end"):
            raise WireError("not a message for the frontend")
        elif peer != self._capture:
            return  # the last words of a capture process that has been replaced
        elif packet.kind == "end":
            self._flush()
        else:
            if not self._stopping:  # so that capture soon has no credit left, and goes quiet
                codec.send(self._socket, Packet("taken"), peer)
            block = items.read_block(packet, self._info.channels)
            self._frames.extend(self._frontend.push(block))
            self._position = block.start + len(block.samples)

    def _flush(self) -> None:
        self._frames.extend(self._frontend.flush())
        self._flushed = True

    def _send_frames(self) -> None:
        if self._is_gathering() and not self._flushed:
            return
        while self._frames and self._sent < (self._allowed or 0):
            if isinstance(self._profile, LoraProfile):
                self._send_all()
            else:
                self._send(self._frames.popleft())
        if self._info.live and not self._flushed:
            self._counters["frames_dropped"] += len(self._frames)
            self._frames.clear()
        if self._flushed and not self._frames and not self._ended:
            self._hub.send(self._hub.report("end"))
            self._ended = True

    def _send_all(self) -> None:
        """The channels' frames go together, or are dropped together, so that none is favoured."""
        while self._frames:
            frames = [self._frames.popleft() for _ in range(min(len(self._frames), MAX_ARRAYS))]
            packet = items.frames_packet("frames", frames, self._progress())
            self._hub.send(self._arena.put(packet))
            self._sent += len(frames)

    def _send(self, frame: Frame) -> None:
        try:
            work = chain.start(frame, self._profile, self._settings)
            self._hub.send(Parcels().pack("frame", work, **self._progress()))
        except Exception as error:  # one frame must not cost the lock on the beacon
            fields = items.frame_fields(frame) | self._progress() | {"reason": describe(error)}
            self._hub.send(Packet("frame", fields, {items.SAMPLES: frame.samples}))
        self._sent += 1
