"""The hot kernels of unslotted access, on one frame with 30 packets on the air."""

from collections.abc import Callable
from typing import Any

import numpy as np

from comma_bench import plain_lora
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.io.stream import Block
from comma_sdr.sync.fft import fft
from receiver.dsp import chain
from receiver.dsp.lora.acquisition.search import RUN, find_peaks
from receiver.dsp.lora.detection.updates import sweep
from receiver.dsp.lora.engine import Round
from receiver.dsp.lora.state.scene import OPEN
from receiver.dsp.lora.state.tables import tables
from receiver.dsp.state import load
from receiver.dsp.work import Settings
from receiver.frontend import WatchedFrontend
from sim.emulator import Emulator
from sim.scenario import Scenario

Job = Callable[[], Any]
Row = Callable[[str, Job, Job, float], dict[str, Any]]

_Q, _ANTENNAS = 128, 8


def measure(row: Row, cpu_ms: Callable[[Job, int], float]) -> list[dict[str, Any]]:
    """Rows made by `row(name, ours, plain, flop)`."""
    profile = LoraProfile.from_dict({"spreading_factor": 7})
    scenario = Scenario(on_air=30, antennas=_ANTENNAS, esn0_db=10, duration_s=0.3, rate_hz=250e3)
    emulator = Emulator(profile, scenario)
    frame = WatchedFrontend(profile, emulator.info).push(Block(0, emulator.samples()))[0]
    work = chain.start(frame, profile, Settings())
    chain.estimate(work, profile)
    window, t, y = load(work, Round).window, tables(profile, 0, True, True), frame.samples
    scene = window.open()[1]
    slots, weakest = window.chips // _Q - RUN, float(t["rules"]["weakest"])

    def search() -> None:
        find_peaks(scene.residual, scene.weights, _Q, 0, slots, weakest, t["twiddles"])

    searching = row("LoRa preamble search", search, lambda: plain_lora.preamble_scores(y, _Q), 0)
    blocks = y[:, ::2].reshape(-1, 8 * _Q).copy()
    share = 2 * cpu_ms(lambda: fft(blocks), 7) / searching["cpu_ms"]
    searching["note"] = f"{share:.0%} of the rate of its two transforms in FFTW"

    p = scene.packets
    whole = p["origin"] + p["count"] * _Q < window.chips
    rows = np.flatnonzero((p["state"] == OPEN) & whole & (p["seen"] < p["count"]))
    new = p["count"][rows] - p["seen"][rows]

    def plain_turns() -> None:
        for k, count in zip(rows, new.tolist(), strict=True):
            start, h = p["origin"][k] + (p["seen"][k] - 0.75) * _Q, scene.gains[p["slot0"][k]]
            plain_lora.turn(y, h, start, p["cfo"][k], _Q, count)

    # A sample costs 8 flop on each antenna to beamform, 12 to correlate and 8 to subtract.
    flop = float(new.sum() * 2 * _Q * _ANTENNAS * 28)
    turns = row("LoRa packets' turns", lambda: sweep(window.open()[1], t, rows), plain_turns, flop)
    return [searching, turns]
