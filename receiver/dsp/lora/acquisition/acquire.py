"""Turning peaks into packets, each on the residual as it is by its turn."""

import numpy as np

from receiver.dsp.core.linking import Reals1, Reals2, entry, inner
from receiver.dsp.lora.acquisition.budget import (
    BEST_WAITING,
    CREDIT,
    HEADLESS_COST,
    PACKET_PAY,
    SINCE,
    STEP_COST,
    WHOLE_AT,
)
from receiver.dsp.lora.acquisition.readings import (
    FIRST_BLOCK,
    best_readings,
    choose,
    first_errors,
    slots_evidence,
)
from receiver.dsp.lora.acquisition.runs import (
    FIRST_SURE,
    REACH,
    blank,
    end_scores,
    first_gain,
    fit_run,
)
from receiver.dsp.lora.acquisition.screen import RUN
from receiver.dsp.lora.acquisition.search import FADES
from receiver.dsp.lora.acquisition.starts import (
    start_scores,
    usual_nats,
)
from receiver.dsp.lora.decoding.duplicates import earlier_upchirps, is_leftover, is_new
from receiver.dsp.lora.decoding.header import read_header, tell_low_rate
from receiver.dsp.lora.detection.updates import (
    noise_reduction,
    observe,
    refit,
    seems_to_fade,
    subtract,
    update,
)
from receiver.dsp.lora.state.packets import DECODED, HEADLESS, OPEN, Packet, downchirps, is_train
from receiver.dsp.lora.state.scene import INVERTED, Scene, fits
from receiver.dsp.lora.state.tables import MAX_COSTS, MAX_SLOTS, MAX_UPCHIRPS
from receiver.dsp.lora.tracking.echoes import follow_echoes
from receiver.dsp.lora.tracking.fading import SLOW, UNPREDICTABLE, is_misread

FADED, REFUSED, ACCEPTED, WAITING = range(4)
_CREDIBLE = 3.0  # wrong chirps that are expected up to the header's end, in a packet that pays
_FADED_SHARE = 0.75  # of the threshold: a peak that is left with less was another packet's sidelobe
# A packet with this Es/N0 is subtracted whole at once, or its sidelobes would pass for packets.
_LOUD, _LOUD_UPDATES, _CONVERGING = 40.0, 4, 3.0
_SURELY_WAITING = 16  # slots from the window's end
_SIDELOBE = 8.0  # a peak this much under a preamble that is still to be subtracted waits with it
# A run that fits badly is tried as a fading one if its score is so many times the threshold. Such a
# packet needs a header or this evidence.
_AMPLE_PEAK, _FADING_NATS = 1.6, 25.0
_SURE_PEAK, _STEADY_ERRORS = 4.0, 0.5  # from this score on, a steady first block has no such errors
_NATS_A_PEAK, _STEADY_NATS = 12.0, 70.0  # half of what a steady one shows, by its score and at most
_FEW_CHIRPS = 0.9  # so unsteady a run is three equal chirps, or another polarity's downchirps
_WORTH_A_TRAIN = 0.05  # of the power: a fainter one may be a line of another slope's train
_TRAIN_UPCHIRPS = 28  # a run that goes on for more is cancelled. MeshCore's 32 have ended by then
_PREAMBLE_AND_HEADER = 20.5  # slots of the usual packet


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
    return ACCEPTED, 0.0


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
    readings, clock = best_readings(scene, p, up, down, nats), np.float64(p.fit.clock)
    for row in readings:
        if not fits(
            scene, np.inf, row[1] + (FIRST_BLOCK + scene.rules.extra_upchirps[p.sf] + 2.3) * q
        ):
            return WAITING, _earliest(scene, p)
    if not (len(readings) and choose(scene, p, readings, clock, nats)):
        return (
            _fit_train(scene, p, peak, walked + RUN)
            if walked >= _TRAIN_UPCHIRPS
            else (REFUSED, 0.0)
        )
    refit(scene, p, 0, p.header.count)
    astray = is_misread(scene, p) and slots_evidence(scene, p, downchirps(p), downchirps(p) + 2) < 0
    if astray or not is_new(scene, k):
        return REFUSED, 0.0
    read_header(scene, p)
    errors = first_errors(scene, p) * fading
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
        poor = seems_to_fade(scene, p) or first_errors(scene, p) > _STEADY_ERRORS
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
            paying |= is_train(p) and p.fit.power * p.schedule.inverse_noise > _WORTH_A_TRAIN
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
