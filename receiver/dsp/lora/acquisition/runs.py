"""From a peak of the search to where its preamble ends, and its whole bins of offset.

Upchirps give only τ − ν. So the run is first fitted as a packet of nothing but upchirps, whose ν
is the peak's fraction. If the true ν is d bins more, the packet is d chips later, and on this
grid its downchirps fall in bin 2d, rotated by −2π·d²/q.
"""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.jit import inline
from receiver.dsp.core.linking import inner, leaf
from receiver.dsp.lora.acquisition.screen import RUN
from receiver.dsp.lora.detection.posterior import LEAST_VARIANCE, chirp_ratio, noise_variance, ratio
from receiver.dsp.lora.detection.slots import fading_ratios, lay_out, measure
from receiver.dsp.lora.detection.updates import refit
from receiver.dsp.lora.replica import (
    CHIP_POLE,
    beamform_and_resample,
    bin_value,
    correlate,
    spectrum,
)
from receiver.dsp.lora.state.packets import Packet
from receiver.dsp.lora.state.scene import COLOUR, TILE, Scene
from receiver.dsp.lora.state.tables import MAX_SLOTS, SYNC
from receiver.dsp.lora.tracking.gains import squared
from receiver.dsp.lora.tracking.offsets import place, smooth_offsets

FIRST_SURE = 4  # the run's upchirps are taken to reach from this slot or an earlier one…
FIRST_DOWN, LAST_DOWN = 6, 12  # …and its first downchirp to be in one of these
REACH = LAST_DOWN + 2
# How well a slot's phase is known: of an upchirp, a downchirp, and a sync chirp before d is.
_KAPPA_UP, _KAPPA_DOWN, _KAPPA_SYNC = 8.0, 5.0, 1.0
_FAINT, _FAINT_OVER_NOISE = 0.1, 3.0  # a bin under both, of a chirp and the noise, is empty
_STALE = 0.2  # a moving device's channel may be that far on from the run's, in power
_MOVABLE = 10.0  # an Es/N0 that can afford to allow for that
AMPLE = 30.0  # an Es/N0 at which a few slots tell the channel
_LIT, _LIT_SLOTS = 4.0, 4  # a run that fades has this Es/N0 in so many slots
_FADING_PASSES = 3  # a satellite's run starts half a bin off, and ends so
_NOISY, _CHANCE = 0.25, 3.0  # of the best antenna's weight; a mean's power, over its noise
_PLAIN_NATS = 25.0  # of two downchirps: no later slot need be looked at


@leaf
def blank(scene: Scene, p: Packet, slots: int) -> None:
    """Make a packet's first slots known upchirps."""
    for i in range(slots):
        scene.slots[p.slot0 + i] = scene.tables.blank_slot
        scene.slots[p.slot0 + i].known, scene.slots[p.slot0 + i].weight = True, 1
        for m in range(scene.gains.shape[1]):
            scene.gains[p.slot0 + i, m] = 0


@inline
def _slot_weight(scene: Scene, p: Packet, m: int, i: int) -> float:
    tile = int(p.fit.origin + (i + 0.5) * (1 << p.sf)) // TILE
    return scene.weights[m, min(max(tile, 0), scene.chips // TILE - 1)]


@leaf
def mean_gain(scene: Scene, p: Packet, first: int, stop: int, rows: int) -> float:
    """Give `rows` slots the mean of what some saw. Returns its score, were the noise white."""
    score = best = 0.0
    for m in range(scene.gains.shape[1]):
        best = max(best, _slot_weight(scene, p, m, (first + stop) // 2))
    for m in range(scene.gains.shape[1]):
        # The quiet before a loud packet must not outweigh it.
        total, weights, most = 0j, 1e-20, 0.0
        for i in range(first + 2, stop - 2):
            most = max(most, _slot_weight(scene, p, m, i))
        for i in range(first, stop):
            weight = min(_slot_weight(scene, p, m, i), most)
            total, weights = total + weight * scene.correlations[i, m], weights + weight
        own = (2 << p.sf) * squared(total) / weights
        if most < _NOISY * best:  # a foreign signal must not pass for the gain
            total *= max(1 - _CHANCE * COLOUR / (own + 1e-20), 0.0)
        score += own
        for i in range(rows):
            scene.gains[p.slot0 + i, m] = total * (1 / weights)
    return score


@leaf
def first_gain(scene: Scene, p: Packet, first: int, stop: int) -> float:
    """Correlate the slots up to `stop`, and give them the `mean_gain` of those from `first` on."""
    for i in range(stop):
        lay_out(scene, p, i, False)
        correlate(scene, p, i, 0.0)
    return mean_gain(scene, p, first, stop, stop)


@leaf
def fit_upchirps(scene: Scene, p: Packet, count: int) -> int:
    """Fit a fading packet's first slots. Returns how many of them stand over the noise."""
    lit = 0
    for _ in range(_FADING_PASSES):
        lit = 0
        for i in range(count):
            lay_out(scene, p, i, False)
            correlate(scene, p, i, 0.0)
            esn0 = 0.0
            for m in range(len(scene.residual)):
                esn0 += scene.weight_sums[i, m] * squared(scene.correlations[i, m]) / COLOUR - 1
            measure(scene, p, i, 0.0)
            lit += esn0 > _LIT
        if lit < _LIT_SLOTS - 1:
            break
        refit(scene, p, 0, count)
    return lit


@leaf
def fit_run(scene: Scene, p: Packet, start: float, least: float) -> bool:
    """Fit seven upchirps, and carry their track on. False if they score under `least` by now."""
    p.fit.origin, p.header.upchirps, p.fit.pole, p.fit.clock, p.fit.process_noise = (
        start,
        MAX_SLOTS,
        CHIP_POLE,
        0,
        0,
    )
    blank(scene, p, REACH)
    if p.fit.doppler:
        if fit_upchirps(scene, p, RUN) < _LIT_SLOTS:
            return False
        for i in range(RUN, REACH):
            last = scene.slots[p.slot0 + i - 1]
            place(scene, p, i, last.cfo + p.fit.drift, 0.0, 1.0)
        for m in range(scene.gains.shape[1] * REACH):  # nothing is known of the gains ahead
            scene.gains[p.slot0 + m % REACH, m // REACH] *= m % REACH < FIRST_SURE
        return True
    if first_gain(scene, p, 0, RUN) < least:
        return False
    for i in range(RUN):
        measure(scene, p, i, 0.0)
    smooth_offsets(scene, p, 0, RUN)
    mean_gain(scene, p, 0, RUN, REACH)
    if scene.slots[p.slot0 + RUN // 2].precision > AMPLE:
        mean_gain(scene, p, 2, RUN, REACH)
    last = scene.slots[p.slot0 + RUN - 1]
    for i in range(RUN, REACH):
        s, ahead = scene.slots[p.slot0 + i], i - RUN + 1
        s.phase, s.cfo = last.phase + ahead * last.cfo, last.cfo
        s.delay = last.delay + ahead * p.fit.clock * (1 << p.sf)
    return True


@inline
def d_step(p: Packet) -> float:
    """Between the values of d. With no phase, ν has no known fraction either."""
    return 0.5 if p.fit.doppler else 1.0


@inline
def _faint(variance: float) -> float:
    return min(_FAINT, _FAINT_OVER_NOISE * variance)


@leaf
def _look(scene: Scene, p: Packet, i: int, down: bool, gathered: bool) -> float:
    """Make a slot's spectrum, and return its noise variance: 0 if it has no samples."""
    if p.fit.doppler:
        return 1.0 * fading_ratios(scene, p, i, 1.0, down)
    if not (gathered or beamform_and_resample(scene, p, i, (0, len(scene.residual)))):
        return 0.0
    spectrum(scene, 1 << p.sf, down)
    return noise_variance(scene, 1 << p.sf, LEAST_VARIANCE)


@inner
def end_scores(scene: Scene, p: Packet) -> tuple[NDArray[np.float64], ...]:
    """Log-likelihood ratios of what follows a fitted run.

    By slot, that it is an upchirp; and by slot and d, that the downchirps start there, with the
    sync chirps before them. Column 0 is the lowest d.
    """
    q, fading = 1 << p.sf, p.fit.doppler > 0
    widest = int((scene.rules.max_cfo * q + 1) / d_step(p))
    up, sync = np.zeros(REACH), np.zeros((REACH, 2))
    down = np.zeros((REACH, 2 * widest + 1))
    found, spread = -np.inf, _STALE * (scene.slots[p.slot0 + RUN // 2].precision > _MOVABLE)
    for i in range(FIRST_SURE, REACH):
        if found > _PLAIN_NATS:
            down[i:] = -1e9
            break
        if i < LAST_DOWN:
            variance = _look(scene, p, i, False, False)
            if not variance:
                continue
            up[i] = ratio(bin_value(scene, q, 0), variance, spread, _KAPPA_UP)
            up[i] = chirp_ratio(scene, q, 0) if fading else up[i]
            sync[i, 0] = sync[i, 1] = ratio(0j, variance, spread, _KAPPA_SYNC) - 1 - 8 * fading
            for chirp in range(-64 if q > 128 else 0, min(q, 128), 8):
                power = squared(bin_value(scene, q, chirp))
                if fading:
                    value = chirp_ratio(scene, q, chirp)
                elif power > _faint(variance):
                    value = ratio(np.sqrt(power) + 0j, variance, spread, _KAPPA_SYNC) - 1
                else:
                    continue
                at = q + scene.tables.order[q + (chirp & (q - 1))]
                for half in range(2):
                    sync[i, half] = max(sync[i, half], value + scene.tables.priors[SYNC + half, at])
        variance = _look(scene, p, i, True, i < LAST_DOWN) if i >= FIRST_DOWN else 0.0
        if variance:
            empty = ratio(0j, variance, spread, _KAPPA_DOWN)
            for d in range(-widest, widest + 1):
                z, value = bin_value(scene, q, 2 * d), empty
                if fading:
                    value = chirp_ratio(scene, q, d)
                elif squared(z) > _faint(variance):
                    rotated = z * np.exp(2j * np.pi * (d * d % q) / q)
                    value = ratio(rotated, variance, spread, _KAPPA_DOWN)
                down[i, d + widest] = value
                if up[i - 1] < 0 and up[i] < 0 and not fading:
                    found = max(found, 2 * min(value, down[i - 1, d + widest]))
    for i in range(REACH):
        possible = FIRST_DOWN <= i <= LAST_DOWN
        for k in range(down.shape[1]):
            both = down[i, k] + down[i + 1, k] + sync[i - 2, 0] + sync[i - 1, 1] if possible else 0
            down[i, k] = both if possible else -np.inf
    return up, down
