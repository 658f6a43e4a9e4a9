"""How reliably and how exactly the frontend finds frames, and the CPU time that it takes."""

import argparse
import time
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block
from comma_sdr.sync.beacon.tracker import BeaconTracker
from comma_sdr.sync.conditioning.conditioner import Conditioner
from receiver.dsp.slotted.frontend.frames import Frontend, warm_up
from sim.emulator import Emulator
from sim.scenario import Scenario

PROFILE = load_profile("sf7")
CASES: dict[str, dict[str, Any]] = {
    "30 dB": {"beacon_esn0_db": 30},
    "6 dB": {},
    "0 dB": {"beacon_esn0_db": 0},
    "−5 dB, 50 antennas": {"beacon_esn0_db": -5, "antennas": 50},
    "3 dB, 60 users up to 36 dB": {"beacon_esn0_db": 3, "users": 60, "esn0_max_db": 36},
    "6 dB, a carrier 30 dB up": {"tone_snr_db": 15},
    "6 dB, LoRa packets 30 dB up": {"lora_snr_db": 15},
    "16 dB, 1 antenna, no fading": {"beacon_esn0_db": 16, "antennas": 1, "beacon_channel": "los"},
}
LOADS: dict[str, dict[str, Any]] = {
    "1 MS/s, 8 antennas": {},
    "2.4 MS/s, 5 antennas": {"rate_hz": 2.4e6, "antennas": 5},
    "1 MS/s, 64 antennas": {"antennas": 64},
    "20 MS/s, 2 antennas": {"rate_hz": 20e6, "antennas": 2},
    "1 MS/s, 8 antennas, no beacon": {"beacon_esn0_db": -60, "users": 0},
}
CYCLE_FRAMES, CYCLES = 5, 20


def acquisition(changes: dict[str, Any], streams: int) -> str:
    """Streams of three frames, each with its own start, oscillator and fading."""
    base = Scenario(users=10, frames=3, rate_hz=250e3, beacon_esn0_db=6)
    rng, found, wrong, errors = np.random.default_rng(0), 0, 0, []
    for seed in range(streams):
        cfo_hz, ppm = rng.uniform(-25e3, 25e3), rng.uniform(-40, 40)
        emulator = Emulator(
            PROFILE, replace(base, seed=seed, rx_cfo_hz=cfo_hz, rx_ppm=ppm, **changes)
        )
        blocks = list(emulator.blocks())
        starts = np.array([emulator.beacon_sample(i) for i in range(base.frames)])
        frontend, tracker = Frontend(PROFILE, emulator.info), BeaconTracker(PROFILE, emulator.info)
        for frame in [f for block in blocks for f in frontend.push(block)] + frontend.flush():
            right = np.abs(starts - frame.sample).min() < 1.5
            found, wrong = found + right, wrong + (not right)
        errors += [
            (np.abs(starts - beacon.sample).min() / 2, (beacon.cfo_hz - cfo_hz) / PROFILE.bin_hz)
            for block in blocks
            for beacon in tracker.push(block)
        ]
    chips, bins = np.sqrt(np.mean(np.square(errors), axis=0))
    sent = streams * base.frames
    return f"{found} of {sent} frames, {wrong} wrong, {chips:.3f} chip, {bins:.4f} bin"


def cost(changes: dict[str, Any]) -> str:
    """A few frames sent round and round, so that the first lock hardly counts."""
    emulator = Emulator(
        PROFILE, replace(Scenario(users=10, frames=CYCLE_FRAMES, start=0), **changes)
    )
    count = round(CYCLE_FRAMES * PROFILE.frame_s * emulator.info.rate_hz)
    samples, size = emulator.samples(0, count), (1 << 17) // emulator.info.channels
    spent_s = []
    for stage in Frontend(PROFILE, emulator.info), Conditioner(emulator.info, PROFILE.bandwidth_hz):
        began = time.process_time()
        for cycle in range(CYCLES):
            for n in range(0, count, size):
                stage.push(Block(cycle * count + n, samples[n : n + size]))
        spent_s.append(time.process_time() - began)
    frame_s = spent_s[0] / (CYCLES * CYCLE_FRAMES)
    return (
        f"{1e3 * frame_s:.1f} ms a frame, {PROFILE.frame_s / frame_s:.1f}× real time, "
        f"{spent_s[1] / spent_s[0]:.0%} of it in the conditioner"
    )


def first_lock() -> str:
    """The CPU time up to the lock, at the largest size."""
    profile = load_profile("sf7", spreading_factor=12)
    scenario = Scenario(users=5, antennas=64, frames=1, start=0.7, rate_hz=250e3, rx_ppm=20)
    emulator = Emulator(profile, replace(scenario, rx_cfo_hz=5e3))
    frontend, spent_s = Frontend(profile, emulator.info), 0.0
    for block in [*emulator.blocks(), None]:
        began = time.process_time()
        frontend.push(block) if block else frontend.flush()
        spent_s += time.process_time() - began
        if frontend.status()["locked"]:
            return f"{spent_s:.1f} s to the first lock"
    return "no lock"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=30, help="for each case (default: 30)")
    streams = parser.parse_args().streams
    warm_up()
    with threadpool_limits(1):
        for name, changes in LOADS.items():
            print(f"{name:<32}{cost(changes)}", flush=True)
        print(f"{'SF 12, 64 antennas':<32}{first_lock()}", flush=True)
        for name, changes in CASES.items():
            print(f"{name:<32}{acquisition(changes, streams)}", flush=True)


if __name__ == "__main__":
    main()
