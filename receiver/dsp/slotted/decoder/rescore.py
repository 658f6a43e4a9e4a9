"""Ranking a user's candidate packets by their exact likelihood, with the channel unknown.

The detector judges each slot by an estimate of the channel and the offsets. A candidate packet is
a pilot as long as the frame, so it can bring its own. With u[i, c] the antennas' correlation with
symbol c in slot i, and unit noise, its log-likelihood rises with

    max over τ and ν of ‖Σ_i u[i, symbol_i]·exp(−j2πν·i)‖²

This takes other users for noise, so it suits the last few of a frame.
"""

from dataclasses import dataclass

import numpy as np

from comma_sdr.air.profile import Profile
from comma_sdr.jit import kernel
from receiver.dsp.core.planar import Complexes, Floats, Ints
from receiver.dsp.core.simd import LANES, lane_sum, load, splat
from receiver.dsp.slotted.estimator.fit import Users
from receiver.dsp.slotted.model.atoms import bin_taps, correlate

# Each is about 1.6 standard errors of the pilots' estimate, for the weakest user who can decode.
_STEP_CHIPS = 0.1
_STEP_CYCLES = 0.085  # over the packet
_TAPS = 8  # as in the pilot search
_MAX_INTERFERENCE = 0.25  # undecoded users' power over the noise; past it AMP is more exact


def is_sparse(users: Users, profile: Profile) -> bool:
    """Whether these users disturb each other little enough."""
    return bool((1 / users.ridge).sum() < _MAX_INTERFERENCE * profile.q)


@dataclass(frozen=True)
class Rescorer:
    """Scores the candidates of `users` on whitened (user slots, antennas, q) bins."""

    bins: Complexes
    users: Users
    profile: Profile
    ideal: bool

    def __call__(self, user: int, candidates: Ints) -> Floats:
        """One score for each row of (candidates, data slots) code symbols. Higher is likelier."""

        def score(u: Complexes, step_bins: float = 0) -> Floats:
            return _energies(*self._tables(u, user, step_bins), candidates)

        u = self._correlate(user, 0)
        centre = score(u)
        if self.ideal:
            return centre
        # Errors in τ and in ν are small and independent, so their gains add.
        by_delay = [score(self._correlate(user, side * _STEP_CHIPS)) for side in (-1, 1)]
        by_cfo = [score(u, side * _STEP_CYCLES / self.profile.user_slots) for side in (-1, 1)]
        return np.max([centre, *by_delay], axis=0) + np.max([centre, *by_cfo], axis=0) - centre

    def _correlate(self, user: int, step_chips: float) -> Complexes:
        """u, (user slots, q, antennas), before the slots' rotation."""
        one, count = slice(user, user + 1), 1 if self.ideal else _TAPS
        delay, cfo, q = self.users.delay[one] + step_chips, self.users.cfo[one], self.profile.q
        taps, shift = bin_taps(q, delay, cfo, count, self.ideal)
        u = correlate(self.bins.reshape(1, -1, q), taps, shift)
        return u.reshape(self.bins.shape).swapaxes(1, 2)

    def _tables(self, u: Complexes, user: int, step_bins: float) -> tuple[Floats, Floats]:
        """The pilots' sum, and each data slot's term by code symbol, as rows of whole vectors."""
        profile, (slots, q, antennas) = self.profile, u.shape
        rotation = np.exp(-2j * np.pi * (self.users.cfo[user] + step_bins) * np.arange(slots))
        pilots, data = list(profile.pilot_positions), list(profile.data_positions)
        phases, width = 1 << profile.phase_bits, antennas + -antennas % (LANES // 2)
        start = np.zeros(width, np.complex64)
        start[:antennas] = rotation[pilots] @ u[pilots, self.users.symbols[user]]
        factor = np.outer(rotation[data], np.exp(-2j * np.pi * np.arange(phases) / phases))
        terms = np.zeros((len(data), q, phases, width), np.complex64)
        terms[..., :antennas] = u[data, :, None] * factor.astype(np.complex64)[:, None, :, None]
        return start.view(np.float32), terms.reshape(len(data), -1, width).view(np.float32)


@kernel
def _energies(start: Floats, terms: Floats, candidates: Ints) -> Floats:
    slots, symbols, width = terms.shape
    out = np.empty(len(candidates), np.float32)
    for n in range(len(candidates)):
        total = splat(0.0)
        for at in range(0, width, LANES):
            part = load(start, at)
            for i in range(slots):
                part += load(terms, (i * symbols + (candidates[n, i] & (symbols - 1))) * width + at)
            total += part * part
        out[n] = lane_sum(total)
    return out
