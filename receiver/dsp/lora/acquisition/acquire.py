"""Turning peaks into packets: the whole preamble and the first block decide among the readings.

A reading is the slot of the downchirps, the whole bins of offset, and the kind of modulator. A
wrong one leaves the data chirps in their bins but rotates each by its own angle, which a coherent
detector sees.
"""

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.linking import Reals1, Reals2, entry, inner, leaf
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
from receiver.dsp.lora.decoding.header import read_header, tell_low_rate
from receiver.dsp.lora.detection.updates import (
    measure,
    noise_reduction,
    observe,
    refit,
    subtract,
    update,
)
from receiver.dsp.lora.replica import CHIP_POLE
from receiver.dsp.lora.state.packets import OPEN, Packet, downchirps
from receiver.dsp.lora.state.scene import Scene, fits
from receiver.dsp.lora.state.tables import MAX_COSTS, MAX_SLOTS

FIRST_BLOCK = 8  # chirps, which hold the header
LONG_BLOCK = 24  # chirps that decide between readings which the first block leaves close
FADED, REFUSED, ACCEPTED, WAITING = range(4)
# The rows of a frame's search `budget`, each by spreading factor: from when on the preambles that
# the window's end cuts short are needed, when the first will be whole, the best of their scores,
# and what is left to spend on peaks.
SINCE, WHOLE_AT, BEST_WAITING, CREDIT = range(4)
# A foreign signal or a hopeless crowd has peaks without end. So only packets pay for more.
_CREDIBLE = 3.0  # wrong chirps that are expected up to the header's end
_FIRST_CREDIT, _CREDIT_A_SLOT, _CREDIT_A_PACKET, _HEADLESS_COST = 12.0, 0.6, 12.0, 2.0

_COHERENT = 0.85  # a first block this much in phase needs no second reading
_CHIP_NATS = 1.0  # most packets are a real chip's
_READINGS, _CLOSE_NATS = 5, 7.0  # how many are tried, if they are this close to the best
_WORTH_TRYING_NATS, _ACCEPTED_NATS = -5.0, 0.0  # of the downchirps; with the first block
_FADED_SHARE = 0.75  # of the threshold: a peak that is left with less was another packet's sidelobe
# A packet with this Es/N0 is subtracted whole at once, or its sidelobes would pass for packets.
_LOUD, _LOUD_UPDATES, _CONVERGING = 40.0, 4, 3.0
_SURELY_WAITING = 16  # slots from the window's end
_SIDELOBE = 8.0  # a peak this much under a preamble that is still to be subtracted waits with it
_GAIN_UPCHIRPS = 8  # the last of a long preamble, which give the first channel estimate
_PREAMBLE_AND_HEADER = 20.5  # slots of the usual packet


def new_budget(chips: int, least_slots: int) -> Reals2:
    """For a frame of this length, whose searches cover at least so many slots."""
    budget = np.zeros((4, 13))
    budget[:BEST_WAITING] = np.inf
    budget[CREDIT] = _FIRST_CREDIT + _CREDIT_A_SLOT * np.maximum(
        chips >> np.arange(13), least_slots
    )
    return budget


@leaf
def _fit_preamble(
    scene: Scene, p: Packet, upchirps: int, down: float, cfo: float, clock: float
) -> None:
    q = 1 << p.sf
    p.header.upchirps, p.fit.origin, p.fit.cfo, p.fit.clock = (
        upchirps,
        down - (upchirps + 2) * q,
        cfo,
        clock,
    )
    p.header.data = upchirps + 5 + scene.rules.extra_upchirps[p.sf]
    p.header.count = p.room = p.header.data + FIRST_BLOCK
    (
        p.header.software,
        p.fit.pole,
        p.fit.process_noise,
        p.fit.forgetting,
        p.fit.power,
        p.observed,
    ) = False, CHIP_POLE, 0, 1, 0, upchirps
    blank(scene, p, p.header.data + LONG_BLOCK)
    for i in range(p.header.data + LONG_BLOCK):
        s = scene.slots[p.slot0 + i]
        s.delay = clock * q * (i + 0.5 - upchirps - 2)
        s.known = i < upchirps or downchirps(p) <= i < p.header.data
    first_gain(scene, p, max(0, upchirps - _GAIN_UPCHIRPS), upchirps)
    for i in range(upchirps):
        measure(scene, p, i, 0.0)
    if scene.slots[p.slot0 + upchirps - 2].precision > AMPLE:
        refit(scene, p, 0, upchirps)
    observe(scene, p, upchirps, upchirps + 4, False)
    refit(scene, p, 0, upchirps + 4)


@leaf
def _evidence(scene: Scene, p: Packet, first: int, stop: int) -> float:
    total = 0.0
    for i in range(first, stop):
        total += scene.slots[p.slot0 + i].evidence
    return total


@leaf
def _fit_data(scene: Scene, p: Packet, software: bool, chirps: int) -> float:
    """Detect so many data chirps, and return their evidence."""
    p.header.software, p.fit.pole, p.observed = (
        software,
        0 if software else CHIP_POLE,
        p.header.upchirps + 4,
    )
    for i in range(p.observed + 1, p.header.data):
        scene.slots[p.slot0 + i].chirp = software
    observe(scene, p, p.observed, p.header.data + chirps, False)
    return _evidence(scene, p, p.header.data, p.header.data + chirps) - _CHIP_NATS * software


@leaf
def _coherence(scene: Scene, p: Packet) -> float:
    """How well the first block keeps the phase of the downchirps: 1 at best."""
    total, last = 0.0, scene.slots[p.slot0 + downchirps(p) + 1]
    for i in range(p.header.data, p.header.count):
        s, ahead = scene.slots[p.slot0 + i], i - downchirps(p) - 1.75
        total += s.weight * np.cos(2 * np.pi * (s.measured_phase - last.phase - ahead * last.cfo))
    return total / FIRST_BLOCK


@inner
def _readings(scene: Scene, p: Packet, up: Reals1, down: Reals2, nats: float) -> NDArray:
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
        starts = starts if count else start_scores(scene, p)
        upchirps, likeliest = FEWEST_UPCHIRPS, -np.inf
        for n in range(len(starts)):
            total = n + slot - 2 - FIRST_SURE
            likelihood = starts[n] + start_prior(total, nats)
            if likelihood > likeliest:
                upchirps, likeliest = total, likelihood
        s, d = scene.slots[p.slot0 + slot], column - down.shape[1] // 2
        rows[count, 0], rows[count, 1] = (
            upchirps,
            p.fit.origin + slot * q + s.delay + d - p.fit.clock * q / 2,
        )
        rows[count, 2], rows[count, 3] = p.fit.cfo + s.cfo + d, evidence
        count += 1
    return rows[:count]


@inner
def _choose(scene: Scene, p: Packet, readings: Reals2, clock: float, nats: float) -> bool:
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
                _fit_preamble(scene, p, int(row[0]), row[1], row[2], clock)
            elif chirps == FIRST_BLOCK and _coherence(scene, p) > _COHERENT:
                continue
            block, fitted = _fit_data(scene, p, form > 0, chirps), n
            score = _evidence(scene, p, 0, p.header.upchirps + 4) + max(
                start_prior(p.header.upchirps, nats), 0
            )
            scores[n >> 1, form], evidence[n >> 1, form] = score + block, row[3] + block
            if score + block > best:
                best, chosen = score + block, n
        p.fit.evidence, rivals = evidence[chosen >> 1, chosen & 1], 0
        if chirps == FIRST_BLOCK and p.fit.evidence < _ACCEPTED_NATS:
            return False
        for n in range(2 * len(readings)):
            rivals += scores[n >> 1, n & 1] > best - _CLOSE_NATS
        if rivals < 2 or not fits(
            scene, np.inf, p.fit.origin + (p.header.data + LONG_BLOCK << p.sf)
        ):
            break
    row = readings[chosen >> 1]
    if fitted >> 1 != chosen >> 1:
        _fit_preamble(scene, p, int(row[0]), row[1], row[2], clock)
    if fitted != chosen:
        _fit_data(scene, p, chosen & 1 > 0, FIRST_BLOCK)
    return True


@inner
def _earliest(scene: Scene, p: Packet) -> float:
    """Where a fitted run may start."""
    return p.fit.origin - (len(start_scores(scene, p)) - FIRST_SURE + 1) * (1 << p.sf)


@inner
def _acquire(scene: Scene, k: int, start: float, least: float) -> tuple[int, float]:
    """What came of a peak, and if it has to wait for more samples, from when on they are needed."""
    p = scene.packets[k]
    q = 1 << p.sf
    if not fit_run(scene, p, start, least) or is_leftover(scene, k):
        return FADED, 0.0
    while True:
        if not fits(scene, np.inf, p.fit.origin + REACH * q):
            return WAITING, _earliest(scene, p)
        up, down = end_scores(scene, p)
        if min(up[RUN] + up[RUN + 1], up[RUN + 2] + up[RUN + 3]) <= 0 or up[RUN + 2] <= 0:
            break
        ahead = scene.slots[p.slot0 + FIRST_SURE]  # a long preamble: move on towards its end
        p.fit.cfo += ahead.cfo
        if not fit_run(scene, p, p.fit.origin + FIRST_SURE * q + ahead.delay, 0.0):
            return REFUSED, 0.0
    nats = usual_nats(scene)
    readings, clock = _readings(scene, p, up, down, nats), np.float64(p.fit.clock)
    for row in readings:
        if not fits(
            scene, np.inf, row[1] + (FIRST_BLOCK + scene.rules.extra_upchirps[p.sf] + 2.3) * q
        ):
            return WAITING, _earliest(scene, p)
    if not (len(readings) and _choose(scene, p, readings, clock, nats)):
        return REFUSED, 0.0
    refit(scene, p, 0, p.header.count)
    return (ACCEPTED if is_new(scene, k) else REFUSED), 0.0


@entry
def acquire(scene: Scene, peaks: Reals2, sf: int, budget: Reals2) -> int:
    """Try peaks in order, each on the residual as it is by then, and subtract what is found.

    The peaks are as `find_peaks` gives them. Returns how many there was room to try.
    """
    used, since, waiting = scene.used, budget[SINCE], budget[BEST_WAITING]
    for n in range(len(peaks)):
        k, time = used[0], peaks[n, 0]
        room = used[1] + MAX_SLOTS <= len(scene.slots) and used[2] + MAX_COSTS <= len(scene.costs)
        if k == len(scene.packets) or not room:
            return n
        if budget[CREDIT, sf] <= 0:
            break
        start, outcome, p = since[sf], WAITING, scene.packets[k]
        late = time > scene.chips - (_SURELY_WAITING << sf) or _SIDELOBE * peaks[n, 2] < waiting[sf]
        if not (time > start and late):
            scene.packets[k] = scene.tables.blank_packet
            p.sf, p.fit.cfo, p.slot0, p.cost0 = sf, peaks[n, 1], used[1], used[2]
            outcome, start = _acquire(scene, k, time + p.fit.cfo, _FADED_SHARE * peaks[n, 3])
        budget[CREDIT, sf] -= outcome == REFUSED
        if outcome == WAITING:
            since[sf], waiting[sf] = min(since[sf], start), max(waiting[sf], peaks[n, 2])
            whole_at = time + _PREAMBLE_AND_HEADER * (1 << sf)
            budget[WHOLE_AT, sf] = min(budget[WHOLE_AT, sf], whole_at)
        elif outcome == ACCEPTED:
            subtract(scene, p, 0)
            read_header(scene, p)
            paying = p.state == OPEN and p.fit.symbol_errors < _CREDIBLE
            budget[CREDIT, sf] += _CREDIT_A_PACKET if paying else -_HEADLESS_COST
            p.room, esn0 = p.header.count, p.fit.power * p.schedule.inverse_noise * (1 << sf)
            for done in range(_LOUD_UPDATES * (esn0 * len(scene.residual) > _LOUD)):
                tell_low_rate(scene, p)  # or a longer packet's last chirps would pass for packets
                p.room = max(p.room, p.header.count)
                if p.state == OPEN and (not done or noise_reduction(scene, p) > _CONVERGING):
                    update(scene, p)
            # Without its own power, or a loud packet that fails would be found afresh for ever.
            p.schedule.first_inverse_noise = noise_reduction(scene, p) * p.schedule.inverse_noise
            used[0], used[1] = k + 1, used[1] + p.room
            used[2] += p.room - p.header.data << sf
    return len(peaks)
