"""Why a stream shows no beacon: try the usual mistakes on a piece of it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.errors import InputError
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.sighting import Beacon
from comma_sdr.sync.beacon.tracker import BeaconTracker
from receiver.diagnose.lora import plain_lora
from receiver.diagnose.repeats import likely_rates
from receiver.diagnose.trials import Steps, Trials
from receiver.dsp.slotted.frontend.findings import likely_rate

_STEP_SLOTS = 32
_TRIAL_FRAMES = 4
_TRIAL_ANTENNAS = 8
_USUAL_RATES_HZ = (250e3, 500e3, 1e6, 1.024e6, 2e6, 2.048e6, 2.4e6)
_USUAL_CHANNELS = (1, 2, 3, 4, 5, 6, 8, 16)
_OFFSET_STEP = 0.7  # of the bandwidth; a search reaches 0.4 either way
_OFFSET_STEPS = 6
_SANE_PPM = 150
_BOTH_WAYS = (
    "there is one beside its mirror image, so the samples are real-valued or --format is wrong; "
    "the receiver needs complex I and Q"
)


class _Trial(NamedTuple):
    """A mistake's description, and the stream as it would be without that mistake."""

    cause: str | Callable[[Beacon], str]
    profile: Profile
    info: StreamInfo
    samples: NDArray[np.complex64]


class _Answer(NamedTuple):
    """The greatest is the best."""

    sure: bool  # two beacons came a frame apart, with the profile's sync pair
    snr: float
    cause: str
    exact: bool  # with the profile's sync pair and spreading factor, which LoRa does not have


class Diagnosis(Trials):
    """Keeps the latest samples of a stream that has shown no beacon yet."""

    def __init__(self, profile: Profile, info: StreamInfo) -> None:
        self._profile = profile
        # Enough for a trial at the highest spreading factor, where memory allows.
        wanted = _trial_samples(replace(profile, spreading_factor=12), info)
        super().__init__(info, wanted, "no beacon found")

    def _cause(self, pieces: list[NDArray[np.complex64]], seconds: float) -> Steps[str]:
        profile, info = self._profile, self._info
        best = yield from self._best(pieces)
        if not (best and best.sure) and (
            advice := (yield from plain_lora(pieces, info, profile.bandwidth_hz))
        ):
            return best.cause if best and best.exact else advice
        if best:
            return best.cause
        if seconds < profile.frame_s + profile.beacon_slots * profile.slot_s:
            return (
                f"the input is too short ({seconds:.3g} s, and a frame takes {profile.frame_s:.3g}"
                " s); record for longer, or check the sample rate, channel count and profile"
            )
        return (
            f"check that the beacon is on and in tune (--signal-offset), that the profile "
            f"({profile.name}), the sample rate ({info.rate_hz:.10g} Hz), the channel count "
            f"({info.channels}) and the format are right, and that the samples are complex, "
            "with I and Q not swapped"
        )

    def _best(self, pieces: list[NDArray[np.complex64]]) -> Steps[_Answer | None]:
        """The first sure answer, or else the one under which the beacon is clearest."""
        profile, info = self._profile, self._info
        answers: list[_Answer] = []
        for samples in pieces:
            short = samples[: _trial_samples(profile, info), :_TRIAL_ANTENNAS]
            if sure := (yield from self._try(_first_trials(profile, info, samples), answers)):
                return sure
            rates_hz = yield from likely_rates(short, profile, info)
            if sure := (yield from self._try(_trials(profile, info, samples, rates_hz), answers)):
                return sure
            if answers:
                # A near tie goes to the mistake that is tried first, as the more usual one.
                clearest = max(answer.snr for answer in answers)
                return next(answer for answer in answers if answer.snr >= 0.9 * clearest)
        return None

    def _try(self, trials: Iterator[_Trial], unsure: list[_Answer]) -> Steps[_Answer | None]:
        """The first sure answer. The others are added to `unsure`."""
        for trial in trials:
            if answer := (yield from _attempt(trial, self._profile)):
                if answer.sure:
                    return answer
                unsure.append(answer)
        return None


def _first_trials(
    profile: Profile, info: StreamInfo, samples: NDArray[np.complex64]
) -> Iterator[_Trial]:
    yield _Trial("", profile, info, samples)
    swapped = "there is a mirrored one, so I and Q are swapped; add or drop --swap-iq"
    yield _Trial(swapped, profile, info, samples.conj())


def _trials(
    profile: Profile, info: StreamInfo, samples: NDArray[np.complex64], near_rates_hz: list[float]
) -> Iterator[_Trial]:
    for rate_hz in near_rates_hz:
        yield _near_rate(profile, info, samples, rate_hz)
    for step in sorted(range(-_OFFSET_STEPS, _OFFSET_STEPS + 1), key=abs)[1:]:
        offset_hz = info.offset_hz + step * _OFFSET_STEP * profile.bandwidth_hz
        yield _off_centre(profile, info, samples, offset_hz)
    for sf in sorted(set(range(5, 13)) - {profile.spreading_factor}):
        sync = tuple((symbol << sf) // profile.q for symbol in profile.beacon_sync)
        yield _Trial(
            f"there is one with spreading factor {sf}, so the profile is wrong; "
            f"use the transmitter's, or --set spreading_factor={sf}",
            replace(profile, spreading_factor=sf, beacon_sync=sync),
            info,
            samples,
        )
    values = samples.reshape(-1)
    for channels in sorted(set(_USUAL_CHANNELS) - {info.channels}):
        yield _Trial(
            f"there is one if the channel count is {channels}, not {info.channels}; "
            f"try --channels {channels}, or else check --format, and whether the sample rate is "
            f"{info.rate_hz * channels / info.channels:.10g} Hz",
            profile,
            replace(info, channels=channels),
            values[: len(values) // channels * channels].reshape(-1, channels),
        )
    rates = {info.rate_hz * ratio for ratio in (0.25, 0.5, 2, 4)} | set(_USUAL_RATES_HZ)
    for rate_hz in sorted(rates - {info.rate_hz}):
        bandwidth_hz = profile.bandwidth_hz * info.rate_hz / rate_hz
        yield _Trial(
            f"there is one if the sample rate is {rate_hz:.10g} Hz, not {info.rate_hz:.10g}, or "
            f"if the profile's bandwidth_hz is {bandwidth_hz:.0f}; correct the one that is wrong",
            profile,
            replace(info, rate_hz=rate_hz),
            samples,
        )


def _near_rate(
    profile: Profile, info: StreamInfo, samples: NDArray[np.complex64], rate_hz: float
) -> _Trial:
    def cause(beacon: Beacon) -> str:
        right_hz = likely_rate(rate_hz * (1 + beacon.ppm * 1e-6))
        return (
            f"there is one if the sample rate is {right_hz:.10g} Hz, not {info.rate_hz:.10g}; "
            f"use --rate {right_hz:.10g}"
        )

    return _Trial(cause, profile, replace(info, rate_hz=rate_hz), samples)


def _off_centre(
    profile: Profile, info: StreamInfo, samples: NDArray[np.complex64], offset_hz: float
) -> _Trial:
    def cause(beacon: Beacon) -> str:
        right_hz = round(offset_hz + beacon.cfo_hz, -2) + 0.0
        return (
            f"there is one {right_hz:+.0f} Hz from the samples' centre, not "
            f"{info.offset_hz:+.0f}; use --signal-offset={right_hz:.0f}"
        )

    return _Trial(cause, profile, replace(info, offset_hz=offset_hz), samples)


def _trial_samples(profile: Profile, info: StreamInfo) -> int:
    return int(_TRIAL_FRAMES * profile.frame_s * info.rate_hz)


def _attempt(trial: _Trial, given: Profile) -> Steps[_Answer | None]:
    """The trial's cause if the samples hold a beacon, with its sync pair if that differs too."""
    profile = trial.profile
    samples = trial.samples[: _trial_samples(profile, trial.info), :_TRIAL_ANTENNAS]
    info = replace(trial.info, channels=samples.shape[1])
    beacon, sync = yield from _listen(profile, info, samples)
    if beacon:
        sync = None
        # Real values that were read in pairs pass for half the rate, but hold the mirror too.
        mirrored, _ = yield from _listen(profile, info, samples.conj())
        if mirrored and (_is_sure(mirrored) or sum(mirrored.snr) > sum(beacon.snr) / 2):
            return _Answer(_is_sure(mirrored), sum(beacon.snr), _BOTH_WAYS, exact=True)
    elif sync is not None:
        beacon, _ = yield from _listen(replace(profile, beacon_sync=sync), info, samples)
    if beacon is None:
        return None
    cause = trial.cause if isinstance(trial.cause, str) else trial.cause(beacon)
    snr = float(np.mean(beacon.snr)) * profile.q
    if sync is None:
        return _Answer(_is_sure(beacon), snr, cause, profile is given) if cause else None
    fix = f"--set 'beacon_sync={list(sync)}'"
    if cause:
        cause = f"{cause}; its sync pair differs too: {fix}"
    else:
        cause = (
            f"there is a preamble with the sync pair {list(sync)}, not "
            f"{list(profile.beacon_sync)}; if it is your beacon the profile is wrong: {fix}"
        )
    return _Answer(False, snr, cause, exact=False)


def _is_sure(beacon: Beacon) -> bool:
    return beacon.settled and beacon.continues and abs(beacon.ppm) < _SANE_PPM


def _listen(
    profile: Profile, info: StreamInfo, samples: NDArray[np.complex64]
) -> Steps[tuple[Beacon | None, tuple[int, ...] | None]]:
    """The second beacon, or a lone one, and the sync pair of any other preamble."""
    if len(samples) < profile.beacon_slots * profile.slot_s * info.rate_hz:
        return None, None
    try:
        tracker = BeaconTracker(profile, info)
    except InputError:
        return None, None
    size, heard = round(_STEP_SLOTS * profile.slot_s * info.rate_hz), []
    for start in range(0, len(samples), size):
        heard += [b for b in tracker.push(Block(start, samples[start : start + size])) if b.heard]
        if len(heard) > 1:
            return heard[1], None
        yield
    heard += [beacon for beacon in tracker.flush() if beacon.heard]
    return heard[-1] if heard else None, tracker.search.other_sync
