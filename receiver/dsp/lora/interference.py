"""Carriers, spurs and DC, which are taken out of the residual's short-time spectrum.

That is done again once the packets over them are cancelled, so what a notch took from a strong
packet does not stay behind.
"""

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.lines import has_steady_line, line_signal
from receiver.dsp.lora.state.scene import CHANGED, TILE, Scene, weigh

_BLOCK_TILES = 4  # a chirp of SF 12 sweeps 64 bins of such a block, so it is no line
_NOTCHED = 0  # the row of `searched` that no spreading factor has
_CLEARER = 2.0  # a fall in noise power that may have laid a line bare


def columns(scene: Scene, first_tile: int, stop_tile: int) -> NDArray[np.complex64]:
    """A copy of some tiles, as (antennas, columns)."""
    parts = scene.residual[:, :, first_tile * TILE : stop_tile * TILE]
    return np.ascontiguousarray(parts.swapaxes(1, 2)).view(np.complex64).reshape(len(parts), -1)


def hears_a_line(scene: Scene, chips: int) -> bool:
    """Look at the quietest three blocks among the window's last chips."""
    tiles, span = scene.chips // TILE, 3 * _BLOCK_TILES
    first = max(tiles - max(chips // TILE, span), 0)
    if tiles - first < span:
        return False
    first += int(np.convolve(scene.mean_weights[first:tiles], np.ones(span), "valid").argmax())
    return has_steady_line(columns(scene, first, first + span))


def notch(scene: Scene) -> bool:
    """Take the lines out wherever the residual is new, or clearer than it was. True if any was."""
    tiles, done = scene.chips // TILE, scene.searched[_NOTCHED]
    due = np.flatnonzero(scene.mean_weights[:tiles] > _CLEARER * done[:tiles])
    if not len(due) or tiles < _BLOCK_TILES:
        return False
    # Half a block at each end is only faded, so the ends lie outside what is due.
    stop = min(int(due[-1]) + _BLOCK_TILES, tiles)
    first = max(int(due[0]) - 2 * _BLOCK_TILES, 0)
    first += (stop - first) % (_BLOCK_TILES // 2)
    lines = line_signal(columns(scene, first, stop), 2 * TILE * _BLOCK_TILES)
    if lines is not None:
        parts = lines.view(np.float32).reshape(len(lines), -1, 4).swapaxes(1, 2)
        scene.residual[:, :, first * TILE : stop * TILE] -= parts
        scene.stale[first:stop] = CHANGED
        weigh(scene, 0, scene.chips)
    done[:stop] = np.maximum(done[:stop], scene.mean_weights[:stop])
    return lines is not None
