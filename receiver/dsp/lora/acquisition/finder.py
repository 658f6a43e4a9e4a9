"""Finding the packets of a window: search where something has changed, and acquire the peaks."""

import threading
import time

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.machine import reserved
from receiver.dsp.core.linking import Ints2, Reals2, entry
from receiver.dsp.core.planar import Ints, Reals
from receiver.dsp.lora.acquisition.acquire import acquire
from receiver.dsp.lora.acquisition.budget import CREDIT, SINCE, WHOLE_AT, new_budget, renew
from receiver.dsp.lora.acquisition.screen import MOST_PEAKS, RUN, decimated_space, search_space
from receiver.dsp.lora.acquisition.search import (
    ECONOMICAL_HOP,
    THOROUGH_HOP,
    find_peaks,
    thresholds,
)
from receiver.dsp.lora.acquisition.shedding import Ranking
from receiver.dsp.lora.detection.updates import live_slots, noise_reduction, restore
from receiver.dsp.lora.effort import Effort
from receiver.dsp.lora.state.packets import DROPPED, HEADLESS, OPEN
from receiver.dsp.lora.state.scene import INVERTED, TILE, UNDECIMATED, Scene, weigh
from receiver.dsp.lora.state.window import Window
from receiver.dsp.lora.tracking.fading import is_misread

# New slots that one spreading factor's search waits for, since it must go over a run's length
# again. With that length they make the shortest packet, so no message waits.
_BATCH_SLOTS = 12
_CLEARER = 1.2  # in weight: with less, whatever is found now and was not then cannot decode
# A packet that failed is found afresh once the air is this much clearer than when it was found,
# since its reading may be wrong. One without a header costs less to find again.
_REREAD, _REREAD_HEADLESS = 1.6, 1.08
_WARIER = 1.01  # with each round, or in the end the packets that are found afresh only trade places
_CLEAR_PEAK = 1.6  # times the threshold: no chance peak is so high
_CROWDED = 0.15  # of the power, still to be cancelled
_NO_SAMPLES = 1e-12  # what a running sum leaves of zero
_USUAL_OCTAVE = 19  # of chips: every window but for a caller's own long frames
_INVERTED_HOLD_CHIPS = 1 << 21  # 17 s at 125 kHz: a busy neighbour has sent again by then
_MOST_SPANS = 256  # of one search


def strongest_first(power: Reals, time: Reals) -> Ints:
    """An order by steps of 6 dB, and by time within a step, which keeps samples in the cache."""
    steps = np.floor(np.log2(power.max(initial=1e-30) / np.maximum(power, 1e-30)) / 2)
    return np.lexsort((time, steps))


class Finder:
    """Knows how far each slope has been searched, in chips since the stream began.

    Inverted packets that nobody wants are only searched for where the air is loud, and only while
    some have been heard lately or `suspect_inverted` has been called.
    """

    def __init__(
        self, window: Window, factors: tuple[int, ...], profile: LoraProfile, channel: int
    ) -> None:
        self._window, self._scene = window, window.scene
        # Long packets go first: each one that is cancelled later has the others searched for again.
        self._upright, self._inverted = factors[::-1], tuple(sf + INVERTED for sf in factors[::-1])
        self._slopes, self._wants_inverted = self._upright, profile.delivers(True)
        self._hop = THOROUGH_HOP if len(factors) == 1 or profile.code == "comma" else ECONOMICAL_HOP
        # Runs that start before the first row are searched, until the window reaches the second.
        # Those before the third have been, at least once. The last column has no spreading factor:
        # its first row says until when inverted packets are searched for.
        self.marks = np.full((3, 2 * INVERTED + 1), window.first_chip, np.int64)
        # A plan's channels take turns at the long searches, or every message would wait for all.
        self.marks[1, :INVERTED] += (_BATCH_SLOTS << np.arange(INVERTED)) * (3 * channel % 8) // 8
        self.ranking, self._budget = Ranking(), new_budget()
        self.credit = self._budget[CREDIT]
        self.shed = 0  # clear preambles of this frame that were left for want of time
        self.searching_s, self._antennas = 0.0, np.empty(0, np.int64)
        self._peaks, self._spans = (
            reserved((MOST_PEAKS, 5), np.float64),
            np.empty((_MOST_SPANS, 2), np.int64),
        )

    @property
    def _end(self) -> int:
        return self._window.first_chip + self._scene.chips

    def begin(self, chips: int, last: bool, effort: Effort, loud_weight: float) -> bool:
        """Start on a frame of so many chips. False if no slope is due a search."""
        end, (horizon, due, _) = self._end, self.marks
        inverted = self._wants_inverted or end - chips < horizon[-1]
        self._slopes = self._upright + self._inverted * bool(inverted)
        slopes = [slope for slope in self._slopes if last or end >= due[slope]]
        for slope in slopes:
            sf = slope % INVERTED
            horizon[slope], due[slope] = end - (RUN + 1 << sf), end + (_BATCH_SLOTS << sf)
        renew(self._budget, chips, slopes)
        self._effort = effort
        self._loud_weight = np.inf if self._wants_inverted else loud_weight
        self._antennas = np.flatnonzero(self._scene.weights[:, : self._scene.chips // TILE].any(1))
        scene, octave = self._scene, max(self._scene.chips.bit_length(), _USUAL_OCTAVE)
        space = decimated_space(len(scene.residual), octave, threading.get_ident())
        if space is not getattr(scene, "decimated", None):
            scene.decimated = space
        self._decimated_inverted: bool | None = None  # another channel has used it since
        return bool(slopes)

    def suspect_inverted(self) -> bool:
        """Search for inverted packets from the next `begin` on. False if that is done anyway."""
        if len(self._slopes) > len(self._upright):
            return False
        self.marks[0, -1], self.marks[1, INVERTED:] = self._end, self._end
        return True

    def end(self) -> int:
        """End the frame. Returns the window's first chip that a later search needs."""
        first, (horizon, due, _) = self._window.first_chip, self.marks
        since, whole_at = self._budget[SINCE].tolist(), self._budget[WHOLE_AT].tolist()
        for slope in self._slopes:
            if since[slope] < np.inf:
                self._scene.searched[slope, max(int(since[slope]), 0) // TILE :] = 0
                horizon[slope] = min(horizon[slope], first + int(since[slope]))
                soonest = self._scene.chips + (2 << slope % INVERTED)
                due[slope] = min(due[slope], first + max(int(whole_at[slope]), soonest))
                if slope >= INVERTED:
                    horizon[-1] = max(horizon[-1], due[slope])
        return int(min(horizon[k] - (3 << k % INVERTED) for k in self._slopes)) - first

    def has_more(self) -> bool:
        """Whether a search might find something new."""
        return any(self._unsearched(slope, False) for slope in self._slopes)

    def find(self, rounds: int) -> None:
        """Add new packets to the scene, with their preambles and first blocks subtracted."""
        scene = self._scene
        if len(scene.packets) and _drop_misread(scene, _REREAD_HEADLESS * _WARIER**rounds):
            dropped = scene.packets["state"] == DROPPED
            self._search_again(scene.packets[dropped])
            self._window.keep(np.flatnonzero(~dropped))
        before, header, slopes = len(scene.packets), scene.packets["header"], self._slopes
        if before and (trains := header["count"] == header["upchirps"]).any():
            # Endless upchirps go first, since every other slope would see runs in them.
            first = set((scene.packets["sf"] + INVERTED * header["inverted"])[trains].tolist())
            slopes = tuple(sorted(slopes, key=lambda k: k % INVERTED if k in first else INVERTED))
        for slope in slopes:
            if not len(peaks := self._search(slope)):
                continue
            clear = peaks[:, 2] > _CLEAR_PEAK
            self._acquire(peaks[clear], slope)
            faint = peaks[~clear]
            if len(faint) and len(scene.packets) > before and scene.rules["soft"]:
                # A faint peak among chirps that are about to be cancelled is mostly theirs.
                tiles = (faint[:, 0] // TILE).clip(0, scene.chips // TILE - 1).astype(np.int64)
                later = _uncancelled(scene, before)[tiles] > _CROWDED
                scene.searched[slope, tiles[later]], faint = 0, faint[~later]
            self._acquire(faint, slope)
        if len(new := scene.packets[before:]):
            self._search_again(new)
            weigh(scene, 0, scene.chips)
            if (new["header"]["inverted"] & (new["state"] == OPEN)).any():
                self.marks[0, -1] = self._end + _INVERTED_HOLD_CHIPS

    def _unsearched(self, slope: int, mark: bool) -> int:
        if self._budget[CREDIT, slope] <= 0:
            return 0
        horizon = int(self.marks[0, slope]) - self._window.first_chip
        most = self._loud_weight if slope >= INVERTED else np.inf
        return unsearched(self._scene, slope, horizon, most, mark, self._spans)

    def _search(self, slope: int) -> Reals2:
        """Peaks as `find_peaks` gives them, strongest first."""
        scene, (inverted, sf), count = self._scene, divmod(slope, INVERTED), 0
        if not (spans := self._unsearched(slope, True)):
            return self._peaks[:0]
        if self._decimated_inverted != inverted:
            scene.stale[:] |= UNDECIMATED
            self._decimated_inverted = bool(inverted)
        antennas = self._antennas
        halvings = self._effort.halvings * (self._window.basis is None)  # or a row is a direction
        used = antennas[: max(len(antennas) >> halvings, 2)]
        space = search_space(1 << sf, self._hop, len(scene.residual), threading.get_ident())
        levels = thresholds(1 << sf, self._hop, len(used), float(scene.rules["weakest"]))
        self.searching_s -= time.monotonic()
        for first, stop in self._spans[:spans].tolist():
            rows = self._peaks[count:]
            count += find_peaks(scene, space, used, bool(inverted), first, stop, levels, rows)
        self.searching_s += time.monotonic()
        peaks, fresh_from = self._peaks[:count], self.marks[2, slope] - self._window.first_chip
        self.marks[2, slope] = max(self.marks[2, slope], self.marks[0, slope])
        if count and (self._wants_inverted or not inverted):
            peaks, shed = self.ranking.shed(self._window, peaks, sf, self._effort.shed, fresh_from)
            self.shed += shed
        return peaks[strongest_first(peaks[:, 2], peaks[:, 0])] if len(peaks) > 1 else peaks

    def _acquire(self, peaks: Reals2, slope: int) -> None:
        scene = self._scene
        while len(peaks):
            self._window.keep(np.arange(len(scene.packets)), len(peaks))
            peaks = peaks[acquire(scene, peaks, slope, self._budget) :]
            scene.packets = scene.packets[: scene.used[0]]

    def _search_again(self, p: NDArray) -> None:
        """Around some preambles: one may have hidden another at the same lag, or be dropped."""
        columns = p["fit"]["origin"], p["sf"], p["header"]["upchirps"], p["header"]["inverted"]
        for origin, sf, upchirps, inverted in zip(*(c.tolist() for c in columns), strict=True):
            first, stop = int(origin) - (3 << sf), int(origin) + (upchirps - 3 << sf)
            row = self._scene.searched[sf + INVERTED * inverted]
            row[max(first, 0) // TILE : max(stop, 0) // TILE + 1] = 0


@entry
def unsearched(
    scene: Scene, slope: int, horizon: int, most: float, mark: bool, spans: Ints2
) -> int:
    """Fill `spans` with the starts before `horizon` whose runs are clearer than when last searched.

    Runs with `most` weight or more are passed over. Returns how many spans there are. With `mark`,
    they count as searched from now on.
    """
    sf, searched = slope % INVERTED, scene.searched[slope]
    length, total, count = -(-(RUN + 1 << sf) // TILE), 0.0, 0
    for tile in range(min(horizon // TILE + length, scene.chips // TILE) - 1):
        first = tile + 1 - length
        total += np.sqrt(scene.mean_weights[tile])
        total -= np.sqrt(scene.mean_weights[first - 1]) if first > 0 else 0
        weight = (total / length) ** 2
        if first >= 0 and most > weight > max(_CLEARER * searched[first], _NO_SAMPLES):
            if not count or (first * TILE - spans[count - 1, 1] > RUN << sf and count < len(spans)):
                spans[count, 0], count = first * TILE, count + 1
            spans[count - 1, 1] = (first + 1) * TILE
            searched[first] = weight if mark else searched[first]
    return count


@entry
def _drop_misread(scene: Scene, least: float) -> bool:
    """Add back the packets that should be found afresh."""
    dropped = False
    for k in range(len(scene.packets)):
        p = scene.packets[k]
        settled = p.state == OPEN and not p.schedule.untried and p.schedule.idle > 1
        if not (settled or p.state == HEADLESS) or live_slots(scene, p)[0]:
            continue
        doubtful = not settled or is_misread(scene, p)
        limit = (least if doubtful else max(least, _REREAD)) * p.schedule.first_inverse_noise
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
