"""One channel's receiver: samples go in once, and packets come out as they end.

Each frame joins the channel's window, which then goes round until nothing more would change:

    acquisition   finds preambles, and reads their headers
    detection     updates each packet's posteriors and track, and subtracts its soft chirps
    decoding      decodes the whole ones, and cancels them with their true chirps

What is left is then looked at for other systems' signals. Taking one out starts the rounds again.
"""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora_profile import LoraProfile
from receiver.dsp.core.planar import Ints
from receiver.dsp.lora.acquisition.finder import Finder, strongest_first
from receiver.dsp.lora.acquisition.starts import recount
from receiver.dsp.lora.channeliser.bands import LONG_FRAME_S
from receiver.dsp.lora.decoding.confirm import confirm
from receiver.dsp.lora.decoding.header import review_lengths
from receiver.dsp.lora.decoding.packets import decode_messages, decode_packets, end_stream, ready
from receiver.dsp.lora.detection.updates import any_due, sweep
from receiver.dsp.lora.effort import Effort
from receiver.dsp.lora.interference import LOUD, Interference
from receiver.dsp.lora.losses.conditions import Conditions
from receiver.dsp.lora.losses.ghosts import SURE_NATS
from receiver.dsp.lora.reporting import Report
from receiver.dsp.lora.state.packets import DECODED, HEADLESS, OPEN
from receiver.dsp.lora.state.scene import TILE, Scene
from receiver.dsp.lora.state.tables import MEAN_RISK, comma_format, rules, scratch, tables
from receiver.dsp.lora.state.window import Window
from receiver.dsp.work import Frame, FrameResult, Settings

_SWEEPS = (1, 2, 3)  # in the first rounds; the last number holds from then on
_BEAMS = (64, 512, 2048)  # the same for the tree code's search
# A fit takes up the noise of its time in one dimension for each antenna and these of its track,
# and leaves that in the residual. Decoded packets are refitted once their fits hold a share of the
# noise, or it has fallen by a factor. The first pair holds while the others decode anyway: it costs
# 1 dB, and the search looks 2 dB deeper than any packet decodes.
_TRACK_DIMENSIONS, _LENIENT_REFIT, _STRICT_REFIT, _LEAST_REFIT = 8, (0.25, 12.0), (0.03, 6.0), 1.4
# A packet that fails has its neighbours' echoes refitted so often, if they are this loud.
_RETRIES, _RETRIES_A_FRAME, _LOUD_ECHOES = 9, 3, 10.0
_RETRY_CREDIT = 1.0  # wrong peaks, for each such neighbour
# In a crowd two preambles at one lag pass for one that fades, until they are told apart.
_CROWD_ON_AIR = 6
_MOVING_FORGETTING, _MOVING_SHARE = 0.7, 0.15  # 3% of a still crowd, and all at 15 Hz of Doppler
# Away from crowds the posteriors are calibrated, so a packet may use risk that others have left.
_ADVANCE_PPB, _MOST_PPB, _ALONE_ON_AIR = 5_000_000, 1_000_000, 2
_UNSETTLED_SLOTS = 24  # before the window's end, where packets are still to be found
_ADVANCE_MESSAGES = 0.25 / (3 << 13)  # a chip's credit for wrong candidates, as when slotted
# What the window keeps beyond the search's needs: this much always, a packet in trouble with its
# neighbours, and never more than fits these bounds or the longest preamble with its header.
_LEAST_CHIPS, _TROUBLE_SLOTS, _TROUBLE_CHIPS, _NEIGHBOUR_SLOTS = 2048, 128, 1 << 17, 16
_MOST_CHIPS, _MOST_BYTES, _PREAMBLE_SLOTS = 1 << 18, 64 << 20, 26
_TROUBLE = 0.02  # of a packet's chirps expected wrong
_WORTH_CUTTING = 1 / 8  # of the window, since what is left must be moved
_RECOUNT_SLOTS = 2  # a start is settled while the window still has these before it
_CROWD = 12  # packets in a long frame. In short ones, 60 on two antennas lose 6%, not 1%
_QUIET_SF, _QUIET_FRAMES, _QUIET_ANTENNA_FRAMES = 11, 3, 10  # more gain little, and cost memory
_LEVELS_CHIPS = 1 << 17  # between measurements of the noise, if no message needs one


@dataclass
class _Clocks:
    """Times are in chips since the stream began."""

    done_to: int
    measure_at: int  # the noise
    spare_risk_ppb: int = _ADVANCE_PPB  # what the messages so far have not used of theirs


@cache
def searched_factors(profile: LoraProfile, channel: int) -> tuple[int, ...]:
    """A channel's spreading factors, without those whose slope a narrower one inside it has.

    SF 7 at 125 kHz sweeps as fast as SF 11 at 500 kHz, and would pass for endless preambles there.
    """
    own, factors = profile.channels[channel], profile.spreading_factors
    taken = {
        other.bandwidth_hz**2 / 2**sf
        for other in profile.channels
        for sf in factors
        if other.bandwidth_hz < own.bandwidth_hz
        and abs((other.frequency_hz or 0) - (own.frequency_hz or 0)) < own.bandwidth_hz / 2
    }
    return tuple(sf for sf in factors if own.bandwidth_hz**2 / 2**sf not in taken)


class Engine:
    """The same frames, grouped alike and at the same effort, always give the same results."""

    def __init__(self, profile: LoraProfile, channel: int, settings: Settings) -> None:
        self._profile, self._channel, self._settings = profile, channel, settings
        self._factors = searched_factors(profile, channel)
        self._preamble_chips = _PREAMBLE_SLOTS << max(self._factors, default=0)
        self._rules = rules(profile, profile.channels[channel].bandwidth_hz, settings)
        self.is_short = True  # the window has just been cut back, so a checkpoint is small
        self.listening_s = 0.0  # of the last frame's time: what its samples took, not its packets
        self._long_chips = 0.99 * LONG_FRAME_S * profile.channels[channel].bandwidth_hz
        self._conditions, self._clocks = Conditions(profile), _Clocks(0, 0)
        self._open(0, 0)

    def _open(self, first_chip: int, antennas: int) -> None:
        self.window = Window(first_chip, antennas, self._rules, tables(self._profile))
        self._scene = self.window.scene
        self._finder = Finder(self.window, self._factors, self._profile, self._channel)
        self._interference = Interference(self.window, float(self._rules["bandwidth_hz"]))
        self._clocks.done_to = self._clocks.measure_at = first_chip
        self._thread, self._earned, self._last = 0, 0.0, False

    @property
    def _end(self) -> int:
        return self.window.first_chip + self._scene.chips

    def decode(self, frames: Sequence[Frame], effort: Effort | None = None) -> FrameResult:
        """Take frames that follow on from each other as one. The result is the last one's."""
        first, span = frames[0].span, frames[-1].span
        if first is None or span is None:
            raise ValueError("a frame of slotted access does not fit the profile")
        effort = effort or Effort(self._settings.max_rounds)
        report, began_s = Report(frames[-1], self._profile, self._conditions), time.monotonic()
        if first.first_chip != self._end or not self._scene.chips:
            if self._scene.chips:  # a missing frame has cut the stream short
                self._work(report, effort, last=True)
            self._open(first.first_chip, len(frames[0].samples))
        if span.frequency_hz:
            self._rules["carrier_hz"] = span.frequency_hz
        for frame in frames:
            self.window.append(frame.samples)
            self._conditions.note(frame)
        self.listening_s, self.is_short = time.monotonic() - began_s, False
        if span.last or not self._waits(frames[-1].samples.shape[1] // 2):
            self._work(report, effort, span.last)
        return report.result()

    def _waits(self, frame_chips: int) -> bool:
        """A crowd waits for a long frame. Near the window's end, too many are still to be found.

        A quiet channel that is not live waits for several, or long slots would be searched twice.
        """
        p, new = self._scene.packets, self._end - self._clocks.done_to
        if len(p) < _CROWD:
            frames = min(_QUIET_FRAMES, _QUIET_ANTENNA_FRAMES // len(self._scene.residual))
            slow = max(self._factors, default=0) >= _QUIET_SF and frame_chips >= self._long_chips
            if not (slow and new < frames * self._long_chips):
                return False
            weights = self._scene.mean_weights[: self._scene.chips // TILE][-new // TILE :]
            return 0 < LOUD * self._interference.quiet_weight < weights.mean()
        recent = _ends(p) > self._scene.chips - new - self._long_chips
        return bool(new < self._long_chips and np.sum(recent) >= _CROWD)

    def _work(self, report: Report, effort: Effort, last: bool) -> None:
        clocks, chips, self._last = self._clocks, self._end - self._clocks.done_to, last
        clocks.done_to, self._earned, report.rounds = self._end, _ADVANCE_MESSAGES * chips, 0
        if self._thread != (thread := threading.get_ident()):
            self._scene.scratch, self._thread = scratch(thread), thread
        self._finder.shed, self._finder.searching_s, self._retries = 0, 0.0, 0
        searched_to = self._rounds(report, effort, chips, False)
        # A sender that never ends its preamble must not hold up the look for other signals.
        stop = max(searched_to, self._scene.chips - self._preamble_chips)
        # Packets that were shed are still in the residual, and would pass for a foreign signal.
        stop = 0 if effort.shed else self._scene.chips if last else stop
        changed, loud = self._interference.look(stop, report.hints)
        if (loud and self._finder.suspect_inverted()) or changed:
            rounds = report.rounds
            if changed:  # the rounds and the credit were spent on the foreign signal
                report.rounds, self._finder.credit[:] = 0, np.inf
            searched_to = self._rounds(report, effort, chips, True)
            report.rounds = max(report.rounds, rounds)
        self._finish(report, searched_to)
        self.listening_s += self._finder.searching_s

    def _rounds(self, report: Report, effort: Effort, chips: int, busy: bool) -> int:
        """Returns the window's first chip that a later search needs."""
        loud_weight = LOUD * self._interference.quiet_weight
        busy |= self._finder.begin(chips, self._last, effort, loud_weight)
        busy |= len(self._scene.packets) > 0
        while busy and report.rounds < effort.max_rounds:
            busy = self._round(report)
        return self._finder.end()

    def _round(self, report: Report) -> bool:
        """Returns whether another might change anything."""
        scene, stage = self._scene, min(report.rounds, len(_SWEEPS) - 1)
        self._interference.notch(report.hints)
        self._set_caution()
        if len(p := scene.packets):  # or their new chirps would pass for preambles
            self._set_refit(0)
            sweep(scene, np.flatnonzero(p["observed"] < p["header"]["count"]))
        self._finder.find(report.rounds)
        if not len(scene.packets):
            return False
        if self._last:
            end_stream(scene)
        self._make_room()
        self._set_refit(report.rounds)
        if any_due(scene) or ready(scene).any():
            report.rounds += 1
            self._detect(_SWEEPS[stage])
            self._decode(report, _BEAMS[stage])
            self._set_refit(report.rounds)
            return any_due(scene) or self._finder.has_more() or self._refit_echoes()
        return self._refit_echoes()

    def _refit_echoes(self) -> bool:
        """Around the packets that fail. Loud fits can hold each other's errors, in steady noise."""
        scene, p = self._scene, self._scene.packets
        if self._retries == _RETRIES_A_FRAME or not (loud := p["echoes"]["taps"] > 0).any():
            return False
        self._retries += 1
        failing = (p["state"] == OPEN) & (p["observed"] == p["header"]["count"])
        failing &= (p["schedule"]["retries"] < _RETRIES) & ~p["verdict"]["cut_short"]
        p["schedule"]["retries"] += failing
        starts, ends = p["fit"]["origin"], _ends(p)
        loud &= ((starts[:, None] < ends[failing]) & (starts[failing] < ends[:, None])).any(1)
        loud &= p["fit"]["power"] * p["schedule"]["inverse_noise"] > _LOUD_ECHOES
        p["echoes"]["inverse_noise"][loud] = 0
        # Their errors may have used the search's credit up, too.
        self._finder.credit[:] = np.maximum(self._finder.credit, _RETRY_CREDIT * loud.sum())
        return bool(loud.any()) and any_due(scene)

    def _set_caution(self) -> None:
        """A crowd gets no spare risk, and the fading model only if its decoded packets move."""
        scene, p, may_fade = self._scene, self._scene.packets, True
        on_air = (p["observed"] << p["sf"]).sum() / scene.chips if len(p) > 1 else 0
        if on_air > _CROWD_ON_AIR:
            fit, decoded = p["fit"], p["state"] == DECODED
            moving = decoded & ((fit["doppler"] > 0) | (fit["forgetting"] < _MOVING_FORGETTING))
            may_fade = moving.sum() > _MOVING_SHARE * decoded.sum()
        spare = min(self._clocks.spare_risk_ppb, _MOST_PPB) * 1e-9 * (on_air < _ALONE_ON_AIR)
        scene.rules["max_risk"], scene.rules["may_fade"] = max(spare, MEAN_RISK), may_fade

    def _set_refit(self, rounds: int) -> None:
        scene, p, antennas = self._scene, self._scene.packets, len(self._scene.residual)
        share, most = _LENIENT_REFIT
        if rounds > 1:
            settled = _ends(p) < scene.chips - (_UNSETTLED_SLOTS << p["sf"]) * (not self._last)
            if (settled & (p["state"] == OPEN) & ~p["schedule"]["untried"]).any():
                share, most = _STRICT_REFIT
        absorbed = len(p) * (antennas + _TRACK_DIMENSIONS) / (antennas * scene.chips)
        scene.rules["refit_at"] = min(max(1 + share / absorbed, _LEAST_REFIT), most)

    def _make_room(self) -> None:
        """For the packets that have proved longer than was thought."""
        if (self._scene.packets["header"]["count"] > self._scene.packets["room"]).any():
            self.window.repack()

    def _detect(self, sweeps: int) -> None:
        scene, counts = self._scene, self._scene.packets["header"]["count"]
        for _ in range(sweeps):
            sweep(scene, _by_power(scene))
            before = counts.copy()
            review_lengths(scene)
            if len(changed := np.flatnonzero(counts != before)):
                self._make_room()
                sweep(scene, changed)

    def _decode(self, report: Report, beam: int) -> None:
        scene, p, profile = self._scene, self._scene.packets, self._profile
        comma = p["header"]["comma"]
        for sf in sorted(set(p["sf"][comma].tolist())):
            settings = comma_format(profile, sf, scene.rules["bandwidth_hz"])
            assert settings is not None
            earned = self._earned + (p["verdict"]["unreported"] & comma).sum()
            size = profile.payload_bytes
            report.wrong += decode_messages(scene, settings, size, beam, earned, report.wrong)
            self._make_room()
        order = _by_power(scene)
        decode_packets(scene, order)
        sweep(scene, order[p["state"][order] == DECODED])

    def _finish(self, report: Report, searched_to: int) -> None:
        """Report, and cut the window back."""
        scene, p, clocks = self._scene, self._scene.packets, self._clocks
        cut = self._needed_from(searched_to)
        cut = scene.chips if self._last else cut * (cut > _WORTH_CUTTING * scene.chips)
        leaving, news = (_ends(p) < cut) | self._last, p["verdict"]["unreported"]
        if len(p) and (cut or news.any()):
            due = news | (p["fit"]["origin"] - (_RECOUNT_SLOTS << p["sf"]) < cut + TILE)
            recount(scene, np.flatnonzero(due & ~p["verdict"]["counted"]))
            confirm(scene, np.flatnonzero(news & ~p["header"]["comma"] & self._settings.cancel))
        telling = len(p) and (news | (leaving & (p["state"] != DECODED))).any()
        if telling or self._end >= clocks.measure_at:
            self._conditions.measure(self.window)
            clocks.measure_at = self._end + _LEVELS_CHIPS
            if telling:
                report.add(self.window, leaving)
                clocks.spare_risk_ppb += round(1e9 * (MEAN_RISK - p["verdict"]["risk"][news]).sum())
                news[:] = False
        report.hints["shed"] += self._finder.shed
        self.is_short = bool(cut)
        if cut:
            report.add_strays(self.window, cut, self._factors)
            self.window.cut(cut)
        if leaving.any():
            self.window.keep(np.flatnonzero(~leaving))
            self.window.repack()

    def _needed_from(self, searched_from: int) -> int:
        """The first chip that a later frame may still learn something from."""
        scene, p = self._scene, self._scene.packets
        first, most = searched_from - _LEAST_CHIPS, _MOST_BYTES // (16 * len(scene.residual))
        if len(p) and first > 0:
            q, fit = 1 << p["sf"], p["fit"]
            unsure = fit["symbol_errors"] > _TROUBLE * p["observed"]
            unsure |= p["observed"] == p["header"]["count"]
            horizon = scene.chips - np.minimum(_TROUBLE_SLOTS * q, _TROUBLE_CHIPS)
            real = (p["state"] != HEADLESS) | (fit["evidence"] > SURE_NATS)
            trouble = (p["state"] != DECODED) & unsure & real
            trouble &= _ends(p) > (horizon + scene.chips) / 2
            starts = np.maximum(fit["origin"] - _NEIGHBOUR_SLOTS * q, horizon)
            first = starts[trouble].min(initial=first)
        most = max(min(_MOST_CHIPS, most), self._preamble_chips)
        return int(max(0, first, scene.chips - most)) // TILE * TILE

    def checkpoint(self) -> dict[str, NDArray[Any]]:
        """All that it remembers between two frames. The next frame changes these arrays."""
        clocks = np.array([self.window.first_chip, *vars(self._clocks).values()], np.int64)
        search = {
            "marks": self._finder.marks,
            "powers": self._finder.ranking.powers,
            "credit": self._finder.credit,
        }
        own = {"clocks": clocks, "air": self._interference.state}
        return self.window.checkpoint() | search | self._conditions.checkpoint() | own

    def restore(self, arrays: dict[str, NDArray[Any]]) -> None:
        """Go on from a checkpoint."""
        first_chip, *clocks = arrays["clocks"].tolist()
        self._open(first_chip, len(arrays["residual"]))
        self.window.restore(arrays)
        self._conditions.restore(arrays)
        self._clocks, self._finder.marks = _Clocks(*clocks), arrays["marks"].copy()
        self._finder.ranking.powers = arrays["powers"].copy()
        self._finder.credit[:], self._interference.state[:] = arrays["credit"], arrays["air"]


def warm_up(profile: LoraProfile, live: bool) -> None:
    """Importing this module has readied all kernels but the tree code's, which few sites need.

    A recording can wait for those until a COMMA message comes. A live source cannot.
    """
    if settings := (live or profile.code == "comma") and comma_format(profile, 7, 125e3):
        from receiver.dsp.lora.decoding import coded

        coded.warm_up(settings)


def _ends(p: NDArray[Any]) -> NDArray[np.float64]:
    return p["fit"]["origin"] + (p["header"]["count"].astype(np.int64) << p["sf"])


def _by_power(scene: Scene) -> Ints:
    return strongest_first(scene.packets["fit"]["power"], scene.packets["fit"]["origin"])
