"""Whether one known chirp of a packet is there, by its correlation with the residual."""

import numpy as np

from receiver.dsp.core.linking import leaf
from receiver.dsp.lora.detection.posterior import ratio
from receiver.dsp.lora.replica import correlate
from receiver.dsp.lora.state.packets import Packet, upright
from receiver.dsp.lora.state.scene import COLOUR, Scene
from receiver.dsp.lora.tracking.fading import SLOW
from receiver.dsp.lora.tracking.gains import squared

_KAPPA = 10.0  # a von Mises concentration: the phase is known to 18°
_FOLLOWING = 0.5  # the weight of each chirp in the phase that is expected of the next
_LEAST_VARIANCE = 0.02  # the model is no better than this
# In longer slots, a carrier that settles rotates the phase.
_STEADY_UP_TO_SF, _SETTLING_KAPPA = 9, 2.0
_MOVING_SPREAD = 0.1  # the error of a moving channel, in power
_FADING_SPREAD, _FADING_KAPPA, _FADED = 0.5, 0.5, 0.01  # the last is a share of the mean power
_FADE_NATS = -2.0  # the most that an empty slot says of a moving device: 13% are 9 dB down
_SLOW_FADE_NATS = -3.9  # just short of what refutes a decoded packet
_DEEPEST_FADE, _MOVED_NATS = 0.003, -2.0  # in power; the prior of a channel that has moved
_NO_SAMPLES_NATS = -36.0  # more than any prior outweighs

Seen = tuple[complex, float]  # a correlation, and the Es/N0 that white noise would leave


@leaf
def probe(scene: Scene, p: Packet, i: int, back: int, own: float, like: int) -> Seen:
    """Slot i's chirp `back` slots earlier, on the channel of `like`: 1 if it is there.

    A share `own` of it has been subtracted.
    """
    s, origin = scene.slots[p.slot0 + i], p.fit.origin
    phase = s.phase
    p.fit.origin -= back * s.stretch * (1 << p.sf)
    s.phase -= back * (p.fit.cfo + s.cfo)
    correlate(scene, p, i, 0.0)
    p.fit.origin, s.phase = origin, phase
    value, energy = 0j, 0.0
    if p.fit.doppler:  # only its size tells, less the noise beside the channel's own direction
        power = -COLOUR * (len(scene.residual) - 1)
        for m in range(len(scene.residual)):
            weight, gain = scene.weight_sums[i, m], scene.gains[p.slot0 + i, m]
            power += weight * squared(scene.correlations[i, m] + own * gain)
            energy += weight * (squared(scene.gains[p.slot0 + like, m]) + _FADED * p.fit.power)
        return np.sqrt(max(power, 0.0) / energy) + 0j if energy else 0j, energy
    for m in range(len(scene.residual)):
        gain = scene.gains[p.slot0 + like, m]
        along = gain.conjugate() * scene.weight_sums[i, m]
        value += along * (scene.correlations[i, m] + own * scene.gains[p.slot0 + i, m])
        energy += (along * gain).real
    return upright(p, value) * (1 / energy if energy else 0.0), energy


@leaf
def presence(p: Packet, seen: Seen, phasor: complex) -> tuple[float, complex]:
    """A probed chirp's log-likelihood ratio at the phase so far, and the phase for the next."""
    value, energy = seen
    if not energy:
        return _NO_SAMPLES_NATS, phasor
    variance, spread = (
        max(COLOUR / energy, _LEAST_VARIANCE),
        _MOVING_SPREAD * (p.fit.forgetting < 1),
    )
    variance_of_faint = max(COLOUR / energy, _DEEPEST_FADE)
    faded = ratio(value, variance_of_faint, _FADING_SPREAD, _FADING_KAPPA)
    if p.fit.doppler:
        return max(faded, _FADE_NATS if p.fit.doppler > SLOW else _SLOW_FADE_NATS), phasor
    kappa = _KAPPA if p.sf <= _STEADY_UP_TO_SF else _SETTLING_KAPPA
    following = phasor + _FOLLOWING * value
    nats = ratio(value * phasor.conjugate(), variance, spread, kappa)
    # A slot that is neither empty nor as expected says nothing: the channel may have moved.
    nats = max(nats, min(faded + _MOVED_NATS, 0.0))
    return nats, following * (1 / (abs(following) + 1e-9))
