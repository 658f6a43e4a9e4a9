"""The hot kernels of unslotted access, on one frame with 30 packets on the air."""

from collections.abc import Callable
from typing import Any

import numpy as np

from comma_bench import plain_lora
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.io.stream import Block
from receiver.dsp.lora.acquisition.screen import RUN, search_space
from receiver.dsp.lora.acquisition.search import find_peaks, thresholds
from receiver.dsp.lora.detection.updates import sweep
from receiver.dsp.lora.engine import Engine
from receiver.dsp.lora.state.packets import DECODED
from receiver.dsp.lora.state.scene import UNDECIMATED
from receiver.dsp.work import Settings
from receiver.frontend import WatchedFrontend
from sim.emulator import Emulator
from sim.scenario import Scenario

Job = Callable[[], Any]
Row = Callable[[str, Job, Job, float], dict[str, Any]]

_Q, _ANTENNAS = 128, 8


def measure(row: Row) -> list[dict[str, Any]]:
    """Rows made by `row(name, ours, plain, flop)`."""
    profile = LoraProfile.from_dict({"spreading_factor": 7})
    scenario = Scenario(on_air=30, antennas=_ANTENNAS, esn0_db=10, duration_s=0.3, rate_hz=250e3)
    emulator = Emulator(profile, scenario)
    frame = WatchedFrontend(profile, emulator.info).push(Block(0, emulator.samples()))[0]
    engine, y = Engine(profile, 0, Settings()), frame.samples
    engine._needed_from = lambda searched_from: 0  # type: ignore[method-assign]  # keeps it all
    engine.decode([frame])
    scene, space = engine.window.scene, search_space(_Q, 2, _ANTENNAS, 0)
    levels, peaks = thresholds(_Q, 2, _ANTENNAS, scene.rules["weakest"]), np.empty((1000, 5))

    def search() -> None:
        scene.stale[:] |= UNDECIMATED
        stop = scene.chips - (RUN + 1) * _Q
        find_peaks(scene, space, np.arange(_ANTENNAS), False, 0, stop, levels, peaks)

    p = scene.packets
    rows = np.flatnonzero(p["state"] == DECODED)
    starts, counts = p["fit"]["origin"][rows], p["header"]["count"][rows]

    def updates() -> None:
        p["schedule"]["misled"][rows] = True
        sweep(scene, rows)

    def plain_updates() -> None:
        for k, start, count in zip(rows, starts, counts.tolist(), strict=True):
            plain_lora.update(
                y, scene.gains[p["slot0"][k]], start, p["fit"]["cfo"][k], _Q, count - 1
            )

    # A sample costs 8 flop on each antenna to add back, 12 to correlate and 8 to subtract.
    flop = float(counts.sum() * 2 * _Q * _ANTENNAS * 28)
    return [
        row("LoRa preamble search", search, lambda: plain_lora.preamble_scores(y, _Q), 0),
        row("LoRa packets' refits", updates, plain_updates, flop),
    ]
