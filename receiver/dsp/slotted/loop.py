"""The steps of the loop for a slotted frame, and what each hands the next.

estimate   Progress                     ─► Found
detect     Progress, Found              ─► Posteriors
decode     Progress, Found, Posteriors  ─► Progress
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.packet import format_payload
from comma_sdr.air.profile import Profile
from receiver.dsp.core.planar import Complexes, Ints, energy
from receiver.dsp.core.tree import decode_users
from receiver.dsp.slotted.decoder.cancel import Cancelled, cancel
from receiver.dsp.slotted.decoder.rescore import Rescorer, is_sparse
from receiver.dsp.slotted.detector.amp import Detector, Model
from receiver.dsp.slotted.detector.costs import Posteriors
from receiver.dsp.slotted.detector.matched import matched_filter
from receiver.dsp.slotted.effort import FEW_USERS, LEVELS, Effort, effort_for, pilots_contaminated
from receiver.dsp.slotted.estimator.drift import STEADY
from receiver.dsp.slotted.estimator.fit import Users
from receiver.dsp.slotted.estimator.load import (
    Missed,
    can_block_all,
    estimate_load,
    holds_more_than_weak_users,
    is_overloaded,
    past_range,
)
from receiver.dsp.slotted.estimator.pilots import Found, find_users, thresholds
from receiver.dsp.slotted.model.atoms import bin_taps
from receiver.dsp.slotted.model.dechirp import to_bins
from receiver.dsp.slotted.model.interference import notch_lines
from receiver.dsp.state import load, save
from receiver.dsp.work import Frame, FrameResult, Message, Settings, Work

# The effort level rises when a round decodes less than this share of the users that it found.
_GOOD_YIELD = 0.5
_OVERLOAD_YIELD = 0.15  # in overload each cancelled user helps the rest, so cheap rounds still pay
_CONTAMINATED_YIELD = 0.03  # with pilot contamination alone, the top level decodes fewer
_GIVE_UP_YIELD = 0.008  # an overloaded frame ends under this share, if it is at the top level
_GIVE_UP_LOAD = 0.55  # or has more users a bin and antenna: no level decodes so many of equal power
# The budget for wrong candidates before a frame's first message. Each level releases a part, so
# that a failed first round cannot spend what the later ones need.
_ADVANCE_MESSAGES = 0.25
_MOVING_SHARE = 0.05  # of the decoded packets; with so many moving, every round looks for more
_REMNANT = 0.1  # a user this much weaker than a decoded one with its pilot is that one's residue
_JAMMING = 10.0  # times the noise: what a notch leaves of such a signal is more than the noise


@dataclass(frozen=True)
class Progress:
    """What the rounds so far have made of a frame."""

    rest: Cancelled
    level: int = 0  # of effort
    wrong: int = 0  # candidates that failed the check
    missed: Missed = field(default_factory=Missed)  # as of the last round
    left: Users | None = None  # its steady, undecoded users: the next search may start there
    notched: float = 0.0  # the power per bin that was taken out as foreign


@dataclass(frozen=True)
class State:
    """A slotted frame between two steps."""

    progress: Progress
    found: Found | None = None
    posteriors: Posteriors | None = None


def start(frame: Frame, profile: Profile, settings: Settings) -> Work:
    """Drop dead antennas, scale to a peak of 1, notch carriers, dechirp and FFT."""
    if frame.samples.ndim != 2 or frame.samples.shape[1] != profile.user_slots * profile.q:
        raise ValueError(f"a frame of shape {frame.samples.shape} does not fit the profile")
    peak = np.abs(frame.samples).max(axis=1)
    samples = frame.samples[peak > 0] / peak.max() if peak.any() else frame.samples[:1]
    samples = samples.astype(np.complex64, copy=False)
    kept = samples if frame.ideal else notch_lines(samples)
    notched = 0.0 if kept is samples else float(np.mean(np.abs(samples - kept) ** 2)) / profile.q
    work = Work(replace(frame, samples=kept), settings)
    rest = Cancelled.nothing(to_bins(kept, profile.q), profile)
    save(work, State(Progress(rest, notched=notched)))
    return work


def estimate(work: Work, profile: Profile) -> None:
    """Find the users in the residual's pilot slots. Finding nobody ends the frame."""
    progress = load(work, State).progress
    rest, effort = progress.rest, LEVELS[progress.level]
    bins, ideal = rest.bins[list(profile.pilot_positions)], work.frame.ideal
    missed = progress.missed.count
    # With contaminated pilots, the users who are not yet found would pass for motion in the others.
    moving = effort.drift and not pilots_contaminated(missed, profile)
    moving = not ideal and (moving or rest.moved() > _MOVING_SHARE * len(rest.payloads))
    warm = not moving and (effort.fast or is_overloaded(missed, profile, bins.shape[1]))
    found = find_users(bins, profile, effort, ideal, moving, progress.left if warm else None)
    if len(found.users):
        save(work, State(progress, found))
    else:
        progress = replace(progress, missed=Missed(), left=None)
        _end_round(work, progress, 0, found.unexplained, profile)
        if not work.done:  # the detector has nobody to work on, so the next level runs at once
            estimate(work, profile)


def detect(work: Work, profile: Profile) -> None:
    """Give each found user a posterior over the symbols of each data slot."""
    state = load(work, State)
    bins, model = _detector_inputs(state, profile, work.frame.ideal)
    effort = _effort(state, profile)
    if work.settings.detector == "mf":
        log_posterior = matched_filter(bins, model)
    elif effort.fast:
        detector = Detector(bins, model, layered=True)
        log_posterior = detector.run_fast(effort.iterations, effort.refine)
    else:
        log_posterior = Detector(bins, model).run(effort.iterations, effort.refine, effort.damping)
    save(work, replace(state, posteriors=Posteriors.of(log_posterior)))


def detector_inputs(work: Work, profile: Profile) -> tuple[Complexes, Model]:
    """The whitened data slots, and what the estimator has learnt of the users in them."""
    return _detector_inputs(load(work, State), profile, work.frame.ideal)


def _detector_inputs(state: State, profile: Profile, ideal: bool) -> tuple[Complexes, Model]:
    if state.found is None:
        raise ValueError("the detector comes after the estimator")
    found, users, slots = state.found, state.found.users, np.array(profile.data_positions)
    count = 1 if ideal else _effort(state, profile).taps
    taps, shift = bin_taps(profile.q, users.delay, users.cfo, count, ideal)
    angle = (2 * np.pi * (np.outer(slots, users.cfo) % 1)).astype(np.float32)
    rotation = np.cos(angle) + 1j * np.sin(angle)
    model = Model(found.h, found.variance, rotation, taps, shift, profile.phase_bits, found.moving)
    return found.white @ state.progress.rest.bins[slots], model


def decode(work: Work, profile: Profile) -> None:
    """Decode and cancel what can be, and settle whether another round is worth it."""
    state = load(work, State)
    if state.found is None or state.posteriors is None:
        raise ValueError("the decoder comes after the detector")
    progress, found, users = state.progress, state.found, state.found.users
    effort, rescore = _effort(state, profile), None
    if effort.rescore and not found.moving and is_sparse(users, profile):
        rescore = Rescorer(found.white @ progress.rest.bins, users, profile, work.frame.ideal)
    advance = _ADVANCE_MESSAGES * (progress.level + 1) / len(LEVELS)
    decoded = decode_users(
        state.posteriors.log(), users.pilot, profile, effort.beam,
        len(set(map(bytes, progress.rest.payloads))) + advance, progress.wrong, rescore,
        effort.fast,
    )  # fmt: skip
    rest = cancel(progress.rest, found, decoded, profile, work.frame.ideal, effort.fast)
    missed = _missed(found, decoded.rows, rest, profile, work.frame.ideal)
    cancelled = len(rest.payloads) - len(progress.rest.payloads)
    left = np.delete(np.arange(found.steady), decoded.rows[decoded.rows < found.steady])
    known = users[left] if len(left) else None
    wrong = progress.wrong + decoded.wrong
    progress = replace(progress, rest=rest, wrong=wrong, missed=missed, left=known)
    _end_round(work, progress, cancelled, found.unexplained, profile)
    # Cancelling so few users changes the pilots too little for another search to see more.
    work.done |= found.complete and len(decoded.rows) == len(users) <= FEW_USERS and work.round > 1


def _effort(state: State, profile: Profile) -> Effort:
    return effort_for(state.progress.level, len(state.found.users) if state.found else 0, profile)


def _missed(found: Found, decoded: Ints, rest: Cancelled, profile: Profile, ideal: bool) -> Missed:
    _, sure_score = thresholds(profile, len(found.white), ideal)
    left = found.evidence > sure_score
    left[decoded] = False
    if not left.any():
        return Missed()
    power, _, _, pilots = rest.paths()
    owner = (found.users.pilot[:, None] == pilots) @ power * energy(found.white.ravel())
    left &= energy(found.h) > _REMNANT * owner
    moving = np.zeros(len(left), np.bool_)
    if found.moving:
        moving[found.steady :] = found.moving.model != STEADY
    return Missed.of(found.users[left], energy(found.h[left]), moving[left], profile)


def _end_round(
    work: Work, progress: Progress, cancelled: int, unexplained: bool, profile: Profile
) -> None:
    """Settle whether to go on, and at which effort level."""
    missed, antennas = progress.missed.count, progress.rest.bins.shape[1]
    overloaded, top = is_overloaded(missed, profile, antennas), progress.level == len(LEVELS) - 1
    share = _OVERLOAD_YIELD if overloaded else _GOOD_YIELD
    if not overloaded and pilots_contaminated(missed, profile):
        share = _CONTAMINATED_YIELD if progress.level else _OVERLOAD_YIELD
    rise = not top and (cancelled < share * (cancelled + missed) or (unexplained and not cancelled))
    give_up = False
    if overloaded and progress.level and cancelled < _GIVE_UP_YIELD * missed:
        limit = _GIVE_UP_LOAD * profile.q * antennas
        give_up = top or estimate_load(progress.rest.bins, work.frame.ideal) > limit
    save(work, State(replace(progress, level=progress.level + rise)))
    work.round += 1
    work.done = give_up or not (cancelled or rise) or work.round >= work.settings.max_rounds


def result(work: Work, profile: Profile) -> FrameResult:
    """The messages so far. A packet with several paths reports its strongest."""
    frame, progress = work.frame, load(work, State).progress
    rest, missed = progress.rest, progress.missed.count
    power, delay, cfo, _ = rest.paths()
    esn0 = power / rest.noise() if len(power) else power
    snr_db = (10 * np.log10(esn0 / profile.q + 1e-12)).tolist()
    cfo_hz = (cfo * profile.bin_hz).tolist()
    delay_us = (delay * 1e6 / profile.bandwidth_hz).tolist()
    rows = {rest.payloads[row].tobytes(): row for row in np.argsort(esn0).tolist()}
    messages = tuple(
        Message(
            frame.index, frame.sample, frame.time_ns,
            format_payload(int.from_bytes(payload), profile), snr_db[k], cfo_hz[k], delay_us[k],
        )
        for payload, k in sorted(rows.items())
    )  # fmt: skip
    if work.done and (missed or not messages):
        size = estimate_load(rest.bins, frame.ideal)
        missed = max(missed, size) if is_overloaded(size, profile, rest.bins.shape[1]) else missed
    hints = _hints(progress, missed, list(rows.values()), profile)
    return FrameResult(
        frame.index, frame.sample, messages, len(messages) + missed, work.round, progress.wrong,
        hints=hints,
    )  # fmt: skip


def _hints(progress: Progress, lost: int, rows: list[int], profile: Profile) -> Mapping[str, int]:
    rest, missed = progress.rest, progress.missed
    steady = [row for row in rows if row < len(rest.steady)]
    late, off = past_range(rest.steady.delay[steady], rest.steady.cfo[steady], profile)
    hints = {"drift": rest.moved(), "delay_edge": late, "cfo_edge": off}
    antennas, noise = (
        rest.bins.shape[1],
        rest.noise() if lost or progress.notched or not rows else 1,
    )
    if progress.notched > noise:
        hints |= {"notched": 1, "notched_db": round(10 * np.log10(progress.notched / noise))}
    # Overload makes everyone look weak, and blurs their offsets.
    if is_overloaded(lost, profile, antennas) and 2 * missed.drift < lost:
        hints["overload"] = lost * bool(rows or can_block_all(lost, profile, antennas))
    elif lost or not rows:
        unread = holds_more_than_weak_users(rest.bins, noise, lost)
        hints["unread"] = int(unread and not (rows or lost))
        hints["drift"] += missed.drift
        hints["delay_edge"] += missed.delay_edge
        hints["cfo_edge"] += missed.cfo_edge
        # Pilots also read as weak if they do not fit the profile, or something covers them.
        misread = unread and 2 * missed.weak > lost
        dense = not rows and is_overloaded(lost, profile, antennas, fewest=0)
        covered = dense or progress.notched > _JAMMING * noise
        hints["weak"] = 0 if misread or covered else missed.weak
    return {cause: count for cause, count in hints.items() if count}


def bin_pictures(work: Work, profile: Profile) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Power by (user slot, bin), before and after cancellation."""
    before, after = (
        energy(bins.swapaxes(1, 2)).astype(np.float32)
        for bins in (to_bins(work.frame.samples, profile.q), load(work, State).progress.rest.bins)
    )
    return before, after
