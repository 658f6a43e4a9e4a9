"""MMV-AMP: every user's symbol posterior in every data slot.

In a slot, Y = Σ_k h_k·s_kᵀ + noise with s_k = G_k·x_k, where G_k is user k's banded atom matrix
and x_k picks one symbol. With V_j the posterior variance that the users leave in bin j:

    Z = Y − Σ_k h_k·s_kᵀ + (V/τ_old)·Z        τ_j = σ² + V_j, blended with mean|Z_j|²
    x_k = softmax(2·Re(G_kᴴ(r_k/τ)) − ‖h_k‖²·|G_k|²ᵀ(1/τ)),   r_k = h_kᴴZ + ‖h_k‖²·s_k

The last term of Z is the Onsager term. Y is (antennas, q) complex64, with unit noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.planar import Complexes, Floats, Ints, Reals, energy
from receiver.dsp.core.simd import LANES, aligned
from receiver.dsp.slotted.detector.layers import (
    Beliefs,
    Known,
    Pass,
    Scratch,
    iterate,
    taps_by_lane,
)
from receiver.dsp.slotted.estimator.drift import STEADY, WANDERING, Forecast

PULSE_ENERGY = 0.98  # of a chirp, what the receive filter passes
# Users in one layer do not see each other's updates. So aim at 6 layers of at least 4 users, or
# at larger ones while each user has 32 bins of all antennas to itself.
_LAYERS, _SMALLEST_LAYER, _BINS_A_USER = 6, 4, 32
_SETTLING = 7  # iterations of transient, which are left out of the average
_FIRST_REFINEMENT = 1  # earlier posteriors are too flat to improve the channel estimates
# A fast run stops when an iteration lowers τ by less than this share, and uses only so many taps
# that the rest adds this share to τ.
_WORTH_AN_ITERATION, _TAP_LOSS = 0.2, 0.02
_FEWEST_TAPS = 4  # the main lobe of a chirp between two bins, and a sidelobe on each side


@dataclass(frozen=True)
class Model:
    """What the detector takes as known. The noise has unit variance."""

    h: Complexes  # (users, antennas)
    variance: Reals  # (users,): of each entry's error
    rotation: Complexes  # (slots, users): exp(j2πν·slot)
    taps: Floats  # from `bin_taps`
    shift: Ints
    phase_bits: int
    moving: Forecast | None = None  # in place of the last users' h and variance


def layer_size(users: int, antennas: int, q: int) -> int:
    """How many users are updated at once. A layer costs the same for up to LANES of them."""
    largest = min(max(-(-users // _LAYERS), antennas * q // _BINS_A_USER, _SMALLEST_LAYER), LANES)
    return -(-users // -(-users // largest))


class Detector:
    """The state of the iteration on (slots, antennas, q) bins.

    In `layered` mode, users are updated a group at a time. That needs no damping and fewer
    iterations, but ends worse than updating all at once where the users' channels are alike.
    """

    def __init__(self, bins: Complexes, model: Model, layered: bool = False) -> None:
        (slots, antennas, q), users = bins.shape, len(model.h)
        width = 2 * antennas + -2 * antennas % LANES
        # The row after the last user fills the lanes that have none.
        h = np.zeros((users + 1, slots, width // 2), np.complex64)
        variance, kind = np.zeros((users + 1, slots)), np.full(users + 1, STEADY)
        h[:users, :, :antennas], variance[:users] = model.h[:, None], model.variance[:, None]
        if model.moving:
            last = slice(users - len(model.moving.model), users)
            h[last, :, :antennas], variance[last] = model.moving.h, model.moving.variance
            kind[last] = model.moving.model
        gain = energy(h).mean(axis=1)
        size = layer_size(users, antennas, q) if layered else LANES
        layers, rank = -(-users // size), np.arange(users)
        order = np.full((layers, LANES), users)
        order[rank // size, rank % size] = np.argsort(-gain[:users], kind="stable")
        rotation = np.ones((users + 1, slots, 1), np.complex64)
        rotation[:users, :, 0] = model.rotation.T
        angle = 2 * np.pi * np.arange(1 << model.phase_bits) / (1 << model.phase_bits)
        taps, tap_power = taps_by_lane(model.taps, order)
        self.known = Known(
            order, antennas, layered, _by_lane(h.view(np.float32), order),
            _by_lane(1 / np.maximum(variance, 1e-12), order),
            _by_lane(rotation.view(np.float32), order), _by_lane(kind == STEADY, order),
            _by_lane((kind == WANDERING) & (not model.phase_bits), order), taps, model.shift,
            np.stack([np.cos(angle), np.sin(angle)], axis=1).astype(np.float32),
            aligned(slots, q, width),
        )  # fmt: skip
        self.known.y.view(np.complex64)[..., :antennas] = bins.swapaxes(1, 2)
        self.power = float(gain.sum()) / (antennas * q)  # of all users, in a bin
        self.tap_power = np.einsum("lk,ltk->t", gain[order], tap_power) / (antennas * q * q)

        # At the start every symbol is as likely as any other.
        shares = np.stack([gain / antennas, variance.mean(axis=1)], axis=1) * (PULSE_ENERGY / q)
        layer_variance = aligned(layers, slots, 2, q)
        layer_variance[:] = shares[order].sum(axis=1)[:, None, :, None]
        self.beliefs = Beliefs(
            aligned(slots, q, width),
            layer_variance.sum(axis=(0, 2)),
            aligned(layers, slots, q, 2, LANES),
            aligned(layers, slots, width, LANES),
            aligned(layers * layered, slots, q, width),
            layer_variance,
            aligned(layers, slots + 1, width, LANES),
            aligned(layers, slots + 1, LANES),
        )
        self.beliefs.z[:] = self.known.y
        self._scratch = Scratch.of(1 if layered else slots, q, width, len(angle))

    def run(self, iterations: int, refine: bool, damping: float = 0.7) -> Floats:
        """Log-posteriors of the code symbols, (users, slots, q·phases).

        `refine` also learns the channels from the data. Near capacity the iteration wanders
        between confident answers, so a long run reports the mean of its later ones.
        """
        first_kept = min(iterations - 1, max(_SETTLING, iterations // 2))
        add, taps, out = first_kept < iterations - 1, len(self.tap_power), self._output(np.zeros)
        for n in range(iterations):
            learn = refine and n >= _FIRST_REFINEMENT
            step = Pass(self._noise(taps), taps, damping, learn, n >= first_kept, add)
            iterate(self.known, self.beliefs, self._scratch, step, out)
        if add:
            out *= np.float32(1 / (iterations - first_kept))
            np.log(out, out=out)
        return _by_symbol(out)

    def run_fast(self, iterations: int, refine: bool = False) -> Floats:
        """`run` without damping, until τ stops falling fast."""
        out, tau, last = self._output(np.empty), self._tau(), iterations == 1
        for n in range(iterations):
            taps = len(self.tap_power)
            allowed = self._noise(taps) + _TAP_LOSS * tau
            while not last and taps > _FEWEST_TAPS and self._noise(taps - 2) < allowed:
                taps -= 2
            learn = refine and n >= _FIRST_REFINEMENT
            step = Pass(self._noise(taps), taps, float(not last), learn, last, False)
            iterate(self.known, self.beliefs, self._scratch, step, out)
            if last:
                break
            before, tau = tau, self._tau()
            last = tau > before * (1 - _WORTH_AN_ITERATION) or n == iterations - 2
        return _by_symbol(out)

    def _output(self, make: Callable[..., Floats]) -> Floats:
        users, (slots, q, _) = len(self.known.shift), self.known.y.shape
        return make((users, slots, len(self.known.phasors), q), np.float32)

    def _tau(self) -> float:
        """The mean over all bins, as predicted."""
        return 1 + float(self.beliefs.variance.sum()) / self.beliefs.variance.size

    def _noise(self, taps: int) -> float:
        """What the taps leave out of each chirp acts as noise."""
        first = (len(self.tap_power) - taps) // 2
        captured = float(self.tap_power[first : first + taps].sum())
        return 1 + max(PULSE_ENERGY * self.power - captured, 0.0)


def _by_lane(values: NDArray[Any], order: Ints) -> Floats:
    """(users, ...) as (layers, ..., LANES)."""
    out = aligned(len(order), *values.shape[1:], LANES)
    out[:] = values[order].transpose(0, *range(2, out.ndim), 1)
    return out


def _by_symbol(out: Floats) -> Floats:
    return np.ascontiguousarray(out.swapaxes(2, 3)).reshape(*out.shape[:2], -1)
