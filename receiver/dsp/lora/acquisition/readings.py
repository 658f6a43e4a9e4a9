"""The readings of a run, among which the whole preamble and the first block decide.

A reading is the slot of the downchirps, the whole bins of offset, and the kind of modulator. A
wrong one leaves the data chirps in their bins but rotates each by its own angle, which a coherent
detector sees.
"""

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.linking import Reals1, Reals2, inner, leaf
from receiver.dsp.lora.acquisition.runs import (
    AMPLE,
    FIRST_DOWN,
    FIRST_SURE,
    LAST_DOWN,
    blank,
    d_step,
    first_gain,
    fit_upchirps,
)
from receiver.dsp.lora.acquisition.starts import (
    FEWEST_UPCHIRPS,
    start_prior,
    start_scores,
)
from receiver.dsp.lora.detection.slots import measure
from receiver.dsp.lora.detection.updates import (
    observe,
    refit,
)
from receiver.dsp.lora.replica import CHIP_POLE
from receiver.dsp.lora.state.packets import Packet, downchirps
from receiver.dsp.lora.state.scene import Scene, fits
from receiver.dsp.lora.tracking.offsets import crystal_error, place

FIRST_BLOCK = 8  # chirps, which hold the header
LONG_BLOCK = 24  # chirps that decide between readings which the first block leaves close
_COHERENT = 0.85  # a first block this much in phase needs no second reading
_CHIP_NATS, _MOVING_CHIP_NATS = 1.0, 6.0  # most packets are a real chip's, and all that move
_READINGS, _CLOSE_NATS = 5, 7.0  # how many are tried, if they are this close to the best
_FADING_READINGS, _FADING_CLOSE_NATS = 4, 20.0  # a fade can take a whole downchirp's evidence
_WORTH_TRYING_NATS, _ACCEPTED_NATS = -5.0, 0.0  # of the downchirps; with the first block
_GAIN_UPCHIRPS = 8  # the last of a long preamble, which give the first channel estimate
_ORBIT_BINS = 0.08  # a slot: a run that drifts so much more than its clock is a satellite's


@leaf
def _fit_preamble(
    scene: Scene, p: Packet, upchirps: int, down: float, cfo: float, clock: float
) -> None:
    q, drift, p.fit.cfo = 1 << p.sf, np.float64(p.fit.drift), cfo
    if p.fit.doppler:
        clock = -crystal_error(scene, p)
        drift = drift if abs(drift + clock * q) > _ORBIT_BINS else -clock * q
    p.header.upchirps, p.fit.origin, p.fit.clock = upchirps, down - (upchirps + 2) * q, clock
    p.header.data = upchirps + 5 + scene.rules.extra_upchirps[p.sf]
    p.header.count = p.room = p.header.data + FIRST_BLOCK
    p.header.software, p.fit.pole, p.observed = False, CHIP_POLE, upchirps
    p.fit.process_noise, p.fit.forgetting, p.fit.power = 0, 1, 0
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
def slots_evidence(scene: Scene, p: Packet, first: int, stop: int) -> float:
    """The log-likelihood ratio of some slots."""
    total = 0.0
    for i in range(first, stop):
        total += scene.slots[p.slot0 + i].evidence
    return total


@leaf
def first_errors(scene: Scene, p: Packet) -> float:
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
    return slots_evidence(scene, p, p.header.data, p.header.data + chirps) - prior * software


@leaf
def _coherence(scene: Scene, p: Packet) -> float:
    """How well the first block keeps the phase of the downchirps: 1 at best."""
    total, last = 0.0, scene.slots[p.slot0 + downchirps(p) + 1]
    for i in range(p.header.data, p.header.count):
        s, ahead = scene.slots[p.slot0 + i], i - downchirps(p) - 1.75
        total += s.weight * np.cos(2 * np.pi * (s.measured_phase - last.phase - ahead * last.cfo))
    return total / FIRST_BLOCK


@inner
def best_readings(scene: Scene, p: Packet, up: Reals1, down: Reals2, nats: float) -> NDArray:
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
def choose(scene: Scene, p: Packet, readings: Reals2, clock: float, nats: float) -> bool:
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
            score = slots_evidence(scene, p, 0, p.header.upchirps + 4) + max(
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
