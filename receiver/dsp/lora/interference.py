"""Other systems' signals, by the residual's covariance in frequency and in space.

They are looked for where every preamble has been searched for, since what is left there is no
packet. The window still holds that stretch, so the packets under a first burst are found too.

A narrow signal is estimated from the short-time spectrum and subtracted, and again as the packets
around it are cancelled. A signal from one direction is not subtracted. The antennas are rotated
onto the covariance's eigenvectors, so that it falls in one row. Each tile's weights do the rest.
"""

import math

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.lines import line_signal
from receiver.dsp.lora.state.packets import DECODED
from receiver.dsp.lora.state.scene import TILE
from receiver.dsp.lora.state.window import Window

_BLOCK_TILES = 4  # a chirp of SF 12 sweeps 64 bins of such a block, so it is no line
_POINTS, _HOP_TILES = 2 * TILE * _BLOCK_TILES, _BLOCK_TILES // 2
_CONTEXT_TILES = 2 * _BLOCK_TILES  # at each end, which a block is compared with
_NOTCHED = 0  # the row of `searched` that no spreading factor has
_CLEARER = 2.0  # a fall in noise power that may have laid a line bare
_LOOK_TILES, _HOLD_TILES = 1 << 9, 1 << 11  # between looks at quiet air; notching after the last
_GLANCE_TILES, _MOST_TILES = 14, 96  # that a look at quiet air takes, and at loud air
LOUD = 0.55  # of the quiet air's weight: five deviations under it
_FORGETTING = 0.8  # of the quiet air's weight and of the rows' powers, per look
_WORTH_ROTATING = 1.25  # a gain of 1 dB in the sum of the weights
_WHITE = 1.2  # rows this alike need no rotation
# In power, what packets can explain: a decoded one's lines and its echoes, and any other.
_LEFT_IN_LINES, _LEFT_OF_DECODED, _LEFT_OF_OTHERS = 0.001, 0.1, 2.0
_KHZ_BIAS = 1000  # a hint is a count, so an offset is sent with this added


class Interference:
    """Of one window. `state` is all that it remembers, in the source's units."""

    def __init__(self, window: Window, bandwidth_hz: float) -> None:
        self._window, self._scene, self._bandwidth_hz = window, window.scene, bandwidth_hz
        self.state = np.zeros(4 + len(window.scene.residual))
        # In tiles since the stream began: looked at so far, the next look, the end of notching.
        self._marks, self._quiet, self._powers = self.state[:3], self.state[3:4], self.state[4:]
        self._marks[:] = window.first_chip / TILE

    @property
    def quiet_weight(self) -> float:
        """Of the air between packets."""
        return float(self._quiet[0]) / self._window.scale**2

    def look(self, stop_chip: int, hints: dict[str, int]) -> tuple[bool, bool]:
        """At what is new before this chip. Whether it has changed the residual, and is loud."""
        scene, marks, origin = self._scene, self._marks, self._window.first_chip / TILE
        first, stop, tiles = max(int(marks[0] - origin), 0), stop_chip // TILE, scene.chips // TILE
        if stop <= first:
            return False, False
        weights, due, marks[0] = (
            scene.mean_weights[:tiles],
            origin + stop >= marks[1],
            origin + stop,
        )
        glance = (
            _GLANCE_TILES if self._quiet[0] else _MOST_TILES
        )  # the air may be loud from the start
        if due and tiles > 2:  # a tile at a gap's edge is quieter than the air
            quiet = np.minimum(np.minimum(weights[2:], weights[:-2]), weights[1:-1]).max()
            self._quiet[0] = max(_FORGETTING * self._quiet[0], quiet * self._window.scale**2)
            marks[1] = origin + stop + _LOOK_TILES
        new = weights[first:stop]
        loud = first + np.flatnonzero((new < LOUD * self.quiet_weight) & (new > 0))
        if not (due or len(loud)):
            return False, False
        changed = False
        if origin + tiles >= marks[2]:
            low, high = (loud[0], loud[-1] + _CONTEXT_TILES) if len(loud) else (stop - glance, stop)
            low = max(low, 0)
            lines = self._lines(self._window.columns(low, min(high, low + _MOST_TILES, tiles)))
            left = _LEFT_IN_LINES * scene.packets["fit"]["power"].max(initial=0)
            changed = lines is not None and np.vdot(lines, lines).real > left * lines.size
            marks[2] = origin + tiles + _HOLD_TILES * changed
            self.notch(hints)
        if len(scene.residual) > 1:
            step = -(-len(new) // (_MOST_TILES if len(loud) else glance))
            changed |= self._rotate(np.arange(first, stop, step))
            self._name_direction(first, stop, hints)
        return changed, bool(len(loud))

    def _lines(self, y: NDArray[np.complex64]) -> NDArray[np.complex64] | None:
        whole = y.shape[1] // (_POINTS // 2) * (_POINTS // 2)
        return line_signal(y[:, :whole], _POINTS) if whole >= 3 * _POINTS else None

    def notch(self, hints: dict[str, int]) -> None:
        """While narrow signals are about, estimate them wherever the residual is new or clearer."""
        window, scene, tiles = self._window, self._scene, self._scene.chips // TILE
        if window.first_chip / TILE + tiles >= self._marks[2]:
            return
        done = scene.searched[_NOTCHED]
        if not len(due := np.flatnonzero(scene.mean_weights[:tiles] > _CLEARER * done[:tiles])):
            return
        # The last block's line was faded, so it is done again. The context stays as it is.
        first, stop = max(int(due[0]) - _BLOCK_TILES, 0), min(int(due[-1]) + _BLOCK_TILES, tiles)
        low, high = max(first - _CONTEXT_TILES, 0), min(stop + _CONTEXT_TILES, tiles)
        low += (high - low) % _HOP_TILES
        first = max(first, low + _HOP_TILES * (window.lines is not None))
        held = np.zeros((len(scene.residual), 2 * scene.chips), np.complex64)
        if window.lines is not None:
            held[:, : window.lines.shape[1]] = window.lines
        y = window.columns(low, high) + held[:, 2 * TILE * low : 2 * TILE * high]
        if (lines := self._lines(y)) is not None and first < stop:
            inside = slice(2 * TILE * (first - low), 2 * TILE * (stop - low))
            lines = held[:, 2 * TILE * first : 2 * TILE * stop] = lines[:, inside]
            window.lines, self._marks[2] = held, window.first_chip / TILE + tiles + _HOLD_TILES
            window.write(first, y[:, inside] - lines)
            self._name_line(first, lines, hints)
        done[:stop] = np.maximum(done[:stop], scene.mean_weights[:stop])

    def _name_line(self, first: int, lines: NDArray[np.complex64], hints: dict[str, int]) -> None:
        power = np.square(np.abs(lines)).reshape(len(lines), -1, 2 * TILE).mean((0, 2))
        tiles = slice(first, first + len(power))
        self._scene.foreign[tiles] = power
        # White noise has half its power in the band.
        over = np.median((2 * power * self._scene.mean_weights[tiles])[power >= power.mean()])
        cycles = np.angle(np.vdot(lines[:, :-1], lines[:, 1:])) / np.pi
        hints["notched"], hints["notched_db"] = 1, round(10 * math.log10(max(over, 1)))
        hints["notched_khz"] = round(cycles * self._bandwidth_hz / 1e3) + _KHZ_BIAS

    def _rotate(self, tiles: NDArray[np.intp]) -> bool:
        """Onto the eigenvectors of these tiles and the recent past, if that gains. Or back."""
        window, scene = self._window, self._scene
        alive = np.flatnonzero(scene.weights[:, tiles].any(1))
        parts = scene.residual[..., : scene.chips].reshape(-1, 4, scene.chips // TILE, TILE)
        y = (parts[:, 0, tiles] + np.complex64(1j) * parts[:, 1, tiles]).reshape(len(parts), -1)
        now = (y @ y.conj().T).astype(np.complex128) / (y.shape[1] * window.scale**2)
        covariance = _FORGETTING * np.diag(self._powers) + now
        self._powers[:] = covariance.diagonal().real
        if len(alive) < 2 or y.shape[1] < 8 * len(alive):
            return False
        powers, vectors = np.linalg.eigh(covariance[np.ix_(alive, alive)])
        powers = np.maximum(powers, 1e-7 * powers[-1])  # as far as float32 can tell
        if np.sum(1 / powers) > _WORTH_ROTATING * np.sum(1 / self._powers[alive]):
            unitary = np.eye(len(y), dtype=np.complex64)
            unitary[np.ix_(alive, alive)], self._powers[alive] = vectors.conj().T, powers
            window.rotate(unitary)
            return True
        if window.basis is not None and powers[-1] < _WHITE * powers[0]:
            window.rotate(window.basis.conj().T)
            window.basis = None
        return False

    def _name_direction(self, first: int, stop: int, hints: dict[str, int]) -> None:
        if self._window.basis is None:
            return
        weights, p = self._scene.weights[:, first:stop], self._scene.packets
        best = weights.max(0) + np.float32(1e-20)
        excess = (1 / np.where(weights > 0, weights, best) - 1 / best).mean(0)
        left = (
            np.where(p["state"] == DECODED, _LEFT_OF_DECODED, _LEFT_OF_OTHERS) @ p["fit"]["power"]
        )
        if (foreign := (excess > left) & (excess * best > 1)).any():
            self._scene.foreign[first:stop] = np.maximum(
                self._scene.foreign[first:stop], excess * foreign
            )
            over = 2 * np.median((excess * best)[foreign])
            hints["nulled"], hints["nulled_db"] = 1, round(10 * math.log10(over))
