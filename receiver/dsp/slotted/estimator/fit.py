"""The joint fit of users whose symbols are known: pilots, or whole decoded packets.

    y = Σ_k h_k·a_k(τ_k, ν_k)ᵀ + noise

The channels are the LMMSE solution, with a learnt power for each user. `sweep.py` approaches it,
and moves τ and ν on the way.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.jit import kernel
from receiver.dsp.core.planar import Complexes, Floats, Ints, Reals, energy
from receiver.dsp.slotted.estimator.sweep import Limits, Visits, subtract, sweep
from receiver.dsp.slotted.model.interference import whitener
from receiver.dsp.slotted.model.synthesis import Signals, make_shape

# How far past the profile's range a fit may follow a user.
_SPARE_CHIPS = 1.0
_SPARE_BINS = 0.5
_MAX_SWEEPS = 12  # bounds the time of a fit that does not converge
_SPURIOUS_ENERGY = 45.0  # over the noise: one user's misfit this large is found as another user
# A Gauss-Newton step stays where the linearisation holds: in delay, and in phase over the packet.
_MAX_STEP_CHIPS, _MAX_STEP_CYCLES = 0.25, 0.3
_MIN_RIDGE = 1e-3  # keeps the Gram matrix of look-alike users positive
_MIN_FREE_SHARE = 0.1  # of the degrees of freedom: keeps the noise estimate finite at full load
_SHARE_STEPS, _SHARE_DAMPING = 4, 0.7  # few steps do, since each sweep starts from the last value
# Above this many users a sample the learnt powers oscillate, so a new one gets only this weight.
_DAMPED_LOAD, _POWER_DAMPING = 0.35, 0.4


@dataclass(frozen=True)
class Users:
    """Users with known symbols in some slots. Every field has one row a user."""

    pilot: Ints
    symbols: Ints  # (users, slots)
    phase: Reals  # (users, slots): of each chirp, in cycles
    delay: Reals  # chips
    cfo: Reals  # bins
    ridge: Reals  # noise over the user's power per antenna: the prior of the LMMSE fit

    def __len__(self) -> int:
        return len(self.pilot)

    def __getitem__(self, rows: NDArray[Any]) -> "Users":
        return Users(*[values[rows] for values in vars(self).values()])

    def __add__(self, other: "Users") -> "Users":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Users(*map(np.concatenate, pairs))

    @property
    def signals(self) -> Signals:
        """What the kernels need of them."""
        return Signals(self.symbols, self.phase, self.delay, self.cfo)

    @classmethod
    def none(cls, slots: int) -> "Users":
        """No users."""
        symbols = np.empty((0, slots), np.int64)
        empty = np.empty(0)
        return cls(np.empty(0, np.int64), symbols, np.empty((0, slots)), empty, empty, empty)


class Fit:
    """Users, and what they leave of the samples in some slots. It owns and changes its arrays."""

    def __init__(self, profile: Profile, slots: tuple[int, ...], y: Floats, ideal: bool) -> None:
        """`y` is split, (slots, 2·antennas, q)."""
        self.slots, self.packet_slots = slots, profile.user_slots
        self.shape, self.residual = make_shape(profile.q, slots, ideal), y
        self.limits = Limits(
            0.0 if ideal else _MAX_STEP_CHIPS, _MAX_STEP_CYCLES / profile.user_slots,
            profile.max_delay_chips + _SPARE_CHIPS, profile.max_cfo_bins + _SPARE_BINS,
        )  # fmt: skip
        self.users, self.length = Users.none(len(slots)), len(slots) * profile.q
        self.h: Complexes = np.empty((0, y.shape[1] // 2), np.complex64)  # in the units of y
        self.visits = self._unvisited(self.users)
        self.evidence: Reals = np.empty(0)  # Gamma(antennas) for a user who is not there
        self.disturbance = 0.0  # the share of the noise that more sweeps would remove
        self.taken = 0.0  # degrees of freedom that users outside this fit have used
        self.free_share = 1.0  # of the residual's degrees of freedom, what all users have left
        self.learn_noise()

    @property
    def variance(self) -> Reals:
        """Of the error in each entry of a whitened channel."""
        return self.visits.variance

    def add(self, users: Users, h: Complexes | None = None, subtracted: bool = False) -> Ints:
        """Take in more users, with a first guess at their channels. Returns their rows."""
        rows = np.arange(len(self.users), len(self.users) + len(users))
        if not len(rows):
            return rows
        guess = np.zeros((len(users), self.h.shape[1]), np.complex64) if h is None else h
        self.users, self.h = self.users + users, np.concatenate([self.h, guess], dtype=np.complex64)
        self.evidence = np.concatenate([self.evidence, np.zeros(len(users))])
        pairs = zip(self.visits, self._unvisited(users), strict=True)
        self.visits = Visits._make(map(np.concatenate, pairs))
        if h is not None and not subtracted:
            subtract(self.residual, self.shape, self.users.signals, rows, self.h[rows])
            self.learn_noise()
        return rows

    def drop(self, unwanted: NDArray[np.bool_]) -> None:
        """Give these users' samples back to the residual."""
        rows = np.flatnonzero(unwanted)
        subtract(self.residual, self.shape, self.users.signals, rows, -self.h[rows])
        self.forget(rows)

    def forget(self, rows: Ints) -> None:
        """Leave these users subtracted, and fit them no more."""
        if not len(rows):
            return
        kept = np.delete(np.arange(len(self.users)), rows)
        self.users, self.h, self.evidence = self.users[kept], self.h[kept], self.evidence[kept]
        self.visits = Visits._make(values[kept] for values in self.visits)

    def settle(self, rows: Ints, tolerance: float, sweeps: int = _MAX_SWEEPS) -> None:
        """Fit `rows`, then whoever they disturb, until that is under `tolerance` of the noise."""
        for _ in range(sweeps):
            if not len(rows):
                break
            if len(rows) < len(self.users):
                rows = self.with_pilots(self.users.pilot[rows])
            before, cfo = self.h.copy(), self.users.cfo.copy()
            self._sweep(rows)
            middle = sum(self.slots) / len(self.slots) + 0.5
            cycles = (self.users.cfo - cfo) * middle
            moved, stepped = _changes(rows, before, self.h, cycles, self.white, self.visits.misfit)
            # What one user takes from the residual, each other one sees a part in `length` of.
            slots, load = len(self.shape.slots), len(self.users) / self.length
            taken = slots * moved / (len(self.white) * self.length * self.free_share)
            self.disturbance = load * taken + (
                self.disturbance if len(rows) < len(self.users) else 0
            )
            if self.disturbance > tolerance:
                rows = np.arange(len(self.users))
            else:
                rows = rows[slots * stepped > _SPURIOUS_ENERGY]

    def _sweep(self, rows: Ints) -> None:
        """Visit `rows`, the strongest first. Then learn the noise and each user's power anew."""
        users, white = self.users, self.white
        order = _pilots_together(rows[users.ridge[rows].argsort(kind="stable")], users.pilot)
        share = _settled_share(
            self.free_share, len(self.slots), users.ridge, self.taken, self.length
        )
        sweep(
            self.residual, self.shape, users.signals, order, users.pilot, self.h, users.ridge,
            white.conj().T @ white, share, self.limits, self.visits,
        )  # fmt: skip
        self.learn_noise()
        damped = len(users) > _DAMPED_LOAD * self.length
        self.evidence, ridge = _learn_powers(
            self.h @ self.white.T, self.visits.variance, self.visits.shrinkage, users.ridge, damped
        )
        self.users = Users(users.pilot, users.symbols, users.phase, users.delay, users.cfo, ridge)

    def noise(self) -> float:
        """The residual's power per bin. Loud directions, which are nulled, count for little."""
        return len(self.white) / float(energy(self.white.ravel()))

    def with_pilots(self, pilots: Ints) -> Ints:
        """The rows of the users who have any of these pilots."""
        return _among(self.users.pilot, pilots)

    def learn_noise(self) -> None:
        """Set `white`, which brings the residual's bins to unit, uncorrelated noise."""
        taken = self.taken + float(self.visits.shrinkage.sum())
        self.free_share = max(1 - taken / self.length, _MIN_FREE_SHARE)
        white = whitener(self.residual, self.free_share * self.length)
        self.white: Complexes = (white * np.sqrt(self.residual.shape[2])).astype(np.complex64)

    def _unvisited(self, users: Users) -> Visits:
        count, slots = len(users), len(self.shape.slots)
        left = np.zeros((count, slots, self.h.shape[1]), np.complex64)
        variance = 1 / (slots + users.ridge)
        return Visits(variance, slots * variance, np.zeros(count), np.zeros(count), left)


@kernel
def _among(values: Ints, wanted: Ints) -> Ints:
    """The places of those values that are wanted."""
    places, count = np.empty(len(values), np.int64), 0
    for n in range(len(values)):
        hits = 0
        for other in range(len(wanted)):
            hits += values[n] == wanted[other]
        places[count] = n
        count += hits > 0
    return places[:count]


@kernel
def _pilots_together(order: Ints, pilot: Ints) -> Ints:
    """Each user moves up to the first one who has its pilot."""
    pilots, out, count = pilot[order], np.empty_like(order), 0
    for first in range(len(order)):
        own = pilots[first]
        for n in range(first, len(order) if own >= 0 else 0):
            if pilots[n] == own:
                out[count], pilots[n] = order[n], -1
                count += 1
    return out


@kernel
def _settled_share(share: float, slots: int, ridge: Reals, outside: float, length: int) -> float:
    """The `free_share` that goes with the users' present powers."""
    for _ in range(_SHARE_STEPS):
        taken = outside
        for n in range(len(ridge)):
            taken += 1 - 1 / (1 + share * slots / ridge[n])
        share += (max(1 - taken / length, _MIN_FREE_SHARE) - share) * _SHARE_DAMPING
    return share


@kernel
def _learn_powers(
    h: Complexes, variance: Reals, shrinkage: Reals, ridge: Reals, damped: bool
) -> tuple[Reals, Reals]:
    """Each user's evidence and new ridge, from its whitened channel."""
    (users, antennas), evidence, fresh = h.shape, np.empty(len(h)), np.empty(len(h))
    for k in range(users):
        # Take the prior out again, to see what the samples alone say of the user.
        power, error = 0.0, variance[k] / shrinkage[k]
        for m in range(antennas):
            power += (h[k, m].real ** 2 + h[k, m].imag ** 2) / (shrinkage[k] ** 2 * antennas)
        evidence[k] = antennas * power / error
        fresh[k] = max(1 / max(power - error, 0.1 * power + 1e-6), _MIN_RIDGE)
        if damped:  # the noise, the powers and the channels follow each other, and would oscillate
            fresh[k] = ridge[k] * (fresh[k] / ridge[k]) ** _POWER_DAMPING
    return evidence, fresh


@kernel
def _changes(
    rows: Ints, before: Complexes, h: Complexes, cycles: Reals, white: Complexes, misfit: Reals
) -> tuple[float, Reals]:
    """The whitened energy that a sweep took from a slot: in all, and by each row's step in τ, ν."""
    total, stepped = 0.0, np.zeros(len(rows))
    for n, k in enumerate(rows):
        phasor = np.complex64(np.exp(2j * np.pi * cycles[k]))
        for m in range(len(white)):
            new = old = np.complex64(0)
            for other in range(len(white)):
                new += white[m, other] * h[k, other]
                old += white[m, other] * before[k, other]
            moved = new * phasor - old
            stepped[n] += misfit[k] * (new.real**2 + new.imag**2)
            total += float(moved.real**2 + moved.imag**2)
        total += stepped[n]
    return total, stepped
