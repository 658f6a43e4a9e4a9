"""The CPU time of the unslotted frontend, and what a busy channel plan delivers."""

import argparse
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.machine import keep_heap
from comma_sdr.sync.fft import fft
from receiver import Receiver
from receiver.frontend import WatchedFrontend, warm_up
from sim.emulator import Emulator
from sim.scenario import Scenario
from sim.score import score_messages

# The profile, the antennas and the rate.
LOADS = (
    ("lora", 1, 1e6),
    ("lora", 1, 520_834),
    ("lora", 8, 1e6),
    ("eu868", 4, 2e6),
    ("eu868", 4, 2.4e6),
    ("us915-2", 4, 2e6),
)
SECONDS = 4
FFT_POINTS = 1 << 14


def cost(name: str, antennas: int, rate_hz: float) -> str:
    """Noise with DC, in blocks of the size that a recording gives."""
    profile, size = load_profile(name), (1 << 17) // antennas
    assert isinstance(profile, LoraProfile)
    centre_hz = float(np.mean(profile.channels_hz or [0]))
    frontend = WatchedFrontend(profile, StreamInfo(rate_hz, antennas, frequency_hz=centre_hz))
    frontend.note_decoded()
    values = np.random.default_rng(0).standard_normal((16, size, 2 * antennas), np.float32)
    blocks = (values + np.float32(0.3)).view(np.complex64)
    frontend_s = fft_s = 0.0
    for n in range(round(SECONDS * rate_hz / size)):
        samples, began = blocks[n % len(blocks)], time.process_time()
        frontend.push(Block(n * size, samples))
        middle = time.process_time()
        fft(samples.reshape(-1, FFT_POINTS))
        frontend_s, fft_s = frontend_s + middle - began, fft_s + time.process_time() - middle
    return f"{frontend_s / SECONDS:.3f} of a core, {frontend_s / fft_s:.1f}× one FFT of the source"


def delivery(seed: int) -> str:
    """Eight channels at 2 MS/s on two antennas, with three packets on the air in each."""
    profile = load_profile("eu868")
    traffic = Scenario(on_air=3, spreading_factors=(7, 8, 9, 10), esn0_db=24, duration_s=2)
    emulator = Emulator(profile, replace(traffic, antennas=2, rate_hz=2e6, seed=seed))
    receiver = Receiver(profile, rate_hz=2e6, channels=2, frequency_hz=emulator.info.frequency_hz)
    messages = [m for block in emulator.blocks() for m in receiver.push(block.samples)]
    heard = sorted((m.sample, m.payload) for m in messages + receiver.flush())
    return str(score_messages(emulator.truths(), heard))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="busy streams of 2 s (default: 3)")
    seeds = parser.parse_args().seeds
    keep_heap()
    warm_up()
    with threadpool_limits(1):
        for name, antennas, rate_hz in LOADS:
            load = f"{name}, {antennas} × {rate_hz / 1e6:g} MS/s"
            print(f"{load:<28}{cost(name, antennas, rate_hz)}", flush=True)
        for seed in range(1, seeds + 1):
            print(f"eu868, seed {seed}: {delivery(seed)}", flush=True)


if __name__ == "__main__":
    main()
