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
from receiver.dsp.slotted.effort import LEVELS, Effort, effort_for
from receiver.dsp.slotted.estimator.drift import STEADY
from receiver.dsp.slotted.estimator.fit import Users
from receiver.dsp.slotted.estimator.load import Missed, estimate_load, is_overloaded, past_range
from receiver.dsp.slotted.estimator.pilots import Found, find_users, thresholds
from receiver.dsp.slotted.model.atoms import bin_taps
from receiver.dsp.slotted.model.dechirp import to_bins
from receiver.dsp.slotted.model.interference import notch_lines
from receiver.dsp.state import load, save
from receiver.dsp.work import Frame, FrameResult, Message, Settings, Work

_GOOD_YIELD = 0.5  # a round that decodes less of what it found makes the next try harder
# The credit for wrong candidates before a frame's first message. Each level releases a part, so
# that a hopeless first round cannot spend what the harder ones need.
_ADVANCE_MESSAGES = 0.25
_CROWD_YIELD = 0.15  # in a crowd, each user who is cancelled helps the rest
_BLURRED_YIELD = 0.03  # where only the pilots are crowded, the top level decodes fewer
_LOST_CAUSE = 0.008  # a crowd that yields less on the top level is given up
_FAR_TOO_MANY = (
    0.55  # users for each bin and antenna; no level decodes a crowd of equals this dense
)
_MOVING_SHARE = 0.05  # of the decoded packets; with so many moving, every round looks for more
_FEW = 40
_REMNANT = 0.1  # a user this much weaker than a decoded one with its pilot is what that one left


@dataclass(frozen=True)
class Progress:
    """What the rounds so far have made of a frame."""

    rest: Cancelled
    level: int = 0  # of the effort ladder
    wrong: int = 0  # candidates that failed the check
    missed: Missed = field(default_factory=Missed)  # as of the last round
    left: Users | None = None  # its steady, undecoded users, if kept: the next search starts there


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
    if not frame.ideal:
        samples = notch_lines(samples)
    work = Work(replace(frame, samples=samples), settings)
    save(work, State(Progress(Cancelled.nothing(to_bins(samples, profile.q), profile))))
    return work


def estimate(work: Work, profile: Profile) -> None:
    """Find the users in the residual's pilot slots. Finding nobody ends the frame."""
    progress = load(work, State).progress
    rest, effort = progress.rest, LEVELS[progress.level]
    # In a crowd, the users who are not yet found would pass for motion in the others.
    thin = not _pilots_blur(progress.missed.count, profile)
    moving = rest.moved() > _MOVING_SHARE * len(rest.payloads) or (effort.drift and thin)
    bins, ideal = rest.bins[list(profile.pilot_positions)], work.frame.ideal
    moving = moving and not ideal
    fresh = moving or not (
        effort.fast or is_overloaded(progress.missed.count, profile, bins.shape[1])
    )
    found = find_users(bins, profile, effort, ideal, moving, None if fresh else progress.left)
    if len(found.users):
        save(work, State(progress, found))
    else:
        _end_round(
            work, replace(progress, missed=Missed(), left=None), 0, found.unexplained, profile
        )
        if not work.done:  # the detector has nobody to work on, so the next level looks at once
            estimate(work, profile)


def detect(work: Work, profile: Profile) -> None:
    """Give each found user a posterior over the symbols of each data slot."""
    state = load(work, State)
    bins, model = _detector_inputs(state, profile, work.frame.ideal)
    effort = _effort(state, profile)
    if work.settings.detector == "mf":
        log_posterior = matched_filter(bins, model)
    elif effort.fast:
        log_posterior = Detector(bins, model, layered=True).run_fast(
            effort.iterations, effort.refine
        )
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
    carry = effort.fast or is_overloaded(len(left), profile, len(found.white))
    known = users[left] if carry and len(left) else None
    progress = Progress(rest, progress.level, progress.wrong + decoded.wrong, missed, known)
    _end_round(work, progress, cancelled, found.unexplained, profile)
    # Cancelling so few users changes the pilots too little for another search to see more.
    work.done |= found.complete and len(decoded.rows) == len(users) <= _FEW and work.round > 1


def _pilots_blur(users: int, profile: Profile) -> bool:
    """Whether so many users spoil each other's channel estimates, on any number of antennas."""
    return users >= profile.pilot_slots * profile.q / 5


def _effort(state: State, profile: Profile) -> Effort:
    users = len(state.found.users) if state.found else 0
    return effort_for(state.progress.level, users, profile.pilot_slots * profile.q)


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
    """Settle whether to go on, and on which level."""
    missed, antennas = progress.missed.count, progress.rest.bins.shape[1]
    crowd, top = is_overloaded(missed, profile, antennas), progress.level == len(LEVELS) - 1
    share = _CROWD_YIELD if crowd else _GOOD_YIELD
    if not crowd and _pilots_blur(missed, profile):
        share = _BLURRED_YIELD if progress.level else _CROWD_YIELD
    enough = share * (cancelled + missed)
    climb = not top and (cancelled < enough or (unexplained and not cancelled))
    hopeless = False
    if crowd and progress.level and cancelled < _LOST_CAUSE * missed:
        size = estimate_load(progress.rest.bins, work.frame.ideal)
        hopeless = top or size > _FAR_TOO_MANY * profile.q * antennas
    save(work, State(replace(progress, level=progress.level + climb)))
    work.round += 1
    work.done = hopeless or not (cancelled or climb) or work.round >= work.settings.max_rounds


def result(work: Work, profile: Profile) -> FrameResult:
    """The messages so far. A packet with several paths reports its strongest."""
    frame, progress = work.frame, load(work, State).progress
    rest, missed = progress.rest, progress.missed.count
    power, delay, cfo, _ = rest.paths()
    esn0 = power / rest.noise() if len(power) else power
    snr_db = (10 * np.log10(esn0 / profile.q + 1e-12)).tolist()
    cfo_hz, delay_us = (
        (cfo * profile.bin_hz).tolist(),
        (delay * 1e6 / profile.bandwidth_hz).tolist(),
    )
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
    # A crowd makes everyone look weak, and blurs their offsets.
    if is_overloaded(lost, profile, rest.bins.shape[1]) and 2 * missed.drift < lost:
        hints["overload"] = lost
    else:
        hints["drift"] += missed.drift
        hints["delay_edge"] += missed.delay_edge
        hints["cfo_edge"] += missed.cfo_edge
        hints["weak"] = missed.weak
    return {cause: count for cause, count in hints.items() if count}


def bin_pictures(work: Work, profile: Profile) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Power by (user slot, bin), before and after cancellation."""
    before, after = (
        energy(bins.swapaxes(1, 2)).astype(np.float32)
        for bins in (to_bins(work.frame.samples, profile.q), load(work, State).progress.rest.bins)
    )
    return before, after
