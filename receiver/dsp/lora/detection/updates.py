"""Soft interference cancellation: the packets are updated one by one, each on its own grid.

In its update a packet adds its replica back, forms each slot's posterior, refits its offsets and
channel to the likeliest chirps, and subtracts the new posterior mean. The next packet sees the
result. Unlike AMP's, this iteration has no Onsager term.

Slots that have left the window keep their last posterior and what they measured of the offsets. So
a packet of any length needs only the window's samples.
"""

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import Ints1, entry, leaf
from receiver.dsp.core.simd import phasor
from receiver.dsp.lora.detection.slots import detect, lay_out, measure
from receiver.dsp.lora.replica import add_replica, correlate, frequency_step
from receiver.dsp.lora.state.packets import DECODED, OPEN, Packet, polarity, slot_offset
from receiver.dsp.lora.state.scene import MARGIN, Scene, inverse_noise, weigh
from receiver.dsp.lora.tracking.echoes import FASTEST_ECHOES, follow_echoes, remove_echoes
from receiver.dsp.lora.tracking.fading import (
    absorb,
    advance,
    combine,
    look_back,
    restart,
    slot_noise,
    smooth_fading,
)
from receiver.dsp.lora.tracking.gains import changing_share, smooth_gains
from receiver.dsp.lora.tracking.offsets import (
    DELAY,
    carrier_kind,
    correct,
    first_state,
    place,
    predict,
    smooth_offsets,
    widen,
)

_LOUD = 0.1  # a packet with this share of the power changes the weights
_CHANGED = 1.02  # a fall in noise power that is worth another update
_TRANSFORMED = 1.4  # so much that its old track is not worth keeping
_FORWARD_FORGETTING = 3  # a mean of the past alone lags, so it must be shorter
# A packet fades once this share of its power is seen to change. A chip's own gain changes by 1%.
_FADING, _FIRST_DOPPLER = 0.05, 0.04
_IDLE_UPDATES = 3  # in unchanged noise; by then a packet's own iteration has settled
_SURE_ERRORS = 0.02  # expected in a packet that the decoder will surely read
_SURE_TRACK_ERRORS = 0.5  # with fewer, the chirps bear its track out
_MOSTLY_RIGHT = 0.15  # of its chirps wrong: a deep fade takes no more
_AMPLE = 20.0  # an Es/N0 at which a steady packet has no wrong chirp
_LONG_SLOT_S = 6e-3  # a car's Doppler takes a quarter of a cycle, which no phase track follows
_TOLERABLE = 0.005  # of its chirps wrong: a packet that is still coming in can wait


@inline
def _carry_gains(scene: Scene, p: Packet, i: int, behind: float) -> None:
    """A new slot's gains: those of the slot before, moved towards what that one saw."""
    row, before = p.slot0 + i, scene.slots[p.slot0 + i - 1]
    share = np.float32(before.precision / behind if behind else 0)
    rotation = phasor((before.phase - before.measured_phase) * polarity(p))
    for m in range(scene.gains.shape[1]):
        gain = scene.gains[row - 1, m]
        scene.gains[row, m] = (
            gain + share * (rotation * scene.correlations[i - 1, m] - gain) if share else gain
        )


@leaf
def observe(scene: Scene, p: Packet, first: int, stop: int, afresh: bool) -> None:
    """Detect and measure some slots. Those that have a replica are added back first.

    A new slot goes by the track so far, and so does every unknown one `afresh`. The others keep
    the offsets that the last update gave them.
    """
    kind, fading, channel = carrier_kind(p), p.fit.doppler > 0, (1.0, 0.0, 1.0)
    phase, delay, behind = first_state(scene, p, kind), first_state(scene, p, DELAY), 0.0
    moving = afresh and p.fit.forgetting < 1
    forgetting = p.fit.forgetting**_FORWARD_FORGETTING
    if fading:  # each slot's gains are predicted from all the others
        for i in range(first, min(stop, p.observed)):
            correlate(scene, p, i, add_replica(scene, p, i, 1.0))
        look_back(scene, p, first, first if afresh else min(stop, p.observed), stop)
        channel = restart(scene, p, first)
    for i in range(stop):
        s, spread = scene.slots[p.slot0 + i], 0.0
        phase, delay = predict(scene, p, i, phase, kind), predict(scene, p, i, delay, DELAY)
        held = add_replica(scene, p, i, 1.0) if first <= i < p.observed and not fading else 0.0
        if i >= max(p.observed, p.header.data):
            s.known = False  # its row may have been another packet's
        if i >= p.observed or (i >= first and afresh and not s.known):
            held, s.delay = 0.0, delay[0]
            place(scene, p, i, phase[0], phase[1], phase[2])
        elif i >= first and afresh and fading:
            place(scene, p, i, s.cfo - s.delay, 0.0, s.phase_variance)
        if fading and i >= first:
            channel = advance(scene, p, i, channel)
            spread = combine(scene, p, i, channel[0], np.inf)
        elif i >= p.observed or (i >= max(first, p.header.data) and moving and not s.known):
            _carry_gains(scene, p, i, behind if i > first else np.inf)
        if i >= first:
            chirp = s.chirp
            precision = 0.0 if s.known else detect(scene, p, i, spread)
            if not held or s.chirp != chirp:
                held = 0.0
                lay_out(scene, p, i, False)
            correlate(scene, p, i, held)
            measure(scene, p, i, precision)
            if fading:
                channel = absorb(scene, p, i, slot_noise(scene, p, i), channel)
        phase, delay = correct(widen(phase, s, kind), s, kind), correct(delay, s, DELAY)
        behind = forgetting * behind + s.precision


@leaf
def refit(scene: Scene, p: Packet, first: int, stop: int) -> None:
    """Fit the offsets and the channel to the slots that were just observed."""
    smooth_offsets(scene, p, first, stop)
    p.observed = stop
    if p.fit.doppler:
        smooth_fading(scene, p, first, stop)
    else:
        smooth_gains(scene, p, first, stop)


@leaf
def seems_to_fade(scene: Scene, p: Packet) -> bool:
    """Whether a packet that is taken to be steady seems to fade."""
    if p.fit.doppler:
        return False
    errors = esn0 = 0.0
    for i in range(p.observed):
        errors += 1 - scene.slots[p.slot0 + i].weight
        esn0 += scene.slots[p.slot0 + i].precision * (i < p.header.upchirps) / p.header.upchirps
    # With many wrong chirps its gains say nothing, but a loud one's track has then lost its way.
    if errors > _MOSTLY_RIGHT * p.observed:
        long = 1 << p.sf > _LONG_SLOT_S * scene.rules.bandwidth_hz
        return esn0 > _AMPLE and (long or p.fit.process_noise > 0 or p.fit.forgetting < 1)
    return changing_share(scene, p) > _FADING


@leaf
def _let_fade(scene: Scene, p: Packet) -> None:
    """Take a packet for a fading one from its next update on."""
    p.fit.doppler, p.fit.process_noise, p.schedule.misled = _FIRST_DOPPLER, 0, True
    for i in range(p.observed):
        s = scene.slots[p.slot0 + i]
        s.measured_phase = s.cfo - s.delay
        for m in range(len(scene.residual)):
            scene.slopes[p.slot0 + i, m] = 0


@leaf
def live_slots(scene: Scene, p: Packet) -> tuple[int, int]:
    """The first slot that is still in the window, and the first that is not in it yet."""
    first = 0
    while first < p.observed and p.fit.origin + scene.slots[p.slot0 + first].begin < MARGIN:
        first += 1
    stop = min(p.observed, p.header.count)
    last = scene.chips - MARGIN - p.fit.origin - scene.slots[p.slot0 + p.observed - 1].delay
    while stop < min(p.header.count, p.room) and slot_offset(p, stop + 1) < last:
        stop += 1
    return first, stop


@leaf
def restore(scene: Scene, p: Packet, first: int) -> None:
    """Add a packet's estimate back to the residual."""
    for i in range(first, p.observed):
        add_replica(scene, p, i, 1.0)
    remove_echoes(scene, p, first)


@leaf
def subtract(scene: Scene, p: Packet, first: int) -> None:
    """Subtract a packet's estimate, and note how things stood."""
    p.fit.symbol_errors = 0
    for i in range(p.observed):
        p.fit.symbol_errors += 1 - scene.slots[p.slot0 + i].weight
    for i in range(first, p.observed):
        lay_out(scene, p, i, i + 1 < p.observed)
        if i == first > 0:
            s, before = scene.slots[p.slot0 + i], scene.slots[p.slot0 + i - 1]
            s.begin = max(min(before.end, s.begin + 2), s.begin - 2)
        add_replica(scene, p, i, -1.0)
    start, stop = p.fit.origin + slot_offset(p, first), p.fit.origin + slot_offset(p, p.observed)
    p.schedule.inverse_noise = inverse_noise(scene, start, stop)
    if p.fit.power * p.schedule.inverse_noise > _LOUD:
        weigh(scene, int(start), int(stop))


@leaf
def noise_reduction(scene: Scene, p: Packet) -> float:
    """By what factor the packet's surroundings have cleared since its last update."""
    first, _ = live_slots(scene, p)
    start, stop = p.fit.origin + slot_offset(p, first), p.fit.origin + slot_offset(p, p.observed)
    return (
        inverse_noise(scene, start, stop) / p.schedule.inverse_noise
        if first < p.observed and p.schedule.inverse_noise
        else 1.0
    )


@leaf
def is_due(scene: Scene, p: Packet) -> bool:
    """Whether an update is likely to change anything."""
    if p.state != OPEN and p.state != DECODED:
        return False
    first, stop = live_slots(scene, p)
    if first >= stop or stop != p.observed or p.schedule.misled:
        return first < stop
    if p.echoes.taps and not p.echoes.inverse_noise and p.fit.doppler < FASTEST_ECHOES:
        return bool(scene.rules.cancel)
    if p.state == DECODED or (
        p.fit.symbol_errors < _SURE_ERRORS and (p.schedule.untried or stop < p.header.count)
    ):
        return noise_reduction(scene, p) > scene.rules.refit_at
    if stop < p.header.count and p.fit.symbol_errors < _TOLERABLE * stop:
        return noise_reduction(scene, p) > _TRANSFORMED
    return p.schedule.idle < _IDLE_UPDATES or noise_reduction(scene, p) > _CHANGED


@leaf
def update(scene: Scene, p: Packet) -> None:
    """One packet's update. If it has new slots, only those are in it."""
    first, stop = live_slots(scene, p)
    cleared, before = noise_reduction(scene, p), p.schedule.inverse_noise
    p.schedule.idle = 1 if cleared > _CHANGED or stop != p.observed else p.schedule.idle + 1
    start = first if stop <= p.observed or p.schedule.misled else p.observed
    restore(scene, p, max(start, stop))
    if start < stop:
        doubtful = cleared > _TRANSFORMED and p.fit.symbol_errors > _SURE_TRACK_ERRORS
        doubtful = doubtful or (p.schedule.misled and p.state == OPEN)
        afresh = doubtful or p.schedule.idle == _IDLE_UPDATES
        if p.fit.doppler:  # its echoes move too, and must not hold on to a wrong chirp
            remove_echoes(scene, p, start if afresh and p.state == OPEN else stop)
            p.echoes.inverse_noise *= start > first or not p.echoes.taps
        observe(scene, p, start, stop, afresh)
        refit(scene, p, start, stop)
        subtract(scene, p, start)
    p.schedule.inverse_noise = (
        p.schedule.inverse_noise if start == first else min(p.schedule.inverse_noise, before)
    )
    p.observed, p.schedule.untried, p.schedule.misled = stop, True, False
    unsure = stop < p.header.count or p.fit.symbol_errors > _SURE_ERRORS
    if unsure and p.state == OPEN and scene.rules.may_fade and seems_to_fade(scene, p):
        _let_fade(scene, p)
    follow_echoes(scene, p, first)


@leaf
def reread_sync(scene: Scene, p: Packet) -> None:
    """Detect the sync chirps again. No code protects them, and their neighbours are gone now."""
    for i in range(p.header.upchirps, p.header.upchirps + 2):
        add_replica(scene, p, i, 1.0)
        detect(scene, p, i, 1.0)
        s = scene.slots[p.slot0 + i]
        s.step = frequency_step(p, i, s.chirp, scene.slots[p.slot0 + i - 1].chirp)
        add_replica(scene, p, i, -1.0)


@entry
def sweep(scene: Scene, order: Ints1) -> int:
    """Update each packet that is due, and then the weights. Returns how many were."""
    updates = 0
    for k in order:
        p = scene.packets[k]
        if is_due(scene, p):
            update(scene, p)
            updates += 1
        elif p.echoes.taps:  # the decoder may have changed its chirps
            follow_echoes(scene, p, live_slots(scene, p)[0])
    weigh(scene, 0, scene.chips)
    return updates


@entry
def any_due(scene: Scene) -> bool:
    """Whether a sweep would do anything."""
    due = False
    for k in range(len(scene.packets)):
        due = due or is_due(scene, scene.packets[k])
    return due
