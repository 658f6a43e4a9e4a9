"""The engine stage: the resident engines of the LoRa channels that the supervisor gives it."""

import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from comma_sdr.wire.arena import Arena
from comma_sdr.wire.codec import Packet, WireError, bundle, unbundle
from receiver.dsp.lora.effort import Effort
from receiver.dsp.work import Frame
from receiver.stages import items
from receiver.stages.compiling import on_compile
from receiver.stages.crash import describe
from receiver.stages.link import HubLink
from receiver.stages.runner import starting_up
from receiver.stages.spec import StageSpec

_SMALL, _SMALL_BYTES = "small", 1 << 16  # a checkpoint's arrays that travel as one


def run(hub: HubLink, spec: StageSpec) -> None:
    """Answer each task with its steps' results, and with each checkpoint once it is small."""
    with on_compile(lambda: hub.send(Packet("compiling"))):
        with starting_up():
            kernels = importlib.import_module("receiver.dsp.lora.engine")
        stream, arena = hub.expect("stream"), Arena(spec.arena, spec.sender)
        kernels.warm_up(spec.profile, stream.get("live", bool))
        new_engine = partial(kernels.Engine, spec.profile, settings=items.read_settings(stream))
        host = _Host(hub, arena, new_engine)
        hub.ready()
        for packet in hub:
            (host.resume if packet.kind == "resume" else host.work)(arena.get(packet, free=False))


class _Host:
    def __init__(self, hub: HubLink, arena: Arena, new_engine: Callable[[int], Any]) -> None:
        self._hub, self._arena, self._new_engine = hub, arena, new_engine
        self._engines: dict[int, Any] = {}
        self._owed: dict[int, int] = {}  # checkpoints, by channel: the last frame that it took
        self._listening_s = 0.0

    def resume(self, packet: Packet) -> None:
        channel, hosted = packet.get("channel", int), packet.get("hosted", list)
        self._engines = {n: engine for n, engine in self._engines.items() if n in hosted}
        self._owed = {n: index for n, index in self._owed.items() if n in hosted and n != channel}
        self._engines[channel] = self._new_engine(channel)
        if arrays := dict(packet.arrays):
            self._engines[channel].restore(unbundle(arrays.pop(_SMALL)) | arrays)

    def work(self, task: Packet) -> None:
        frames, results = items.read_frames(task), []
        began_s, self._listening_s = time.monotonic(), 0.0
        for channel, count, wanted, *effort in task.get("steps", list):
            step, frames = frames[:count], frames[count:]
            results.append(self._step(channel, step, Effort(*effort)))
            if wanted or channel in self._owed:
                self._owed[channel] = step[-1].index
        times = {"busy_s": time.monotonic() - began_s, "listening_s": self._listening_s}
        self._hub.send(Packet("results", {"results": results} | times))
        for channel in [n for n in self._owed if self._engines[n].is_short]:
            fields = {"channel": channel, "index": self._owed.pop(channel)}
            arrays = self._engines[channel].checkpoint()
            small = {name: array for name, array in arrays.items() if array.nbytes < _SMALL_BYTES}
            large = {name: array for name, array in arrays.items() if name not in small}
            shared = self._arena.put(Packet("", fields, large))
            copies = {name: array.copy() for name, array in shared.arrays.items()}
            copies[_SMALL] = bundle(small)
            try:
                self._hub.send(Packet("checkpoint", shared.fields, copies))
            except WireError:  # a window too large for the wire: a successor starts afresh
                self._hub.send(Packet("checkpoint", fields))

    def _step(self, channel: int, frames: list[Frame], effort: Effort) -> dict[str, Any]:
        try:
            result = self._engines[channel].decode(frames, effort)
        except Exception as error:  # one frame must not cost the other channels a restart
            self._engines[channel] = self._new_engine(channel)
            return {"reason": describe(error)}
        self._listening_s += self._engines[channel].listening_s
        return items.result_fields(result)
