"""Brings the antennas of unslotted frames into step, by holding the early ones back."""

import math
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.io.stream import StreamInfo
from comma_sdr.sync.cleaning import mean_power
from comma_sdr.sync.delays import LEAST_CHIPS, cluster, out_of_step
from comma_sdr.sync.resampling.interpolator import Interpolator, lowpass
from receiver.dsp.lora.channeliser.lags import PIECE, REACH, Correlator, Lag
from receiver.dsp.work import Frame

_PULSE_CHIPS = 5  # half the span of the fractional delay's filter
_SURE = 4.5  # deviations
_EVERY = (16, 42)  # for one channel and a plan: long frames between measurements, once all is known
_TRIES = 12  # frames with a packet in them, before the next regular measurement
_GONE = 0.08  # of the peak: an echo leaves more than this at the true lag
_REPEATS = 0.2  # of the peak: preambles leave less than this a whole chirp away
_SHARP_CHIPS = 0.08  # a vaguer peak may be the beat of two packets
_PACKETS = 4  # so many at once do not share one echo
_OTHER_PHASE_RAD = 0.5  # a phase this far from the last is another device's
_MEASURED_COLUMNS = 12 * PIECE  # a long frame
_VOTES = 3  # measurements: longer than two preambles can overlap


class Aligner:
    """Measures on each channel's latest samples, so a frame that shows a delay is corrected too.

    A measurement takes as long as a live frame lasts. So those frames leave first, and `catch_up`
    measures before the next are due.
    """

    def __init__(self, info: StreamInfo) -> None:
        self._rate_hz, self._live = info.rate_hz, info.live
        self._owed: list[list[Frame]] = []  # by channel, what is to be measured
        self._pulse = Interpolator(
            partial(lowpass, cutoff=1, half_span=_PULSE_CHIPS), _PULSE_CHIPS, 2
        )
        self._delays = np.zeros(info.channels)  # in source samples, after the largest group
        self._offers: dict[int, tuple[float, float, int]] = {}  # by antenna: delay, phase, votes
        self._steady: set[int] = set()  # antennas found in step since the last move
        self._wait, self._tries = 0, _TRIES
        self._recent: dict[int, deque[Frame]] = {}  # by channel, as they came
        self._due_at = -math.inf  # the sample from which a measurement may be due

    def __call__(self, frames: list[Frame]) -> list[Frame]:
        """The same frames, in step."""
        if len(self._delays) == 1:
            return frames
        aligned: list[Frame] = []
        for _, group in groupby(frames, lambda frame: frame.sample):
            self.catch_up()
            together = list(group)
            recent = [self._remember(frame) for frame in together]
            span, columns = together[0].span, together[0].samples.shape[1]
            assert span is not None
            end = span.sample + columns * span.samples_per_chip / 2
            heard = sum(frame.samples.shape[1] for frame in recent[0]) >= _MEASURED_COLUMNS
            if (heard and end >= self._due_at) or span.last:
                self._due_at = end + (_MEASURED_COLUMNS - PIECE) * span.samples_per_chip / 2
                self._owed = [_measured(held) for held in recent]
                if not self._live:
                    self.catch_up()
            aligned += map(self._shifted, recent)
            for held in recent:  # what one measurement needs also covers the longest delay
                for _ in range(len(held) - len(_measured(held))):
                    held.popleft()
            if columns >= _MEASURED_COLUMNS and self._wait > 0 and not self._tries:
                self._recent = self._recent if self._delays.any() else {}  # none is needed
        return aligned

    def findings(self) -> dict[str, str]:
        """Which antennas are out of step, if any."""
        return out_of_step(self._delays.tolist())

    def checkpoint(self) -> dict[str, Any]:
        """The state in plain types. After a restart, what was held back reads as zeros."""
        return {
            "delays": self._delays.tolist(),
            "offers": [[antenna, *offer] for antenna, offer in self._offers.items()],
            "schedule": [self._wait, self._tries, max(self._due_at, -1.0)],
            "steady": sorted(self._steady),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint."""
        self._delays = np.array(state["delays"])
        self._offers = {m: (delay, phase, votes) for m, delay, phase, votes in state["offers"]}
        self._wait, self._tries, self._due_at = state["schedule"]
        self._steady = set(state["steady"])

    def _remember(self, frame: Frame) -> deque[Frame]:
        assert frame.span is not None
        recent = self._recent.setdefault(frame.span.channel, deque())
        if recent and recent[-1].span and recent[-1].span.last:
            recent.clear()
        recent.append(frame)
        return recent

    def catch_up(self) -> None:
        """Measure on the loudest channel if that is due, or if a packet may settle a doubt."""
        channels, self._owed = self._owed, []
        if not channels:
            return
        self._wait -= 1
        if self._wait >= 0 and not self._tries:
            return
        levels = [np.hstack([_piece_powers(f.samples) for f in c]) for c in channels]
        loudest = int(np.argmax([level.max(initial=0) for level in levels]))
        level, frames = levels[loudest], channels[loudest]
        noise_spread = 4.5 / math.sqrt(PIECE * len(self._delays) / 2)
        loud = np.flatnonzero(level > (1 + noise_spread) * level[level > 0].min(initial=np.inf))
        if self._wait < 0:
            self._wait, self._tries = _EVERY[len(channels) > 1], max(self._tries, 2)
        elif not len(loud):
            return
        y = np.hstack([frame.samples for frame in frames])
        if len(loud) and frames[0].samples.shape[1] % PIECE == 0:  # the rest would add only noise
            y = y[:, max(loud[0] - 1, 0) * PIECE : (loud[-1] + 2) * PIECE]
        self._tries = 0 if self._measure(replace(frames[0], samples=y)) else self._tries - 1

    def _measure(self, frame: Frame) -> bool:
        """Whether every antenna was found where it was thought to be."""
        assert frame.span is not None
        live, per_chip = np.flatnonzero(frame.samples.any(1)), frame.span.samples_per_chip
        if len(live) < 2:
            return False
        # Another antenna leads at each try, in case one hears nothing.
        first = live[self._tries % len(live)]
        correlator, old = Correlator(frame.samples[first]), self._delays / per_chip
        errors, variances = np.zeros(len(old)), np.full(len(old), np.inf)
        steady = set(self._steady)
        for m in live[live != first].tolist():
            assumed = old[m] - old[first]
            if lag := correlator.lag(frame.samples[m], 2 * assumed):
                error, variance = lag.columns / 2 - assumed, lag.variance / 4
                in_step = abs(error) < max(LEAST_CHIPS, _SURE * math.sqrt(variance))
                if in_step:
                    self._offers.pop(m, None)
                    self._steady |= {m, int(first)}
                wary = correlator.long_chirps or {m, first} <= steady
                if in_step or self._believed(m, lag, error, variance, wary):
                    errors[m], variances[m] = error, variance
        if np.isinf(variances).all():
            return False
        variances[first] = variances.min() / 100
        _, moves = cluster(errors, variances, _SURE, near=0.0 if old.any() else None)
        if moves.any():
            new = old + moves
            new -= cluster(new, np.full(len(new), 1e-6), _SURE)[0]
            if np.ptp(new) <= REACH:
                self._delays = np.where(np.abs(new) < LEAST_CHIPS, 0, new * per_chip)
            self._offers, self._steady, self._tries = {}, set(), _TRIES
        return not moves.any() and bool(np.isfinite(variances[live]).all())

    def _believed(self, m: int, lag: Lag, error: float, variance: float, wary: bool) -> bool:
        """A move spoils the packets on the air, so only a plain first sight is taken at once.

        An echo delays one device on one antenna too, and long chirps of two packets match.
        """
        if lag.rest > lag.flank + _REPEATS:
            return False
        needed = 2 if lag.rest < _REPEATS else _PACKETS
        plain = lag.rest < _GONE or (lag.packets >= needed and variance < _SHARP_CHIPS**2)
        if plain and not wary:
            return True
        delay, phase, votes = self._offers.get(m, (0.0, 0.0, 0))
        if abs(delay - abs(error)) > LEAST_CHIPS / 2 + min(3 * math.sqrt(variance), 0.15):
            votes = 0
        if plain and not votes:
            self._tries = _TRIES
        votes += plain or not votes or abs(phase - abs(lag.phase)) > _OTHER_PHASE_RAD
        self._offers[m] = abs(error), abs(lag.phase), votes
        return votes >= _VOTES

    def _shifted(self, recent: deque[Frame]) -> Frame:
        """The last of them."""
        *earlier, frame = recent
        span, y = frame.span, frame.samples
        assert span is not None
        if not self._delays.any():
            return frame
        columns = 2 * self._delays / span.samples_per_chip
        # Whole columns for the largest group, and enough for the filter on the latest antenna.
        lag = math.ceil(columns.max()) + self._pulse.reach + 2
        lead = lag + math.ceil(-columns.min()) + self._pulse.reach
        past = np.zeros((len(y), lead), np.complex64)
        if earlier:
            tail = np.hstack([f.samples[:, -lead:] for f in earlier])[:, -lead:]
            past[:, lead - tail.shape[1] :] = tail
        x, shifted = np.concatenate([past, y], axis=1), np.empty_like(y)
        for m, delay in enumerate(columns):
            if delay:
                rows = np.stack([x[m].real, x[m].imag])
                shifted[m] = self._pulse(rows, lead - lag + delay, 1.0, y.shape[1])[0]
            else:
                shifted[m] = x[m, lead - lag :][: y.shape[1]]
        back = lag * span.samples_per_chip / 2
        time_ns = frame.time_ns and frame.time_ns - round(back * 1e9 / self._rate_hz)
        span = replace(span, sample=span.sample - back)
        return replace(
            frame, sample=round(span.sample), time_ns=time_ns, samples=shifted, span=span
        )


def _measured(recent: deque[Frame]) -> list[Frame]:
    """The last frames that make a long one."""
    return list(recent)[-math.ceil(_MEASURED_COLUMNS / recent[0].samples.shape[1]) :]


def _piece_powers(y: NDArray[np.complex64]) -> NDArray[np.float64]:
    """Of each piece on all antennas together; 0 unless it lies wholly in the stream."""
    pieces = y[:, : y.shape[1] // PIECE * PIECE].reshape(len(y), y.shape[1] // PIECE, PIECE)
    whole = pieces[:, :, 0].any(0) & pieces[:, :, -1].any(0)
    return mean_power(pieces).sum(0) * whole
