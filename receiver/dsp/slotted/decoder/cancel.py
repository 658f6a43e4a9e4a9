"""Cancellation: a decoded packet is a pilot as long as the frame. Fit it again, and subtract."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from receiver.dsp.core.planar import Complexes, Ints, Reals, energy, join, split, upper_median
from receiver.dsp.core.tree import Bytes, Decoded
from receiver.dsp.slotted.estimator import drift
from receiver.dsp.slotted.estimator.fit import Fit, Users
from receiver.dsp.slotted.estimator.load import is_overloaded
from receiver.dsp.slotted.estimator.pilots import Found
from receiver.dsp.slotted.model.dechirp import from_slots, to_bins, to_slots
from receiver.dsp.slotted.model.interference import notch_lines

# A strong user's second path is found again in the residual, and cancelled too.
_MAX_PATHS = 3
# The share of the noise that stale fits may add, before all packets are fitted again: once a round
# has failed, at the lowest effort level, and in overload.
_STALE_LIMIT, _STALE_FAST, _STALE_OVERLOADED = 0.03, 0.12, 0.25
_TOLERANCE = 0.03  # and what a fit may leave
_MOVED = 0.03  # a smaller share of a packet's energy off its mean channel does no harm
# Packets this much louder than the rest may have hidden a carrier, or a filter's mismatch.
_UNMASKED = 2.0


@dataclass(frozen=True)
class Cancelled:
    """A frame without its decoded packets. A packet may have several paths, each a row."""

    bins: NDArray[np.complex64]  # the residual, (user slots, antennas, q)
    steady: Users
    h: Complexes  # (steady paths, antennas)
    tracks: drift.Tracks | None  # the paths whose channel moves
    payloads: Bytes  # (paths, bytes): the steady ones, then the tracks
    stale: float = 0.0  # power per bin that fitting all packets again would remove

    @classmethod
    def nothing(cls, bins: NDArray[np.complex64], profile: Profile) -> "Cancelled":
        """A whole frame."""
        h = np.empty((0, bins.shape[1]), np.complex64)
        payloads = np.empty((0, profile.payload_bytes), np.uint8)
        return cls(bins, Users.none(profile.user_slots), h, None, payloads)

    def paths(self) -> tuple[Reals, Reals, Reals, Ints]:
        """Each path's power per antenna, delay, mean frequency offset and pilot."""
        users, power, cfo = self.steady, energy(self.h), self.steady.cfo
        if self.tracks:
            users, tracks = users + self.tracks.users, self.tracks
            power = np.concatenate([power, energy(tracks.h).mean(axis=1)])
            cfo = np.concatenate([cfo, tracks.users.cfo + tracks.bend.mean(axis=1)])
        return power.astype(np.float64) / self.h.shape[1], users.delay, cfo, users.pilot

    def moved(self) -> int:
        """The paths whose channel moves enough to matter."""
        if not self.tracks:
            return 0
        whole = energy(self.tracks.h).mean(axis=1)
        return int((energy(self.tracks.h.mean(axis=1)) < (1 - _MOVED) * whole).sum())

    def noise(self) -> float:
        """Power per bin. The median is blind to the few bins that undecoded users fill."""
        slots, _, q = self.bins.shape
        middle = float(upper_median(np.abs(self.bins[:, :, ::5]))) ** 2
        return max(middle / np.log(2) / max(1 - len(self.payloads) / (slots * q), 0.1), 1e-30)


def _new_packets(
    found: Users, decoded: Decoded, known: Bytes, profile: Profile
) -> tuple[Users, Bytes, Ints]:
    """Decoded users as whole packets, their payloads and rows: each once, none past its paths."""
    paths = Counter(map(bytes, known))
    chosen: dict[bytes, int] = {}
    for row in np.argsort(found.ridge[decoded.rows], kind="stable").tolist():
        payload = decoded.payloads[row].tobytes()
        if paths[payload] < _MAX_PATHS:
            chosen.setdefault(payload, row)
    rows: Ints = np.array(sorted(chosen.values()), np.int64)
    users = found[decoded.rows[rows]]
    symbols = np.empty((len(rows), profile.user_slots), np.int64)
    phase = np.zeros(symbols.shape)
    symbols[:, profile.pilot_positions] = users.symbols
    chirps, phases = np.divmod(decoded.symbols[rows], 1 << profile.phase_bits)
    symbols[:, profile.data_positions] = chirps
    phase[:, profile.data_positions] = phases / (1 << profile.phase_bits)
    packets = Users(users.pilot, symbols, phase, users.delay, users.cfo, users.ridge)
    return packets, decoded.payloads[rows], decoded.rows[rows]


def cancel(
    before: Cancelled,
    found: Found,
    decoded: Decoded,
    profile: Profile,
    ideal: bool,
    fast: bool = False,
) -> Cancelled:
    """Subtract the decoded packets, starting from the channels that their pilots gave.

    They are fitted to the residual, and the earlier ones again only if these disturbed them.
    """
    packets, payloads, rows = _new_packets(found.users, decoded, before.payloads, profile)
    if not len(packets) and not (before.stale and before.stale > _STALE_LIMIT * before.noise()):
        return before
    h, steady = found.h[rows] @ np.linalg.inv(found.white.T), rows < found.steady
    antennas, old = h.shape[1], len(before.steady)
    fit = Fit(profile, tuple(range(profile.user_slots)), split(to_slots(before.bins)), ideal)
    fit.add(before.steady, before.h, subtracted=True)
    visit = fit.add(packets[steady], h[steady])
    tracks = drift.Tracks.of(packets[~steady], 0 * h[~steady])
    tracks = drift.follow(fit, before.tracks + tracks if before.tracks else tracks, passes=2)
    # Each earlier fit took these packets for noise, and holds a part in `length` of them.
    hidden = profile.user_slots * energy(h).sum() / (antennas * fit.length)
    stale, noise = before.stale + 2 * float(hidden) * old / fit.length, fit.noise()
    # In overload, the next round will disturb the fits again.
    overloaded = len(packets) and is_overloaded(
        len(found.users) - len(decoded.rows), profile, antennas
    )
    limit = _STALE_OVERLOADED if overloaded else _STALE_FAST if fast else _STALE_LIMIT
    if stale > limit * noise or not len(packets):
        visit, stale = np.arange(len(fit.users)), 0.0
    fit.settle(visit, _STALE_OVERLOADED if overloaded else _TOLERANCE)
    stale += fit.disturbance * fit.noise()
    loudness = energy(fit.h[visit]).sum() + energy(h[~steady]).sum()

    payloads_steady = np.concatenate([before.payloads[:old], payloads[steady]])
    moving = visit[:0] if ideal else drift.moving_rows(fit, drift.suspects(fit, visit))
    payloads = np.concatenate([
        np.delete(payloads_steady, moving, axis=0),
        before.payloads[old:], payloads[~steady], payloads_steady[moving],
    ])  # fmt: skip
    if len(moving):
        tracks += drift.take(fit, moving)
    if len(moving) or not steady.all():
        tracks = drift.follow(fit, tracks, passes=3)

    residual = join(fit.residual)
    left = np.vdot(residual, residual).real / residual.size
    if not ideal and loudness > _UNMASKED * left * antennas:
        bins = to_bins(notch_lines(residual.swapaxes(0, 1).reshape(antennas, -1)), profile.q)
    else:
        bins = from_slots(residual)
    return Cancelled(bins, fit.users, fit.h, tracks or None, payloads, stale)
