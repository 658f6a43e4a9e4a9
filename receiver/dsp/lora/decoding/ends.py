"""Where a packet's signal really ends, whatever its header or the profile says.

A tracker that is fed silence soon follows the noise. So the slots in question are looked at on the
channel of one that was heard, for a chirp of any value and phase.
"""

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import leaf
from receiver.dsp.lora.detection.posterior import LEAST_VARIANCE, noise_variance
from receiver.dsp.lora.replica import add_replica, beamform_and_resample, spectrum
from receiver.dsp.lora.state.packets import Packet
from receiver.dsp.lora.state.scene import Scene

GUARD_SLOTS = 4  # that are looked at after an end. A longer packet has at least a block more
_EMPTY, _FILLED, _UNCLEAR = range(3)
_PEAK_MARGIN = 3.0  # over ln q, in noise variances: 5% of empty slots have such a peak
_FAINTEST, _LOUDEST = 0.04, 4.0  # in power, against the packet: other peaks are not its own
_AUDIBLE = 1.5  # times that threshold: the Es/N0 from which an empty slot means something
_HEARD_NATS = 3.0  # of a slot's evidence. A tracker that follows noise finds 0 to 2
_LEAST_SILENT_SLOTS = 6  # at the promised end: no code rate survives that
# Silence before then must outlast a fade, in slots and in time. One that came on slowly may be a
# pedestrian's: at 1 Hz of Doppler, a fade of 10 dB lasts 0.13 s on average.
_FADE_SLOTS, _FADE_S, _SLOW_FADE_S = 12, 0.05, 0.5
_SLOPE_SLOTS, _FADED = 4, 0.6  # a fall to this share of the power, over so many slots or more
_LOOKS, _DOUBTS = 12, 4  # slots of a silence that are looked at; so many not empty refute it


@leaf
def _look(scene: Scene, p: Packet, like: int, i: int) -> int:
    """What slot i holds, were the packet still as it was in slot `like`."""
    q, origin = 1 << p.sf, p.fit.origin
    if i < p.observed:
        add_replica(scene, p, i, 1.0)
    p.fit.origin += (i - like) * q * (1 + np.float64(p.fit.clock))
    seen = beamform_and_resample(scene, p, like, (0, len(scene.residual)))
    p.fit.origin = origin
    if i < p.observed:
        add_replica(scene, p, i, -1.0)
    if not seen:
        return _UNCLEAR
    spectrum(scene, q, False)
    threshold = (np.log(q) + _PEAK_MARGIN) * noise_variance(scene, q, LEAST_VARIANCE)
    for n in range(q):
        power = scene.scratch.bins[2, n] ** 2 + scene.scratch.bins[3, n] ** 2
        if max(threshold, _FAINTEST) < power < _LOUDEST:
            return _FILLED
    return _EMPTY if _AUDIBLE * threshold < 1 else _UNCLEAR


@inline
def _power(scene: Scene, p: Packet, i: int) -> float:
    total = 0.0
    for m in range(scene.gains.shape[1]):
        total += abs(scene.gains[p.slot0 + i, m]) ** 2
    return total


@leaf
def silent_from(scene: Scene, p: Packet) -> int:
    """The slot from which an open packet is surely off the air, or 0."""
    end, score, best = p.header.data, 0.0, 0.0
    for i in range(p.header.data, p.observed):
        score += min(max(scene.slots[p.slot0 + i].evidence, 0.0), 2 * _HEARD_NATS) - _HEARD_NATS
        if score >= best:
            end, best = i + 1, score
    silent, like = p.observed - end, end - 2  # the last one may be cut in two
    if silent < _LEAST_SILENT_SLOTS or like < p.header.data:
        return 0
    slow = False
    for i in range(like - _SLOPE_SLOTS, 0, -_SLOPE_SLOTS):
        slow |= _power(scene, p, like) < _FADED * _power(scene, p, i)
    fade_slots = (_SLOW_FADE_S if slow else _FADE_S) * scene.rules.bandwidth_hz / (1 << p.sf)
    if silent < max(_FADE_SLOTS, fade_slots) and (slow or p.observed < p.header.count):
        return 0
    looks, doubts = min(silent, _LOOKS), 0
    for i in range(p.observed - looks, p.observed):
        doubts += _look(scene, p, like, i) != _EMPTY
        if doubts * _LOOKS >= _DOUBTS * looks:
            return 0
    return end


@leaf
def goes_on(scene: Scene, p: Packet, end: int) -> bool:
    """Whether most of the slots from `end` on still hold the packet's chirps."""
    filled = 0
    for i in range(end, end + GUARD_SLOTS):
        filled += _look(scene, p, end - 1, i) == _FILLED
    return 2 * filled > GUARD_SLOTS
