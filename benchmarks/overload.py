"""What a live `eu868` delivers when the host is too slow for its traffic.

One packet in ten is 15 dB over the rest. The recording is decoded flat out, which shows how far the
load is beyond the host, and then in real time. Choose --on-air so that the first reads about 0.5.
"""

import argparse
import os
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from comma_bench.run import run_receiver
from comma_sdr.air.profiles import load_profile
from comma_sdr.io.files.recorder import Recorder
from comma_sdr.io.stream import Block
from sim.emulator import Emulator
from sim.scenario import Scenario

QUIET_DB = 40  # the strong packets are emulated with this much less noise, and added to the rest


def at_unit_noise(emulator: Emulator) -> Iterator[NDArray[np.complex64]]:
    return (block.samples / emulator._antenna_gains for block in emulator.blocks())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--on-air", type=float, default=30, help="in each channel")
    parser.add_argument("--seconds", type=float, default=12)
    parser.add_argument("--cores", type=int, default=1, help="for the receiver")
    args, profile = parser.parse_args(), load_profile("eu868")
    link = Scenario(antennas=2, rate_hz=2e6, spreading_factors=(7, 8, 9, 10, 11, 12), seed=1)
    rest = replace(link, on_air=0.9 * args.on_air, esn0_db=20, duration_s=args.seconds)
    strong = replace(rest, on_air=0.1 * args.on_air, esn0_db=35 + QUIET_DB, seed=2)
    weak, loud = (Emulator(profile, scene, block_samples=1 << 16) for scene in (rest, strong))
    with tempfile.TemporaryDirectory() as folder:
        with Recorder(Path(folder, "air"), weak.info, "ci16", profile=profile) as recorder:
            for a, b in zip(at_unit_noise(weak), at_unit_noise(loud), strict=False):
                count = min(len(a), len(b))
                y = (a[:count] + b[:count] * np.float32(10 ** (-QUIET_DB / 20))) / np.float32(60)
                recorder.write(Block(recorder.samples, y))
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: args.cores])
        for flags in [], ["--paced"]:
            run = run_receiver(Path(folder), ["--input", str(recorder.meta_path), *flags])
            heard = {message["payload"] for _, message in run.messages}
            print(*flags or ["flat out"], f"{run.realtime_factor:.2f} × real time", end="; ")
            for name, emulator in ("strong", loud), ("rest", weak):
                sent = [packet for truth in emulator.truths() for packet in truth.sent]
                sent = [packet for packet in sent if packet.end_sample < recorder.samples]
                print(f"{name}: {sum(p.payload in heard for p in sent)} of {len(sent)}", end="; ")
            channels = Counter(message["frequency_hz"] for _, message in run.messages)
            print("by channel", [n for _, n in sorted(channels.items())], run.summary["counters"])


if __name__ == "__main__":
    main()
