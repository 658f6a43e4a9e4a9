"""The scenes of benchmarks/losses.py, and why each packet in them was really lost.

The true reason comes from the emulator's record of the air alone: who sent what, when and how loud.
"""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air import lora
from comma_sdr.air.lora_packet import LoraPacket
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import load_profile
from comma_sdr.air.waveform import lora_waveform
from comma_sdr.io.stream import Block, StreamInfo
from receiver.dsp.chain import Loop
from receiver.dsp.work import FrameResult, Settings, Sighting
from receiver.frontend import WatchedFrontend
from sim.emulator import Emulator
from sim.scenario import Scenario
from sim.score import PacketScorer

RATE_HZ, BANDWIDTH_HZ = 500e3, 125e3
# Es/N0 on all antennas together, at SF 7 and for each step more. Alone, nine in ten decode here.
SENSITIVITY_DB, SENSITIVITY_STEP_DB = 10.3, 0.3
_HARMLESS = 0.25  # of the noise: what costs under 1 dB is no cause
_FAULTY_SNR_DB, _FAULTY_BYTES = 5.0, 12
_PLACE_SYMBOLS, _PLACE_BINS = 4, 1.5  # between a sighting and its packet


@dataclass(frozen=True)
class Case:
    """A `fault` is made by a sender of its own, in the emulator's noise."""

    text: str
    scenario: dict[str, Any]
    fault: str | None = None
    gaps: int = 0
    settings: Settings = field(default_factory=Settings)
    profile: dict[str, Any] = field(default_factory=lambda: {"spreading_factor": 7})


class Sent(NamedTuple):
    """A packet or a foreign burst. `snr` is in the channel and on one antenna, as a ratio."""

    sample: float
    end_sample: float
    snr: float
    spreading_factor: int = 0  # 0 if it is foreign
    cfo_hz: float = 0.0
    fault: str | None = None
    record: Any = None  # the emulator's, if it could be delivered


@dataclass
class Air:
    """Samples, and all that is in them."""

    case: Case
    profile: LoraProfile
    info: StreamInfo
    samples: NDArray[np.complex64]
    truths: list[Any]
    sent: list[Sent]
    gaps: list[tuple[int, int]]


class Verdict(NamedTuple):
    """Counts of packets. `pairs` counts the sightings by their true and their given reason."""

    sent: int
    findable: int  # delivered, or over the sensitivity even against all that was not
    found: int
    pairs: Counter[tuple[str, str]]  # the true reason of a sighting of nothing is "ghost"

    @property
    def right(self) -> int:
        return sum(count for (true, given), count in self.pairs.items() if true == given)

    @property
    def found_is_right(self) -> bool:
        """Within 5% of what was there to find."""
        return 0.95 * self.findable <= self.found <= 1.05 * self.sent


def crowd(antennas: int, on_air: float, low_db: float, high_db: float, **more: Any) -> Any:
    """Some 500 packets."""
    levels = {"esn0_db": low_db, "esn0_max_db": high_db, "duration_s": 20 / on_air}
    return {"antennas": antennas, "on_air": on_air} | levels | more


def lone(antennas: int, low_db: float, high_db: float, **more: Any) -> Any:
    """Some 100 packets at SF 7."""
    levels = {"esn0_db": low_db, "esn0_max_db": high_db, "duration_s": 6}
    return {"antennas": antennas, "lone": True, "channel": "los"} | levels | more


QUIET = {"antennas": 1, "on_air": 0, "duration_s": 4}
ALL_FACTORS = {"spreading_factors": (7, 8, 9, 10), "duration_s": 6}
# fmt: off
CASES = {
    "weak": Case("alone, near the sensitivity", lone(1, 6, 11)),
    "weak-4": Case("the same on 4 antennas", lone(4, 0, 6)),
    "weak-sf10": Case("the same at SF 10", lone(1, 7, 12, spreading_factors=(10,), duration_s=20),
                      profile={"spreading_factor": 10}),
    "fading": Case("10 on the air on 4 antennas, -2 to 20 dB", crowd(4, 10, -2, 20)),
    "crowd-1": Case("30 on the air on 1 antenna, 15 to 35 dB", crowd(1, 30, 15, 35, duration_s=1)),
    "crowd-2": Case("150 on the air on 2 antennas", crowd(2, 150, 15, 35, duration_s=0.5)),
    "long": Case("200 bytes, 12 on the air on 1 antenna",
                 crowd(1, 12, 15, 35, payload_bytes=200, duration_s=4)),
    "factors": Case("SF 7 to 10, 25 on the air on 1 antenna", crowd(1, 25, 5, 30, **ALL_FACTORS),
                    profile={}),
    "town": Case("ETU, 4 on the air on 1 antenna", crowd(1, 4, 20, 50, paths="etu")),
    "town-5": Case("ETU, 20 on the air on 5 antennas", crowd(5, 20, 15, 65, paths="etu")),
    "no-cancel": Case("`--no-cancel`, 10 on the air on 2 antennas", crowd(2, 10, 20, 35),
                      settings=Settings(cancel=False)),
    "noise": Case("bursts of noise", lone(1, 20, 30, foreign=("noise:15:0.4",))),
    "fsk": Case("FSK bursts", lone(1, 20, 30, foreign=("fsk:20:0.4",))),
    "hops": Case("LR-FHSS, 45 dB up", lone(1, 16, 26, foreign=("lr-fhss:45",))),
    "jammer-4": Case("noise from one direction", lone(4, 12, 22, foreign=("noise:30:0.5",))),
    "upchirps": Case("a sender stuck on upchirps", lone(1, 16, 26, foreign=("upchirps:25",))),
    "downlinks": Case("a neighbour's downlinks", lone(1, 16, 26, foreign=("downlink:35:0.4",))),
    "carrier": Case("a swinging carrier and no packet", QUIET | {
        "tone_snr_db": 30, "tone_width_hz": 40e3}, profile={}),
    "broken": Case("packets that break off", lone(1, 20, 30, foreign=("cut-short:8:0.15",))),
    "crc": Case("wrong CRCs", QUIET, "bad_crc"),
    "coding": Case("rate 4/4 and the long interleaver", QUIET, "unknown_coding"),
    "crystals": Case("crystals of ±40 ppm", lone(1, 20, 30, max_ppm=40)),
    "range": Case("crystals beyond `max_cfo_hz=5000`", lone(1, 20, 30),
                  profile={"spreading_factor": 7, "max_cfo_hz": 5000}),
    "gaps": Case("gaps in the stream", crowd(2, 5, 20, 30), gaps=12),
}
# fmt: on


@dataclass(frozen=True)
class _Faulty(LoraPacket):
    fault: str

    @property
    def symbols(self) -> list[int]:
        data, sf = self.radio_bytes, self.settings.spreading_factor
        chirps = lora.data_chirps(data, self.settings)
        if self.fault == "bad_crc":  # another payload under this one's CRC
            return lora.data_chirps(bytes(4) + data[4:], self.settings)[:18] + chirps[18:]
        header = lora.header_nibbles(len(data), (0, 5, 6, 7)[data[0] % 4], True)
        return lora.block_chirps(header + [0] * (sf - 7), 4, sf) + chirps[8:]


def _add_faulty(samples: NDArray[np.complex64], fault: str, seed: int) -> list[Sent]:
    rng, snr, sent = np.random.default_rng(seed), 10 ** (_FAULTY_SNR_DB / 10), []
    per_chip, noise = RATE_HZ / BANDWIDTH_HZ, samples.var()
    for start in range(5000, len(samples) - 30_000, 30_000):
        packet = _Faulty("", rng.bytes(_FAULTY_BYTES), lora.LoraFormat(7), fault)
        n, cfo_hz = np.arange(round(packet.chips * per_chip)), rng.uniform(-15e3, 15e3)
        x = lora_waveform(packet, n / per_chip) * np.exp(2j * np.pi * cfo_hz / RATE_HZ * n)
        samples[start + n] += x[:, None] * math.sqrt(snr * noise / per_chip)
        sent.append(Sent(start, start + len(n), snr, 7, cfo_hz, fault))
    return sent


def scene(case: Case, scale: float = 1, seed: int = 1) -> Air:
    """`scale` multiplies the duration."""
    profile = load_profile("lora", **case.profile)
    assert isinstance(profile, LoraProfile)
    scenario = Scenario(**{"rate_hz": RATE_HZ, "level_dbfs": -30, "seed": seed} | case.scenario)
    emulator = Emulator(profile, replace(scenario, duration_s=scale * scenario.duration_s))
    samples, truths = emulator.samples(), list(emulator.truths())
    sent = _add_faulty(samples, case.fault, seed) if case.fault else []
    for truth in truths:
        for p in truth.sent:
            snr = 10 ** (p.total_esn0_db / 10) / (scenario.antennas << p.spreading_factor)
            sent.append(Sent(p.sample, p.end_sample, snr, p.spreading_factor, p.cfo_hz, None, p))
        for b in truth.foreign:
            own = (b.spreading_factor, b.cfo_hz, "cut_short") if b.kind == "cut-short" else ()
            sent.append(Sent(b.sample, b.end_sample, 10 ** (b.inr_db / 10), *own))
    places = np.linspace(0, len(samples), case.gaps + 2)[1:-1].astype(int).tolist()
    gaps = [(at, at + (3000, 120_000)[k % 4 == 1]) for k, at in enumerate(places)]
    return Air(case, profile, emulator.info, samples, truths, sent, gaps)


def receive(air: Air) -> list[FrameResult]:
    """Each frame's result, without the samples in the gaps."""
    frontend, loop = WatchedFrontend(air.profile, air.info), Loop(air.profile, air.case.settings)
    edges = [0, *(edge for gap in air.gaps for edge in gap), len(air.samples)]
    blocks = (Block(a, air.samples[a:b]) for a, b in zip(edges[::2], edges[1::2], strict=True))
    frames = [frame for block in blocks for frame in frontend.push(block)] + frontend.flush()
    return [loop.decode(frame) for frame in frames]


def _cover(packet: Sent, others: list[Sent]) -> float:
    """The mean power of some signals while a packet lasts, over the noise."""
    spans = (
        (min(o.end_sample, packet.end_sample) - max(o.sample, packet.sample), o.snr)
        for o in others
        if o is not packet
    )
    return sum(length * snr for length, snr in spans if length > 0) / (
        packet.end_sample - packet.sample
    )


def _margin_db(air: Air, packet: Sent, cover: float = 0) -> float:
    esn0 = packet.snr * (air.info.channels << packet.spreading_factor) / (1 + cover)
    return (
        10 * math.log10(esn0) - SENSITIVITY_DB - SENSITIVITY_STEP_DB * (packet.spreading_factor - 7)
    )


def _is_cut(air: Air, packet: Sent) -> bool:
    return any(first < packet.end_sample and packet.sample < stop for first, stop in air.gaps)


def _is_off(air: Air, packet: Sent) -> bool:
    return abs(packet.cfo_hz) > air.profile.max_cfo_hz


def true_reason(air: Air, packet: Sent) -> str:
    """Of a packet that was not delivered."""
    if _is_cut(air, packet):
        return "dropped"
    if packet.fault or _is_off(air, packet):
        return packet.fault or "off_frequency"
    covers = {
        "too_weak": _HARMLESS if _margin_db(air, packet) > 0 else math.inf,
        "collided": _cover(packet, [o for o in air.sent if o.spreading_factor]),
        "interference": _cover(packet, [o for o in air.sent if not o.spreading_factor]),
    }
    return max(covers, key=covers.__getitem__)


def packet_of(sighting: Sighting, packets: list[Sent]) -> Sent | None:
    """The one whose upchirps it lies on. Those fix only the delay less the offset."""
    q, best, least = 1 << sighting.spreading_factor, None, float(_PLACE_BINS)
    for p in packets:
        late = (sighting.sample - p.sample) * BANDWIDTH_HZ / RATE_HZ
        if p.spreading_factor == sighting.spreading_factor and abs(late) < _PLACE_SYMBOLS * q:
            miss = late - (sighting.cfo_hz - p.cfo_hz) * q / BANDWIDTH_HZ
            if (miss := abs((miss + q / 2) % q - q / 2)) < least:
                best, least = p, miss
    return best


def judge(air: Air, results: list[FrameResult]) -> Verdict:
    """Each packet may be delivered or sighted once."""
    scorer = PacketScorer(air.truths, tolerance_symbols=_PLACE_SYMBOLS)
    messages = sorted((m.sample, m.payload) for result in results for m in result.messages)
    delivered = {scorer.match(*message) for message in messages} - {None}
    left = [p for p in air.sent if p.record not in delivered]
    lost = [p for p in left if p.spreading_factor]
    in_the_way = left if air.case.settings.cancel else air.sent
    findable = len(delivered) + sum(
        _margin_db(air, p, _cover(p, in_the_way)) > 0 and not _is_cut(air, p) and p.sample >= 0
        for p in lost
    )
    sent, pairs = len(delivered) + len(lost), Counter[tuple[str, str]]()
    for sighting in sorted((s for r in results for s in r.undecoded), key=lambda s: -s.snr_db):
        if packet := packet_of(sighting, lost):
            lost.remove(packet)
        pairs[true_reason(air, packet) if packet else "ghost", sighting.reason] += 1
    return Verdict(sent, findable, sum(result.users_found for result in results), pairs)
