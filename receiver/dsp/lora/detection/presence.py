"""Whether one known chirp of a packet is there, by its correlation with the residual."""

from receiver.dsp.core.linking import leaf
from receiver.dsp.lora.detection.posterior import ratio
from receiver.dsp.lora.detection.updates import COLOUR
from receiver.dsp.lora.replica import correlate
from receiver.dsp.lora.state.packets import Packet
from receiver.dsp.lora.state.scene import Scene

_KAPPA = 10.0  # a von Mises concentration: the phase is known to 18°
_FOLLOWING = 0.5  # the weight of each chirp in the phase that is expected of the next
_LEAST_VARIANCE = 0.02  # the model is no better than this
# In longer slots, a carrier that settles rotates the phase.
_STEADY_UP_TO_SF, _SETTLING_KAPPA = 9, 2.0
_MOVING_SPREAD = 0.1  # the error of a moving channel, in power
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
    for m in range(len(scene.residual)):
        gain = scene.gains[p.slot0 + like, m]
        along = gain.conjugate() * scene.weight_sums[i, m]
        value += along * (scene.correlations[i, m] + own * scene.gains[p.slot0 + i, m])
        energy += (along * gain).real
    return value * (1 / energy if energy else 0.0), energy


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
    kappa = _KAPPA if p.sf <= _STEADY_UP_TO_SF else _SETTLING_KAPPA
    following = phasor + _FOLLOWING * value
    nats = ratio(value * phasor.conjugate(), variance, spread, kappa)
    return nats, following * (1 / (abs(following) + 1e-9))
