"""The hot kernels against plain NumPy, and against this machine's sgemm."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from comma_bench import lora_kernels, plain
from comma_sdr.air.packet import encode, tree_code
from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import load_profile, slotted
from comma_sdr.sync.resampling.decimator import Decimator
from receiver.dsp import chain
from receiver.dsp.core.beam import search_trees
from receiver.dsp.core.planar import split
from receiver.dsp.slotted.detector.amp import Detector, Model
from receiver.dsp.slotted.effort import LEVELS
from receiver.dsp.slotted.estimator.fit import Fit, Users
from receiver.dsp.slotted.estimator.pilots import thresholds
from receiver.dsp.slotted.estimator.search import make_grid, score_pilots
from receiver.dsp.slotted.loop import State
from receiver.dsp.slotted.model.dechirp import to_samples, to_slots
from receiver.dsp.slotted.model.synthesis import Signals, make_shape, waveforms
from receiver.dsp.state import load
from receiver.dsp.work import Frame, Settings
from sim.channel.frames import draw_frame
from sim.scenario import Scenario

_USERS, _ANTENNAS = 100, 8
_EFFORT = LEVELS[0]
_URA_EBN0_DB = -11.3
_URA_FRAMES = 5

Job = Callable[[], Any]


def measure() -> list[dict[str, Any]]:
    """Rows of CPU times on one `sf7` frame with 100 users. Call it with BLAS on one thread."""
    profile = slotted(load_profile("sf7"))
    frame, payloads = _draw(profile, Scenario(users=_USERS, antennas=_ANTENNAS, esn0_db=6), 0)
    work = chain.start(frame, profile, Settings())
    chain.estimate(work, profile)
    bins, model = chain.detector_inputs(work, profile)
    state = load(work, State)
    assert state.found is not None
    pilot_bins = state.found.white @ state.progress.rest.bins[list(profile.pilot_positions)]
    log_posterior = Detector(bins, model, layered=True).run_fast(_EFFORT.iterations)
    rows = [
        _resampler(profile),
        _search(profile, pilot_bins),
        _synthesis(profile, payloads),
        _fit(profile, pilot_bins, state.found.users),
        _detector(bins, model),
        _beam(profile, log_posterior, state.found.users.pilot),
        *lora_kernels.measure(_row),
    ]
    sgemm = _sgemm_gflops()
    for row in rows:
        if flop := row.pop("flop"):
            gflops = flop / row["cpu_ms"] / 1e6
            row["note"] = f"{gflops:.0f} GFLOP/s, {gflops / sgemm:.0%} of sgemm's {sgemm:.0f}"
    return [*rows, _ura_frame()]


def _draw(profile: Profile, scenario: Scenario, index: int) -> tuple[Frame, list[str]]:
    frame, truth = draw_frame(profile, scenario, index)
    assert frame is not None  # only the frontend can miss a frame, and it is not used here
    return frame, [sent.payload for sent in truth.sent]


def _cpu_ms(job: Job, repeats: int) -> float:
    job()
    times = []
    for _ in range(repeats):
        start = time.thread_time()
        job()
        times.append(time.thread_time() - start)
    return 1e3 * float(np.median(times))


def _row(name: str, ours: Job, theirs: Job, flop: float = 0) -> dict[str, Any]:
    fast, slow = _cpu_ms(ours, 21), _cpu_ms(theirs, 5)
    times = {"cpu_ms": fast, "plain_numpy_ms": slow, "times_faster": slow / fast}
    return {"kernel": name, **times, "flop": flop}


def _sgemm_gflops(n: int = 1024) -> float:
    a, b = np.random.default_rng(0).normal(size=(2, n, n)).astype(np.float32)
    return 2 * n**3 / _cpu_ms(lambda: a @ b, 7) / 1e6


def _resampler(profile: Profile, factor: int = 4, taps: int = 80) -> dict[str, Any]:
    shape = (round(profile.frame_s * 1e6), 2 * _ANTENNAS)
    samples = np.random.default_rng(0).normal(size=shape).astype(np.float32).view(np.complex64)
    decimator, out = Decimator(factor, _ANTENNAS, 0.0, 0), np.empty(shape[::-1], np.float32)
    return _row(
        "resampler from 1 MS/s",
        lambda: decimator.push(samples, out, 0),
        lambda: plain.decimate(samples, np.hanning(taps).astype(np.float32), factor),
        samples.size * 4 * taps / factor,
    )


def _search(profile: Profile, bins: Any) -> dict[str, Any]:
    grid = make_grid(profile, _EFFORT.cell_chips, False)
    floor, _ = thresholds(profile, _ANTENNAS, False)
    return _row(
        "pilot search",
        lambda: score_pilots(bins, profile, grid, floor),
        lambda: plain.pilot_scores(bins, profile, grid),
        # The pair products alone: most pilots are spared the fine scan.
        (len(grid.cfo) * len(grid.weights) * 8 * _ANTENNAS) << profile.pilot_bits,
    )


def _synthesis(profile: Profile, payloads: list[str]) -> dict[str, Any]:
    symbols = np.array([encode(payload, profile).symbols for payload in payloads])
    offsets = np.linspace(-0.5, 0.5, len(symbols))
    shape = make_shape(profile.q, tuple(range(profile.user_slots)), False)
    return _row(
        "atoms of the joint fit",
        lambda: waveforms(shape, Signals(symbols, 0.0 * symbols, offsets, offsets)),
        lambda: plain.waveforms(profile.q, symbols, offsets, offsets),
        # One chirp and each slot's edge through the filter, and one product a sample.
        len(symbols) * 128 * (profile.q + 16 * profile.user_slots) + symbols.size * profile.q * 6,
    )


def _fit(profile: Profile, bins: Any, users: Users) -> dict[str, Any]:
    y, slots = to_slots(bins), profile.pilot_positions
    atoms = waveforms(make_shape(profile.q, slots, False), users.signals).swapaxes(0, 1)

    def sweep() -> None:
        fit = Fit(profile, slots, split(y), False)
        fit.settle(fit.add(users), np.inf, sweeps=1)

    ridge = (profile.q * users.ridge).astype(np.float32)
    flat_atoms, flat_y = atoms.reshape(len(users), -1), to_samples(bins)
    return _row(
        "a sweep of the joint fit, atoms and offsets included; NumPy only solves",
        sweep,
        lambda: plain.joint_channels(flat_atoms, flat_y, ridge),
        3 * 8 * atoms.size * _ANTENNAS,
    )


def _detector(bins: Any, model: Model, iterations: int = 3) -> dict[str, Any]:
    # Per user, slot and bin: the matched filter, the taps and the softmax, and the way back.
    flop = len(model.h) * bins[:, 0].size * (16 * _ANTENNAS + 18 * _EFFORT.taps + 30)
    return _row(
        f"detector, {iterations} iterations",
        lambda: Detector(bins, model, layered=True).run(iterations, False, 1.0),
        lambda: plain.detect(bins, model, iterations),
        flop * iterations,
    )


def _beam(profile: Profile, log_posterior: Any, pilots: Any) -> dict[str, Any]:
    code, pairs = tree_code(profile), list(zip(log_posterior, pilots.tolist(), strict=True))
    return _row(
        f"beam search, width {_EFFORT.beam}",
        lambda: search_trees(log_posterior, pilots, code, _EFFORT.beam, 1, -np.inf),
        lambda: [plain.best_path(rows, pilot, code, _EFFORT.beam) for rows, pilot in pairs],
    )


def _ura_frame() -> dict[str, Any]:
    profile = slotted(load_profile("ura3200"))
    esn0_db = _URA_EBN0_DB + 10 * np.log10(profile.payload_bits / profile.user_slots)
    scenario = Scenario(users=_USERS, antennas=50, esn0_db=float(esn0_db), frames=_URA_FRAMES)
    frames = [_draw(profile, scenario, index) for index in range(_URA_FRAMES)]
    total_ms = _cpu_ms(lambda: [chain.decode_frame(frame, profile) for frame, _ in frames], 1)
    missed = 0
    for frame, payloads in frames:
        delivered = {message.payload for message in chain.decode_frame(frame, profile).messages}
        missed += len(set(payloads) - delivered)
    return {
        "kernel": "whole ura3200 frame, 100 users, 50 antennas",
        "cpu_ms": total_ms / _URA_FRAMES,
        "note": f"Eb/N0 {_URA_EBN0_DB} dB, PUPE {missed / (_USERS * _URA_FRAMES):.3f}",
    }
