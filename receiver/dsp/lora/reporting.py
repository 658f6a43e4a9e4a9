"""From a scene's packets to what users are told: messages, and sightings of those not decoded."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import CODING_RATES
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.sync.fft import fft
from receiver.dsp.core.planar import upper_median
from receiver.dsp.lora.state.scene import DECODED, HEADLESS, OPEN, PACKET, TILE, Scene
from receiver.dsp.lora.state.window import Window
from receiver.dsp.work import Frame, FrameResult, LoraMessage, Sighting

SURE_NATS = 12.0  # of evidence after its upchirps: noise never has that much
_FAINTEST = 4.5  # Es/N0 over all antennas: with no header, a fainter one is some packet's sidelobes
_MOSTLY_NOISE = 0.6  # of its chirps expected wrong
_CLEAR = 25.0  # and a louder one whose chirps are not sure is a foreign signal
_NOISE_TILES = 24
_TAPER = np.hanning(2 * TILE) / np.sqrt(2 * np.sum(np.hanning(2 * TILE) ** 2))
_CYCLES = np.abs(np.fft.fftfreq(2 * TILE, 0.5))  # a chip, of each bin
_IN_BAND, _BESIDE = _CYCLES < 0.35, (_CYCLES > 0.71) & (_CYCLES < 0.79)
# A band this far over its surroundings holds packets that could not even be found, unless it is
# only what the cancellation of a loud one left. The source must be wide enough to show both.
_CROWDED, _LEFTOVER, _WIDE_SAMPLES_PER_CHIP = 4.0, 0.03, 1.99


@dataclass(frozen=True)
class Report:
    """Packets as they stood when a frame was done."""

    packets: NDArray[np.uint8]
    values: NDArray[np.float64]  # rows of: first chip, carrier in bins, power, power over the noise
    crowded: bool


def report(window: Window, scene: Scene, leaving: NDArray[np.bool_]) -> Report:
    """The newly decoded packets, and those that were surely there and leave undecoded."""
    p, (noise, beside) = scene.packets, _levels(scene)
    crowded = noise > max(_CROWDED * beside, _LEFTOVER * float(p["power"].max(initial=0)))
    esn0 = p["power"] / noise * (len(scene.residual) << p["sf"])
    clear = (esn0 < _CLEAR) | (p["entropy"] < 1)
    sure = (p["evidence"] > SURE_NATS) & ((p["state"] != HEADLESS) | ((esn0 > _FAINTEST) & clear))
    sure &= ~p["comma"] | (p["entropy"] < _MOSTLY_NOISE * p["seen"])  # no header vouches for it
    p = p[p["unreported"] | (leaving & (p["state"] != DECODED) & ~p["shadow"] & sure)]
    p["state"][p["refuted"]] = OPEN
    start = window.first_chip + p["origin"] + scene.slots["start"][p["slot0"]]
    start += p["late"] << p["sf"]
    p["count"] -= p["late"]
    cfo = p["cfo"] + scene.slots["cfo"][p["slot0"] + p["upchirps"]]
    power = p["power"].astype(np.float64)
    values = np.stack([start, cfo, power / (window.scale or 1) ** 2, power / noise], axis=1)
    order = np.argsort(start, kind="stable")
    return Report(p[order].view(np.uint8), values[order], crowded)


def _levels(scene: Scene) -> tuple[float, float]:
    """The residual's power on one antenna, in the band and beside it, each for one bandwidth.

    They are medians, so blind to the chirps of a few undecoded packets.
    """
    tiles = np.flatnonzero(scene.weights.any(axis=0))
    if not len(tiles):
        return 1e-12, 1e-12
    tiles = tiles[np.linspace(0, len(tiles) - 1, _NOISE_TILES).astype(np.int64)]
    x = scene.residual.reshape(len(scene.residual), 2, 2, -1, TILE)[:, :, :, tiles]
    samples = (x[:, :, 0] + 1j * x[:, :, 1]).transpose(0, 2, 3, 1).reshape(len(x), len(tiles), -1)
    power = np.abs(fft(samples, _TAPER)[scene.weights.any(axis=1)]) ** 2
    noise, beside = (
        max(float(np.mean([upper_median(row) for row in power[..., bins]])) / np.log(2), 1e-12)
        for bins in (_IN_BAND, _BESIDE)
    )
    return float(noise), float(beside)


def frame_result(
    reports: list[Report], frame: Frame, profile: LoraProfile, rounds: int, wrong: int
) -> FrameResult:
    """Times are counted back from the frame's own."""
    span = frame.span
    assert span is not None
    bandwidth_hz = profile.channels[span.channel].bandwidth_hz
    wanted = profile.sync_word if profile.code == "lora" else None
    messages, undecoded, others = [], [], 0
    for part in reports:
        packets = part.packets.copy().view(PACKET)
        names = ["sf", "count", "state", "length", "parity", "sync", "crc", "comma"]
        rows = zip(packets[names].tolist(), packets["payload"], part.values.tolist(), strict=True)
        for (sf, count, state, length, parity, sync, crc, comma), data, values in rows:
            chips, q = values[0] - span.first_chip, 1 << sf
            sample = max(0, round(span.sample + chips * span.samples_per_chip))
            airtime_s, cfo_hz = (count - 0.75) * q / bandwidth_hz, values[1] * bandwidth_hz / q
            power_dbfs, snr_db = (10 * float(np.log10(x + 1e-60)) for x in values[2:])
            if wanted is not None and sync != wanted:
                others += 1
            elif state != DECODED:
                undecoded.append(Sighting(sample, airtime_s, sf, snr_db, cfo_hz, span.channel))
            else:
                time_ns = frame.time_ns and frame.time_ns + round(chips * 1e9 / bandwidth_hz)
                payload = data[: profile.payload_bytes if comma else length].tobytes().hex()
                message = LoraMessage(
                    None, sample, time_ns, payload, snr_db, cfo_hz, None, sf, bandwidth_hz,
                    span.frequency_hz, CODING_RATES[parity - 1], sync,
                    "ok" if crc or comma else "none", "comma" if comma else "lora",
                    airtime_s, power_dbfs, span.channel,
                )  # fmt: skip
                messages.append(message)
    crowded = (
        any(part.crowded for part in reports) and span.samples_per_chip > _WIDE_SAMPLES_PER_CHIP
    )
    hints = {"other_sync_word": others, "crowded": int(crowded)}
    return FrameResult(
        frame.index, frame.sample, tuple(messages), len(messages) + len(undecoded), rounds, wrong,
        undecoded=tuple(undecoded), hints={name: n for name, n in hints.items() if n},
    )  # fmt: skip
