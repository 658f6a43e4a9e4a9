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
from receiver.dsp.lora.detection.posterior import noise_variance, posterior, write_costs
from receiver.dsp.lora.replica import (
    add_replica,
    beamform_and_resample,
    correlate,
    frequency_step,
    project,
    spectrum,
)
from receiver.dsp.lora.state.packets import (
    DECODED,
    OPEN,
    Packet,
    downchirps,
    slot_chips,
    slot_offset,
    slot_start,
)
from receiver.dsp.lora.state.scene import MARGIN, Scene, inverse_noise, weigh
from receiver.dsp.lora.state.tables import ANY, FOURS, SYNC
from receiver.dsp.lora.tracking.gains import smooth_gains
from receiver.dsp.lora.tracking.offsets import correct, first_state, predict, smooth_offsets, widen

# Noise fills both halves of the residual's band and other packets one, so a correlation has 1 to 2
# times the variance that the weights imply.
COLOUR = 1.5
_PHASE_FLOOR_RAD2 = 0.02  # of the variance that the detector assumes
# In Es/N0: how much a slot's bins can show, and how good the model of a slot is.
_MEASURABLE, _MOST_PRECISION = 90.0, 1000.0
_MAX_DELAY_STEP = 0.4  # chips; the measurement is linear only that far
_LOUD = 0.1  # a packet with this share of the power changes the weights
_CHANGED = 1.02  # a fall in noise power that is worth another update
_TRANSFORMED = 1.4  # so much that its old track is not worth keeping
_FORWARD_FORGETTING = 3  # a mean of the past alone lags, so it must be shorter
_SPREAD_NEW, _SPREAD_SEEN = 0.06, 0.02  # the error of a moving channel, in a slot
_IDLE_UPDATES = 3  # in unchanged noise; by then a packet's own iteration has settled
_SURE_ERRORS = 0.02  # expected in a packet that the decoder will surely read
_SURE_TRACK_ERRORS = 0.5  # with fewer, the chirps bear its track out
_TOLERABLE = 0.005  # of its chirps wrong: a packet that is still coming in can wait


@leaf
def lay_out(scene: Scene, p: Packet, i: int, has_next: bool) -> None:
    """Set a slot's span and frequency step, from its delay and the chirp before it."""
    s = scene.slots[p.slot0 + i]
    s.begin = s.start = slot_start(p, s, i) - p.fit.pole
    s.stretch = 1 + np.float64(p.fit.clock)
    s.end = s.begin + slot_chips(p, i) * s.stretch
    if has_next:  # no sample may belong to both slots, or to neither
        s.end = min(slot_start(p, scene.slots[p.slot0 + i + 1], i + 1) - p.fit.pole, s.end + 2)
    s.step = frequency_step(p, i, s.chirp, scene.slots[p.slot0 + max(i - 1, 0)].chirp)


@leaf
def timing_error(plain: complex, timing: complex) -> float:
    """The δ in chips of r ≈ x·exp(−j2π·f·δ), from `project`. A chirp's f has the variance 1/12."""
    late = -6 / np.pi * (timing * plain.conjugate()).imag / max(plain.real**2 + plain.imag**2, 0.25)
    return min(max(late, -_MAX_DELAY_STEP), _MAX_DELAY_STEP)


@leaf
def measure(scene: Scene, p: Packet, i: int, precision: float) -> None:
    """Note a correlated slot's phase and delay. A `precision` of 0 leaves that to the weights."""
    s = scene.slots[p.slot0 + i]
    plain, timing, energy = project(scene, p, i)
    if not 0 < precision < _MEASURABLE:
        precision = min(max(precision, energy / COLOUR), _MOST_PRECISION)
    s.precision = precision * s.weight**2
    if s.known:
        s.evidence = energy / COLOUR * (2 * plain.real - 1)
    size = plain.real**2 + plain.imag**2
    if i == downchirps(p) + 2 or size == 0:  # a quarter's delay does rotate its phase
        s.precision = 0
        return
    s.measured_delay = s.delay + timing_error(plain, timing)
    s.measured_phase = s.phase + np.angle(plain) / (2 * np.pi)
    s.precision *= min(size, 1.0)


@inline
def _prior(p: Packet, i: int) -> int:
    if i < p.header.data:
        return SYNC + i - p.header.upchirps
    first_block = i < p.header.data + 8 and p.header.data == downchirps(p) + 3
    return (
        FOURS + p.header.software if first_block or (p.header.comma and p.header.low_rate) else ANY
    )


@leaf
def _detect(scene: Scene, p: Packet, i: int) -> float:
    """One unknown slot's posterior. Returns its Es/N0 after combining."""
    s, q = scene.slots[p.slot0 + i], 1 << p.sf
    variance = 1e6
    if beamform_and_resample(scene, p, i):
        spectrum(scene, q, False)
        variance = noise_variance(scene, q)
    else:
        for n in range(q):
            scene.scratch.bins[2, n] = scene.scratch.bins[3, n] = 0
    kappa = 1 / (4 * np.pi**2 * s.phase_variance + _PHASE_FLOOR_RAD2)
    spread = 0.0 if p.fit.forgetting == 1 else _SPREAD_NEW if i >= p.observed else _SPREAD_SEEN
    posterior(scene, q, _prior(p, i), variance, spread, kappa, s)
    if i >= p.header.data:
        costs = scene.costs[p.cost0 + (i - p.header.data) * q :]
        write_costs(scene, q, s.evidence, p.header.software, costs)
    return 1 / variance


@inline
def _carry_gains(scene: Scene, p: Packet, i: int, behind: float) -> None:
    """A new slot's gains: those of the slot before, moved towards what that one saw."""
    row, before = p.slot0 + i, scene.slots[p.slot0 + i - 1]
    share = np.float32(before.precision / behind if behind else 0)
    rotation = phasor(before.phase - before.measured_phase)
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
    phase, delay, behind = first_state(p, True), first_state(p, False), 0.0
    moving = afresh and p.fit.forgetting < 1
    forgetting = p.fit.forgetting**_FORWARD_FORGETTING
    for i in range(stop):
        s, row = scene.slots[p.slot0 + i], p.slot0 + i
        phase, delay = predict(scene, p, i, phase, True), predict(scene, p, i, delay, False)
        held, chirp = add_replica(scene, p, i, 1.0) if first <= i < p.observed else 0.0, s.chirp
        if i >= max(p.observed, p.header.data):
            s.known = False  # its row may have been another packet's
        if i >= p.observed or (i >= first and afresh and not s.known):
            s.phase, s.cfo, s.phase_variance, s.delay = phase[0], phase[1], phase[2], delay[0]
            held = 0.0
        if i >= p.observed or (i >= max(first, p.header.data) and moving and not s.known):
            _carry_gains(scene, p, i, behind if i > first else np.inf)
        if i >= first:
            precision = 0.0 if s.known else _detect(scene, p, i)
            if not held or s.chirp != chirp:
                held = 0.0
                lay_out(scene, p, i, False)
            correlate(scene, p, i, held)
            measure(scene, p, i, precision)
        phase, delay = correct(widen(phase, s, True), s, True), correct(delay, s, False)
        behind = forgetting * behind + scene.slots[row].precision


@leaf
def refit(scene: Scene, p: Packet, first: int, stop: int) -> None:
    """Fit the offsets and the channel to the slots that were just observed."""
    smooth_offsets(scene, p, first, stop)
    smooth_gains(scene, p, first, stop)
    p.observed = stop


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
    if first >= stop or stop != p.observed:
        return first < stop
    if p.state == DECODED or (
        p.fit.symbol_errors < _SURE_ERRORS and (p.schedule.untried or stop < p.header.count)
    ):
        return p.schedule.misled or noise_reduction(scene, p) > scene.rules.refit_at
    if stop < p.header.count and p.fit.symbol_errors < _TOLERABLE * stop:
        return noise_reduction(scene, p) > _TRANSFORMED
    return p.schedule.idle < _IDLE_UPDATES or noise_reduction(scene, p) > _CHANGED


@leaf
def update(scene: Scene, p: Packet) -> None:
    """One packet's update. If it has new slots, only those are in it."""
    first, stop = live_slots(scene, p)
    cleared, before, whole = noise_reduction(scene, p), p.schedule.inverse_noise, stop <= p.observed
    p.schedule.idle = 1 if cleared > _CHANGED or stop != p.observed else p.schedule.idle + 1
    start = first if whole else p.observed
    restore(scene, p, max(start, stop))
    if start < stop:
        doubtful = cleared > _TRANSFORMED and p.fit.symbol_errors > _SURE_TRACK_ERRORS
        observe(scene, p, start, stop, doubtful or p.schedule.idle == _IDLE_UPDATES)
        refit(scene, p, start, stop)
        subtract(scene, p, start)
    p.schedule.inverse_noise = (
        p.schedule.inverse_noise if start == first else min(p.schedule.inverse_noise, before)
    )
    p.observed, p.schedule.untried, p.schedule.misled = stop, True, False


@leaf
def reread_sync(scene: Scene, p: Packet) -> None:
    """Detect the sync chirps again. No code protects them, and their neighbours are gone now."""
    for i in range(p.header.upchirps, p.header.upchirps + 2):
        add_replica(scene, p, i, 1.0)
        _detect(scene, p, i)
        s = scene.slots[p.slot0 + i]
        s.step = frequency_step(p, i, s.chirp, scene.slots[p.slot0 + i - 1].chirp)
        add_replica(scene, p, i, -1.0)


@entry
def sweep(scene: Scene, order: Ints1) -> int:
    """Update each packet that is due, and then the weights. Returns how many were."""
    updates = 0
    for k in order:
        if is_due(scene, scene.packets[k]):
            update(scene, scene.packets[k])
            updates += 1
    weigh(scene, 0, scene.chips)
    return updates


@entry
def any_due(scene: Scene) -> bool:
    """Whether a sweep would do anything."""
    due = False
    for k in range(len(scene.packets)):
        due = due or is_due(scene, scene.packets[k])
    return due
