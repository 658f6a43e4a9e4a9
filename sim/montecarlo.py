"""Monte-Carlo runs through the receiver's own signal processing.

    with Sweep() as sweep:
        [line] = measure([BlindPoint(load_profile("sf7"), Scenario(users=300))], 20, sweep)

A frame's random numbers follow from the seed and its index alone, so results do not depend on
where it runs. The two frame functions take and return JSON values, as `sim.sweep` asks.
"""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np

from comma_sdr.air.layout import spread_bits
from comma_sdr.air.profile import MAX_DATA_SLOTS, Profile
from comma_sdr.air.tree import TreeCode
from comma_sdr.errors import InputError
from comma_sdr.machine import keep_heap
from receiver.dsp import chain
from receiver.dsp.slotted.known import decode_known_channels
from receiver.dsp.slotted.warmup import warm_up_slotted
from receiver.dsp.work import FrameResult, Settings
from sim.channel.air import MAX_FRAME_VALUES, check_frame_size
from sim.channel.fading import complex_normal
from sim.channel.frames import draw_frame, model_for
from sim.channel.traffic import random_bits
from sim.channel.truth import FrameTruth
from sim.emulator import Emulator
from sim.scenario import MAX_USERS, Scenario
from sim.score import Score, Tally, tally
from sim.studies.scenes import UnslottedPoint
from sim.sweep import Sweep, task_rng

RESULT_VERSION = 1
_REPORTED = ("snr_db", "cfo_hz", "delay_us")

Record = dict[str, Any]


def decode_drawn(
    profile: dict[str, Any],
    scenario: dict[str, Any],
    settings: dict[str, Any],
    frame: int,
    frontend: bool = False,
) -> tuple[FrameResult, FrameTruth, float]:
    """Draw one frame and decode it blind. Also gives the CPU seconds of the decoding."""
    air = Profile.from_dict(profile)
    samples, truth = draw_frame(air, Scenario.from_dict(scenario), frame, frontend)
    if samples is None:
        return FrameResult(frame, 0, (), 0, 0, 0), truth, 0.0
    _warm_up()
    started = time.thread_time()
    result = chain.decode_frame(samples, air, Settings(**settings))
    return result, truth, time.thread_time() - started


@cache
def _warm_up() -> None:
    keep_heap()
    for step in ("estimator", "detector", "decoder"):
        warm_up_slotted(step)


def blind_frame(
    profile: dict[str, Any],
    scenario: dict[str, Any],
    settings: dict[str, Any],
    frame: int,
    frontend: bool = False,
) -> Record:
    """One frame's counts. The dictionaries are a `Profile`, a `Scenario` and `Settings`."""
    result, truth, cpu_s = decode_drawn(profile, scenario, settings, frame, frontend)
    counts = tally([user.payload for user in truth.sent], [m.payload for m in result.messages])
    sent = {user.payload: user for user in truth.sent}
    pairs = [(m, sent[m.payload]) for m in result.messages if m.payload in sent]
    squares = {
        name: float(sum((getattr(m, name) - getattr(user, name)) ** 2 for m, user in pairs))
        for name in _REPORTED
    }
    work = {"rounds": result.rounds, "checks_tested": result.checks_tested, "cpu_s": cpu_s}
    return counts._asdict() | work | {"squared_errors": squares}


def known_frame(
    antennas: int,
    users: int,
    q: int,
    power: float,
    data_slots: int,
    payload_bits: int,
    seed: int,
    frame: int,
) -> Record:
    """One frame of the paper's model: the receiver is GIVEN every user's Rayleigh channel.

    bins[slot, m, c] = Σ_k √P·h_km·[user k sends c] + CN(0, 1), with no pilots or check bits.
    """
    rng, symbol_bits = task_rng(seed, frame), q.bit_length() - 1
    code = TreeCode(symbol_bits, spread_bits(payload_bits, data_slots, symbol_bits))
    payloads = [random_bits(rng, payload_bits) for _ in range(users)]
    symbols = np.array([code.encode(user, bits) for user, bits in enumerate(payloads)])
    h = complex_normal(rng, users, antennas) * np.float32(math.sqrt(power))
    bins = complex_normal(rng, data_slots, q, antennas)
    np.add.at(bins, (np.arange(data_slots), symbols), h[:, None, :])
    started = time.thread_time()
    decoded = decode_known_channels(np.ascontiguousarray(bins.transpose(0, 2, 1)), h, code)
    cpu_s = time.thread_time() - started
    delivered = [(user, bits) for user, bits in enumerate(decoded) if bits is not None]
    return tally(list(enumerate(payloads)), delivered)._asdict() | {"cpu_s": cpu_s}


@dataclass(frozen=True)
class BlindPoint:
    """The real receiver, told nothing. `frontend` has it find the beacon too."""

    profile: Profile
    scenario: Scenario
    settings: Settings = field(default_factory=Settings)
    frontend: bool = False

    function = staticmethod(blind_frame)

    def __post_init__(self) -> None:
        Emulator(self.profile, self.scenario)  # refuses a scenario that does not fit the profile
        check_frame_size(self.channel_uses, self.scenario)

    @property
    def channel_uses(self) -> int:
        """Chips in a packet."""
        return self.profile.user_slots * self.profile.q

    def arguments(self) -> Record:
        """What `function` takes, but for the frame's index."""
        return {
            "profile": self.profile.to_dict(),
            # Without the frame count, a longer run resumes from a shorter one.
            "scenario": replace(self.scenario, frames=0).to_dict(),
            "settings": _stored(self.settings),
            "frontend": self.frontend,
        }

    def describe(self) -> Record:
        """The conditions, for the result line."""
        profile = self.profile
        return {
            "csi": "estimated",
            "model": model_for(profile, self.scenario, self.frontend),
            "profile": profile.name,
            "profile_fingerprint": profile.fingerprint,
            **_conditions(self.scenario, profile.user_slots, profile.q, profile.payload_bits),
            **asdict(self.settings),
            "scenario": self.scenario.changes(),
        }


@dataclass(frozen=True)
class KnownPoint:
    """The paper's model. Of the scenario it reads users, antennas, Es/N0 and seed."""

    scenario: Scenario
    q: int
    data_slots: int
    payload_bits: int

    function = staticmethod(known_frame)

    def __post_init__(self) -> None:
        if not 32 <= self.q <= 4096 or self.q & (self.q - 1):
            raise InputError(f"--q is {self.q}; it must be a power of two from 32 to 4096")
        if not 1 <= self.payload_bits <= 512:
            raise InputError(f"--payload-bits is {self.payload_bits}; it must be 1 to 512")
        fewest = -(-self.payload_bits // (self.q.bit_length() - 1))
        if not fewest <= self.data_slots <= MAX_DATA_SLOTS:
            raise InputError(
                f"--data-slots is {self.data_slots}; {self.payload_bits} bits at q = {self.q} "
                f"need at least {fewest}, and the limit is {MAX_DATA_SLOTS}"
            )
        if not self.scenario.users:
            raise InputError("--csi known needs at least one user; raise --users")
        check_frame_size(self.channel_uses, self.scenario)

    @property
    def channel_uses(self) -> int:
        """Chips in a packet."""
        return self.data_slots * self.q

    def arguments(self) -> Record:
        """What `function` takes, but for the frame's index."""
        scenario = self.scenario
        return {
            "antennas": scenario.antennas,
            "users": scenario.users,
            "q": self.q,
            "power": _power(scenario),
            "data_slots": self.data_slots,
            "payload_bits": self.payload_bits,
            "seed": scenario.seed,
        }

    def describe(self) -> Record:
        """The conditions, for the result line."""
        conditions = _conditions(self.scenario, self.data_slots, self.q, self.payload_bits)
        return {"csi": "known", "model": "textbook", "data_slots": self.data_slots} | conditions


Point = BlindPoint | KnownPoint | UnslottedPoint


def _stored(settings: Settings) -> Record:
    """Further settings appear only when changed: stored sweep points are found by this."""
    usual = asdict(Settings())
    always = ("detector", "max_rounds")
    return {k: value for k, value in asdict(settings).items() if k in always or value != usual[k]}


def ebn0_over_esn0_db(slots: int, payload_bits: int) -> float:
    """Eb/N0 = slots × P / payload bits, pilots included."""
    return 10 * math.log10(slots / payload_bits)


def _power(scenario: Scenario) -> float:
    return float(f"{10 ** (scenario.esn0_db / 10):.12g}")


def _conditions(scenario: Scenario, slots: int, q: int, payload_bits: int) -> Record:
    return {
        "antennas": scenario.antennas,
        "users": scenario.users,
        "esn0_db": round(scenario.esn0_db, 6),
        "ebn0_db": round(scenario.esn0_db + ebn0_over_esn0_db(slots, payload_bits), 6),
        "power": _power(scenario),
        "q": q,
        "payload_bits": payload_bits,
        "channel_uses": slots * q,
        "bits_per_channel_use": scenario.users * payload_bits / (slots * q),
        "seed": scenario.seed,
    }


def most_users(point: Point) -> int:
    """The largest load at which the point's frames can be simulated."""
    if isinstance(point, UnslottedPoint):
        return point.most_load
    return min(MAX_USERS, MAX_FRAME_VALUES // point.channel_uses - point.scenario.antennas)


def measure(
    points: Sequence[Point],
    frames: int,
    sweep: Sweep,
    progress: Callable[[int, int], None] | None = None,
) -> Iterator[Record]:
    """One result for each point, all of one kind, as soon as its frames are done."""
    shared = (point.arguments() for point in points)
    tasks = (arguments | {"frame": frame} for arguments in shared for frame in range(frames))
    records = sweep.imap(points[0].function, tasks, progress)
    for point in points:
        add_up = point.summarise if isinstance(point, UnslottedPoint) else summarise
        summary = add_up(list(islice(records, frames)))
        yield {"version": RESULT_VERSION} | point.describe() | summary


def summarise(records: Sequence[Record]) -> Record:
    """The score of some frames, and the work that they took."""
    score = Score.of([Tally(*(record[name] for name in Tally._fields)) for record in records])
    summary = asdict(score)
    # The median leaves out a process's first frame, which loads the kernels.
    summary["cpu_s_per_frame"] = round(statistics.median(r["cpu_s"] for r in records), 4)
    if "rounds" in records[0]:
        summary["rounds_per_frame"] = statistics.fmean(r["rounds"] for r in records)
        summary["checks_tested"] = sum(r["checks_tested"] for r in records)
        right = score.delivered - score.false_messages
        for name in _REPORTED:
            total = sum(r["squared_errors"][name] for r in records)
            summary[f"rms_error_{name}"] = round(math.sqrt(total / right), 3) if right else None
    return summary
