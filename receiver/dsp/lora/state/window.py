"""The memory behind a scene: one channel's recent past.

Each frame's samples join the window's end. The window is then cut back to what later samples can
still change, so memory is flat and no packet is too long.
"""

from typing import Annotated, Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from comma_sdr.machine import reserved
from receiver.dsp.core.linking import entry
from receiver.dsp.core.planar import Ints
from receiver.dsp.core.simd import LANES, aligned
from receiver.dsp.lora.state.packets import OPEN, PACKET, SLOT
from receiver.dsp.lora.state.scene import CHANGED, INVERTED, TILE, Scene, weigh
from receiver.dsp.lora.state.tables import LAGS, MAX_COSTS, MAX_SLOTS, Rules, Tables

_MAX_SWING = 1e3  # in amplitude, before the window takes a new scale
_BY_TILE = ("weights", "mean_weights", "stale", "searched", "foreign")
_Parts = Annotated[NDArray[np.float32], types.Array(types.float32, 2, "C", readonly=True)]


def _first_rows(p: NDArray[Any], counts: NDArray[Any]) -> Ints:
    if not counts.any():
        return _NONE
    return np.repeat(p["slot0"] - (counts.cumsum() - counts), counts) + np.arange(counts.sum())


def _echo_rows(p: NDArray[Any]) -> Ints:
    """Of the slots whose echoes are subtracted."""
    return _first_rows(p, p["echoes"]["slots"])


def _fading_rows(p: NDArray[Any]) -> Ints:
    fading = p["fit"]["doppler"]
    return _first_rows(p, p["observed"] * (fading > 0)) if fading.any() else _NONE


_NONE = np.empty(0, np.int64)
_SPARSE = {"echo_slots": _echo_rows, "echoes": _echo_rows, "slopes": _fading_rows}


class Window:
    """Owns a scene's arrays, and keeps the samples in them near 1, whatever the source's units."""

    def __init__(self, first_chip: int, antennas: int, rules: Rules, tables: Tables) -> None:
        self.first_chip = first_chip
        self.scale = 1.0  # the residual is the samples times this
        # Row k holds the antennas' shares in the residual's row k, if those are not the antennas.
        self.basis: NDArray[np.complex64] | None = None
        self.lines: NDArray[np.complex64] | None = None  # (antennas, columns) that were notched
        self.scene = scene = Scene()
        scene.chips, scene.rules, scene.tables = 0, rules, tables
        scene.residual, scene.weights = aligned(antennas, 4, 0), aligned(antennas, 0)
        scene.mean_weights, scene.stale = aligned(0), np.zeros(0, np.uint8)
        scene.searched, scene.used = aligned(2 * INVERTED, 0), np.zeros(3, np.int64)
        scene.slopes = np.zeros((0, antennas), np.complex64)
        scene.foreign, scene.echo_slots = aligned(0), np.zeros(0, SLOT)
        scene.echoes = aligned(0, antennas, 2 * LAGS)
        scene.seen_echoes = reserved((MAX_SLOTS, antennas, 2 * LAGS), np.float32)
        scene.packets, scene.slots = np.zeros(0, PACKET), np.zeros(0, SLOT)
        scene.gains, scene.costs = np.zeros((0, antennas), np.complex64), np.zeros(0, np.uint8)
        scene.correlations = np.empty((MAX_SLOTS, antennas), np.complex64)
        scene.timing_correlations = np.empty_like(scene.correlations)
        scene.weight_sums = np.empty((MAX_SLOTS, antennas), np.float32)
        scene.running_sums = np.empty((MAX_SLOTS + 2, antennas + 1), np.complex64)

    def append(self, samples: NDArray[np.complex64]) -> None:
        """Join (antennas, columns), in whole tiles, to the end."""
        if self.basis is not None:
            samples = self.basis @ samples
        scene, parts = self.scene, np.ascontiguousarray(samples, np.complex64).view(np.float32)
        before, chips = scene.chips, scene.chips + samples.shape[1] // 2
        self._hold(chips)
        peak = _join(scene, parts, self.scale)
        if peak > 1e-30 and not 1 / _MAX_SWING < peak * self.scale < _MAX_SWING:
            held = float(np.abs(scene.residual[:, :, :before]).max(initial=0)) / self.scale
            if not 1 / _MAX_SWING < max(peak, held) * self.scale < _MAX_SWING:
                self._rescale(1 / max(peak, held))
                _join(scene, parts, self.scale)
        scene.chips = chips
        weigh(scene, 0, chips)

    def _hold(self, chips: int) -> None:
        scene = self.scene
        if chips > len(scene.stale) * TILE:
            tiles = 2 * chips // TILE
            # Rows of a power of two would fight over the same lines of the cache.
            residual = reserved((len(scene.residual), 4, tiles * TILE + LANES), np.float32)
            residual[..., : scene.chips] = scene.residual[..., : scene.chips]
            scene.residual = residual
            for name in _BY_TILE:
                old = getattr(scene, name)
                setattr(scene, name, np.zeros((*old.shape[:-1], tiles), old.dtype))
                getattr(scene, name)[..., : old.shape[-1]] = old

    def _rescale(self, scale: float) -> None:
        scene, factor = self.scene, float(np.clip(scale / self.scale, 1e-12, 1e12))
        scene.residual[..., : scene.chips] *= factor
        scene.gains[: scene.used[1]] *= factor
        scene.slopes[_fading_rows(scene.packets)] *= factor
        scene.echoes[_echo_rows(scene.packets)] *= factor
        scene.foreign[:] *= factor**2
        self.lines = None if self.lines is None else self.lines * np.float32(factor)
        for name in "power", "side_power":
            scene.packets["fit"][name] *= factor**2
        for name in "inverse_noise", "first_inverse_noise":
            scene.packets["schedule"][name] /= factor**2
        scene.packets["echoes"]["inverse_noise"] /= factor**2
        scene.searched[:], scene.stale[:], self.scale = 0, CHANGED, scale

    def columns(self, first_tile: int, stop_tile: int) -> NDArray[np.complex64]:
        """A copy of some tiles, as (antennas, columns)."""
        parts = self.scene.residual[:, :, first_tile * TILE : stop_tile * TILE].swapaxes(1, 2)
        return np.ascontiguousarray(parts).view(np.complex64).reshape(len(parts), -1)

    def write(self, first_tile: int, columns: NDArray[np.complex64]) -> None:
        """Put such a copy back."""
        scene, stop_tile = self.scene, first_tile + columns.shape[1] // (2 * TILE)
        parts = columns.view(np.float32).reshape(len(columns), -1, 4).swapaxes(1, 2)
        scene.residual[:, :, first_tile * TILE : stop_tile * TILE] = parts
        scene.stale[first_tile:stop_tile] = CHANGED
        weigh(scene, 0, scene.chips)

    def rotate(self, unitary: NDArray[np.complex64]) -> None:
        """Mix the rows of the samples and of every channel alike. White noise stays white."""
        scene, rows = self.scene, _echo_rows(self.scene.packets)
        self.write(0, unitary @ self.columns(0, scene.chips // TILE))
        scene.gains[: scene.used[1]] = scene.gains[: scene.used[1]] @ unitary.T
        fading = _fading_rows(scene.packets)
        scene.slopes[fading] = scene.slopes[fading] @ unitary.T
        taps = unitary @ (scene.echoes[rows, :, :LAGS] + 1j * scene.echoes[rows, :, LAGS:])
        scene.echoes[rows] = np.concatenate([taps.real, taps.imag], axis=2)
        self.lines = None if self.lines is None else unitary @ self.lines
        self.basis = unitary if self.basis is None else unitary @ self.basis

    def cut(self, chips: int) -> None:
        """Forget the first chips: whole tiles."""
        scene, tiles = self.scene, chips // TILE
        scene.chips -= chips
        for row in scene.residual.reshape(-1, scene.residual.shape[2]):
            row[: scene.chips] = row[chips : chips + scene.chips]
        for name in _BY_TILE:
            rows = getattr(scene, name)
            rows[..., : rows.shape[-1] - tiles] = rows[..., tiles:]
        scene.packets["fit"]["origin"] -= chips
        self.first_chip += chips
        if self.lines is not None:
            self.lines = self.lines[:, 2 * chips :] if self.lines.shape[1] > 2 * chips else None

    def keep(self, rows: Ints, spare: int = 0) -> None:
        """Keep only these packets, and leave room for more. Their slots stay where they are."""
        scene, whole = self.scene, np.dtype((np.void, PACKET.itemsize))  # copies faster than fields
        packets = np.zeros(len(rows) + spare, whole)
        packets[: len(rows)] = scene.packets.view(whole)[rows]
        scene.packets, scene.used[0] = packets.view(PACKET), len(rows)
        slots, costs = len(scene.slots) - scene.used[1], len(scene.costs) - scene.used[2]
        if spare and (slots < MAX_SLOTS or costs < MAX_COSTS):
            self.repack()

    def repack(self) -> None:
        """Give each packet the slots and costs that it needs now, and free all others."""
        scene = self.scene
        p = scene.packets[: scene.used[0]]
        room = np.maximum(p["header"]["count"], p["observed"]).astype(np.int64)
        sizes = (room - p["header"]["data"] << p["sf"]) * (p["state"] == OPEN)
        slot0, cost0, count = room.cumsum() - room, sizes.cumsum() - sizes, int(room.sum())
        rows = np.repeat(p["slot0"] - slot0, room) + np.arange(count)
        slots, gains = (old.take(rows, 0, mode="clip") for old in (scene.slots, scene.gains))
        sparse = self._sparse(p)
        costs = np.empty(sizes.sum(), np.uint8)
        for old, new, size in np.stack([p["cost0"], cost0, sizes], 1)[sizes > 0].tolist():
            held = scene.costs[old : old + size]
            costs[new : new + len(held)] = held
        self._store("slots", slots, MAX_SLOTS)
        self._store("gains", gains, MAX_SLOTS)
        self._store("costs", costs, MAX_COSTS)
        p["room"], p["slot0"], p["cost0"] = room, slot0, cost0
        scene.used[1:] = count, sizes.sum()
        self._store_sparse(p, sparse)

    def _sparse(self, p: NDArray[Any]) -> dict[str, NDArray[Any]]:
        """Copies of the rows that only some packets have."""
        rows = {name: which(p) for name, which in _SPARSE.items()}
        return {name: getattr(self.scene, name)[k] for name, k in rows.items() if len(k)}

    def _store_sparse(self, p: NDArray[Any], arrays: dict[str, NDArray[Any]]) -> None:
        """The other packets' rows are never written to, so they take no memory."""
        for name, which in _SPARSE.items():
            if len(old := getattr(self.scene, name)) < len(self.scene.slots):
                setattr(
                    self.scene, name, reserved((len(self.scene.slots), *old.shape[1:]), old.dtype)
                )
            if name in arrays:
                getattr(self.scene, name)[which(p)] = arrays[name]

    def _store(self, name: str, rows: NDArray[Any], spare: int) -> None:
        if len(getattr(self.scene, name)) < len(rows) + spare:
            shape = 2 * (len(rows) + spare), *rows.shape[1:]
            setattr(self.scene, name, reserved(shape, rows.dtype))
        getattr(self.scene, name)[: len(rows)] = rows

    def checkpoint(self) -> dict[str, NDArray[Any]]:
        """Views of all that is in use, in types that the wire can carry."""
        scene, (_, slots, costs) = self.scene, self.scene.used
        arrays = {name: getattr(scene, name)[..., : scene.chips // TILE] for name in _BY_TILE}
        arrays |= {"residual": scene.residual[..., : scene.chips], "gains": scene.gains[:slots]}
        arrays |= {"costs": scene.costs[:costs], "packets": scene.packets.view(np.uint8)}
        arrays |= {"slots": scene.slots[:slots].view(np.uint8), "scale": np.array([self.scale])}
        for name, rows in self._sparse(scene.packets).items():
            arrays[name] = rows.view(np.uint8) if rows.dtype == SLOT else rows
        optional = {"basis": self.basis, "lines": self.lines}
        return arrays | {name: array for name, array in optional.items() if array is not None}

    def restore(self, arrays: dict[str, NDArray[Any]]) -> None:
        """Make an empty window the one that gave these."""
        scene, chips = self.scene, arrays["residual"].shape[2]
        self._hold(chips)
        for name in "residual", *_BY_TILE:
            getattr(scene, name)[..., : arrays[name].shape[-1]] = arrays[name]
        scene.packets = arrays["packets"].copy().view(PACKET)
        self._store("slots", arrays["slots"].view(SLOT), MAX_SLOTS)
        self._store("gains", arrays["gains"], MAX_SLOTS)
        self._store("costs", arrays["costs"], MAX_COSTS)
        sparse = {
            name: arrays[name].view(getattr(scene, name).dtype)
            for name in _SPARSE
            if name in arrays
        }
        self._store_sparse(scene.packets, sparse)
        self.basis, self.lines = (
            arrays[name].copy() if name in arrays else None for name in ("basis", "lines")
        )
        scene.chips, scene.used[0] = chips, len(scene.packets)
        self.scale = float(arrays["scale"][0])
        self.repack()


@entry
def _join(scene: Scene, parts: _Parts, scale: float) -> float:
    """Put samples after the window's last. Returns the largest part, before scaling."""
    chips, peak, gain = parts.shape[1] // 4, np.int32(0), np.float32(scale)
    for m in range(len(parts)):
        source, first = parts[m], np.uint64(scene.chips)
        for n in range(chips):
            for part in range(4):
                scene.residual[m, part, first + np.uint64(n)] = (
                    source[np.uint64(4 * n + part)] * gain
                )
        for n in range(4 * chips):  # positive floats are ordered as their bits are
            peak = max(peak, np.int32(np.float32(source[n]).view(np.int32) & 0x7FFFFFFF))
    for tile in range(scene.chips // TILE, (scene.chips + chips) // TILE):
        scene.stale[tile], scene.foreign[tile] = CHANGED, 0
        for row in range(len(scene.searched)):
            scene.searched[row, tile] = 0
    return np.float64(np.int32(peak).view(np.float32))
