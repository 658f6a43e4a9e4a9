"""Finding the packets of a window: search where something has changed, and acquire the peaks."""

import threading
import time

import numpy as np
from numpy.typing import NDArray

from comma_sdr.machine import reserved
from receiver.dsp.core.linking import Ints2, Reals2, entry
from receiver.dsp.core.planar import Ints, Reals
from receiver.dsp.lora.acquisition.acquire import CREDIT, SINCE, WHOLE_AT, acquire, new_budget
from receiver.dsp.lora.acquisition.search import (
    ECONOMICAL_HOP,
    MOST_PEAKS,
    RUN,
    THOROUGH_HOP,
    decimated_space,
    find_peaks,
    search_space,
    thresholds,
)
from receiver.dsp.lora.acquisition.shedding import Ranking
from receiver.dsp.lora.detection.updates import live_slots, noise_reduction, restore
from receiver.dsp.lora.effort import Effort
from receiver.dsp.lora.state.packets import DROPPED, HEADLESS, OPEN
from receiver.dsp.lora.state.scene import TILE, UNDECIMATED, Scene, weigh
from receiver.dsp.lora.state.window import Window

# New slots that one spreading factor's search waits for, since it must go over a run's length
# again. With that length they make the shortest packet, so no message waits.
_BATCH_SLOTS = 12
_CLEARER = 1.2  # in weight: with less, whatever is found now and was not then cannot decode
# A packet that failed is found afresh once the air is this much clearer than when it was found,
# since its reading may be wrong. One without a header costs less to find again.
_REREAD, _REREAD_HEADLESS = 1.6, 1.08
_CLEAR_PEAK = 1.6  # times the threshold: no chance peak is so high
_CROWDED = 0.15  # of the power, still to be cancelled
_NO_SAMPLES = 1e-12  # what a running sum leaves of zero
_USUAL_OCTAVE = 19  # of chips: every window but for a caller's own long frames
_MOST_SPANS = 256  # of one search


def strongest_first(power: Reals, time: Reals) -> Ints:
    """An order by steps of 6 dB, and by time within a step, which keeps samples in the cache."""
    steps = np.floor(np.log2(power.max(initial=1e-30) / np.maximum(power, 1e-30)) / 2)
    return np.lexsort((time, steps))


class Finder:
    """Knows how far each spreading factor has been searched, in chips since the stream began."""

    def __init__(self, window: Window, factors: tuple[int, ...], comma: bool) -> None:
        self._window, self._scene, self._factors = window, window.scene, factors
        self._hop = THOROUGH_HOP if len(factors) == 1 or comma else ECONOMICAL_HOP
        # Runs that start before the first row are searched, until the window reaches the second.
        # Those before the third have been, at least once.
        self.marks = np.full((3, 13), window.first_chip, np.int64)
        self.ranking = Ranking()
        self.shed = 0  # clear preambles of this frame that were left for want of time
        self.searching_s, self._antennas = 0.0, np.empty(0, np.int64)
        self._peaks, self._spans = (
            reserved((MOST_PEAKS, 5), np.float64),
            np.empty((_MOST_SPANS, 2), np.int64),
        )

    def begin(self, chips: int, last: bool, effort: Effort) -> bool:
        """Start on a frame of so many chips. False if no spreading factor is due a search."""
        end, (horizon, due, _) = self._window.first_chip + self._scene.chips, self.marks
        factors = [sf for sf in self._factors if last or end >= due[sf]]
        for sf in factors:
            horizon[sf], due[sf] = end - (RUN + 1 << sf), end + (_BATCH_SLOTS << sf)
        self._budget, self._effort = new_budget(chips, _BATCH_SLOTS), effort
        self.shed, self.searching_s = 0, 0.0
        self._antennas = np.flatnonzero(self._scene.weights[:, : self._scene.chips // TILE].any(1))
        scene, octave = self._scene, max(self._scene.chips.bit_length(), _USUAL_OCTAVE)
        space = decimated_space(len(scene.residual), octave, threading.get_ident())
        if space is not getattr(scene, "decimated", None):
            scene.decimated = space
        scene.stale[:] |= UNDECIMATED  # another channel has used it since
        return bool(factors)

    def end(self) -> int:
        """End the frame. Returns the window's first chip that a later search needs."""
        first, (horizon, due, _) = self._window.first_chip, self.marks
        since, whole_at = self._budget[SINCE].tolist(), self._budget[WHOLE_AT].tolist()
        for sf in self._factors:
            if since[sf] < np.inf:
                self._scene.searched[sf, max(int(since[sf]), 0) // TILE :] = 0
                horizon[sf] = min(horizon[sf], first + int(since[sf]))
                due[sf] = min(
                    due[sf], first + max(int(whole_at[sf]), self._scene.chips + (2 << sf))
                )
        return int(min(horizon[sf] - (3 << sf) for sf in self._factors)) - first

    def has_more(self) -> bool:
        """Whether a search might find something new."""
        return any(self._unsearched(sf, False) for sf in self._factors)

    def find(self) -> None:
        """Add new packets to the scene, with their preambles and first blocks subtracted."""
        scene = self._scene
        if len(scene.packets) and _drop_misread(scene):
            dropped = scene.packets["state"] == DROPPED
            self._search_again(scene.packets[dropped])
            self._window.keep(np.flatnonzero(~dropped))
        before = len(scene.packets)
        # Long packets go first: each one that is cancelled later has the others searched for again.
        for sf in self._factors[::-1]:
            if not len(peaks := self._search(sf)):
                continue
            clear = peaks[:, 2] > _CLEAR_PEAK
            self._acquire(peaks[clear], sf)
            faint = peaks[~clear]
            if len(faint) and len(scene.packets) > before and scene.rules["soft"]:
                # A faint peak among chirps that are about to be cancelled is mostly theirs.
                tiles = (faint[:, 0] // TILE).clip(0, scene.chips // TILE - 1).astype(np.int64)
                later = _uncancelled(scene, before)[tiles] > _CROWDED
                scene.searched[sf, tiles[later]], faint = 0, faint[~later]
            self._acquire(faint, sf)
        if len(scene.packets) > before:
            self._search_again(scene.packets[before:])
            weigh(scene, 0, scene.chips)

    def _unsearched(self, sf: int, mark: bool) -> int:
        horizon = int(self.marks[0, sf]) - self._window.first_chip
        paying = self._budget[CREDIT, sf] > 0
        return unsearched(self._scene, sf, horizon, mark, self._spans) if paying else 0

    def _search(self, sf: int) -> Reals2:
        """Peaks as `find_peaks` gives them, strongest first."""
        scene, q, count = self._scene, 1 << sf, 0
        if not (spans := self._unsearched(sf, True)):
            return self._peaks[:0]
        antennas = self._antennas
        used = antennas[: max(len(antennas) >> self._effort.halvings, 2)]
        space = search_space(q, self._hop, len(scene.residual), threading.get_ident())
        levels = thresholds(q, self._hop, len(used), float(scene.rules["weakest"]))
        self.searching_s -= time.monotonic()
        for first, stop in self._spans[:spans].tolist():
            count += find_peaks(scene, space, used, first, stop, levels, self._peaks[count:])
        self.searching_s += time.monotonic()
        peaks, fresh_from = self._peaks[:count], self.marks[2, sf] - self._window.first_chip
        self.marks[2, sf] = max(self.marks[2, sf], self.marks[0, sf])
        if count:
            peaks, shed = self.ranking.shed(self._window, peaks, sf, self._effort.shed, fresh_from)
            self.shed += shed
        return peaks[strongest_first(peaks[:, 2], peaks[:, 0])] if len(peaks) > 1 else peaks

    def _acquire(self, peaks: Reals2, sf: int) -> None:
        scene = self._scene
        while len(peaks):
            self._window.keep(np.arange(len(scene.packets)), len(peaks))
            peaks = peaks[acquire(scene, peaks, sf, self._budget) :]
            scene.packets = scene.packets[: scene.used[0]]

    def _search_again(self, p: NDArray) -> None:
        """Around some preambles: one may have hidden another at the same lag, or be dropped."""
        columns = p["fit"]["origin"], p["sf"], p["header"]["upchirps"]
        for origin, sf, upchirps in zip(*(column.tolist() for column in columns), strict=True):
            first, stop = int(origin) - (3 << sf), int(origin) + (upchirps - 3 << sf)
            self._scene.searched[sf, max(first, 0) // TILE : max(stop, 0) // TILE + 1] = 0


@entry
def unsearched(scene: Scene, sf: int, horizon: int, mark: bool, spans: Ints2) -> int:
    """Fill `spans` with the starts before `horizon` whose runs are clearer than when last searched.

    Returns how many spans there are. With `mark`, they count as searched from now on.
    """
    length, total, count = -(-(RUN + 1 << sf) // TILE), 0.0, 0
    for tile in range(min(horizon // TILE + length, scene.chips // TILE) - 1):
        first = tile + 1 - length
        total += np.sqrt(scene.mean_weights[tile])
        total -= np.sqrt(scene.mean_weights[first - 1]) if first > 0 else 0
        weight = (total / length) ** 2
        if first >= 0 and weight > max(_CLEARER * scene.searched[sf, first], _NO_SAMPLES):
            if not count or (first * TILE - spans[count - 1, 1] > RUN << sf and count < len(spans)):
                spans[count, 0], count = first * TILE, count + 1
            spans[count - 1, 1] = (first + 1) * TILE
            scene.searched[sf, first] = weight if mark else scene.searched[sf, first]
    return count


@entry
def _drop_misread(scene: Scene) -> bool:
    """Add back the packets that should be found afresh."""
    dropped = False
    for k in range(len(scene.packets)):
        p = scene.packets[k]
        settled = p.state == OPEN and not p.schedule.untried and p.schedule.idle > 1
        if not (settled or p.state == HEADLESS) or live_slots(scene, p)[0]:
            continue
        limit = (_REREAD if settled else _REREAD_HEADLESS) * p.schedule.first_inverse_noise
        if (
            p.fit.origin > 1 << p.sf
            and noise_reduction(scene, p) * p.schedule.inverse_noise > limit
        ):
            restore(scene, p, 0)
            p.state, dropped = DROPPED, True
    weigh(scene, 0, scene.chips)
    return dropped


def _uncancelled(scene: Scene, first: int) -> Reals:
    """By tile, the share of the power that is the data of the packets from `first` on."""
    p, tiles = scene.packets[first:], scene.chips // TILE
    steps = np.zeros(tiles + 1)
    for slot, sign in (p["observed"], 1), (p["header"]["count"], -1):
        tile = ((p["fit"]["origin"] + (slot << p["sf"])) // TILE).clip(0, tiles).astype(np.int64)
        np.add.at(steps, tile, sign * p["fit"]["power"])
    return steps.cumsum()[:-1] * scene.mean_weights[:tiles]
