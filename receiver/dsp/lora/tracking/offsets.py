"""Following a packet's carrier and chip clock from slot to slot.

Each is a value and its slope, x = (θ, ω), under a Kalman filter and a Rauch-Tung-Striebel smoother:

    θ' = θ + ω + jump,   ω' = ω + drift,   seen = θ + noise

A delay does not rotate a chirp's mean phase, so the two filters are independent. A channel that
fades has no phase to follow. There θ is the bin of a dechirped upchirp, its offset less its delay.
"""

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import leaf
from receiver.dsp.core.simd import phasor
from receiver.dsp.lora.state.packets import (
    Packet,
    Slot,
    downchirps,
    is_blurred,
    polarity,
    slot_chips,
)
from receiver.dsp.lora.state.scene import Scene

State = tuple[float, float, float, float, float]  # θ, ω, and the covariances θθ, θω, ωω
DELAY, PHASE, BIN = range(3)  # the kinds of θ

_SETTLING_HZ, _SETTLING_S = 10.0, 0.06  # a chip's carrier as its amplifier warms
_DRIFT_HZ_PER_S = 22.0  # recorded chips drift by 10 to 15
_WANDER_HZ = 0.4  # in one slot
_PART_JUMP_CYCLES = 0.035  # downchirps and data sit up to 19° off the preamble's phase
_JITTER_CYCLES = 0.002  # from slot to slot
_CLOCK_ERROR = 40e-6  # between two cheap crystals
_UNTIED_CLOCK_ERROR = 12e-6  # beyond that of the carrier: a tuning error, or another band
_PROCESS_NOISES = (0.0, 0.008**2, 0.04**2)  # a crystal, a moving device, a stepping oscillator
_ORBIT_HZ_PER_S = 200.0  # a low satellite overhead at 868 MHz has 140 to 300
_ORBIT_CHANGE = 1e-3  # of that squared, in a second
_PROCESS_NOISE_NATS = 4.0  # the prior against each larger one
_BLURRED_ORBIT_NATS = 8.0  # more against a satellite, whose one path does not fade so fast
_OUTLIER = 20.0  # a squared innovation, in variances, that is taken for a jump
# The variances of what one slot sees, at an Es/N0 of 1. A chirp's frequency has variance 1/12.
_PHASE_VARIANCE = 1 / (8 * np.pi**2)
_DELAY_VARIANCE = 12 * _PHASE_VARIANCE


@inline
def crystal_error(scene: Scene, p: Packet) -> float:
    """What the carrier's offset implies. One crystal makes a radio's carrier and its chips."""
    return float(
        polarity(p) * p.fit.cfo * scene.rules.bandwidth_hz / (1 << p.sf) / scene.rules.carrier_hz
    )


@leaf
def first_state(scene: Scene, p: Packet, kind: int) -> State:
    """Before the first slot."""
    q = 1 << p.sf
    if kind == PHASE:
        return 0.0, 0.0, 1.0, 0.0, 0.1**2
    if not p.fit.doppler:
        return 0.0, 0.0, 1.0, 0.0, (_CLOCK_ERROR * q) ** 2
    # A fading packet shows so little of its clock that it needs the carrier's word for it.
    slope, variance = crystal_error(scene, p) * q, (_UNTIED_CLOCK_ERROR * q) ** 2
    if kind == BIN:
        return 0.0, slope, 1.0, 0.0, variance + p.fit.process_noise
    return 0.0, -slope, 1.0, 0.0, variance


@inline
def carrier_kind(p: Packet) -> int:
    """What is followed of the packet's carrier."""
    return BIN if p.fit.doppler else PHASE


@inline
def _interval(p: Packet, i: int) -> float:
    """From the centre of the slot before, in whole slots."""
    return (slot_chips(p, i - 1) + slot_chips(p, i)) / (2 << p.sf)


@leaf
def predict(scene: Scene, p: Packet, i: int, x: State, kind: int) -> State:
    """From slot i − 1 to slot i."""
    value, slope, a, b, c = x
    jump, drift, dt = 1e-7, 1e-12, _interval(p, i)
    if kind != DELAY:
        slot_s = (1 << p.sf) / scene.rules.bandwidth_hz
        settling = min(1, slot_s / _SETTLING_S) / (1 + (i * slot_s / _SETTLING_S) ** 4)
        hz2 = _SETTLING_HZ**2 * settling + (_DRIFT_HZ_PER_S * slot_s) ** 2 + _WANDER_HZ**2
        if kind == BIN:
            jump, drift = hz2 * slot_s**2, p.fit.process_noise * _ORBIT_CHANGE * slot_s
        else:
            drift = hz2 * slot_s**2 + p.fit.process_noise
            new_part = i == downchirps(p) or i == downchirps(p) + 3
            jump = (_PART_JUMP_CYCLES if new_part else _JITTER_CYCLES) ** 2
    a += dt * (2 * b + dt * c) + jump + drift / 3
    return value + dt * slope, slope, a, b + dt * c + drift / 2, c + drift


@inline
def _innovation(x: State, s: Slot, kind: int) -> tuple[float, float]:
    """What the slot saw beyond the prediction, and its own variance."""
    if kind == DELAY:
        return s.measured_delay - x[0], _DELAY_VARIANCE / s.delay_precision
    error = s.measured_phase - x[0]
    if kind == BIN:
        return error, _DELAY_VARIANCE / s.precision
    return error - np.rint(error), _PHASE_VARIANCE / s.precision


@leaf
def widen(x: State, s: Slot, kind: int) -> State:
    """A prediction that allows for the jump that a slot has seen, if it has."""
    if kind == PHASE and s.precision > 0:
        error, noise = _innovation(x, s, kind)
        if error**2 > _OUTLIER * (x[2] + noise):
            return x[0], x[1], x[2] + error**2, x[3] + error**2 / 2, x[4] + error**2
    return x


@leaf
def correct(x: State, s: Slot, kind: int) -> State:
    """A prediction, given what the slot saw."""
    if not (s.delay_precision if kind == DELAY else s.precision) > 0:
        return x
    value, slope, a, b, c = x
    error, noise = _innovation(x, s, kind)
    k0, k1 = a / (a + noise), b / (a + noise)
    return value + k0 * error, slope + k1 * error, a - k0 * a, b - k0 * b, c - k1 * b


@leaf
def _filter(scene: Scene, p: Packet, stop: int, kind: int) -> float:
    """Fill `scene.scratch.states`, and return the log-likelihood."""
    x, misfit, variances = first_state(scene, p, kind), 0.0, 1.0
    for i in range(stop):
        s = scene.slots[p.slot0 + i]
        x = predict(scene, p, i, x, kind)
        if kind != DELAY and s.precision > 0:
            error, noise = _innovation(x, s, kind)
            misfit += min(error**2 / (x[2] + noise), _OUTLIER)
            variances *= x[2] + noise
            if not 1e-200 < variances < 1e200:  # one logarithm for many slots
                misfit, variances = misfit + np.log(variances), 1.0
        before = widen(x, s, kind)
        x = correct(before, s, kind)
        for k in range(5):
            scene.scratch.states[i, k], scene.scratch.states[i, 5 + k] = before[k], x[k]
    return -(misfit + np.log(variances)) / 2


@leaf
def _smooth(scene: Scene, p: Packet, first: int, stop: int) -> None:
    """Let the later slots correct each filtered state."""
    for i in range(stop - 2, first - 1, -1):
        x, y, dt = scene.scratch.states[i], scene.scratch.states[i + 1], _interval(p, i + 1)
        a, b, c, d = x[7] + dt * x[8], x[8], x[8] + dt * x[9], x[9]
        scale = 1 / (y[2] * y[4] - y[3] ** 2)
        g00, g01 = (a * y[4] - b * y[3]) * scale, (b * y[2] - a * y[3]) * scale
        g10, g11 = (c * y[4] - d * y[3]) * scale, (d * y[2] - c * y[3]) * scale
        x[5] += g00 * (y[5] - y[0]) + g01 * (y[6] - y[1])
        x[6] += g10 * (y[5] - y[0]) + g11 * (y[6] - y[1])
        a, b, c = y[7] - y[2], y[8] - y[3], y[9] - y[4]
        x[7] += g00 * g00 * a + 2 * g00 * g01 * b + g01 * g01 * c
        x[8] += g00 * g10 * a + (g00 * g11 + g01 * g10) * b + g01 * g11 * c
        x[9] += g10 * g10 * a + 2 * g10 * g11 * b + g11 * g11 * c


@leaf
def place(scene: Scene, p: Packet, i: int, value: float, slope: float, variance: float) -> None:
    """Give a slot that has its delay the carrier of this θ and ω."""
    s, before = scene.slots[p.slot0 + i], scene.slots[p.slot0 + max(i - 1, 0)]
    s.phase_variance = variance
    if p.fit.doppler:
        s.cfo = value + s.delay
        s.phase = before.phase + (before.cfo + s.cfo) / 2 * _interval(p, i) * (i > 0)
    else:
        s.phase, s.cfo = value, slope


@leaf
def smooth_offsets(scene: Scene, p: Packet, first: int, stop: int) -> None:
    """Give some slots the phase, frequency and delay that all slots up to `stop` imply.

    What they saw of the channel, in `scene.correlations`, is rotated to their new phases.
    """
    best, chosen, kind = -np.inf, 0.0, carrier_kind(p)
    orbit = (_ORBIT_HZ_PER_S * ((1 << p.sf) / scene.rules.bandwidth_hz) ** 2) ** 2
    for rank in range(len(_PROCESS_NOISES) - (kind == BIN)):
        p.fit.process_noise = orbit * rank if kind == BIN else _PROCESS_NOISES[rank]
        likelihood = _filter(scene, p, stop, kind) - rank * _PROCESS_NOISE_NATS
        likelihood -= rank * _BLURRED_ORBIT_NATS * is_blurred(p)
        if likelihood < best - 2 * _PROCESS_NOISE_NATS + _PROCESS_NOISE_NATS * (rank == 1):
            break
        if likelihood > best:
            best, chosen = likelihood, p.fit.process_noise
    p.fit.process_noise = chosen
    _filter(scene, p, stop, DELAY)
    _smooth(scene, p, first, stop)
    p.fit.clock = scene.scratch.states[stop - 1, 6] / (1 << p.sf)
    for i in range(first, stop):
        scene.slots[p.slot0 + i].delay = scene.scratch.states[i, 5]
    _filter(scene, p, stop, kind)
    _smooth(scene, p, first, stop)
    p.fit.drift = scene.scratch.states[stop - 1, 6] * (kind == BIN)
    for i in range(first, stop):
        s, x = scene.slots[p.slot0 + i], scene.scratch.states[i]
        before = s.phase
        place(scene, p, i, x[5], x[6], max(x[7], 0.0))
        rotation = phasor((before - s.phase) * polarity(p))
        for m in range(len(scene.residual)):
            scene.correlations[i, m] *= rotation
