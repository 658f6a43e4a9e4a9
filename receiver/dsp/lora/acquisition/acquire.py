"""Turning peaks into packets: the whole preamble and the first block decide among the readings.

A reading is the slot of the downchirps, the whole bins of offset, and the kind of modulator. A
wrong one leaves the data chirps in their bins but turns each by its own angle, which a coherent
detector sees.
"""

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.linking import (
    Ints1,
    Reals1,
    Reals2,
    entry,
    inner,
    leaf,
)
from receiver.dsp.lora.acquisition.runs import (
    AMPLE,
    FIRST_DOWN,
    FIRST_SURE,
    LAST_DOWN,
    REACH,
    blank,
    end_scores,
    first_gain,
    fit_run,
)
from receiver.dsp.lora.acquisition.search import RUN
from receiver.dsp.lora.acquisition.starts import (
    FEWEST_UPCHIRPS,
    start_prior,
    start_scores,
    usual_nats,
)
from receiver.dsp.lora.decoding.duplicates import is_leftover, is_new
from receiver.dsp.lora.decoding.header import read_header
from receiver.dsp.lora.detection.updates import change, measure, observe, refit, subtract, take_turn
from receiver.dsp.lora.replica import CHIP_POLE
from receiver.dsp.lora.state.scene import (
    OPEN,
    Packet,
    Scene,
    downchirps,
    fits,
)
from receiver.dsp.lora.state.tables import MAX_SLOTS, Tables

FIRST_BLOCK = 8
LONG_BLOCK = 24  # chirps that decide between readings which the first block leaves close
FADED, REFUSED, ACCEPTED, WAITING = range(4)
# The rows of a frame's `books`, each by spreading factor: from when on the preambles that the
# window's end cuts short are needed, the best of their scores, and what is left to spend on peaks.
SINCE, BEST_WAITING, CREDIT = range(3)
# A foreign signal or a hopeless crowd has peaks without end. So only packets pay for more.
_CREDIBLE = 3.0  # wrong chirps that are expected up to the header's end
_FIRST_CREDIT, _CREDIT_A_SLOT, _CREDIT_A_PACKET, _HEADLESS_COST = 12.0, 0.6, 12.0, 2.0

_COHERENT = 0.85  # a first block this much in phase needs no second reading
_CHIP_NATS = 1.0  # most packets are a real chip's
_READINGS, _CLOSE_NATS = 5, 7.0  # how many are tried, if they are this close to the best
_WORTH_TRYING_NATS, _ACCEPTED_NATS = -5.0, 0.0
_FADED_SHARE = 0.75  # of the threshold: a peak that is left with less was another packet's sidelobe
# A packet with this Es/N0 is subtracted whole at once, or its sidelobes would pass for packets.
_LOUD, _LOUD_TURNS, _CONVERGING = 40.0, 4, 3.0
_SURELY_WAITING = 16  # slots from the window's end
_SIDELOBE = 8.0  # a peak this much under a preamble that is still to be subtracted waits with it
_GAIN_UPCHIRPS = 8


def new_books(chips: int) -> Reals2:
    """For a frame of this length."""
    credit = _FIRST_CREDIT + _CREDIT_A_SLOT * chips / 2 ** np.arange(13)
    return np.stack([np.full(13, np.inf), np.zeros(13), credit])


@leaf
def _fit_preamble(
    scene: Scene, t: Tables, p: Packet, upchirps: int, down: float, cfo: float, clock: float
) -> None:
    q = 1 << p.sf
    p.upchirps, p.origin, p.cfo, p.clock = upchirps, down - (upchirps + 2) * q, cfo, clock
    p.data = upchirps + 5 + t.rules.extra_upchirps[p.sf]
    p.count = p.room = p.data + FIRST_BLOCK
    p.software, p.pole, p.agility, p.memory, p.power, p.seen = False, CHIP_POLE, 0, 1, 0, upchirps
    blank(scene, p, p.data + LONG_BLOCK)
    for i in range(p.data + LONG_BLOCK):
        s = scene.slots[p.slot0 + i]
        s.delay = clock * q * (i + 0.5 - upchirps - 2)
        s.known = i < upchirps or downchirps(p) <= i < p.data
    first_gain(scene, t, p, max(0, upchirps - _GAIN_UPCHIRPS), upchirps)
    for i in range(upchirps):
        measure(scene, t, p, i, 0.0)
    if scene.slots[p.slot0 + upchirps - 2].precision > AMPLE:
        refit(scene, t, p, 0, upchirps)
    observe(scene, t, p, upchirps, upchirps + 4, False)
    refit(scene, t, p, 0, upchirps + 4)


@leaf
def _evidence(scene: Scene, p: Packet, first: int, stop: int) -> float:
    total = 0.0
    for i in range(first, stop):
        total += scene.slots[p.slot0 + i].evidence
    return total


@leaf
def _fit_data(scene: Scene, t: Tables, p: Packet, software: bool, chirps: int) -> float:
    """Detect so many data chirps, and return their evidence."""
    p.software, p.pole, p.seen = software, 0 if software else CHIP_POLE, p.upchirps + 4
    for i in range(p.seen + 1, p.data):
        scene.slots[p.slot0 + i].chirp = software
    observe(scene, t, p, p.seen, p.data + chirps, False)
    return _evidence(scene, p, p.data, p.data + chirps) - _CHIP_NATS * software


@leaf
def _coherence(scene: Scene, p: Packet) -> float:
    """How well the first block keeps the phase of the downchirps: 1 at best."""
    total, last = 0.0, scene.slots[p.slot0 + downchirps(p) + 1]
    for i in range(p.data, p.count):
        s, ahead = scene.slots[p.slot0 + i], i - downchirps(p) - 1.75
        total += s.weight * np.cos(2 * np.pi * (s.seen_phase - last.phase - ahead * last.cfo))
    return total / FIRST_BLOCK


@inner
def _readings(scene: Scene, t: Tables, p: Packet, up: Reals1, down: Reals2, nats: float) -> NDArray:
    """The best few, as rows of: upchirps, the downchirps' time, the offset, their evidence."""
    q, rows, count, best = 1 << p.sf, np.empty((_READINGS, 4)), 0, -np.inf
    choices = np.log((LAST_DOWN - FIRST_DOWN) * down.shape[1] / 2)
    starts = np.empty(0)
    while count < _READINGS:
        score, slot, column, before = -np.inf, 0, 0, 0.0
        for i in range(FIRST_DOWN, LAST_DOWN + 1):
            for k in range(down.shape[1]):
                if before + down[i, k] > score:
                    score, slot, column = before + down[i, k], i, k
            before += up[i - 2]
        best, evidence = max(best, score), down[slot, column] - choices
        if score < best - _CLOSE_NATS or evidence < _WORTH_TRYING_NATS:
            break
        down[slot, column] = -np.inf
        starts = starts if count else start_scores(scene, t, p)
        upchirps, likeliest = FEWEST_UPCHIRPS, -np.inf
        for n in range(len(starts)):
            total = n + slot - 2 - FIRST_SURE
            likelihood = starts[n] + start_prior(total, nats)
            if likelihood > likeliest:
                upchirps, likeliest = total, likelihood
        s, d = scene.slots[p.slot0 + slot], column - down.shape[1] // 2
        rows[count, 0], rows[count, 1] = (
            upchirps,
            p.origin + slot * q + s.delay + d - p.clock * q / 2,
        )
        rows[count, 2], rows[count, 3] = p.cfo + s.cfo + d, evidence
        count += 1
    return rows[:count]


@inner
def _choose(
    scene: Scene, t: Tables, p: Packet, readings: Reals2, clock: float, nats: float
) -> bool:
    """Leave the packet fitted to the best reading. False if even that is no packet."""
    scores, evidence = np.empty((len(readings), 2)), np.empty((len(readings), 2))
    best, chosen, fitted = np.inf, 0, -1
    for chirps in (FIRST_BLOCK, LONG_BLOCK):
        floor = best - _CLOSE_NATS if chirps > FIRST_BLOCK else -np.inf
        best = -np.inf
        for n in range(2 * len(readings)):
            row, form = readings[n >> 1], n & 1
            if chirps > FIRST_BLOCK and not scores[n >> 1, form] > floor:
                continue
            scores[n >> 1, form] = -np.inf
            if fitted >> 1 != n >> 1:
                _fit_preamble(scene, t, p, int(row[0]), row[1], row[2], clock)
            elif chirps == FIRST_BLOCK and _coherence(scene, p) > _COHERENT:
                continue
            block, fitted = _fit_data(scene, t, p, form > 0, chirps), n
            score = _evidence(scene, p, 0, p.upchirps + 4) + max(start_prior(p.upchirps, nats), 0)
            scores[n >> 1, form], evidence[n >> 1, form] = score + block, row[3] + block
            if score + block > best:
                best, chosen = score + block, n
        p.evidence, rivals = evidence[chosen >> 1, chosen & 1], 0
        if chirps == FIRST_BLOCK and p.evidence < _ACCEPTED_NATS:
            return False
        for n in range(2 * len(readings)):
            rivals += scores[n >> 1, n & 1] > best - _CLOSE_NATS
        if rivals < 2 or not fits(scene, np.inf, p.origin + (p.data + LONG_BLOCK << p.sf)):
            break
    row = readings[chosen >> 1]
    if fitted >> 1 != chosen >> 1:
        _fit_preamble(scene, t, p, int(row[0]), row[1], row[2], clock)
    if fitted != chosen:
        _fit_data(scene, t, p, chosen & 1 > 0, FIRST_BLOCK)
    return True


@inner
def _earliest(scene: Scene, t: Tables, p: Packet) -> float:
    """Where a fitted run may start."""
    return p.origin - (len(start_scores(scene, t, p)) - FIRST_SURE + 1) * (1 << p.sf)


@inner
def _acquire(scene: Scene, t: Tables, k: int, start: float, least: float) -> tuple[int, float]:
    """What came of a peak, and if it has to wait for more samples, from when on they are needed."""
    p = scene.packets[k]
    q = 1 << p.sf
    if not fit_run(scene, t, p, start, least) or is_leftover(scene, k):
        return FADED, 0.0
    while True:
        if not fits(scene, np.inf, p.origin + REACH * q):
            return WAITING, _earliest(scene, t, p)
        up, down = end_scores(scene, t, p)
        if min(up[RUN] + up[RUN + 1], up[RUN + 2] + up[RUN + 3]) <= 0 or up[RUN + 2] <= 0:
            break
        ahead = scene.slots[p.slot0 + FIRST_SURE]  # a long preamble: move on towards its end
        p.cfo += ahead.cfo
        if not fit_run(scene, t, p, p.origin + FIRST_SURE * q + ahead.delay, 0.0):
            return REFUSED, 0.0
    nats = usual_nats(scene, k)
    readings, clock = _readings(scene, t, p, up, down, nats), np.float64(p.clock)
    for row in readings:
        if not fits(scene, np.inf, row[1] + (FIRST_BLOCK + t.rules.extra_upchirps[p.sf] + 2.3) * q):
            return WAITING, _earliest(scene, t, p)
    if not (len(readings) and _choose(scene, t, p, readings, clock, nats)):
        return REFUSED, 0.0
    refit(scene, t, p, 0, p.count)
    return (ACCEPTED if is_new(scene, k) else REFUSED), 0.0


@entry
def acquire(scene: Scene, t: Tables, peaks: Reals2, sf: int, used: Ints1, books: Reals2) -> int:
    """Try peaks in order, each on the residual as it is by then, and subtract what is found.

    The peaks are as `find_peaks` gives them. `used` counts the packets, slots and cost bytes of the
    scene. Returns how many peaks there was room to try.
    """
    (antennas, _, chips), since, waiting = scene.residual.shape, books[SINCE], books[BEST_WAITING]
    for n in range(len(peaks)):
        k, time = used[0], peaks[n, 0]
        room = used[1] + MAX_SLOTS < len(scene.slots) and used[2] + chips <= len(scene.costs)
        if k + 1 >= len(scene.packets) or not room:
            return n
        if books[CREDIT, sf] <= 0:
            break
        if time > since[sf] and (
            time > chips - (_SURELY_WAITING << sf) or _SIDELOBE * peaks[n, 2] < waiting[sf]
        ):
            continue
        scene.packets[k] = scene.packets[len(scene.packets) - 1]
        p = scene.packets[k]
        p.sf, p.cfo, p.slot0, p.cost0 = sf, peaks[n, 1], used[1], used[2]
        outcome, start = _acquire(scene, t, k, time + p.cfo, _FADED_SHARE * peaks[n, 3])
        books[CREDIT, sf] -= outcome == REFUSED
        if outcome == WAITING:
            since[sf], waiting[sf] = min(since[sf], start), max(waiting[sf], peaks[n, 2])
        elif outcome == ACCEPTED:
            subtract(scene, t, p, 0)
            p.first_clarity = p.clarity
            read_header(scene, t, p)
            paying = p.state == OPEN and p.entropy < _CREDIBLE
            books[CREDIT, sf] += _CREDIT_A_PACKET if paying else -_HEADLESS_COST
            if p.state == OPEN and p.power * p.clarity * (antennas << sf) > _LOUD:
                p.room = p.count
                for turn in range(_LOUD_TURNS):
                    if turn == 0 or change(scene, p) > _CONVERGING:
                        take_turn(scene, t, p)
            used[0], used[1], used[2] = k + 1, used[1] + p.seen, used[2] + (p.seen - p.data << sf)
    return len(peaks)
