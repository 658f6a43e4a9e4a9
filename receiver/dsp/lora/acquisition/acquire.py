"""Turning peaks into packets: the whole preamble and the first block decide among the readings.

A reading is the slot of the downchirps, the whole bins of offset, and the kind of modulator. A
wrong one leaves the data chirps in their bins but rotates each by its own angle, which a coherent
detector sees.
"""

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.linking import Reals1, Reals2, entry, inner, leaf
from receiver.dsp.lora.acquisition.budget import (
    BEST_WAITING,
    CREDIT,
    HEADLESS_COST,
    PACKET_PAY,
    SINCE,
    STEP_COST,
    WHOLE_AT,
)
from receiver.dsp.lora.acquisition.runs import (
    AMPLE,
    FIRST_DOWN,
    FIRST_SURE,
    LAST_DOWN,
    REACH,
    blank,
    d_step,
    end_scores,
    first_gain,
    fit_run,
    fit_upchirps,
)
from receiver.dsp.lora.acquisition.screen import RUN
from receiver.dsp.lora.acquisition.search import FADES
from receiver.dsp.lora.acquisition.starts import (
    FEWEST_UPCHIRPS,
    start_prior,
    start_scores,
    usual_nats,
)
from receiver.dsp.lora.decoding.duplicates import earlier_upchirps, is_leftover, is_new
from receiver.dsp.lora.decoding.header import read_header, tell_low_rate
from receiver.dsp.lora.detection.slots import measure
from receiver.dsp.lora.detection.updates import (
    is_shaky,
    noise_reduction,
    observe,
    refit,
    subtract,
    update,
)
from receiver.dsp.lora.replica import CHIP_POLE
from receiver.dsp.lora.state.packets import DECODED, HEADLESS, OPEN, Packet, downchirps, is_train
from receiver.dsp.lora.state.scene import INVERTED, Scene, fits
from receiver.dsp.lora.state.tables import MAX_COSTS, MAX_SLOTS, MAX_UPCHIRPS
from receiver.dsp.lora.tracking.echoes import follow_echoes
from receiver.dsp.lora.tracking.fading import SLOW, UNPREDICTABLE, is_misread
from receiver.dsp.lora.tracking.offsets import crystal_error, place

FIRST_BLOCK = 8  # chirps, which hold the header
LONG_BLOCK = 24  # chirps that decide between readings which the first block leaves close
FADED, REFUSED, ACCEPTED, WAITING = range(4)
_CREDIBLE = 3.0  # wrong chirps that are expected up to the header's end, in a packet that pays
_COHERENT = 0.85  # a first block this much in phase needs no second reading
_CHIP_NATS, _MOVING_CHIP_NATS = 1.0, 6.0  # most packets are a real chip's, and all that move
_READINGS, _CLOSE_NATS = 5, 7.0  # how many are tried, if they are this close to the best
_WORTH_TRYING_NATS, _ACCEPTED_NATS = -5.0, 0.0  # of the downchirps; with the first block
_FADED_SHARE = 0.75  # of the threshold: a peak that is left with less was another packet's sidelobe
# A packet with this Es/N0 is subtracted whole at once, or its sidelobes would pass for packets.
_LOUD, _LOUD_UPDATES, _CONVERGING = 40.0, 4, 3.0
_SURELY_WAITING = 16  # slots from the window's end
_SIDELOBE = 8.0  # a peak this much under a preamble that is still to be subtracted waits with it
_GAIN_UPCHIRPS = 8  # the last of a long preamble, which give the first channel estimate
# A run that fits badly is tried as a fading one if its score is so many times the threshold. Such a
# packet needs a header or this evidence.
_AMPLE_PEAK, _FADING_NATS = 1.6, 25.0
_SURE_PEAK, _SHAKY_ERRORS = 4.0, 0.5  # from this score on, a steady first block has no such errors
_NATS_A_PEAK, _STEADY_NATS = 12.0, 70.0  # half of what a steady one shows, by its score and at most
_FEW_CHIRPS = 0.9  # so unsteady a run is three equal chirps, or another polarity's downchirps
_ORBIT_BINS = 0.08  # a slot: a run that drifts so much more than its clock is a satellite's
_TRAIN_UPCHIRPS = 28  # a run that goes on for more is cancelled. MeshCore's 32 have ended by then
_FADING_READINGS, _FADING_CLOSE_NATS = 4, 20.0  # a fade can take a whole downchirp's evidence
_PREAMBLE_AND_HEADER = 20.5  # slots of the usual packet


@leaf
def _fit_preamble(
    scene: Scene, p: Packet, upchirps: int, down: float, cfo: float, clock: float
) -> None:
    q, drift, p.fit.cfo = 1 << p.sf, np.float64(p.fit.drift), cfo
    if p.fit.doppler:
        clock = -crystal_error(scene, p)
        drift = drift if abs(drift + clock * q) > _ORBIT_BINS else -clock * q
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
        if p.fit.doppler:
            place(scene, p, i, drift * (i - upchirps - 2), 0.0, 0.0)
    if p.fit.doppler:
        fit_upchirps(scene, p, upchirps)
        p.observed, p.fit.power = upchirps, max(p.fit.power, 1e-20)
    else:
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
def _first_errors(scene: Scene, p: Packet) -> float:
    """How many chirps of the first block are expected to be wrong."""
    errors = 0.0
    for i in range(p.header.data, p.header.data + FIRST_BLOCK):
        errors += 1 - scene.slots[p.slot0 + i].weight
    return errors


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
    prior = _MOVING_CHIP_NATS if p.fit.doppler else _CHIP_NATS
    return _evidence(scene, p, p.header.data, p.header.data + chirps) - prior * software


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
    starts, fading, last, same = np.empty(0), p.fit.doppler > 0, 0, 0
    while count < (_FADING_READINGS if fading else _READINGS):
        score, slot, column, before = -np.inf, 0, 0, 0.0
        for i in range(FIRST_DOWN, LAST_DOWN + 1):
            for k in range(down.shape[1]):
                if before + down[i, k] > score:
                    score, slot, column = before + down[i, k], i, k
            before += up[i - 2]
        best, evidence = max(best, score), down[slot, column] - choices
        if (
            score < best - (_FADING_CLOSE_NATS if fading else _CLOSE_NATS)
            or evidence < _WORTH_TRYING_NATS
        ):
            break
        down[slot, column], same = -np.inf, same + 1 if slot == last else 1
        for k in range(down.shape[1] * (fading and same == _FADING_READINGS - 1)):
            down[slot, k] = -np.inf  # half bins side by side must leave room for another slot
        last = slot
        starts = starts if count else start_scores(scene, p)
        upchirps, likeliest = FEWEST_UPCHIRPS, -np.inf
        for n in range(len(starts)):
            total = n + slot - 2 - FIRST_SURE
            likelihood = starts[n] + start_prior(total, nats)
            if likelihood > likeliest:
                upchirps, likeliest = total, likelihood
        s, d = scene.slots[p.slot0 + slot], (column - down.shape[1] // 2) * d_step(p)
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
            elif chirps == FIRST_BLOCK and not p.fit.doppler and _coherence(scene, p) > _COHERENT:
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
        end = p.fit.origin + (p.header.data + LONG_BLOCK << p.sf)
        if rivals < 2 or p.fit.doppler or not fits(scene, np.inf, end):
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
def _fit_train(scene: Scene, p: Packet, peak: Reals1, upchirps: int) -> tuple[int, float]:
    """Make so many upchirps from a peak on a packet of their own, which needs no decoding."""
    q, p.fit.cfo = 1 << p.sf, peak[1]
    fit_run(scene, p, peak[0] + peak[1], 0.0)
    before = min(int(start_scores(scene, p).argmax()) - FIRST_SURE, _TRAIN_UPCHIRPS)
    fit_run(scene, p, peak[0] + peak[1] - before * q, 0.0)
    count = p.header.upchirps = p.header.count = min(upchirps + before, MAX_UPCHIRPS)
    p.header.data, p.state, p.verdict.counted, p.observed = count, DECODED, True, 0
    blank(scene, p, count)
    first_gain(scene, p, 0, RUN)
    p.observed, p.fit.power = 1, max(p.fit.power, 1e-20)
    observe(scene, p, 1, count, False)
    refit(scene, p, 0, count)
    return ACCEPTED, p.fit.origin + count * q


@inner
def _acquire(
    scene: Scene, peak: Reals1, slope: int, fading: bool, credit: Reals1
) -> tuple[int, float]:
    """What came of a peak, and if it has to wait for more samples, from when on they are needed."""
    k = scene.used[0]
    scene.packets[k] = scene.tables.blank_packet
    p, q = scene.packets[k], 1 << slope % INVERTED
    p.sf, p.header.inverted, p.fit.cfo = slope % INVERTED, slope >= INVERTED, peak[1]
    p.slot0, p.cost0, p.fit.doppler = scene.used[1], scene.used[2], UNPREDICTABLE * fading
    if not fit_run(scene, p, peak[0] + peak[1], _FADED_SHARE * peak[3]):
        return FADED, 0.0
    if is_leftover(scene, k, peak[4]):
        return FADED, 0.0
    walked = 0
    while True:
        if not fits(scene, np.inf, p.fit.origin + REACH * q):
            if walked >= _TRAIN_UPCHIRPS:
                return _fit_train(scene, p, peak, walked - FIRST_SURE)
            return WAITING, _earliest(scene, p)
        up, down = end_scores(scene, p)
        if min(up[RUN] + up[RUN + 1], up[RUN + 2] + up[RUN + 3]) <= 0 or up[RUN + 2] <= 0:
            break
        credit[slope] -= STEP_COST * (walked < _TRAIN_UPCHIRPS)
        ahead = scene.slots[p.slot0 + FIRST_SURE]  # a long preamble: move on towards its end
        p.fit.cfo, walked = p.fit.cfo + ahead.cfo, walked + FIRST_SURE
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
        return (
            _fit_train(scene, p, peak, walked + RUN)
            if walked >= _TRAIN_UPCHIRPS
            else (REFUSED, 0.0)
        )
    refit(scene, p, 0, p.header.count)
    down = downchirps(p)
    astray = is_misread(scene, p) and _evidence(scene, p, down, down + 2) < 0
    if astray or not is_new(scene, k):
        return REFUSED, 0.0
    read_header(scene, p)
    errors = _first_errors(scene, p) * fading
    doubtful = p.fit.evidence < _FADING_NATS if fading else peak[4] > _FEW_CHIRPS
    # A fading packet takes any chirp for its own, so a false one would rob its neighbours.
    return (REFUSED if (doubtful and p.state != OPEN) or errors > _CREDIBLE else ACCEPTED), 0.0


@inner
def _try_models(scene: Scene, peak: Reals1, slope: int, credit: Reals1) -> tuple[int, float]:
    """A steady channel, which needs less signal. If that fits badly, a fading one."""
    if peak[4] >= FADES:
        return _acquire(scene, peak, slope, True, credit)
    p, (first, start) = scene.packets[scene.used[0]], _acquire(scene, peak, slope, False, credit)
    read = first == ACCEPTED and p.state != HEADLESS
    poor = first == REFUSED or (first == ACCEPTED and not read)
    if read and p.state == OPEN and peak[2] > _SURE_PEAK:
        poor = is_shaky(scene, p) or _first_errors(scene, p) > _SHAKY_ERRORS
        poor = poor or p.fit.evidence < min(_NATS_A_PEAK * peak[2], _STEADY_NATS)
    if not (poor and peak[2] > _AMPLE_PEAK and scene.rules.may_fade):
        return first, start
    second, start = _acquire(scene, peak, slope, True, credit)
    moves = p.fit.doppler > SLOW or p.fit.process_noise > 0 or not read
    if second == WAITING or (
        second == ACCEPTED and moves and (p.state == OPEN or first == REFUSED)
    ):
        return second, start
    return (REFUSED, 0.0) if first == REFUSED else _acquire(scene, peak, slope, False, credit)


@entry
def acquire(scene: Scene, peaks: Reals2, slope: int, budget: Reals2) -> int:
    """Try peaks in order, each on the residual as it is by then, and subtract what is found.

    The peaks are as `find_peaks` gives them. Returns how many there was room to try.
    """
    used, since, waiting, sf = scene.used, budget[SINCE], budget[BEST_WAITING], slope % INVERTED
    for n in range(len(peaks)):
        k, time = used[0], peaks[n, 0]
        room = used[1] + MAX_SLOTS <= len(scene.slots) and used[2] + MAX_COSTS <= len(scene.costs)
        if k == len(scene.packets) or not room:
            return n
        if budget[CREDIT, slope] <= 0:
            break
        start, outcome, p = since[slope], WAITING, scene.packets[k]
        late = (
            time > scene.chips - (_SURELY_WAITING << sf) or _SIDELOBE * peaks[n, 2] < waiting[slope]
        )
        if not (time > start and late):
            outcome, start = _try_models(scene, peaks[n], slope, budget[CREDIT])
        budget[CREDIT, slope] -= outcome == REFUSED
        if outcome == WAITING:
            since[slope] = min(since[slope], start)
            waiting[slope] = max(waiting[slope], peaks[n, 2])
            whole_at = time + _PREAMBLE_AND_HEADER * (1 << sf)
            budget[WHOLE_AT, slope] = min(budget[WHOLE_AT, slope], whole_at)
        elif outcome == ACCEPTED:
            subtract(scene, p, 0)
            p.verdict.late = -earlier_upchirps(scene, k)
            paying = p.state == OPEN and p.fit.symbol_errors < _CREDIBLE
            budget[CREDIT, slope] += PACKET_PAY if paying else -HEADLESS_COST
            p.room, esn0 = p.header.count, p.fit.power * p.schedule.inverse_noise * (1 << sf)
            for done in range(_LOUD_UPDATES * (esn0 * len(scene.residual) > _LOUD)):
                longer, p.room = p.header.count > p.room, max(p.room, p.header.count)
                if p.state == OPEN and (
                    longer or not done or noise_reduction(scene, p) > _CONVERGING
                ):
                    update(scene, p)
                    tell_low_rate(scene, p)
            p.room = max(p.room, p.header.count)
            if is_train(p) and noise_reduction(scene, p) > _CONVERGING:
                update(scene, p)
            follow_echoes(scene, p, 0)
            # Without its own power, or a loud packet that fails would be found afresh for ever.
            p.schedule.first_inverse_noise = noise_reduction(scene, p) * p.schedule.inverse_noise
            used[0], used[1] = k + 1, used[1] + p.room
            used[2] += p.room - p.header.data << sf
    return len(peaks)
