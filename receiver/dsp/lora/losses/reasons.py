"""Why each of a scene's real packets was lost. docs/use/gateway.md says what the reasons mean."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.lora.losses import spectra
from receiver.dsp.lora.losses.conditions import Conditions
from receiver.dsp.lora.losses.ghosts import preamble_powers, real_packets, trains
from receiver.dsp.lora.losses.strays import find_downchirps
from receiver.dsp.lora.state.packets import DECODED, HEADLESS, OPEN
from receiver.dsp.lora.state.scene import TILE
from receiver.dsp.lora.state.window import Window

# Es/N0 on all antennas together at which nine in ten lone packets decode: at SF 7, for each step
# more, and how a COMMA message and a packet with no CRC differ.
_SENSITIVITY_DB, _STEP_DB, _COMMA_DB, _UNCHECKED_DB = 10.3, 0.3, -2.5, 2.0
_MARGINAL_DB = 4.0  # over that, a packet that nothing covers may still fail by chance
_HARMLESS = 0.25  # of the noise: what costs under 1 dB is no cause
_REMAINS = 0.05  # the harm of a signal that was cancelled or taken out, as a share of its power
_ALONE = 2.0  # times a packet's power: less does not hide its downchirps
_ABSENT_SHARE = 0.2  # of its upchirps' evidence, against a downchirp that is surely not there
_DOWN_SHARE = 0.7  # of its upchirps, in evidence or power, that its true downchirps have
_SURE_ERRORS = 0.5  # chirps expected wrong, in a packet that was read as it was sent
_FALLEN = 8.0  # in power, from its preamble to its mean: no fade is so deep for so long
_SILENT_SLOTS = 12  # after its end, in which a packet that fell silent must not be drowned
_LOOK_CHIPS = 1 << 15


class _Cover(NamedTuple):
    """Mean powers over a packet's time, in units of the radio's own noise."""

    packets: float  # the harm of those that are known
    unfound: float  # chirps that none of them explains
    foreign: float  # still in the residual
    removed: float  # the harm of foreign signals that are not
    residual: float  # all that is uncancelled


class Inquest:
    """Of one scene as it stands. `ended` is whether the stream ends with it."""

    def __init__(self, window: Window, conditions: Conditions, ended: bool) -> None:
        self._scene, self._conditions, self._ended = window.scene, conditions, ended
        self.real, self._misread = real_packets(window.scene)
        self.foreign_snr = 0.0  # the loudest that has cost a packet, and was not taken out
        p, self._first_chip = window.scene.packets, window.first_chip
        self._starts = p["fit"]["origin"]
        self._ends = self._starts + (p["header"]["count"].astype(np.int64) << p["sf"])
        rows = spectra.clear_rows(window)
        self._powers = spectra.tile_powers(window.scene, rows) / conditions.own_noise
        self._drowned = np.zeros_like(self._powers)  # what the other rows hold
        if window.basis is not None:
            every = spectra.tile_powers(window.scene, np.arange(len(window.basis)))
            self._drowned = every / conditions.own_noise - self._powers
        self._snr = (
            (p["fit"]["power"] + p["fit"]["side_power"].clip(0)) * self.real / conditions.own_noise
        )
        self._cancelled = (p["state"] == DECODED) & window.scene.rules["cancel"]
        self._ours = np.isin(1 - 2 * p["header"]["inverted"], conditions.signs) & ~trains(p)
        self._train_snr = self._snr * trains(p)
        # The detector can miss a silence, if other packets' chirps fall into it.
        self._first_snr = preamble_powers(window.scene) / conditions.own_noise
        self._silent = (self._first_snr > _FALLEN * self._snr) & (p["state"] == OPEN)

    def reason(self, k: int) -> str:
        """Of the packet in row k."""
        scene, p, conditions = self._scene, self._scene.packets[k], self._conditions
        header, verdict, q = p["header"], p["verdict"], 1 << int(p["sf"])
        start, end = self._starts[k], self._ends[k]
        gaps = self._during(conditions.gaps, start + q, end + q * verdict["cut_short"])
        if len(gaps) or p["observed"] < header["count"]:
            at_end = (gaps[:, 1] - self._first_chip > scene.chips - 2 * TILE).all()
            return "cut_short" if self._ended and at_end else "dropped"
        end += _SILENT_SLOTS * q * verdict["cut_short"]
        # The frontend takes wide noise for a step of gain, and lowers the packet with it.
        rise = float(self._during(conditions.steps, start, end)[:, 2].max(initial=1))
        cover, margin_db = self._cover(k, start, end), self._margin_db(k)
        clear_db = margin_db - 10 * math.log10((1 + cover.residual) * rise)
        others = cover.packets + cover.removed + rise - 1
        if margin_db > 0 and self._is_off_frequency(k, others):
            return "off_frequency"
        if clear_db > 0 and verdict["unknown_coding"]:
            return "unknown_coding"
        if clear_db > 0 and rise == 1 and (verdict["cut_short"] or self._silent[k]):
            return "cut_short"
        # What endless upchirps leave is steady, so it passes for the radio's own noise.
        stuck = self._train_snr @ ((self._starts < end) & (self._ends > start))
        if margin_db + 10 * math.log10(rise * (1 + stuck)) < 0:
            return "too_weak"
        read = p["state"] == OPEN and p["fit"]["symbol_errors"] < _SURE_ERRORS
        checked = (header["crc"] or header["comma"]) and not verdict["refuted"]
        clear = cover.residual < _HARMLESS or (cover.residual < 1 and others < 1)
        if read and checked and clear and clear_db > _MARGINAL_DB:
            return "bad_crc"
        collision = cover.packets + cover.unfound
        harm = max(collision, cover.foreign + cover.removed + rise - 1)
        if harm < _HARMLESS and margin_db + self._fade_db(p) < _MARGINAL_DB:
            return "too_weak"
        if harm < _HARMLESS * _REMAINS:
            return "unknown"
        if harm > collision and cover.removed < _HARMLESS * _REMAINS:
            self.foreign_snr = max(self.foreign_snr, cover.foreign + rise - 1)
        return "interference" if harm > collision else "collided"

    def _is_off_frequency(self, k: int, others: float) -> bool:
        """Upchirps fit any offset, so such a packet is acquired with one that is in range."""
        scene, p = self._scene, self._scene.packets[k]
        q, upchirps, fit = 1 << int(p["sf"]), int(p["header"]["upchirps"]), p["fit"]
        first, cfo = round(fit["origin"] - fit["cfo"]) + upchirps * q, fit["cfo"] / q
        sign, least = -1 if p["header"]["inverted"] else 1, _DOWN_SHARE * fit["power"]
        _, true_cfo, power = find_downchirps(scene, first, q, sign)
        if power > least and abs(abs(true_cfo - cfo) - 0.5) < 2 / q:
            return True  # downchirps too fit an offset that is half the bandwidth wrong
        evidence = scene.slots["evidence"][p["slot0"] + upchirps - 4 :]
        up, down = evidence[:4].mean(), evidence[6:8]
        if self._misread[k] or down.mean() < _DOWN_SHARE * up:
            _, true_cfo, power = find_downchirps(scene, first, q, sign, cfo)
            if power > least:
                return bool(abs(true_cfo) > scene.rules["max_cfo"])
        absent = self._misread[k] and down.max() < -_ABSENT_SHARE * up
        beyond = abs(cfo) > scene.rules["max_cfo"]
        return bool((absent or beyond) and others < max(_HARMLESS, _ALONE * self._snr[k]))

    def _during(self, spans: NDArray[Any], start: float, end: float) -> NDArray[Any]:
        first = self._first_chip
        return spans[(spans[:, 0] < first + end) & (spans[:, 1] > first + start)]

    def _margin_db(self, k: int) -> float:
        """Over the sensitivity, were the packet alone."""
        p = self._scene.packets[k]
        limit_db, comma = _SENSITIVITY_DB + _STEP_DB * (int(p["sf"]) - 7), p["header"]["comma"]
        unchecked = p["state"] != HEADLESS and not p["header"]["crc"]
        limit_db += _COMMA_DB if comma else _UNCHECKED_DB * unchecked
        snr = self._first_snr[k] if self._silent[k] else self._snr[k]
        esn0 = snr * (len(self._scene.residual) << int(p["sf"]))
        return 10 * math.log10(esn0 + 1e-9) - float(limit_db)

    def _cover(self, k: int, start: float, end: float) -> _Cover:
        scene, conditions, p = self._scene, self._conditions, self._scene.packets[k]
        overlaps = (np.minimum(self._ends, end) - np.maximum(self._starts, start)).clip(0)
        powers = self._snr * overlaps / (end - start)
        own, powers[k] = powers[k], 0
        harms = powers * np.where(self._cancelled, _REMAINS, 1)
        first, stop = max(int(start) // TILE + 1, 0), int(end) // TILE
        tiles = self._powers[first : max(stop, first)]
        if scene.rules["soft"]:
            own *= min(2 * p["fit"]["symbol_errors"] / p["observed"] + _REMAINS, 1)
        residual = max(tiles.sum() / max(len(tiles), 1) - conditions.width - own, 0)
        excess, chirps = max(residual - harms.sum() - _HARMLESS, 0), not conditions.raised_db
        if excess > harms.sum() and not conditions.chirps:
            x = spectra.chips(scene, max(first * TILE, stop * TILE - _LOOK_CHIPS), stop * TILE)
            chirps = spectra.chirpiness(x, conditions.factors, conditions.signs) > 0
        # A loud packet that fails drowns a row too.
        drowned = self._drowned[first : first + len(tiles)] - 2 * (harms.sum() + self._snr[k]) - 1
        taken = np.maximum(
            scene.foreign[first : first + len(tiles)] / conditions.own_noise, drowned
        )
        removed = _REMAINS * taken.sum() / max(len(tiles), 1)
        return _Cover(
            harms @ self._ours, excess * chirps, excess * (not chirps),
            removed + harms @ ~self._ours, max(residual, powers @ ~self._cancelled),
        )  # fmt: skip

    def _fade_db(self, p: Any) -> float:
        """How far a moving channel's weakest data slots lie under its mean."""
        rows = slice(p["slot0"] + p["header"]["data"], p["slot0"] + p["observed"])
        powers = np.sort((np.abs(self._scene.gains[rows]) ** 2).mean(1))
        return 10 * math.log10(powers[:2].max(initial=1e-30) / (p["fit"]["power"] + 1e-30))
