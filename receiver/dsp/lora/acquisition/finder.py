"""Finding the packets of a window: search where something has changed, and acquire the peaks."""

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.linking import (
    Floats1,
    Floats2,
    Reals2,
    entry,
    leaf,
)
from receiver.dsp.core.planar import Floats, Ints, Reals
from receiver.dsp.lora.acquisition.acquire import CREDIT, acquire
from receiver.dsp.lora.acquisition.search import RUN, find_peaks
from receiver.dsp.lora.detection.updates import change, live_slots, restore, sweep
from receiver.dsp.lora.state.scene import DROPPED, HEADLESS, OPEN, TILE, Scene
from receiver.dsp.lora.state.tables import MAX_SLOTS, Tables
from receiver.dsp.lora.state.window import repack, reweigh

_CLEARER = 1.2  # in weight: with less, whatever is found now and was not then cannot decode
# A packet that failed is found afresh once the air is this much clearer than when it was found,
# since its reading may be wrong. One without a header costs less to find again.
_REREAD, _REREAD_HEADLESS = 1.6, 1.08
_CLEAR_PEAK, _CROWDED = 1.6, 0.15
_NO_SAMPLES = 1e-12  # what a running sum leaves of zero
_BATCH = 256  # packets that are made room for at a time


def strongest_first(power: Reals, time: Reals) -> Ints:
    """An order by steps of 6 dB, and by time within a step, which keeps samples in the cache."""
    steps = np.floor(np.log2(power.max(initial=1e-30) / np.maximum(power, 1e-30)) / 2)
    return np.lexsort((time, steps))


def unsearched(scene: Scene, searched: Floats, sf: int) -> Floats:
    """By tile, the weight of a preamble that starts there; 0 if it needs no search."""
    now, span = np.zeros(len(searched), np.float32), -(-(RUN + 1 << sf) // TILE)
    _mean_weights(scene.weights, span, searched, now)
    return now


@entry
def _mean_weights(weights: Floats2, span: int, searched: Floats1, now: Floats1) -> None:
    roots, total = np.zeros(len(now), np.float32), 0.0
    for tile in range(len(now) - 1):
        for m in range(len(weights)):
            roots[tile] += weights[m, tile] / len(weights)
        roots[tile] = np.sqrt(roots[tile])
        total += roots[tile] - (roots[tile - span] if tile >= span else 0.0)
        first, mean = tile + 1 - span, (total / span) ** 2
        if first >= 0 and mean > _CLEARER * searched[first] and mean > _NO_SAMPLES:
            now[first] = mean


@leaf
def misread(scene: Scene, k: int) -> bool:
    """Whether a packet should be found afresh."""
    p = scene.packets[k]
    if p.state == HEADLESS:
        limit = _REREAD_HEADLESS
    elif p.state == OPEN and not p.untried and p.idle > 1:
        limit = _REREAD
    else:
        return False
    whole = live_slots(scene, p)[0] == 0 and p.origin > 1 << p.sf
    return whole and change(scene, p) * p.clarity > limit * p.first_clarity


@entry
def _drop(scene: Scene, t: Tables) -> None:
    for k in range(len(scene.packets)):
        if misread(scene, k):
            restore(scene, t, scene.packets[k], 0)
            scene.packets[k].state = DROPPED


def _search(scene: Scene, t: Tables, searched: Floats, sf: int) -> Reals2:
    """Peaks as `find_peaks` gives them, strongest first."""
    q, now, weakest = 1 << sf, unsearched(scene, searched, sf), float(t["rules"]["weakest"])
    tiles, found = np.flatnonzero(now), []
    if not len(tiles):
        return np.empty((0, 4))
    searched[tiles] = now[tiles]
    for run in np.split(tiles, np.flatnonzero(np.diff(tiles) * TILE > RUN * q) + 1):
        first, slots = int(run[0]) * TILE, -(-int(run[-1] + 1 - run[0]) * TILE // q)
        found.append(
            find_peaks(scene.residual, scene.weights, q, first, slots, weakest, t["twiddles"])
        )
    peaks = np.concatenate(found)
    return peaks[strongest_first(peaks[:, 2], peaks[:, 0])]


def _acquire_all(scene: Scene, t: Tables, peaks: Reals2, sf: int, books: Reals2) -> Scene:
    """The scene with more packets. Its slots and costs have spare rows."""
    while len(peaks):
        room, count = min(len(peaks), _BATCH), len(scene.packets)
        spare = room + 1, 24 * room + MAX_SLOTS + 1, 1024 * room + 2 * scene.residual.shape[2]
        scene = repack(scene, np.arange(count), spare)
        used = np.array([len(scene.packets), len(scene.slots), len(scene.costs)]) - spare
        peaks = peaks[acquire(scene, t, peaks, sf, used, books) :]
        scene = scene._replace(packets=scene.packets[: used[0]])
    return scene


def _search_again(packets: NDArray, searched: Floats, factors: tuple[int, ...]) -> None:
    """Around some preambles: one may have hidden another at the same lag, or be needed afresh."""
    for origin, sf, upchirps in packets[["origin", "sf", "upchirps"]].tolist():
        first, stop = int(origin) - (3 << sf), int(origin) + (upchirps - 3 << sf)
        searched[factors.index(sf), max(first, 0) // TILE : max(stop, 0) // TILE + 1] = 0


def _uncancelled(scene: Scene, first: int) -> Reals:
    """By tile, the share of the power that is the data of the packets from `first` on."""
    p, tiles = scene.packets[first:], scene.weights.shape[1]
    steps = np.zeros(tiles + 1)
    for slot, sign in ("seen", 1), ("count", -1):
        tile = ((p["origin"] + (p[slot] << p["sf"])) // TILE).clip(0, tiles).astype(np.int64)
        np.add.at(steps, tile, sign * p["power"])
    return steps.cumsum()[:-1] * scene.weights.mean(axis=0)


def find_packets(
    scene: Scene, t: Tables, searched: Floats, factors: tuple[int, ...], books: Reals2
) -> Scene:
    """The scene with its new packets, their preambles and first blocks subtracted.

    The packets that are under way go first, or their new chirps would pass for preambles.
    `searched` and `books` are brought up to date.
    """
    sweep(scene, t, np.flatnonzero(scene.packets["seen"] < scene.packets["count"]))
    _drop(scene, t)
    if (dropped := scene.packets["state"] == DROPPED).any():
        _search_again(scene.packets[dropped], searched, factors)
        scene = repack(scene, np.flatnonzero(~dropped))
        reweigh(scene)
    before = len(scene.packets)
    # Long packets go first: each one that is cancelled later has the others searched for again.
    for sf, row in zip(factors[::-1], searched[::-1], strict=True):
        if books[CREDIT, sf] <= 0:
            continue
        peaks = _search(scene, t, row, sf)
        clear = peaks[:, 2] > _CLEAR_PEAK
        scene, faint = _acquire_all(scene, t, peaks[clear], sf, books), peaks[~clear]
        if len(faint) and len(scene.packets) > before and t["rules"]["soft"]:
            # A faint peak among chirps that are about to be cancelled is mostly theirs.
            tiles = np.minimum(faint[:, 0] // TILE, len(row) - 1).astype(np.int64)
            later = _uncancelled(scene, before)[tiles] > _CROWDED
            row[tiles[later]], faint = 0, faint[~later]
        scene = _acquire_all(scene, t, faint, sf, books)
    _search_again(scene.packets[before:], searched, factors)
    return repack(scene, np.arange(len(scene.packets)))
