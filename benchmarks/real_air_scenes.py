"""The scenes of benchmarks/real_air.py, by name.

air = scene("etu", scale=0.3, seed=2)
messages = receiver.decode(air.samples, air.info.rate_hz, air.profile)
missed, false = air.judge((message.sample, message.payload) for message in messages)
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import StreamInfo
from sim.channel.multipath import DELAY_PROFILES
from sim.channel.truth import StretchTruth, Transmission
from sim.emulator import Emulator
from sim.scenario import Scenario
from sim.score import PacketScorer
from unslotted import Row, lone
from unslotted_scenes import emulated

COUNTED_ESN0_DB = 16  # on all antennas together
RATE_HZ = 500e3  # the lowest that the emulator need not filter
LEVEL_DBFS = -24.0  # one strong packet on a crest of its fading does not clip
SF7_GAIN_DB = 10 * math.log10(128)
CIRCLE = "circle:0.1322"  # five antennas, 0.45 wavelengths apart at 868.1 MHz
LONE_GRID = (range(7, 13), (1, 4), (4, 10, 20, 40))  # spreading factors, antennas, Doppler in Hz
LONE_ESN0_DB = (20, 26, 32)  # the mean, on all antennas together
COVER_LEADS_S = {"preamble": (0.002, 0.005), "downlink": (0.002, 0.008)}


@dataclass(frozen=True)
class Case(Row):
    """`cpu_limit` is in times the CPU with one path. A `cover` starts just before each packet."""

    cpu_limit: float | None = None
    cover: str | None = None
    cover_db: float = 0.0


@dataclass(frozen=True)
class Air:
    """A scene's samples, as (n, antennas), and the packets that a receiver should deliver."""

    profile: LoraProfile
    info: StreamInfo
    samples: NDArray[np.complex64]
    truths: list[StretchTruth]
    counted: list[Transmission]

    def judge(self, messages: Iterable[tuple[int, str]]) -> tuple[list[Transmission], int]:
        """The counted packets that these (sample, payload) pairs miss, and how many are false."""
        scorer = PacketScorer(self.truths)
        matches = [scorer.match(*message) for message in sorted(messages)]
        delivered = set(matches)
        return [packet for packet in self.counted if packet not in delivered], matches.count(None)


def one_path(scenario: Scenario) -> Scenario:
    """The same packets, with all their paths arriving at once: one gain for each antenna."""
    levels_db = DELAY_PROFILES[scenario.paths or ""][1]
    delays_us = (0,) * len(levels_db)
    return replace(scenario, paths=None, path_delays_us=delays_us, path_levels_db=levels_db)


def town(
    antennas: int, on_air: float, low_db: float, high_db: float, paths: str = "etu", **more: Any
) -> Scenario:
    """Long enough for some 1,000 packets, or 500 on one antenna."""
    levels = {"esn0_db": low_db, "esn0_max_db": high_db}
    array, duration_s = CIRCLE if antennas == 5 else None, min(5, 40 / on_air)
    more = {"paths": paths, "array": array, "duration_s": duration_s} | levels | more
    return Scenario(antennas=antennas, on_air=on_air, **more)


def jammed(*foreign: str) -> Scenario:
    """Five antennas, with packets near the noise in the channel."""
    return one_path(town(5, 2, 18, 24, foreign=foreign))


def narrow(kind: str, over_db: float) -> Scenario:
    """One antenna, with packets 5 dB over the noise in the channel."""
    return lone(7, 5, 100, foreign=(f"{kind}:{5 + over_db:g}",))


def moving(sf: int, antennas: int, doppler_hz: float, total_db: float) -> Case:
    snr_db = total_db - 10 * math.log10(antennas * 2**sf)
    scenario = lone(sf, snr_db, 40 if sf < 10 else 16, doppler_hz=doppler_hz)
    # Each cell has fadings of its own.
    seed = ((sf * 10 + antennas) * 100 + int(doppler_hz)) * 100 + int(total_db)
    scenario = replace(scenario, antennas=antennas, channel="rayleigh", seed=seed)
    return Case(f"lone-sf{sf}-{antennas}x-{doppler_hz}hz-{total_db}db", scenario, limit=None)


ETU = "ETU"
# fmt: off
TABLES: dict[str, list[Case]] = {
    "floors": [
        Case("etu", town(5, 40, 15, 45), ETU, cpu_limit=2.5),
        Case("hilly", town(5, 40, 15, 45, "hilly"), "hilly terrain", cpu_limit=4),
        Case("etu-spread", town(5, 20, 15, 65), ETU),
        Case("etu-1", town(1, 4, 20, 50), ETU, 0.07),
        Case("etu-1-40hz", town(1, 4, 20, 50, doppler_hz=40), "ETU, 40 Hz of Doppler", 0.35),
        Case("noise-5", jammed("noise:30"), "noise, 30 dB over the floor"),
        Case("fsk-5", jammed("fsk:30"), "FSK bursts, likewise"),
        Case("hops-5", jammed("lr-fhss:30"), "LR-FHSS, likewise"),
        Case("hops-1", narrow("lr-fhss", 25), "LR-FHSS, 25 dB over the packets"),
        Case("sigfox-1", narrow("sigfox", 25), "Sigfox, likewise"),
        Case("downlink", lone(7, 5, 100), "each under a downlink, 20 dB up", 0.1,
             cover="downlink", cover_db=20),
        Case("preamble", lone(7, 10, 100), "each under another's preamble, 30 dB up", 0.1,
             cover="preamble", cover_db=30),
        Case("satellite", lone(12, -10, 20, doppler_rate_hz_s=-140), "SF 12, 140 Hz/s"),
    ],
    "aims": [replace(case, floor=False) for case in (
        Case("etu-80", town(5, 80, 15, 45), ETU),
        Case("etu-spread-70", town(5, 20, 15, 85), ETU),
        Case("etu-8-bits", town(5, 40, 15, 45, bits=8), "ETU, an 8-bit converter"),
        Case("etu-40hz-alone", town(1, 20, 20, 50, doppler_hz=40, lone=True, duration_s=15),
             "ETU, 40 Hz of Doppler", 0.1),
        Case("three-5", jammed("noise:30", "fsk:30", "lr-fhss:30"), "noise, FSK and LR-FHSS"),
        Case("hops-1-40db", narrow("lr-fhss", 40), "LR-FHSS, 40 dB over the packets"),
        Case("sigfox-1-40db", narrow("sigfox", 40), "Sigfox, likewise"),
        Case("satellite-300", lone(12, -10, 20, doppler_rate_hz_s=-300), "SF 12, 300 Hz/s"),
    )],
    "lone": [moving(*cell) for cell in product(*LONE_GRID, LONE_ESN0_DB)],
}
# fmt: on
CASES = {case.name: case for cases in TABLES.values() for case in cases}


def keys_of(case: Case) -> dict[str, Any]:
    """The receiver is told the spreading factor, as the yardstick is."""
    return {"spreading_factor": min(case.scenario.spreading_factors or [7])}


def scene(case: Case | str, scale: float = 1, seed: int = 1, weaker_db: float = 0) -> Air:
    """`scale` multiplies the duration. With `weaker_db`, the same packets count."""
    case = CASES[case] if isinstance(case, str) else case
    given, profile = case.scenario, load_profile("lora", **keys_of(case))
    assert isinstance(profile, LoraProfile)
    scenario = replace(
        given,
        seed=(given.seed - 1) * 1000 + seed,
        duration_s=given.duration_s * scale,
        esn0_db=given.esn0_db - weaker_db,
        esn0_max_db=None if given.esn0_max_db is None else given.esn0_max_db - weaker_db,
        rate_hz=RATE_HZ,
        level_dbfs=given.level_dbfs if given.bits else LEVEL_DBFS - case.cover_db,
    )
    made = emulated(profile, scenario)
    samples, truths = np.concatenate([block.samples for block in made.blocks]), made.truths
    steady = (packet for truth in truths[made.steady] for packet in truth.sent)
    counted = [p for p in steady if (p.total_esn0_db or 0) + weaker_db >= COUNTED_ESN0_DB]
    if case.cover:
        truths, counted = _cover(samples, truths, case, scenario)
    return Air(profile, made.info, samples, truths, counted)


def _cover(
    samples: NDArray[np.complex64], truths: list[StretchTruth], case: Case, scenario: Scenario
) -> tuple[list[StretchTruth], list[Transmission]]:
    """Add a louder and longer packet over each lone one. Returns the truths and those covered."""
    rng, down = np.random.default_rng(scenario.seed), case.cover == "downlink"
    keys = {"polarity": "inverted", "radio_crc": False} if down else {}
    snr = 10 ** ((scenario.esn0_db - SF7_GAIN_DB) / 10) * 125e3 / RATE_HZ
    loud = replace(
        scenario,
        seed=scenario.seed + 2**32,
        duration_s=0,
        esn0_db=150,  # its own noise is nothing
        level_dbfs=scenario.level_dbfs + 10 * math.log10(snr / (1 + snr)) + case.cover_db,
        payload_bytes=20,
    )
    source = Emulator(load_profile("lora", **keys_of(case), **keys), loud)
    stretches, covered = [], []
    for truth in truths:
        [packet], [cover] = truth.sent, source.truth(truth.index).sent
        at = int(packet.sample - rng.uniform(*COVER_LEADS_S[case.cover or ""]) * RATE_HZ)
        if at >= 0:
            first, place = int(cover.sample), samples[at:][: int(cover.airtime_s * RATE_HZ) + 2]
            place += source.samples(first, len(place))
            late = at - first
            cover = replace(cover, sample=cover.sample + late, end_sample=cover.end_sample + late)
            covered.append(packet)
            truth = replace(
                truth, sample=min(truth.sample, at), sent=(cover,) * (not down) + (packet,)
            )
        stretches.append(truth)
    return stretches, covered
