"""From a scene's packets to what users are told: messages, and sightings of those not decoded."""

import math

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import CODING_RATES
from comma_sdr.air.lora_profile import LoraProfile
from receiver.dsp.lora.state.packets import DECODED, HEADLESS
from receiver.dsp.lora.state.scene import TILE, Scene
from receiver.dsp.lora.state.window import Window
from receiver.dsp.work import Frame, FrameResult, LoraMessage, Sighting

SURE_NATS = 12.0  # of evidence after its upchirps: noise never has that much
_FAINTEST = 4.5  # Es/N0 over all antennas: with no header, a fainter one is some packet's sidelobes
_MOSTLY_NOISE = 0.6  # of its chirps expected wrong
_CLEAR = 25.0  # and a louder one whose chirps are not sure is a foreign signal
_NOISE_TILES = (8, 16)  # for many antennas and for one, which give the noise to 0.2 dB
_TAPER = (np.hanning(2 * TILE) / np.sqrt(2 * np.mean(np.hanning(2 * TILE) ** 2))).astype(np.float32)
_CYCLES = np.abs(np.fft.fftfreq(2 * TILE, 0.5))  # a chip, of each bin
_IN_BAND, _BESIDE = _CYCLES < 0.35, (_CYCLES > 0.71) & (_CYCLES < 0.79)
# A band this far over its surroundings holds packets that could not even be found, unless it is
# only what the cancellation of a loud one left. The source must be wide enough to show both.
_CROWDED, _LEFTOVER, _WIDE_SAMPLES_PER_CHIP = 4.0, 0.03, 1.99


def noise_levels(scene: Scene) -> tuple[float, bool]:
    """The residual's power in the band on one antenna, and whether a crowd is what makes it.

    It is a median, so blind to the chirps of a few undecoded packets.
    """
    count = scene.chips // TILE
    tiles = np.flatnonzero(scene.mean_weights[:count])
    if not len(tiles):
        return 1e-12, False
    wanted = _NOISE_TILES[len(scene.residual) < 3]
    tiles = tiles[(2 * np.arange(wanted) + 1) * len(tiles) // (2 * wanted)]
    x = scene.residual[..., : scene.chips].reshape(-1, 4, count, TILE)[:, :, tiles]
    x = np.ascontiguousarray(x[scene.weights[:, tiles].any(1)].transpose(0, 2, 3, 1))
    power = (
        np.abs(
            np.fft.fft(x.view(np.complex64).reshape(len(x), len(tiles), -1) * _TAPER, norm="ortho")
        )
        ** 2
    )
    noise, beside = (
        max(float(rows[:, rows.shape[1] // 2].mean()) / math.log(2), 1e-12)
        for rows in (np.sort(power[..., bins].reshape(len(x), -1)) for bins in (_IN_BAND, _BESIDE))
    )
    loudest = float(scene.packets["fit"]["power"].max(initial=0))
    return noise, noise > max(_CROWDED * beside, _LEFTOVER * loudest)


class Report:
    """What has come of a frame so far. Times are counted back from the frame's own."""

    def __init__(self, frame: Frame, profile: LoraProfile) -> None:
        assert frame.span is not None
        self._frame, self._span, self._profile = frame, frame.span, profile
        self._messages: list[LoraMessage] = []
        self._undecoded: list[Sighting] = []
        self.rounds = self.wrong = 0  # COMMA messages' candidates that failed the check bits
        self.hints = {"other_sync_word": 0, "other_polarity": 0, "other_format": 0, "shed": 0}

    def add(self, window: Window, leaving: NDArray[np.bool_], noise: float) -> None:
        """The newly decoded packets, and those that were surely there and leave undecoded."""
        scene, p, span, profile = window.scene, window.scene.packets, self._span, self._profile
        errors, esn0 = p["fit"]["symbol_errors"], p["fit"]["power"] / noise * len(scene.residual)
        esn0 *= 1 << p["sf"]
        plausible = (esn0 > _FAINTEST) & ((esn0 < _CLEAR) | (errors < 1))
        sure = (p["fit"]["evidence"] > SURE_NATS) & ((p["state"] != HEADLESS) | plausible)
        sure &= ~p["header"]["comma"] | (errors < _MOSTLY_NOISE * p["observed"])  # it has no header
        lost = leaving & (p["state"] != DECODED) & ~p["verdict"]["shadow"] & sure
        p = p[p["verdict"]["unreported"] | lost]
        header, fit, verdict, q = p["header"], p["fit"], p["verdict"], 1 << p["sf"]
        bandwidth_hz = profile.channels[span.channel].bandwidth_hz
        chips = fit["origin"] + scene.slots["start"][p["slot0"]] + verdict["late"] * q
        chips += window.first_chip - span.first_chip
        cfo_bins = fit["cfo"] + scene.slots["cfo"][p["slot0"] + header["upchirps"]]
        cfo_bins[header["inverted"]] *= -1  # such a fit is of the conjugate
        power_db = 10 * np.log10(fit["power"].astype(np.float64) + 1e-60)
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
                    Sighting(sample, airtime_s, sf, snr_db, cfo_hz, span.channel)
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

    def result(self) -> FrameResult:
        """Once the frame is done."""
        self.hints["crowded"] *= self._span.samples_per_chip > _WIDE_SAMPLES_PER_CHIP
        return FrameResult(
            self._frame.index, self._frame.sample, tuple(self._messages),
            len(self._messages) + len(self._undecoded), self.rounds, self.wrong,
            tuple(self._undecoded), {name: n for name, n in self.hints.items() if n},
            self._span.channel,
        )  # fmt: skip
