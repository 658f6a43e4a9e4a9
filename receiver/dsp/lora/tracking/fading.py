"""A channel that fades: each antenna's gain is an autoregression of order 2 from slot to slot,

    h[i] = a₁·h[i − 1] + a₂·h[i − 2] + e[i]

which stands in for Jakes's spectrum. One Kalman filter runs forwards and one backwards, and all
antennas share their covariances. Under the fastest Doppler a₁ = a₂ = 0: nothing is predicted.
Variances are shares of the packet's power.
"""

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import leaf
from receiver.dsp.lora.state.packets import Packet, downchirps
from receiver.dsp.lora.state.scene import COLOUR, Scene
from receiver.dsp.lora.state.tables import MAX_SLOTS
from receiver.dsp.lora.tracking.gains import scaled, squared

Covariance = tuple[float, float, float]  # of h[i] and h[i − 1]: the two variances around their own

# In cycles a slot: a preamble is still one tone, and no slot is like the next.
SLOW, UNPREDICTABLE = 0.03, 0.64
_DOPPLERS = 7  # that are tried: this one, and by octaves down
_FASTEST_HZ = 130.0  # 160 km/h at 868 MHz
_SLOPED = 0.3  # cycles a slot, up to which a slot's neighbours tell its slope
_SIDE, _ECHO_SIDE = 3.3, 0.01  # twice Jakes's (2π·d)²/24; what a town's echoes put in the next bins
_DAMPING = 1.0  # of the poles' radius, in nepers a cycle: near Ros and Simon's best for Jakes
_LEAST_CHANGE, _LEAST_NOISE = 1e-4, 1e-3  # a chip's own gain and phase are no steadier
_WRONG_CHIRP = 4.0  # the variance of what is seen with one
_PAST_SLOTS, _PAST_NOISE = 6, 0.01  # earlier gains that the filter starts from
_OUTLIER = 8.0  # a squared innovation, in variances, beyond which it counts no more
_NOW, _BEFORE = MAX_SLOTS, MAX_SLOTS + 1  # the filter's rows in the scene's `running_sums`


@leaf
def slot_noise(scene: Scene, p: Packet, i: int) -> float:
    """The variance of a slot's correlations around the true gains."""
    weight = 1e-20
    for m in range(len(scene.residual)):
        weight = max(weight, scene.weight_sums[i, m])
    doubt = _WRONG_CHIRP * (1 - scene.slots[p.slot0 + i].weight)
    return COLOUR / (weight * p.fit.power + 1e-20) + max(doubt, 0.0) + _LEAST_NOISE


@leaf
def advance(scene: Scene, p: Packet, i: int, covariance: Covariance) -> Covariance:
    """Move the filter on to slot i. The quarter downchirp is no step."""
    if i == downchirps(p) + 2:
        return covariance
    radius = np.exp(-_DAMPING * p.fit.doppler) * (p.fit.doppler < 0.9 * UNPREDICTABLE)
    a1, a2 = 2 * radius * np.cos(np.sqrt(2) * np.pi * p.fit.doppler), -radius * radius
    sums, (a, b, c) = scene.running_sums, covariance
    for m in range(len(scene.residual)):
        now = sums[_NOW, m]
        sums[_NOW, m], sums[_BEFORE, m] = scaled(now, a1) + scaled(sums[_BEFORE, m], a2), now
    if b < -1:  # nothing has been seen
        return 1.0, a1 / (1 - a2), 1.0
    change = (1 + a2) * ((1 - a2) ** 2 - a1 * a1) / (1 - a2) + _LEAST_CHANGE
    return a1 * a1 * a + 2 * a1 * a2 * b + a2 * a2 * c + change, a1 * a + a2 * b, a


@leaf
def absorb(scene: Scene, p: Packet, i: int, noise: float, covariance: Covariance) -> Covariance:
    """Correct the filter by slot i's correlations."""
    if i == downchirps(p) + 2:
        return covariance
    sums, (a, b, c) = scene.running_sums, covariance
    k0, k1 = a / (a + noise), b / (a + noise)
    for m in range(len(scene.residual)):
        error = scene.correlations[i, m] - sums[_NOW, m]
        sums[_NOW, m] += scaled(error, k0)
        sums[_BEFORE, m] += scaled(error, k1)
    return a - k0 * a, b - k0 * b, c - k1 * b


@leaf
def restart(scene: Scene, p: Packet, first: int) -> Covariance:
    """The filter after the gains that precede a slot."""
    covariance = 1.0, -2.0, 1.0
    for m in range(len(scene.residual)):
        scene.running_sums[_NOW, m] = scene.running_sums[_BEFORE, m] = 0
    for i in range(max(first - _PAST_SLOTS, 0), first):
        for m in range(len(scene.residual)):
            scene.correlations[i, m] = scene.gains[p.slot0 + i, m]
        covariance = absorb(scene, p, i, _PAST_NOISE, advance(scene, p, i, covariance))
    return covariance


@leaf
def look_back(scene: Scene, p: Packet, first: int, seen: int, stop: int) -> None:
    """Note for each slot what the later ones, up to `seen`, predict of it, and the variance."""
    sums, antennas, covariance = scene.running_sums, len(scene.residual), restart(scene, p, 0)
    for i in range(stop - 1, first - 1, -1):
        if i < seen:
            covariance = advance(scene, p, i, covariance)
        for m in range(antennas):
            sums[i, m] = sums[_NOW, m]
        sums[i, antennas] = covariance[0]
        if i < seen:
            covariance = absorb(scene, p, i, slot_noise(scene, p, i), covariance)


@leaf
def combine(scene: Scene, p: Packet, i: int, forward: float, noise: float) -> float:
    """Set a slot's gains from both predictions, and its own correlations with this `noise`.

    Returns their variance.
    """
    sums, antennas = scene.running_sums, len(scene.residual)
    backward = sums[i, antennas].real
    variance = 1 / (max(1 / forward + 1 / backward - 1, 1.0) + 1 / noise)
    for m in range(antennas):
        mean = scaled(sums[_NOW, m], variance / forward) + scaled(sums[i, m], variance / backward)
        if noise < np.inf:
            mean += scaled(scene.correlations[i, m], variance / noise)
        scene.gains[p.slot0 + i, m] = mean
    return variance


@leaf
def _filter(scene: Scene, p: Packet, first: int, stop: int, setting: bool) -> float:
    """Forwards, and perhaps setting the gains. Returns the log-likelihood."""
    antennas, covariance, nats = len(scene.residual), restart(scene, p, first), 0.0
    for i in range(first, stop):
        covariance, noise = advance(scene, p, i, covariance), slot_noise(scene, p, i)
        if setting:
            combine(scene, p, i, covariance[0], noise)
        elif i != downchirps(p) + 2:
            error, variance = 0.0, covariance[0] + noise
            for m in range(antennas):
                error += squared(scene.correlations[i, m] - scene.running_sums[_NOW, m])
            error /= variance * p.fit.power * antennas
            nats -= antennas * (min(error, _OUTLIER) + np.log(variance))
        covariance = absorb(scene, p, i, noise, covariance)
    return nats


@inline
def is_misread(scene: Scene, p: Packet) -> bool:
    """Whether it fades faster than anything moves. Wrong whole bins rotate each chirp at random."""
    return bool(p.fit.doppler > 2 * _FASTEST_HZ * max((1 << p.sf) / scene.rules.bandwidth_hz, 1e-3))


@leaf
def smooth_fading(scene: Scene, p: Packet, first: int, stop: int) -> None:
    """Set the gains of some slots from their correlations, and the packet's Doppler and power."""
    total, count = np.float64(p.fit.power) * first, first + 1e-9
    for i in range(first, stop):
        count += 1
        for m in range(len(scene.residual)):
            total += squared(scene.correlations[i, m]) / len(scene.residual)
    p.fit.power, best, chosen, last = max(total / count, 1e-30), -np.inf, 0.0, p.fit.doppler
    for octave in range(_DOPPLERS):
        p.fit.doppler = UNPREDICTABLE / (1 << octave)
        nats = _filter(scene, p, first, stop, False)
        nats -= min(first, 4 * _PAST_SLOTS) * np.log(p.fit.doppler / last) ** 2  # the slots before
        if nats > best or not chosen:
            best, chosen = nats, p.fit.doppler
    p.fit.doppler, quarter = chosen, downchirps(p) + 2
    look_back(scene, p, first, stop, stop)
    _filter(scene, p, first, stop, True)
    for i in range(first, stop):
        before, after = max(i - 1, 0), min(i + 1, stop - 1)
        before, after = (
            before - (before == quarter),
            after + (after == quarter and after + 1 < stop),
        )
        smooth = chosen < _SLOPED and i != quarter and after > before
        for m in range(len(scene.residual)):
            change = scene.gains[p.slot0 + after, m] - scene.gains[p.slot0 + before, m]
            scene.slopes[p.slot0 + i, m] = scaled(change, 1 / (1 + (before < i < after)) * smooth)
    if chosen < _SLOPED:  # a crowd's chirps pass for fading within the slot, but not for Doppler
        p.fit.side_power = min(p.fit.side_power, (_SIDE * chosen**2 + _ECHO_SIDE) * p.fit.power)
