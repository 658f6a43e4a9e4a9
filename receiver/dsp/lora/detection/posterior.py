"""A slot's posterior over its chirps, from its bins Z_c = δ(c − chirp)·exp(jθ) + noise.

With noise of variance σ², a `spread` s of the channel's error and θ von Mises of concentration κ,
the log-likelihood ratio of c is

    d₀ − d₁ − ln(v/σ²),   d₀ = |Z_c|²/σ²,   d₁ = (|Z_c|² + 1)/v − |2·Z_c/v + κ| + κ,   v = σ² + s

which is the paper's denoiser when κ is large. A channel that fades has a Gaussian for each antenna
instead, with a mean of zero where nothing is known: the non-coherent detector.

Another packet's chirp is not Gaussian: it is one loud bin. So each distance d counts in full only
up to a knee, and as its fourth root beyond.
"""

from typing import Any

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import Bytes1, leaf
from receiver.dsp.core.simd import (
    LANES,
    exp,
    lane_max,
    lane_sum,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)
from receiver.dsp.lora.replica import BINS
from receiver.dsp.lora.state.packets import Slot
from receiver.dsp.lora.state.scene import Scene
from receiver.dsp.lora.state.tables import ROW

COST_STEP = 1 / 8  # nats
_TAIL_OFFSET, _TAIL_SLOPE = 1.0, 5.0  # the knee is where d = 1 + 5·⁴√d, near 10
_HIDDEN_NATS = -8.0  # a bin that looks empty may hold a chirp that another one cancels
LEAST_VARIANCE = 0.01  # a packet's own model is no better than this
_LOUD_OVER_MEAN = 4.0  # a bin is limited to this, which 2% of noise passes
_MEAN_OF_LIMITED = 1 - np.exp(-_LOUD_OVER_MEAN)
_NOISE_NATS, _NOISE_DEVIATIONS = 6.0, 1.8  # how far under 0 a bin of noise is put, at most
_ABSENT = 0.01  # the prior odds that the packet is not in this slot at all
# In the scratch `bins`: the ratios and then the log-posteriors, and the ratios of side bins.
_VALUES, _SIDES = 4 * ROW, 5 * ROW


@leaf
def noise_variance(scene: Scene, q: int, least: float) -> float:
    """Of the last spectrum's bins, without the few that chirps fill."""
    limit = np.inf
    for _ in range(3):
        total = splat(0.0)
        for n in range(BINS, BINS + q, LANES):
            re, im = load(scene.scratch.bins, n), load(scene.scratch.bins, ROW + n)
            total += minimum(re * re + im * im, limit)
        limit = _LOUD_OVER_MEAN * lane_sum(total) / q
    return max(limit / (_LOUD_OVER_MEAN * _MEAN_OF_LIMITED), least)


@inline
def _heavy(distance: Any) -> Any:
    return minimum(distance, sqrt(sqrt(distance)) * _TAIL_SLOPE + _TAIL_OFFSET)


@inline
def _ratios(re: Any, im: Any, variance: float, spread: float, kappa: float) -> Any:
    power, precision = re * re + im * im, 1 / (variance + spread)
    a, b = re * (2 * precision) + kappa, im * (2 * precision)
    present = maximum(power * precision + (precision + kappa) - sqrt(a * a + b * b), 0.0)
    return _heavy(power * (1 / variance)) - _heavy(present)


@leaf
def ratio(value: complex, variance: float, spread: float, kappa: float) -> float:
    """The log-likelihood ratio of one bin, with the term that counts when κ is small."""
    lanes = _ratios(splat(value.real), splat(value.imag), variance, spread, kappa)
    wider = (1 + 2 / ((variance + spread) * kappa)) * (1 + spread / variance) ** 2
    return lane_max(lanes) - 0.5 * np.log(wider)


@leaf
def steady_ratios(scene: Scene, q: int, variance: float, spread: float, kappa: float) -> None:
    """The log-likelihood ratio of each chirp, from a spectrum that is beamformed."""
    wider = np.log1p(spread / variance)
    for n in range(0, q, LANES):
        re, im = load(scene.scratch.bins, BINS + n), load(scene.scratch.bins, BINS + ROW + n)
        store(scene.scratch.bins, _VALUES + n, _ratios(re, im, variance, spread, kappa) - wider)


@leaf
def clear_ratios(scene: Scene, q: int) -> None:
    """Before the first antenna's `add_fading_distances`."""
    for n in range(0, q, LANES):
        store(scene.scratch.bins, _VALUES + n, splat(0.0))
        store(scene.scratch.bins, _SIDES + n, splat(0.0))


@leaf
def add_fading_distances(
    scene: Scene, q: int, variance: float, mean: complex, spread: float, side: float
) -> None:
    """One antenna's d₀ − d₁, for a channel CN(mean, spread) that puts `side` in the next bins."""
    bins = scene.scratch.bins
    for n in range(0, q, LANES):
        re, im = load(bins, BINS + n), load(bins, BINS + ROW + n)
        power, re, im = re * re + im * im, re - mean.real, im - mean.imag
        absent = _heavy(power * (1 / variance))
        own = absent - _heavy((re * re + im * im) * (1 / (variance + spread)))
        beside = absent - _heavy(power * (1 / (variance + side)))
        store(bins, _VALUES + n, load(bins, _VALUES + n) + own)
        store(bins, _SIDES + n, load(bins, _SIDES + n) + beside)


@leaf
def sum_fading_ratios(scene: Scene, q: int, wider: float, dimensions: float) -> None:
    """After the last antenna. `wider` is Σ ln(v/σ²), and `dimensions` is Σ (1 − σ²/v).

    The packet's mean power is only a guess, so a chirp that stands over the noise always counts.
    """
    bins, order = scene.scratch.bins, scene.tables.order
    wider = min(wider, dimensions + max(_NOISE_NATS, _NOISE_DEVIATIONS * np.sqrt(dimensions)))
    below, place = order[2 * q - 1], order[q]
    for chirp in range(1, q + 1):
        above = order[q + (chirp & (q - 1))]
        bins[4, place] += bins[5, below] + bins[5, above] - wider
        below, place = place, above


@inline
def chirp_ratio(scene: Scene, q: int, chirp: int) -> float:
    """One of the last ratios."""
    return max(scene.scratch.bins[4, scene.tables.order[q + (chirp & (q - 1))]], _HIDDEN_NATS)


@leaf
def posterior(scene: Scene, q: int, prior: int, s: Slot) -> None:
    """From the ratios, the slot's two likeliest chirps and its evidence. See `write_costs` too."""
    top, priors = splat(-np.inf), prior * scene.tables.priors.shape[1] + q
    for n in range(0, q, LANES):
        value = maximum(load(scene.scratch.bins, _VALUES + n), _HIDDEN_NATS)
        value += load(scene.tables.priors, priors + n)
        store(scene.scratch.bins, _VALUES + n, value)
        top = maximum(top, value)
    best, total = lane_max(top), splat(0.0)
    for n in range(0, q, LANES):
        total += exp(load(scene.scratch.bins, _VALUES + n) - best)
    s.evidence = best + np.log(lane_sum(total))
    first = second = 0
    highest = higher = -np.inf
    for n in range(0, q, LANES):
        if lane_max(load(scene.scratch.bins, _VALUES + n)) > max(higher, best - 6):
            for place in range(n, n + LANES):
                value = scene.scratch.bins[4, place]
                if value > highest:
                    first, highest, second, higher = place, value, first, highest
                elif value > higher:
                    second, higher = place, value
    present = 1 / (1 + _ABSENT * np.exp(-s.evidence))
    s.chirp, s.weight = scene.tables.order[q + first], present * np.exp(highest - s.evidence)
    s.other, s.other_weight = scene.tables.order[q + second], present * np.exp(higher - s.evidence)


@leaf
def write_costs(scene: Scene, q: int, evidence: float, plus: int, costs: Bytes1) -> None:
    """Minus the last log-posterior in steps, by chirp without a software modulator's `plus`."""
    for n in range(_VALUES, _VALUES + q, LANES):
        cost = (splat(evidence) - load(scene.scratch.bins, n)) * (1 / COST_STEP) + 0.5
        store(scene.scratch.bins, n, minimum(maximum(cost, 0.0), 255.0))
    for place in range(q):
        costs[np.uint64((scene.tables.order[q + place] - plus) & (q - 1))] = np.int32(
            scene.scratch.bins[4, place]
        )
