"""Users whose channel moves inside the packet.

With u[i] a user's whitened correlation in slot i, and white noise, there are two models:

    fading      u[i] = h[i] + noise,           E h[i]·conj(h[l]) = p·J0(2π·f·(i − l))   (Clarke)
    wandering   u[i] = h·exp(jθ_i) + noise,    every θ_i free: a carrier that drifts or steps

Each user gets the model, and the Doppler spread f, with the highest marginal likelihood. A fading
channel is the Wiener estimate. A wandering carrier also has a frequency of its own in each slot.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.core.planar import Complexes, Ints, Reals, energy, join, split
from receiver.dsp.core.special import bessel_j0, gamma_quantile
from receiver.dsp.slotted.estimator.fit import Fit, Users
from receiver.dsp.slotted.model.synthesis import waveforms

_SPREADS = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.1, 1.6, 2.5])  # f, in cycles a packet
STEADY, WANDERING = 0, len(_SPREADS)  # between them, the index of a spread
_PACKET_MARGIN, _PILOT_MARGIN = 8.0, 5.0  # log-odds over a steady channel, to count as moving
_PILOT_SPREAD, _SPREAD_PER_ANTENNA = 1.1, 0.3  # the most that pilots can follow
_WANDERING_BONUS = 3.0  # in doubt, assume the model that needs no phase to detect
_FALSE_SUSPECTS = 1e-4  # the first test's false-alarm rate; a false alarm costs only the full test
_BLOCK = 16  # users updated at once: enough for a matrix product, too few to disturb each other
_SAME_CHIPS, _SAME_DIRECTION = 0.45, 0.7  # closer delays and channels than this are not resolved
_MAX_STEP = 0.25  # chips or bins: where the linearisation holds


@dataclass(frozen=True)
class Tracks:
    """Moving users. Their signal in slot i is h[:, i] times their atom, `bend` bins higher."""

    users: Users
    h: Complexes  # (users, slots, antennas), in the units of y
    bend: Reals  # (users, slots)
    model: Ints

    def __len__(self) -> int:
        return len(self.users)

    def __getitem__(self, rows: NDArray[Any]) -> "Tracks":
        return Tracks(self.users[rows], self.h[rows], self.bend[rows], self.model[rows])

    def __add__(self, other: "Tracks") -> "Tracks":
        h, bend = np.concatenate([self.h, other.h]), np.concatenate([self.bend, other.bend])
        return Tracks(self.users + other.users, h, bend, np.concatenate([self.model, other.model]))

    @classmethod
    def of(cls, users: Users, h: Complexes) -> "Tracks":
        """Users who have so far been subtracted with the steady channels h."""
        steady = np.repeat(h[:, None], users.symbols.shape[1], axis=1)
        return cls(users, steady, np.zeros(users.symbols.shape), np.full(len(users), STEADY))


@dataclass(frozen=True)
class Forecast:
    """The whitened channels of moving users in other slots than the fitted ones."""

    h: Complexes  # (users, slots, antennas)
    variance: Reals  # (users, slots): of each entry's error
    model: Ints


def suspects(fit: Fit, rows: Ints) -> Ints:
    """Those of `rows` who left more than noise in their slots. It is a cheap first test."""
    left, slow = fit.visits.left[rows], _slow_shapes(fit.slots)
    _, slots, antennas = left.shape
    left = (left.reshape(-1, antennas) @ fit.white.T).reshape(left.shape)
    parts = (slow @ left.view(np.float32)).reshape(len(rows), 2 * len(slow) * antennas)
    by_shape = np.vecdot(parts, parts)
    suspect = by_shape > gamma_quantile(len(slow) * antennas, _FALSE_SUSPECTS)
    whole = energy(left.reshape(len(rows), slots * antennas))
    suspect |= whole > 1.5 * gamma_quantile(slots * antennas, _FALSE_SUSPECTS)
    return rows[suspect]


def moving_rows(fit: Fit, rows: Ints) -> Ints:
    """Those of `rows` whom a steady channel does not explain."""
    if len(rows):
        tracks = Tracks.of(fit.users[rows], fit.h[rows])
        u = tracks.h + _correlate(_atoms(fit, tracks), join(fit.residual))
        rows = rows[_likelihoods(u @ fit.white.T, fit).argmax(axis=1) != STEADY]
    return rows


def take(fit: Fit, rows: Ints) -> Tracks:
    """Take these users out of the fit, to be followed."""
    tracks = Tracks.of(fit.users[rows], fit.h[rows])
    fit.forget(rows)
    return tracks


def is_part(users: Users, tracks: Tracks) -> NDArray[np.bool_]:
    """Which of these users are only what a track's model has left over."""
    near = np.abs(users.delay[:, None] - tracks.users.delay) < _SAME_CHIPS
    return np.any(near & (users.pilot[:, None] == tracks.users.pilot), axis=1)


def later_parts(fit: Fit) -> NDArray[np.bool_]:
    """Which users are an earlier one at another frequency: its pilot, its delay, its direction."""
    users, h = fit.users, fit.h @ fit.white.T
    unit = h / np.sqrt(energy(h) + 1e-20)[:, None]
    same = (users.pilot[:, None] == users.pilot) & (np.abs(unit.conj() @ unit.T) > _SAME_DIRECTION)
    same &= np.abs(users.delay[:, None] - users.delay) < _SAME_CHIPS
    return np.any(np.triu(same, 1), axis=0)


def follow(fit: Fit, tracks: Tracks, passes: int) -> Tracks:
    """Fit each user's channels and offsets again, against the fit's residual."""
    if not len(tracks):
        return tracks
    for _ in range(passes):
        residual, parts, fit.taken = join(fit.residual), [], 0.0
        for first in range(0, len(tracks), _BLOCK):
            old = tracks[np.arange(first, min(first + _BLOCK, len(tracks)))]
            atoms = _atoms(fit, old)
            u = (old.h + _correlate(atoms, residual)) @ fit.white.T
            model = _likelihoods(u, fit).argmax(axis=1)
            h, variance = _estimate(u, model, fit, fit.slots)
            fit.taken += float(variance.sum()) * fit.free_share
            h_y = (h @ np.linalg.inv(fit.white.T)).astype(np.complex64)
            new = _step(fit, replace(old, h=h_y, model=model), h, atoms, residual)
            residual += old.h.transpose(1, 2, 0) @ atoms
            residual -= new.h.transpose(1, 2, 0) @ _atoms(fit, new)
            parts.append(new)
        tracks, fit.residual = sum(parts[1:], parts[0]), split(residual)
        fit.learn_noise()
    return tracks


def drop(fit: Fit, tracks: Tracks, unwanted: NDArray[np.bool_]) -> Tracks:
    """Give these users' samples back to the residual."""
    if unwanted.any():
        fit.residual += split(tracks.h[unwanted].transpose(1, 2, 0) @ _atoms(fit, tracks[unwanted]))
    return tracks[~unwanted]


def evidence(fit: Fit, tracks: Tracks) -> Reals:
    """Like `Fit.evidence`. The median keeps a few borrowed bins from passing for a user."""
    return len(fit.slots) * np.median(energy(tracks.h @ fit.white.T), axis=1) * fit.free_share


def forecast(fit: Fit, tracks: Tracks, slots: tuple[int, ...]) -> Forecast:
    """What the fitted slots say of the channels in these."""
    u = (tracks.h + _correlate(_atoms(fit, tracks), join(fit.residual))) @ fit.white.T
    h, variance = _estimate(u, tracks.model, fit, slots)
    return Forecast(h, variance, tracks.model)


def _atoms(fit: Fit, tracks: Tracks) -> Complexes:
    """(slots, users, q)"""
    atoms = waveforms(fit.shape, tracks.users.signals)
    if tracks.bend.any():
        angle = (2 * np.pi * tracks.bend.T[:, :, None]).astype(np.float32) * _ramp(atoms.shape[2])
        atoms *= np.cos(angle) + 1j * np.sin(angle)
    return atoms


def _correlate(atoms: Complexes, residual: Complexes) -> Complexes:
    """aᴴr/q, (users, slots, antennas)."""
    return (atoms.conj() @ residual.swapaxes(1, 2)).swapaxes(0, 1) / np.float32(atoms.shape[2])


def _ramp(q: int) -> Reals:
    """The time within a slot, which is also a chirp's frequency."""
    return ((np.arange(q) + 0.5) / q - 0.5).astype(np.float32)


@lru_cache(maxsize=8)
def _slow_shapes(slots: tuple[int, ...]) -> Reals:
    """Orthonormal rows: the polynomials of degree 1 to 3."""
    powers = np.vander(np.array(slots) / (slots[-1] + 1), min(4, len(slots)), increasing=True)
    return np.linalg.qr(powers)[0].T[1:].astype(np.float32)


@lru_cache(maxsize=8)
def _clarke(packet_slots: int, slots: tuple[int, ...], others: tuple[int, ...]) -> tuple[Any, ...]:
    """By spread: the eigenvalues and vectors in `slots`, and the vectors' reach to `others`."""
    rates = 2 * np.pi * _SPREADS[:, None, None] / packet_slots
    values, vectors = np.linalg.eigh(bessel_j0(rates * np.subtract.outer(slots, slots)))
    reach = bessel_j0(rates * np.subtract.outer(others, slots)) @ vectors
    return np.maximum(values, 0), vectors, reach


def _snr(u: Complexes, fit: Fit) -> Reals:
    """Each user's power on one antenna in one slot, over the noise that its correlation holds."""
    return np.maximum(energy(u).mean(axis=1) / u.shape[2] * fit.free_share - 1, 0.02)


def _common_phases(u: Complexes) -> tuple[Complexes, Complexes]:
    """The h and exp(jθ) of the wandering model, by alternating between them."""
    h = np.take_along_axis(u, energy(u).argmax(axis=1)[:, None, None], axis=1)
    for _ in range(3):
        along = np.vecdot(h, u)[:, :, None]
        phasors = along / (np.abs(along) + 1e-20)
        h = (u * phasors.conj()).mean(axis=1, keepdims=True)
    return h, phasors


def _likelihoods(u: Complexes, fit: Fit) -> Reals:
    """(users, models): log-likelihoods over that of no user, with the margins."""
    (_, slots, antennas), snr = u.shape, _snr(u, fit)
    values, vectors, _ = _clarke(fit.packet_slots, fit.slots, fit.slots)
    seen = energy(vectors.swapaxes(1, 2).astype(np.float32) @ u[:, None]) * fit.free_share
    gain = snr[:, None, None] * values
    fading = (seen * gain / (1 + gain) - antennas * np.log1p(gain)).sum(axis=2)
    power = energy(_common_phases(u)[0])[:, 0] * fit.free_share
    wandering = slots * power * slots * snr / (1 + slots * snr) - antennas * np.log1p(slots * snr)
    wandering += _WANDERING_BONUS - (slots - 1) / 2 * np.log1p(4 * np.pi * power)
    if slots == fit.packet_slots:
        fading[:, STEADY] += _PACKET_MARGIN
    else:
        fading[:, STEADY] += _PILOT_MARGIN
        # With few antennas, fast fading can mimic any carrier at the pilots, and not between them.
        fading[:, min(_PILOT_SPREAD, _SPREAD_PER_ANTENNA * antennas) < _SPREADS] = -np.inf
    return np.column_stack([fading, wandering])


def _estimate(
    u: Complexes, model: Ints, fit: Fit, slots: tuple[int, ...]
) -> tuple[Complexes, Reals]:
    """The channels in `slots`, and their errors' variance. Only fitted slots have a free phase."""
    spread, snr = np.where(model == WANDERING, STEADY, model), _snr(u, fit)[:, None, None]
    values, vectors, reach = (x[spread] for x in _clarke(fit.packet_slots, fit.slots, slots))
    weights = reach * snr / (1 + snr * values[:, None])
    h = (weights @ vectors.swapaxes(1, 2)).astype(np.float32) @ u
    variance = snr[:, 0] * np.maximum(1 - (weights * reach).sum(axis=2), 0) / fit.free_share
    free = model == WANDERING
    if free.any():
        common, phasors = _common_phases(u[free])
        h[free] = common * phasors if slots == fit.slots else common
    return h.astype(np.complex64), variance + 1e-6


def _step(fit: Fit, tracks: Tracks, h: Complexes, atoms: Complexes, residual: Complexes) -> Tracks:
    """A Gauss-Newton step in the delay, and in each slot's frequency if the carrier wanders."""
    if not fit.limits.step_chips:
        return tracks
    users, q = tracks.users, atoms.shape[2]
    quadrature = (atoms.conj() * ((h.conj() @ fit.white).swapaxes(0, 1) @ residual)).imag.swapaxes(
        0, 1
    )
    start = users.symbols - np.rint(users.delay).astype(np.int64)[:, None]
    frequency = np.lib.stride_tricks.sliding_window_view(np.tile(_ramp(q), 2), q)[start % q]
    curvature = 2 * np.pi * q / 12 * (energy(h) + 1e-6)
    chips = np.vecdot(quadrature, frequency).sum(axis=1) / curvature.sum(axis=1)
    delay = users.delay - np.clip(chips, -_MAX_STEP, _MAX_STEP)
    bend = tracks.bend + np.clip(quadrature @ _ramp(q) / curvature, -_MAX_STEP, _MAX_STEP)
    # Keep only as much of the slots' differences as their noise does not explain.
    noise, mean = q / (4 * np.pi * curvature.mean(axis=1)), bend.mean(axis=1, keepdims=True)
    real = np.maximum(1 - noise / (bend.var(axis=1) + 1e-12), 0)[:, None]
    bend = np.clip(mean + real * (bend - mean), -1, 1) * (tracks.model == WANDERING)[:, None]
    delay = np.clip(delay, -fit.limits.delay_chips, fit.limits.delay_chips)
    return replace(tracks, users=replace(users, delay=delay), bend=bend)
