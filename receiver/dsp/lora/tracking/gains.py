"""A packet's channel, slot by slot: a weighted mean of what the slots around it saw.

    h[i] = Σ_j precision[j]·γ^|i − j|·seen[j] / Σ_j precision[j]·γ^|i − j|

The memory γ is the one that best predicts each slot from the others. It is 1 for a channel that
holds still, and shorter under Doppler or a step of gain.
"""

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import (
    leaf,
)
from receiver.dsp.lora.state.scene import Packet, Scene
from receiver.dsp.lora.state.tables import Tables

_MEMORIES = (1.0, 0.85, 0.65, 0.4, 0.15)
_CLEARLY_BETTER = 0.96
_PAST_SLOTS = 20  # the most say that the slots before have, together
_SURELY_NOISE = 3.0  # a misfit of more than this, over what noise explains, is the packet's own
_SURE = 0.999


@inline
def _squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@leaf
def _average(
    scene: Scene, t: Tables, p: Packet, first: int, stop: int, memory: float, own: float
) -> float:
    """Return the weighted misfit of each slot to the others' mean.

    With `own` of 0 or more, also set the gains, and let a sure slot keep that share of its misfit.
    """
    antennas, sums, decay = len(scene.residual), t.sums, np.float32(memory)
    later = sums[len(sums) - 1]
    past = np.float32(0)
    for i in range(max(0, first - _PAST_SLOTS), first):
        past = decay * (past + scene.slots[p.slot0 + i].precision)
    for m in range(antennas):
        sums[first, m] = past * scene.gains[p.slot0 + first - 1, m] if first else 0
        later[m] = 0
    sums[first, antennas] = past
    for i in range(first + 1, stop):
        weight = scene.slots[p.slot0 + i - 1].precision
        for m in range(antennas):
            sums[i, m] = decay * (sums[i - 1, m] + weight * t.seen[i - 1, m])
        sums[i, antennas] = decay * (sums[i - 1, antennas] + weight)
    misfit, later_weight = 0.0, np.float32(0)
    for i in range(stop - 1, first - 1, -1):
        s = scene.slots[p.slot0 + i]
        weight, others = s.precision, sums[i, antennas].real + later_weight + np.float32(1e-20)
        share = weight / (weight + others)
        if s.weight > _SURE and weight > 0:
            share = max(share, np.float32(own))
        for m in range(antennas):
            mean = (sums[i, m] + later[m]) * (np.float32(1) / others)
            misfit += weight * _squared(t.seen[i, m] - mean)
            if own >= 0:
                scene.gains[p.slot0 + i, m] = mean + share * (t.seen[i, m] - mean)
            later[m] = decay * (later[m] + weight * t.seen[i, m])
        later_weight = decay * (later_weight + weight)
    return misfit


@leaf
def smooth_gains(scene: Scene, t: Tables, p: Packet, first: int, stop: int) -> None:
    """Set the gains of some slots from `t.seen`, and the packet's memory and power."""
    least, p.memory = np.inf, 1.0
    for memory in _MEMORIES:
        misfit = _average(scene, t, p, first, stop, memory, -1.0)
        if not misfit < _CLEARLY_BETTER * least:
            break
        least, p.memory = misfit, memory
    # A slot of Es/N0 ρ sees each antenna's gain with the variance |h|²/ρ.
    noise = _SURELY_NOISE * p.power * len(scene.residual) ** 2 * (stop - first)
    own = 1 - noise / least if p.power > 0 and least > noise else 0.0
    _average(scene, t, p, first, stop, p.memory, own)
    total = 0.0
    for i in range(first, stop):
        for m in range(len(scene.residual)):
            total += _squared(scene.gains[p.slot0 + i, m])
    p.power = total / ((stop - first) * len(scene.residual))
