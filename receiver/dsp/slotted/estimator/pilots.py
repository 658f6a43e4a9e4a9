"""Which pilots are active, and each user's channel, delay and frequency offset."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from comma_sdr.air.pilots import pilot_pool
from comma_sdr.air.profile import Profile
from receiver.dsp.core.planar import Complexes, Ints, Reals, join, split
from receiver.dsp.core.special import gamma_quantile
from receiver.dsp.slotted.effort import Effort
from receiver.dsp.slotted.estimator import drift
from receiver.dsp.slotted.estimator.fit import Fit, Users
from receiver.dsp.slotted.estimator.search import Scores, make_grid, score_pilots
from receiver.dsp.slotted.model.dechirp import from_slots, to_slots

# Pilots that noise alone lifts over each threshold, per search.
_FALSE_SURE = 0.0005
_FALSE_USUAL = 0.3
_FALSE_LIKELY = 20.0
_WEAKEST_SYMBOL_SNR = 3.5  # over all antennas; no weaker user decodes
_SHARE_OF_BEST = 0.3  # weaker scores may be a stronger user's sidelobes
_MAX_COHERENCE = 0.85  # two atoms of one pilot that correlate more are one user found twice
_MAX_LOAD = 0.85  # users per pilot sample: the rest is needed to see the noise
_MAX_USERS = 2500  # bounds the fit's memory and time
_SETTLED = 0.02  # stop when a stage adds this share of users, or less
_FAST_SETTLED = 0.2  # or, in a fast round, when it removes less than this share of the noise
_MASKS_NOBODY = 0.01  # new users under this share of the noise cannot have hidden another
# The share of the noise that a fit may leave: between searches, after a fast round, and otherwise.
_ROUGH, _FAST, _FINE = 0.3, 0.1, 0.005
# A noncoherent score has no false-alarm formula. It must pass noise's by this factor and this sum.
_NONCOHERENT_TIMES, _NONCOHERENT_MORE = 2.2, 16.0


@dataclass(frozen=True)
class Found:
    """The users in a frame's pilot slots. Channels are those of the whitened bins."""

    users: Users
    h: Complexes  # (users, antennas)
    variance: Reals  # (users,): of each channel entry's error
    evidence: Reals  # (users,): Gamma(antennas) for a user who is not there
    white: Complexes  # (antennas, antennas): brings the bins to unit, uncorrelated noise
    moving: drift.Forecast | None = None  # the last users' channels in the data slots
    unexplained: bool = False  # a pilot shows, but with no steady phase
    complete: bool = False  # another search would see nobody else

    @property
    def steady(self) -> int:
        """The users before this row have the same channel in every slot."""
        return len(self.users) - (len(self.moving.model) if self.moving else 0)


@lru_cache(maxsize=32)
def thresholds(profile: Profile, antennas: int, ideal: bool) -> tuple[float, float]:
    """The scores at which a pilot is (worth a try, surely a user).

    With many antennas a decodable user hides among the best scores of noise, so the first is lower.
    """
    trials = make_grid(profile, 0.5, ideal).trials * (1 << profile.pilot_bits)
    sure, usual, likely = (
        gamma_quantile(antennas, min(0.01, false / trials))
        for false in (_FALSE_SURE, _FALSE_USUAL, _FALSE_LIKELY)
    )
    return min(usual, max(likely, antennas + profile.pilot_slots * _WEAKEST_SYMBOL_SNR)), sure


def find_users(
    bins: Complexes,
    profile: Profile,
    effort: Effort,
    ideal: bool,
    moving: bool = False,
    known: Users | None = None,
) -> Found:
    """Search and fit alternately, on the (pilot slots, antennas, q) bins of a frame.

    Each search looks at what the last fit left. So one pilot can be found twice, with different
    offsets, which is how users who chose the same pilot come apart. With `moving`, a user whom a
    steady channel does not explain is tracked instead. `known` users need no search.
    """
    fit = Fit(profile, profile.pilot_positions, split(to_slots(bins)), ideal)
    tracks, grid = drift.Tracks.of(fit.users, fit.h), make_grid(profile, effort.cell_chips, ideal)
    antennas, unexplained, complete = bins.shape[1], False, False
    threshold, _ = thresholds(profile, antennas, ideal)
    noise = antennas + (profile.pilot_slots - 1) * np.sqrt(antennas)
    noncoherent_floor = (
        np.inf if ideal else max(_NONCOHERENT_TIMES * noise, noise + _NONCOHERENT_MORE)
    )
    if known:
        fit.settle(fit.add(known), _ROUGH)
        _prune(fit, threshold)
    for _ in range(effort.stages):
        before, white = len(fit.users) + len(tracks), fit.white
        seen = white @ from_slots(join(fit.residual))
        scores, noncoherent = score_pilots(seen, profile, grid, threshold, noncoherent_floor)
        room = min(int(_MAX_LOAD * fit.length), _MAX_USERS) - before
        new = _users(scores, _strongest(scores, antennas, room), profile, antennas)
        new = new[~drift.is_part(new, tracks)] if len(tracks) else new
        if len(new):
            fit.settle(fit.add(new), _ROUGH if effort.fast and not moving else _FAST / 4)
            if moving:
                tracks += _take_moving(fit)
        elif moving and len(new := _wanderers(noncoherent, tracks, profile, antennas, room)):
            tracks += drift.Tracks.of(new, np.zeros((len(new), antennas), np.complex64))
        else:
            unexplained = bool(noncoherent.score.any())
            complete = not unexplained and not scores.score.any()
            break
        if len(tracks):
            tracks = drift.follow(fit, tracks, passes=2)
            tracks = drift.drop(fit, tracks, drift.evidence(fit, tracks) <= threshold)
            fit.settle(np.arange(len(fit.users)), _ROUGH)
        _prune(fit, threshold)
        quieter = 1 - np.vdot(white, white).real / np.vdot(fit.white, fit.white).real
        passed_over = np.count_nonzero(scores.score) - len(new)
        complete = not (passed_over or moving) and quieter < _MASKS_NOBODY
        # A fast search goes on while it has passed over many pilots, which saves a round.
        quiet = effort.fast and not moving and quieter < _FAST_SETTLED
        added = len(fit.users) + len(tracks) - before
        least = 0 if effort.rescore else _SETTLED * before  # near capacity, each user counts
        if added <= least or (quiet and passed_over <= len(new) / 4):
            break
    tolerance = _FAST if effort.fast else _FINE
    if fit.disturbance > tolerance:
        fit.settle(np.arange(len(fit.users)), tolerance)
        _prune(fit, threshold)
    tracks = drift.follow(fit, tracks, passes=1)
    found = Found(fit.users, fit.h @ fit.white.T, fit.variance, fit.evidence, fit.white)
    if len(tracks):
        found = _with_tracks(found, fit, tracks, profile)
    return replace(found, unexplained=unexplained, complete=complete)


def _take_moving(fit: Fit) -> drift.Tracks:
    parts = drift.later_parts(fit)
    split_pilots = fit.users.pilot[parts]
    fit.drop(parts)
    rows = drift.moving_rows(fit, np.arange(len(fit.users)))
    return drift.take(fit, np.union1d(rows, fit.with_pilots(split_pilots)))


def _wanderers(
    noncoherent: Scores, tracks: drift.Tracks, profile: Profile, antennas: int, room: int
) -> Users:
    users = _users(noncoherent, _strongest(noncoherent, antennas, room), profile, antennas)
    return users[~drift.is_part(users, tracks)]


def _with_tracks(found: Found, fit: Fit, tracks: drift.Tracks, profile: Profile) -> Found:
    moving = drift.forecast(fit, tracks, profile.data_positions)
    users = replace(tracks.users, cfo=tracks.users.cfo + tracks.bend.mean(axis=1))
    return Found(
        found.users + users,
        np.concatenate([found.h, moving.h[:, profile.data_slots // 2]]),
        np.concatenate([found.variance, moving.variance.mean(axis=1)]),
        np.concatenate([found.evidence, drift.evidence(fit, tracks)]),
        found.white,
        moving,
    )


def _prune(fit: Fit, threshold: float) -> None:
    """Drop duplicates of an earlier user, and then users without evidence."""
    duplicates, unwanted = fit.visits.coherence > _MAX_COHERENCE, fit.evidence <= threshold
    # Duplicates explain each other away, so the earlier one is judged once it is alone.
    unwanted[fit.with_pilots(fit.users.pilot[duplicates])] = False
    unwanted |= duplicates
    if unwanted.any():
        pilots = fit.users.pilot[unwanted]
        fit.drop(unwanted)
        fit.settle(fit.with_pilots(pilots), np.inf)


def _strongest(scores: Scores, antennas: int, room: int) -> Ints:
    floor = max(0, antennas + _SHARE_OF_BEST * (scores.score.max() - antennas))
    pilots = np.flatnonzero(scores.score > floor)
    return pilots[np.argsort(-scores.score[pilots], kind="stable")[: max(room, 0)]]


def _users(scores: Scores, pilots: Ints, profile: Profile, antennas: int) -> Users:
    symbols = pilot_pool(profile).symbols[pilots]
    # The search limits loud bins, so a user is at least as strong as it scored.
    ridge = 0.5 * profile.pilot_slots / (scores.score[pilots].astype(np.float64) / antennas - 1)
    delay, cfo = scores.delay[pilots], scores.cfo[pilots]
    return Users(pilots, symbols, np.zeros(symbols.shape), delay, cfo, ridge)
