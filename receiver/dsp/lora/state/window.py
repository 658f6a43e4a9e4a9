"""One channel's recent past, as it travels from step to step and from frame to frame.

Each frame's samples join the window's end. When the frame is done, the window is cut back to what
later samples can still change, so memory is flat and no packet is too long.
"""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from numba import types
from numpy.typing import NDArray

from receiver.dsp.core.linking import (
    Floats2,
    Floats3,
    Ints1,
    entry,
)
from receiver.dsp.core.planar import Floats, Ints
from receiver.dsp.lora.state.scene import OPEN, PACKET, SLOT, TILE, Scene, weigh

# No value is over 16 times its tile's root mean square, so these fit 16 bits. They halve what
# travels, and their error is 74 dB under the residual.
_STEPS = 2000
Shorts = Annotated[NDArray[np.int16], types.int16[:, :, ::1]]
FixedShorts = Annotated[NDArray[np.int16], types.Array(types.int16, 3, "C", readonly=True)]
_MAX_SWING = 1e3  # in amplitude, before the window takes a new scale
_WHOLE = np.dtype((np.void, PACKET.itemsize))  # copies faster than field by field


@dataclass(frozen=True)
class Window:
    """A `Scene` in arrays that the wire can carry. None of them is ever written to."""

    first_chip: int
    scale: float  # the residual is the samples times this
    residual: NDArray[np.int16]  # in steps of its tile's root mean square
    weights: Floats
    packets: NDArray[np.uint8]
    slots: NDArray[np.uint8]
    gains: NDArray[np.complex64]
    costs: NDArray[np.uint8]
    searched: Floats  # (spreading factors, tiles): the weight at the last search from there, or 0

    @classmethod
    def empty(cls, first_chip: int, antennas: int, factors: int) -> "Window":
        """Before a channel's first frame."""
        none, gains = np.empty(0, np.uint8), np.empty((0, antennas), np.complex64)
        residual, searched = np.empty((antennas, 4, 0), "i2"), np.empty((factors, 0), "f4")
        weights = np.empty((antennas, 0), "f4")
        return cls(first_chip, 0.0, residual, weights, none, none, gains, none, searched)

    @property
    def chips(self) -> int:
        """Its length, when it was last held."""
        return self.residual.shape[2]

    def open(self, samples: NDArray[np.complex64] | None = None) -> tuple["Window", Scene]:
        """A copy to work on, with a frame's samples joined to its end if any are given."""
        window, before, new = self, self.chips, 0 if samples is None else samples.shape[1] // 2
        residual = np.empty((len(self.residual), 4, before + new), np.float32)
        weights = np.empty((len(residual), (before + new) // TILE), np.float32)
        weights[:, : before // TILE] = self.weights
        _expand(np.require(self.residual, requirements=["C", "A"]), weights, residual)
        packets, slots = self.packets.copy().view(PACKET), self.slots.copy().view(SLOT)
        scene = Scene(residual, weights, packets, slots, self.gains.copy(), self.costs.copy())
        if samples is not None:
            values = np.array(samples, copy=None, order="C").view(np.float32)
            window = self._rescaled(scene, max(float(values.max()), -float(values.min())))
            parts = values.reshape(len(values), new, 4).swapaxes(1, 2)
            np.multiply(parts, np.float32(window.scale), out=residual[:, :, before:])
            searched = np.pad(window.searched, ((0, 0), (0, new // TILE)))
            window = replace(window, searched=searched)
            reweigh(scene)
        return window, scene

    def _rescaled(self, scene: Scene, peak: float) -> "Window":
        """Keep the samples near 1, whatever the source's units."""
        if self.scale and not 1 / _MAX_SWING < peak * self.scale < _MAX_SWING and self.chips:
            peak = max(peak, float(np.abs(scene.residual[:, :, : self.chips]).max()) / self.scale)
        if peak < 1e-30 or 1 / _MAX_SWING < peak * self.scale < _MAX_SWING:
            return self
        factor = np.clip(1 / (peak * self.scale), 1e-12, 1e12) if self.scale else 1.0
        scene.residual[:, :, : self.chips] *= factor
        scene.gains[:] *= factor
        for name, power in ("power", 2), ("clarity", -2), ("first_clarity", -2):
            scene.packets[name] *= factor**power
        return replace(self, scale=1 / peak, searched=np.zeros_like(self.searched))

    def holding(self, scene: Scene, cut: int = 0) -> "Window":
        """This window after a step, without its first `cut` chips. The weights must be fresh."""
        antennas, _, chips = scene.residual.shape
        residual, weights = np.empty((antennas, 4, chips - cut), np.int16), scene.weights
        _compress(scene.residual, weights, residual)
        scene.packets["origin"] -= cut
        return Window(
            self.first_chip + cut, self.scale, residual, weights[:, cut // TILE :].copy(),
            scene.packets.view(np.uint8), scene.slots.view(np.uint8), scene.gains, scene.costs,
            self.searched[:, cut // TILE :].copy(),
        )  # fmt: skip


@entry
def _compress(residual: Floats3, weights: Floats2, out: Shorts) -> None:
    """The residual's last chips, as many as `out` has."""
    skipped = (residual.shape[2] - out.shape[2]) // TILE
    for m in range(len(out)):
        for part in range(4):
            source, target = residual[m, part, skipped * TILE :], out[m, part]
            for tile in range(out.shape[2] // TILE):
                gain = np.float32(_STEPS) * np.sqrt(weights[m, skipped + tile])
                for n in range(TILE):
                    at = np.uint64(tile * TILE + n)
                    target[at] = np.int32(np.rint(source[at] * gain))


@entry
def _expand(packed: FixedShorts, weights: Floats2, out: Floats3) -> None:
    for m in range(len(out)):
        for part in range(4):
            source, target = packed[m, part], out[m, part]
            for tile in range(packed.shape[2] // TILE):
                gain = np.float32(_STEPS) * np.sqrt(weights[m, tile])
                step = np.float32(1) / gain if gain else gain
                for n in range(TILE):
                    at = np.uint64(tile * TILE + n)
                    target[at] = source[at] * step


def reweigh(scene: Scene) -> None:
    """Measure all weights afresh."""
    weigh(scene.residual, scene.weights, 0, scene.weights.shape[1])


def repack(scene: Scene, rows: Ints, spare: tuple[int, int, int] = (0, 0, 0)) -> Scene:
    """A scene with these packets, each with the room it needs, and spare packets, slots, costs."""
    packets = np.zeros(len(rows) + spare[0], PACKET)
    packets.view(_WHOLE)[: len(rows)] = scene.packets.view(_WHOLE)[rows]
    kept = packets[: len(rows)]
    room = np.maximum(kept["count"], kept["seen"]).astype(np.int64)
    costs = (room - kept["data"] << kept["sf"]) * (kept["state"] == OPEN)
    kept["room"], kept["slot0"], kept["cost0"] = room, room.cumsum() - room, costs.cumsum() - costs
    slots = int(room.sum()) + spare[1]
    new = Scene(
        scene.residual, scene.weights, packets, np.zeros(slots, SLOT),
        np.zeros((slots, len(scene.residual)), np.complex64),
        np.zeros(int(costs.sum()) + spare[2], np.uint8),
    )  # fmt: skip
    _move(scene, new, scene.packets["slot0"][rows], scene.packets["cost0"][rows])
    return new


@entry
def _move(old: Scene, new: Scene, slot0: Ints1, cost0: Ints1) -> None:
    for k in range(len(slot0)):
        p = new.packets[k]
        for i in range(p.seen):
            new.slots[p.slot0 + i] = old.slots[slot0[k] + i]
            for m in range(new.gains.shape[1]):
                new.gains[p.slot0 + i, m] = old.gains[slot0[k] + i, m]
        source, target = old.costs[cost0[k] :], new.costs[p.cost0 :]
        for n in range(p.seen - p.data << p.sf if p.state == OPEN else 0):
            target[n] = source[n]
