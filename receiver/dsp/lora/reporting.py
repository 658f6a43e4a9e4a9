"""From a scene's packets to what users are told: messages, and sightings of those not decoded."""

import math

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import CODING_RATES
from comma_sdr.air.lora_profile import LoraProfile
from receiver.dsp.lora.losses.conditions import Conditions
from receiver.dsp.lora.losses.reasons import Inquest
from receiver.dsp.lora.losses.strays import strays
from receiver.dsp.lora.state.packets import DECODED
from receiver.dsp.lora.state.window import Window
from receiver.dsp.work import Frame, FrameResult, LoraMessage, Sighting

_FOREIGN_SNR = 4.0  # a fainter excess over a lost packet may be its own fit's
_LEAST_SLOTS = 20.25  # of a packet whose length is not known


class Report:
    """What has come of a frame so far. Times are counted back from the frame's own."""

    def __init__(self, frame: Frame, profile: LoraProfile, conditions: Conditions) -> None:
        assert frame.span is not None
        self._frame, self._span, self._profile = frame, frame.span, profile
        self._conditions, self._foreign_snr = conditions, 0.0
        self._messages: list[LoraMessage] = []
        self._undecoded: list[Sighting] = []
        self.rounds = self.wrong = 0  # COMMA messages' candidates that failed the check bits
        self.hints = {"other_sync_word": 0, "other_polarity": 0, "other_format": 0, "shed": 0}

    def add(self, window: Window, leaving: NDArray[np.bool_]) -> None:
        """The newly decoded packets, and those that were surely there and leave undecoded."""
        scene, p, span, profile = window.scene, window.scene.packets, self._span, self._profile
        lost, reasons = leaving & (p["state"] != DECODED), {}
        refuted, noise = (
            p["verdict"]["unreported"] & p["verdict"]["refuted"],
            self._conditions.noise,
        )
        if (lost | refuted).any():
            ended = span.final and window.first_chip + scene.chips > span.first_chip
            inquest = Inquest(window, self._conditions, ended)
            lost &= inquest.real
            reasons = {k: inquest.reason(k) for k in np.flatnonzero(lost | refuted).tolist()}
            if window.basis is None:  # or else it has a direction, and is named by that
                self._foreign_snr = max(self._foreign_snr, inquest.foreign_snr)
        told = np.flatnonzero(p["verdict"]["unreported"] | lost)
        p = p[told]
        header, fit, verdict, q = p["header"], p["fit"], p["verdict"], 1 << p["sf"]
        bandwidth_hz = profile.channels[span.channel].bandwidth_hz
        chips = fit["origin"] + scene.slots["start"][p["slot0"]] + verdict["late"] * q
        chips += window.first_chip - span.first_chip
        cfo_bins = fit["cfo"] + scene.slots["cfo"][p["slot0"] + header["upchirps"]]
        cfo_bins[header["inverted"]] *= -1  # such a fit is of the conjugate
        power_db = 10 * np.log10(
            (fit["power"] + fit["side_power"].clip(0)).astype(np.float64) + 1e-60
        )
        columns = (
            chips, p["sf"], (header["count"] - verdict["late"] - 0.75) * q / bandwidth_hz,
            cfo_bins * bandwidth_hz / q, power_db - 10 * math.log10(noise),
            power_db - 20 * math.log10(window.scale), (p["state"] == DECODED) & ~verdict["refuted"],
            header[["length", "parity", "sync", "crc", "comma", "inverted"]], np.arange(len(p)),
        )  # fmt: skip
        wanted = profile.sync_word if profile.code == "lora" else None
        rows, time_ns = zip(*(c.tolist() for c in columns), strict=True), self._frame.time_ns
        for chip, sf, airtime_s, cfo_hz, snr_db, power_dbfs, decoded, sent, k in sorted(rows):
            length, parity, sync, crc, comma, inverted = sent
            sample = max(0, round(span.sample + chip * span.samples_per_chip))
            if not profile.delivers(inverted):
                self.hints["other_polarity"] += 1
            elif verdict["stray_header"][k]:
                self.hints["other_format"] += 1
            elif wanted is not None and sync != wanted:
                self.hints["other_sync_word"] += 1
            elif not decoded:
                self._undecoded.append(
                    Sighting(sample, airtime_s, sf, snr_db, cfo_hz, span.channel, reasons[told[k]])
                )
            else:
                payload = verdict["payload"][k, : profile.payload_bytes if comma else length]
                message = LoraMessage(
                    None, sample, time_ns and time_ns + round(chip * 1e9 / bandwidth_hz),
                    payload.tobytes().hex(), snr_db, cfo_hz, None, sf, bandwidth_hz,
                    span.frequency_hz, CODING_RATES[parity - 1], sync,
                    "ok" if crc or comma else "none", "comma" if comma else "lora",
                    airtime_s, power_dbfs, span.channel, inverted,
                )  # fmt: skip
                self._messages.append(message)

    def add_strays(self, window: Window, stop: int, factors: tuple[int, ...]) -> None:
        """The packets before a chip that are too far off frequency to be acquired."""
        span, conditions = self._span, self._conditions
        bandwidth_hz = self._profile.channels[span.channel].bandwidth_hz
        for chip, sf, cfo_cycles, power in strays(window.scene, stop, factors, conditions.signs):
            conditions.measure(window)
            sample = (
                span.sample + (chip + window.first_chip - span.first_chip) * span.samples_per_chip
            )
            sighting = Sighting(
                max(0, round(sample)), _LEAST_SLOTS * 2**sf / bandwidth_hz, sf,
                10 * math.log10(power / conditions.noise), cfo_cycles * bandwidth_hz, span.channel,
                "off_frequency",
            )  # fmt: skip
            self._undecoded.append(sighting)

    def result(self) -> FrameResult:
        """Once the frame is done."""
        self.hints |= self._conditions.hints
        if (
            self._foreign_snr > _FOREIGN_SNR and not self.hints["raised"]
        ):  # a burst, too short for the median
            self.hints |= {"raised": 1, "raised_db": round(10 * math.log10(self._foreign_snr))}
        return FrameResult(
            self._frame.index, self._frame.sample, tuple(self._messages),
            len(self._messages) + len(self._undecoded), self.rounds, self.wrong,
            tuple(self._undecoded), {name: n for name, n in self.hints.items() if n},
            self._span.channel,
        )  # fmt: skip
