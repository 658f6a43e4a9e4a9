"""A packet's channel, slot by slot: a weighted mean of what the slots around it saw.

    h[i] = Σ_j precision[j]·γ^|i − j|·seen[j] / Σ_j precision[j]·γ^|i − j|

The forgetting factor γ is the one that best predicts each slot from the others. It is 1 for a
channel that holds still, and shorter under Doppler or a step of gain.
"""

from typing import Any

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import leaf
from receiver.dsp.lora.state.packets import Packet
from receiver.dsp.lora.state.scene import Scene

FORGETTING = (1.0, 0.85, 0.65, 0.4, 0.15)  # averages over all, 12, 5, 2 and 1.4 slots
CLEARLY_BETTER = 0.96  # of the misfit: a smaller gain from a shorter average is chance
_PAST_SLOTS = 20  # earlier ones that weigh in, if only new slots are fitted
_SURELY_NOISE = 3.0  # a misfit of more than this, over what noise explains, is the packet's own
_SURE = 0.999  # a chirp's posterior


@inline
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inline
def scaled(z: complex, factor: Any) -> complex:
    """numba would make the factor complex, which doubles the work."""
    return complex(z.real * factor, z.imag * factor)


@leaf
def _average(
    scene: Scene, p: Packet, first: int, stop: int, forgetting: float, own: float
) -> float:
    """Return the weighted misfit of each slot to the others' mean.

    With `own` of 0 or more, also set the gains, and let a sure slot keep that share of its misfit.
    """
    antennas, sums, decay = len(scene.residual), scene.running_sums, np.float32(forgetting)
    later, past = sums[len(sums) - 1], np.float32(0)
    for i in range(max(0, first - _PAST_SLOTS), first):
        past = decay * (past + scene.slots[p.slot0 + i].precision)
    for m in range(antennas):
        sums[first, m] = scaled(scene.gains[p.slot0 + first - 1, m], past) if first else 0
        later[m] = 0
    sums[first, antennas] = past
    for i in range(first + 1, stop):
        weight, seen = scene.slots[p.slot0 + i - 1].precision, scene.correlations[i - 1]
        before, now = sums[i - 1], sums[i]
        for m in range(antennas):
            now[m] = scaled(before[m] + scaled(seen[m], weight), decay)
        now[antennas] = decay * (before[antennas].real + weight)
    misfit, later_weight = 0.0, np.float32(0)
    for i in range(stop - 1, first - 1, -1):
        s, seen, earlier = scene.slots[p.slot0 + i], scene.correlations[i], sums[i]
        weight, others = s.precision, earlier[antennas].real + later_weight + np.float32(1e-20)
        share, gains, errors = weight / (weight + others), scene.gains[p.slot0 + i], np.float32(0)
        if s.weight > _SURE and weight > 0:
            share = max(share, np.float32(own))
        for m in range(antennas):
            mean = scaled(earlier[m] + later[m], np.float32(1) / others)
            errors += squared(seen[m] - mean)
            if own >= 0:
                gains[m] = mean + scaled(seen[m] - mean, share)
            later[m] = scaled(later[m] + scaled(seen[m], weight), decay)
        misfit, later_weight = misfit + weight * errors, decay * (later_weight + weight)
    return misfit


@leaf
def smooth_gains(scene: Scene, p: Packet, first: int, stop: int) -> None:
    """Set the gains of some slots from their correlations, and the packet's γ and power."""
    least, p.fit.forgetting = np.inf, 1.0
    for forgetting in FORGETTING:
        misfit = _average(scene, p, first, stop, forgetting, -1.0)
        if not misfit < CLEARLY_BETTER * least:
            break
        least, p.fit.forgetting = misfit, forgetting
    # A slot of Es/N0 ρ sees each antenna's gain with the variance |h|²/ρ.
    noise = _SURELY_NOISE * p.fit.power * len(scene.residual) ** 2 * (stop - first)
    own = 1 - noise / least if p.fit.power > 0 and least > noise else 0.0
    _average(scene, p, first, stop, p.fit.forgetting, own)
    total = 0.0
    for i in range(first, stop):
        for m in range(len(scene.residual)):
            total += squared(scene.gains[p.slot0 + i, m])
    p.fit.power = total / ((stop - first) * len(scene.residual))


@leaf
def changing_share(scene: Scene, p: Packet) -> float:
    """Of the gains' power: what neither one vector with any phase explains, nor their noise."""
    along = total = own = precision = 0.0
    for i in range(p.observed if p.fit.forgetting < 1 else 0):
        product, own = 0j, 0.0
        for m in range(len(scene.residual)):
            gain, first = scene.gains[p.slot0 + i, m], scene.gains[p.slot0 + p.header.upchirps, m]
            product += gain * first.conjugate()
            total, own = total + squared(gain), own + squared(first)
        along += np.sqrt(squared(product))
        precision += scene.slots[p.slot0 + i].precision
    if not total * own * precision > 0:
        return 0.0
    noise = len(scene.residual) * (1 - p.fit.forgetting) * p.observed / precision
    return 1 - along**2 / (own * total * p.observed) - noise
