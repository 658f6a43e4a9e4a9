"""What a channel's packets have to get through: its noise, whatever raises that, and its gaps."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora_profile import LoraProfile
from receiver.dsp.core.planar import Reals
from receiver.dsp.lora.losses import spectra
from receiver.dsp.lora.losses.ghosts import trains
from receiver.dsp.lora.state.packets import DECODED
from receiver.dsp.lora.state.scene import Scene
from receiver.dsp.lora.state.tables import MAX_UPCHIRPS
from receiver.dsp.lora.state.window import Window
from receiver.dsp.work import Frame

_IN_BAND, _BESIDE = (0.0, 0.175, 0.35), (0.71, 0.75, 0.79)  # cycles a chip, each in two halves
_EDGE, _EDGE_SHARES = (0.44, 0.56), (0.2, 0.8)  # where chirps have about half their power
_WIDE_SAMPLES_PER_CHIP = 1.99  # a narrower source shows nothing beside the band
_FILTER_WIDTH = 1.68  # in bandwidths, for noise
# A band this far over its own noise hides packets, unless it is only what the cancellation of a
# loud one left.
_RAISED, _LEFTOVER = 4.0, 0.03
_STEADY = 1.5  # in power: the quietest tiles of plain noise are no further under its median
_UNEVEN, _STOPBAND = 2.0, 10**4.5  # in power: between a band's halves, and under a source's filter
_FORGETTING_DB = 0.05 / 125e3  # a chip: a rise of 20 dB is the radio's own after some minutes
_QUIETEST_SHARE, _LEAST_TILES = 10, 30  # one tile in so many is the quiet level, among so many
_LOOK_CHIPS = 1 << 15
_LIKELY_ERRORS = 2.5  # standard errors, where the spectrum is a crowd's already
_GAP_STEP, _GAPS = 32, 256  # chips between looks for a gap, and how many gaps are remembered
_SILENT_CHIPS, _FRAME_CHIPS = 1 << 17, 1 << 15  # a second with no message; no frame is longer
_USUAL_FACTORS = range(7, 13)  # a packet that is not searched for is no foreign signal


class Conditions:
    """Powers are in the channel, on one antenna and in the window's scale, as last measured."""

    def __init__(self, profile: LoraProfile) -> None:
        self.factors = (*profile.spreading_factors, *_USUAL_FACTORS)
        self.factors = tuple(dict.fromkeys(self.factors))
        self.signs = [1 - 2 * inverted for inverted in (False, True) if profile.delivers(inverted)]
        self.noise = self.own_noise = 1e-12  # all of it, and the radio's share
        self.width = _FILTER_WIDTH  # a sample's noise over that in the channel
        self.gaps = np.zeros((0, 2), np.int64)  # from chip to chip, since the stream began
        self.steps = np.zeros((0, 3))  # the same, and by what factor the noise rose and was undone
        self.chirps = self.crowded = False  # packets raise the noise; so far that they hide
        self.raised_db = 0  # by something else
        self.stuck_db = 0  # of a sender's endless upchirps
        self._top_gain, self._heard_at = 1.0, -math.inf
        self._wide, self._plain_until = False, 0  # plain noise is not looked into every time
        self._quiet, self._quiet_at = math.inf, 0  # a sample's power, in the source's scale

    @property
    def hints(self) -> dict[str, int]:
        """For each frame."""
        levels = {"raised": self.raised_db, "stuck": self.stuck_db}
        hints = {name: int(db > 0) for name, db in levels.items()} | {"crowded": int(self.crowded)}
        return hints | {f"{name}_db": db for name, db in levels.items()}

    def note(self, frame: Frame) -> None:
        """Look for gaps, before a cancellation fills them, and for steps of the noise."""
        assert frame.span is not None
        span, first, chips = frame.span, frame.span.first_chip, frame.samples.shape[1] // 2
        self._top_gain = max(self._top_gain * 10 ** (-_FORGETTING_DB * chips / 10), span.most_gain)
        if (rise := self._top_gain / span.least_gain) > _STEADY:
            goes_on = len(self.steps) and self.steps[-1, 1] == first
            goes_on = goes_on and 1 / _STEADY < self.steps[-1, 2] / rise < _STEADY
            step = [self.steps[-1, 0] if goes_on else first, first + chips, rise]
            self.steps = np.vstack([self.steps[: len(self.steps) - goes_on], step])[-_GAPS:]
        self._wide = frame.span.samples_per_chip > _WIDE_SAMPLES_PER_CHIP
        self.width = min(_FILTER_WIDTH, frame.span.samples_per_chip)
        if not (heard := frame.samples[:, :: 2 * _GAP_STEP].any(0)).all():
            edges = np.flatnonzero(np.diff(heard, prepend=True, append=True)).reshape(-1, 2)
            self.gaps = np.concatenate([self.gaps, first + _GAP_STEP * edges])
            self.gaps = self.gaps[-_GAPS:]

    def measure(self, window: Window) -> None:
        """The noise as it is now, against the quietest of late and that beside the band."""
        scene, rows = window.scene, spectra.clear_rows(window)
        powers = spectra.tile_powers(scene, rows)
        self.chirps = self.crowded = False
        self.raised_db, powers = 0, np.sort(powers[powers > 0])
        if not len(powers):
            return
        bins = spectra.sample_spectra(scene, rows)
        self.noise = self.own_noise = spectra.band_noise(bins, 0, _IN_BAND[-1])
        if window.basis is not None and (self.steps[-1:, 1] > window.first_chip).any():
            self._quiet = math.inf  # a step from one direction has lowered the other rows' noise
            return
        quiet = self._remember(window, powers)
        if powers[len(powers) // 2] > _STEADY * quiet:
            self.own_noise = min(self.noise, quiet / self.width)
        self._judge_step(window)
        p = scene.packets
        endless = trains(p) & (p["header"]["upchirps"] - p["verdict"]["late"] > MAX_UPCHIRPS)
        self.stuck_db = round(
            10 * math.log10(p["fit"]["power"][endless].max(initial=0) / self.own_noise + 1)
        )
        now, steady = window.first_chip + scene.chips, self.noise < _STEADY * self.own_noise
        if steady and now < self._plain_until:
            return
        beside = spectra.band_noise(bins, _BESIDE[0], _BESIDE[-1]) if self._wide else self.noise
        if not steady or self.noise > _STEADY * beside:
            self._explain(scene, bins, beside)
        plain = self.noise < _STEADY * self.own_noise and len(powers) >= _LEAST_TILES
        self._plain_until = now + _SILENT_CHIPS * plain

    def _explain(self, scene: Scene, bins: NDArray[np.float32], beside: float) -> None:
        """What makes the noise higher than it was, or than it is beside the band."""
        edge = (spectra.band_noise(bins, *_EDGE) - beside) / max(self.noise - beside, 1e-30)
        level = _is_level(bins, _IN_BAND)
        likely = level and (_EDGE_SHARES[0] < edge < _EDGE_SHARES[1] or not self._wide)
        x = spectra.chips(scene, scene.chips - _LOOK_CHIPS, scene.chips)
        errors = _LIKELY_ERRORS if likely else spectra.SURE_ERRORS
        chirpiness = spectra.chirpiness(x, self.factors, self.signs, errors)
        # Noise that is level in the band and falls away beside it has passed the source's filter.
        filtered = level and (self.noise > _STOPBAND * beside or not _is_level(bins, _BESIDE))
        if (chirpiness and likely) or (self.noise > _RAISED * beside and not filtered):
            self.own_noise = min(self.own_noise, beside)
        self.chirps = chirpiness > 0 and likely
        loudest = float(scene.packets["fit"]["power"].max(initial=0))
        if self.noise > max(_RAISED * self.own_noise, _LEFTOVER * loudest):
            self.crowded = self.chirps and chirpiness < spectra.FEW_PACKETS
            if not chirpiness:
                self.raised_db = round(10 * math.log10(self.noise / self.own_noise))

    def _judge_step(self, window: Window) -> None:
        """Wide noise sets in just as a step of gain does. Only the packets' silence differs."""
        now, p = window.first_chip + window.scene.chips, window.scene.packets
        heard = window.first_chip + p["fit"]["origin"][(p["state"] == DECODED) & ~trains(p)]
        self._heard_at = heard.max(initial=self._heard_at)
        if len(self.steps) and self.steps[-1, 1] == now:
            since, _, rise = self.steps[-1]
            silenced = -_SILENT_CHIPS < self._heard_at - since < _FRAME_CHIPS
            if (
                rise > _RAISED
                and window.basis is None
                and silenced
                and now - self._heard_at > _SILENT_CHIPS
            ):
                self.raised_db = round(10 * math.log10(rise))

    def _remember(self, window: Window, rising: Reals) -> float:
        now, quiet = window.first_chip + window.scene.chips, self._quiet
        quiet *= 10 ** min(_FORGETTING_DB * (now - self._quiet_at) / 10, 30)
        if len(rising) >= _LEAST_TILES:
            quiet = min(quiet, float(rising[len(rising) // _QUIETEST_SHARE]) / window.scale**2)
        self._quiet, self._quiet_at = quiet, now
        return quiet * window.scale**2

    def checkpoint(self) -> dict[str, NDArray[Any]]:
        """All that the next frame does not measure again."""
        past = self._quiet, self._quiet_at, self._top_gain, self._heard_at, self._plain_until
        levels = np.array([*past, self.crowded, self.raised_db, self.stuck_db], np.float64)
        return {"levels": levels, "gaps": self.gaps, "steps": self.steps}

    def restore(self, arrays: dict[str, NDArray[Any]]) -> None:
        """Go on from a checkpoint."""
        *past, crowded, raised_db, stuck_db = arrays["levels"].tolist()
        self._quiet, self._quiet_at, self._top_gain, self._heard_at, self._plain_until = past
        self.crowded, self.raised_db, self.stuck_db = bool(crowded), int(raised_db), int(stuck_db)
        self.gaps, self.steps = arrays["gaps"].copy(), arrays["steps"].copy()


def _is_level(bins: NDArray[np.float32], edges: tuple[float, float, float]) -> bool:
    inner, outer = spectra.band_noise(bins, *edges[:2]), spectra.band_noise(bins, *edges[1:])
    return 1 / _UNEVEN < inner / outer < _UNEVEN
