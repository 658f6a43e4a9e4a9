"""How many users a frame has lost, and what the data shows of the cause."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from receiver.dsp.core.planar import Complexes, Reals, split
from receiver.dsp.slotted.estimator.fit import Users
from receiver.dsp.slotted.model.interference import whitener

# Σ|g|⁴ and Σ|g|⁶ over the bins of a chirp: on a bin, and at any offset from one.
_IDEAL_MOMENTS, _OFFSET_MOMENTS = (1.0, 1.0), (0.56, 0.41)
_MIN_CORRELATION = 0.015  # between the antennas' powers; a lower one is lost in the noise
_BINS_PER_USER = 16  # over all antennas; with more, noise is the main obstacle
_BINS_PER_BLOCKER = 4  # with more, some users always decode: capacity is near 2.2
_MEAN_OVER_MEDIAN = 1.25  # four standard errors of the median, on one antenna at SF 7
_FEWEST = 24  # so that a few faded users on one antenna do not count as overload
_WEAK_SYMBOL_SNR = 8.0  # over all antennas; about half of such users decode
# Three standard errors of a weak user's offsets, so that no user in range is counted as past it.
_PAST_CHIPS, _PAST_CYCLES = 0.15, 0.15


@dataclass(frozen=True)
class Missed:
    """Users who are surely there and not decoded: how many, and how many of each kind."""

    count: int = 0
    weak: int = 0
    drift: int = 0
    delay_edge: int = 0
    cfo_edge: int = 0

    @classmethod
    def of(
        cls, users: Users, symbol_snr: Reals, moving: NDArray[np.bool_], profile: Profile
    ) -> "Missed":
        """From the undecoded users, their energy a symbol over the noise, and who of them moves."""
        weak = int((symbol_snr < _WEAK_SYMBOL_SNR).sum())
        late, off = past_range(users.delay[~moving], users.cfo[~moving], profile)
        return cls(len(users), weak, int(moving.sum()), late, off)


def past_range(delay: Reals, cfo: Reals, profile: Profile) -> tuple[int, int]:
    """How many users lie beyond the searched delays, and beyond the searched frequencies."""
    late = np.abs(delay) > profile.max_delay_chips + _PAST_CHIPS
    off = np.abs(cfo) > profile.max_cfo_bins + _PAST_CYCLES / profile.user_slots
    return int(late.sum()), int(off.sum())


def is_overloaded(users: int, profile: Profile, antennas: int, fewest: int = _FEWEST) -> bool:
    """Whether so many undecoded users are each other's main obstacle."""
    return users >= max(fewest, profile.q * antennas / _BINS_PER_USER)


def can_block_all(users: int, profile: Profile, antennas: int) -> bool:
    """Whether a crowd can be why none of it decodes. Only three antennas can tell its size."""
    return antennas < 3 or users >= profile.q * antennas / _BINS_PER_BLOCKER


def holds_more_than_weak_users(bins: Complexes, noise: float, users: int) -> bool:
    """Whether the bins' mean power is further over their `noise` than so many weak users put it."""
    _, antennas, q = bins.shape
    mean = float(np.vdot(bins, bins).real) / bins.size
    return mean > noise * (_MEAN_OVER_MEDIAN + users * _WEAK_SYMBOL_SNR / (q * antennas))


def estimate_load(bins: Complexes, ideal: bool) -> int:
    """The users in (slots, antennas, q) bins, if they are louder than the noise; else 0.

    Their pilots drown each other, but a bin that holds more of them is louder on every antenna at
    once, which noise is not. For K users with the share p of a bin's mean power each, the joint
    cumulants of two and of three antennas' powers are K·p²·Σ|g|⁴/q and K·p³·Σ|g|⁶/q. Unequal users
    count as fewer, so this errs low. It takes three antennas.
    """
    slots, antennas, q = bins.shape
    if antennas < 3:
        return 0
    y = whitener(split(bins), float(slots * q)).astype(np.complex64) @ bins
    x = y.real**2 + y.imag**2
    x = x / (x.mean(axis=2, keepdims=True) + 1e-30)
    x -= x.mean(axis=2, keepdims=True)
    first, second, third = x.sum(axis=1), (x * x).sum(axis=1), (x * x * x).sum(axis=1)
    pairs = (first**2 - second) / (antennas * (antennas - 1))
    triples = (first**3 - 3 * first * second + 2 * third) / (antennas * (antennas - 1))
    triples /= antennas - 2
    two = float(pairs.mean())
    if two < _MIN_CORRELATION + 4 * pairs.std() / np.sqrt(pairs.size):
        return 0
    fourth, sixth = _IDEAL_MOMENTS if ideal else _OFFSET_MOMENTS
    share = max(float(triples.mean()) / two * fourth / sixth, two / fourth)
    return round(q * two / (fourth * share**2)) if two / (fourth * share) > 0.5 else 0
