"""Soft multi-user detection without slots: the packets take turns, each on its own grid.

In its turn a packet adds its last estimate back, forms each slot's posterior, refits its
offsets and channel to the likeliest chirps, and subtracts the new posterior mean. This is the
paper's iteration (denoise, subtract), one user at a time, so that the next sees the result.

Slots that have left the window keep their last posterior and what they saw of the offsets. So a
packet of any length needs only the window's samples.
"""

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import (
    Ints1,
    entry,
    leaf,
)
from receiver.dsp.lora.detection.posterior import noise_variance, posterior, write_costs
from receiver.dsp.lora.replica import correlate, frequency_step, gather, mix, project, spectrum
from receiver.dsp.lora.state.scene import (
    DECODED,
    MARGIN,
    OPEN,
    TILE,
    Packet,
    Scene,
    clarity,
    downchirps,
    slot_chips,
    slot_offset,
    slot_start,
    weigh,
)
from receiver.dsp.lora.state.tables import ANY, FOURS, SYNC, Tables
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
_CHANGED = 1.02  # in clarity: worth another turn
_TRANSFORMED = 1.4  # so much that its old track is not worth keeping
_FORWARD_FORGETTING = 3  # a mean of the past alone lags, so it must be shorter
_SPREAD_NEW, _SPREAD_SEEN = 0.06, 0.02  # the error of a moving channel, in a slot
_IDLE_TURNS = 3
_SURE_ENTROPY = 0.02
_TOLERABLE = 0.005  # of its chirps wrong: a packet that is still coming in can wait


@leaf
def lay_out(scene: Scene, p: Packet, i: int, has_next: bool) -> None:
    """Set a slot's span and frequency step, from its delay and the chirp before it."""
    s = scene.slots[p.slot0 + i]
    s.begin = s.start = slot_start(p, s, i) - p.pole
    s.stretch = 1 + np.float64(p.clock)
    s.end = s.begin + slot_chips(p, i) * s.stretch
    if has_next:  # no sample may belong to both slots, or to neither
        s.end = min(slot_start(p, scene.slots[p.slot0 + i + 1], i + 1) - p.pole, s.end + 2)
    s.step = frequency_step(p, i, s.chirp, scene.slots[p.slot0 + max(i - 1, 0)].chirp)


@leaf
def lateness(plain: complex, tilted: complex) -> float:
    """The δ in chips of r ≈ x·exp(−j2π·f·δ), from `project`. A chirp's f has the variance 1/12."""
    late = -6 / np.pi * (tilted * plain.conjugate()).imag / max(abs(plain) ** 2, 0.25)
    return min(max(late, -_MAX_DELAY_STEP), _MAX_DELAY_STEP)


@leaf
def measure(scene: Scene, t: Tables, p: Packet, i: int, precision: float) -> None:
    """Note a correlated slot's phase and delay. A `precision` of 0 leaves that to the weights."""
    s = scene.slots[p.slot0 + i]
    plain, tilted, energy = project(scene, t, p, i)
    if not 0 < precision < _MEASURABLE:
        precision = min(max(precision, energy / COLOUR), _MOST_PRECISION)
    s.precision = precision * s.weight**2
    if s.known:
        s.evidence = energy / COLOUR * (2 * plain.real - 1)
    size = abs(plain)
    if i == downchirps(p) + 2 or size == 0:  # a quarter's delay does turn its phase
        s.precision = 0
        return
    s.seen_delay = s.delay + lateness(plain, tilted)
    s.seen_phase = s.phase + np.angle(plain) / (2 * np.pi)
    s.precision *= min(size, 1.0) ** 2


@inline
def _prior(p: Packet, i: int) -> int:
    if i < p.data:
        return SYNC + i - p.upchirps
    first_block = i < p.data + 8 and p.data == downchirps(p) + 3
    return FOURS + p.software if first_block or (p.comma and p.low_rate) else ANY


@leaf
def _detect(scene: Scene, t: Tables, p: Packet, i: int) -> float:
    """One unknown slot's posterior. Returns its Es/N0 after combining."""
    s, q = scene.slots[p.slot0 + i], 1 << p.sf
    variance = 1e6
    if gather(scene, t, p, i):
        spectrum(t, q, False)
        variance = noise_variance(t, q)
    else:
        for n in range(q):
            t.bins[2, n] = t.bins[3, n] = 0
    kappa = 1 / (4 * np.pi**2 * s.phase_variance + _PHASE_FLOOR_RAD2)
    spread = 0.0 if p.memory == 1 else _SPREAD_NEW if i >= p.seen else _SPREAD_SEEN
    posterior(t, q, _prior(p, i), variance, spread, kappa, s)
    if i >= p.data:
        costs = scene.costs[p.cost0 + (i - p.data) * q :]
        write_costs(t, q, s.evidence, p.software, costs)
    return 1 / variance


@inline
def _carry_gains(scene: Scene, t: Tables, p: Packet, i: int, behind: float) -> None:
    """A new slot's gains: those of the slot before, moved towards what that one saw."""
    row, before = p.slot0 + i, scene.slots[p.slot0 + i - 1]
    share = np.float32(before.precision / behind if behind else 0)
    turn = np.complex64(np.exp(2j * np.pi * (before.phase - before.seen_phase)))
    for m in range(scene.gains.shape[1]):
        gain = scene.gains[row - 1, m]
        scene.gains[row, m] = gain + share * (turn * t.seen[i - 1, m] - gain) if share else gain


@leaf
def observe(scene: Scene, t: Tables, p: Packet, first: int, stop: int, afresh: bool) -> None:
    """Detect and measure some slots, which must not be subtracted from the residual.

    A new slot goes by the track so far, and so does every unknown one `afresh`. The others keep
    the offsets that the last turn gave them.
    """
    phase, delay, behind = first_state(p, True), first_state(p, False), 0.0
    moving = afresh and p.memory < 1
    memory = p.memory**_FORWARD_FORGETTING
    for i in range(stop):
        s, row = scene.slots[p.slot0 + i], p.slot0 + i
        phase, delay = predict(t, p, i, phase, True), predict(t, p, i, delay, False)
        if i >= p.seen or (i >= first and afresh and not s.known):
            s.phase, s.cfo, s.phase_variance, s.delay = phase[0], phase[1], phase[2], delay[0]
        if i >= p.seen or (i >= max(first, p.data) and moving and not s.known):
            _carry_gains(scene, t, p, i, behind if i > first else np.inf)
        if i >= first:
            precision = 0.0 if s.known else _detect(scene, t, p, i)
            lay_out(scene, p, i, False)
            correlate(scene, t, p, i)
            measure(scene, t, p, i, precision)
        phase, delay = correct(widen(phase, s, True), s, True), correct(delay, s, False)
        behind = memory * behind + scene.slots[row].precision


@leaf
def refit(scene: Scene, t: Tables, p: Packet, first: int, stop: int) -> None:
    """Fit the offsets and the channel to the slots that were just observed."""
    smooth_offsets(scene, t, p, first, stop)
    smooth_gains(scene, t, p, first, stop)
    p.seen = stop


@leaf
def live_slots(scene: Scene, p: Packet) -> tuple[int, int]:
    """The first slot that is still in the window, and the first that is not in it yet."""
    first = 0
    while first < p.seen and p.origin + scene.slots[p.slot0 + first].begin < MARGIN:
        first += 1
    stop = min(p.seen, p.count)
    last = scene.residual.shape[2] - MARGIN - p.origin - scene.slots[p.slot0 + p.seen - 1].delay
    while stop < min(p.count, p.room) and slot_offset(p, stop + 1) < last:
        stop += 1
    return first, stop


@leaf
def restore(scene: Scene, t: Tables, p: Packet, first: int) -> None:
    """Add a packet's estimate back to the residual."""
    for i in range(first, p.seen):
        mix(scene, t, p, i, 1.0)


@leaf
def subtract(scene: Scene, t: Tables, p: Packet, first: int) -> None:
    """Subtract a packet's estimate, and note how things stood."""
    p.entropy = 0
    for i in range(p.seen):
        p.entropy += 1 - scene.slots[p.slot0 + i].weight
    for i in range(first, p.seen):
        lay_out(scene, p, i, i + 1 < p.seen)
        if i == first > 0:
            s, before = scene.slots[p.slot0 + i], scene.slots[p.slot0 + i - 1]
            s.begin = max(min(before.end, s.begin + 2), s.begin - 2)
        mix(scene, t, p, i, -1.0)
    start, stop = p.origin + slot_offset(p, first), p.origin + slot_offset(p, p.seen)
    p.clarity = clarity(scene, start, stop)
    if p.power * p.clarity > _LOUD:
        weigh(scene.residual, scene.weights, int(start) // TILE, int(stop) // TILE + 1)


@leaf
def change(scene: Scene, p: Packet) -> float:
    """By what factor the packet's surroundings have cleared since its last turn."""
    first, _ = live_slots(scene, p)
    start, stop = p.origin + slot_offset(p, first), p.origin + slot_offset(p, p.seen)
    return clarity(scene, start, stop) / p.clarity if first < p.seen and p.clarity else 1.0


@leaf
def is_due(scene: Scene, t: Tables, p: Packet) -> bool:
    """Whether a turn is likely to change anything."""
    if p.state != OPEN and p.state != DECODED:
        return False
    first, stop = live_slots(scene, p)
    if first >= stop or stop != p.seen:
        return first < stop
    if p.state == DECODED or (p.entropy < _SURE_ENTROPY and (p.untried or stop < p.count)):
        return change(scene, p) > t.refit_at
    if stop < p.count and p.entropy < _TOLERABLE * stop:
        return change(scene, p) > _TRANSFORMED
    return p.idle < _IDLE_TURNS or change(scene, p) > _CHANGED


@leaf
def take_turn(scene: Scene, t: Tables, p: Packet) -> None:
    """One packet's turn. If it has new slots, only those are in it."""
    first, stop = live_slots(scene, p)
    cleared, before, whole = change(scene, p), p.clarity, stop <= p.seen
    p.idle = 1 if cleared > _CHANGED or stop != p.seen else p.idle + 1
    start = first if whole else p.seen
    restore(scene, t, p, start)
    if start < stop:
        observe(scene, t, p, start, stop, cleared > _TRANSFORMED or p.idle == _IDLE_TURNS)
        refit(scene, t, p, start, stop)
        subtract(scene, t, p, start)
    p.clarity = p.clarity if start == first else min(p.clarity, before)
    p.seen, p.untried = stop, True


@leaf
def reread_sync(scene: Scene, t: Tables, p: Packet) -> None:
    """Detect the sync chirps again. No code protects them, and their neighbours are gone now."""
    for i in range(p.upchirps, p.upchirps + 2):
        mix(scene, t, p, i, 1.0)
        _detect(scene, t, p, i)
        s = scene.slots[p.slot0 + i]
        s.step = frequency_step(p, i, s.chirp, scene.slots[p.slot0 + i - 1].chirp)
        mix(scene, t, p, i, -1.0)


@entry
def sweep(scene: Scene, t: Tables, order: Ints1) -> int:
    """Give a turn to each packet that is due one. Returns how many were."""
    turns = 0
    for k in order:
        if is_due(scene, t, scene.packets[k]):
            take_turn(scene, t, scene.packets[k])
            turns += 1
    return turns


@entry
def any_due(scene: Scene, t: Tables) -> bool:
    """Whether a sweep would do anything."""
    due = False
    for k in range(len(scene.packets)):
        due = due or is_due(scene, t, scene.packets[k])
    return due
