"""Measure the comma-lora decoder alone: one user on a known channel, in white noise.

    python benchmarks/coded.py --esn0 6 6.5 7 12 --beam 256 4096

Prints the share of packets lost and the CPU time for each, as a Markdown table.
"""

import argparse
import time

import numpy as np
from scipy.special import log_softmax

from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS, LoraFormat
from comma_sdr.air.lora_packet import encode_lora
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.console.command import add_set_argument, profile_from
from receiver.dsp.core.beam import LOG_FLOOR
from receiver.dsp.core.planar import Floats, Ints
from receiver.dsp.lora.decoding.coded import decode_coded

BATCH = 20


def posteriors(rng: np.random.Generator, chirps: Ints, esn0_db: float, radio: LoraFormat) -> Floats:
    """The exact log-posteriors of orthogonal chirps, given the channel."""
    snr, bins = 10 ** (esn0_db / 10), np.arange(radio.q)
    logits = rng.normal(size=(*chirps.shape, radio.q)) * np.sqrt(2 * snr)
    logits += 2 * snr * (bins == chirps[..., None])
    logits[:, : None if radio.low_data_rate else FIRST_BLOCK_CHIRPS, bins % 4 > 0] = -np.inf
    floored: Floats = np.maximum(log_softmax(logits, axis=-1), LOG_FLOOR).astype(np.float32)
    return floored


def measure(profile: LoraProfile, esn0_db: float, beam: int, batches: int) -> str:
    """One row of the table. Credit carries over from batch to batch, as in a running receiver."""
    rng, radio, length = np.random.default_rng(0), profile.radio_format(), profile.payload_bytes
    right = delivered = wrong = 0
    cpu_s = 0.0
    for _ in range(batches):
        packets = [encode_lora(rng.bytes(length).hex(), profile) for _ in range(BATCH)]
        rows = posteriors(rng, np.array([packet.symbols for packet in packets]), esn0_db, radio)
        start_s = time.process_time()
        found = decode_coded(rows, length, radio, beam, delivered + 1, wrong)
        cpu_s += time.process_time() - start_s
        delivered, wrong = delivered + len(found.rows), wrong + found.wrong
        pairs = zip(found.rows, found.payloads, strict=True)
        right += sum(packets[row].payload == payload.tobytes().hex() for row, payload in pairs)
    sent = batches * BATCH
    return (
        f"| {esn0_db:g} dB | {beam} | {1 - right / sent:.1%} | {delivered - right} "
        f"| {1e6 * cpu_s / sent:.0f} µs |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--esn0", type=float, nargs="+", default=[6, 6.5, 7, 12], metavar="DB")
    parser.add_argument("--beam", type=int, nargs="+", default=[256, 4096])
    parser.add_argument("--packets", type=int, default=1000)
    add_set_argument(parser)
    parser.set_defaults(profile="comma-lora")
    args = parser.parse_args()
    profile = profile_from(args)
    assert isinstance(profile, LoraProfile)
    measure(profile, min(args.esn0), max(args.beam), 1)  # loads the kernels
    print("| Es/N0 | beam | lost | false | CPU a packet |\n|---|---|---|---|---|")
    for esn0_db in args.esn0:
        for beam in args.beam:
            print(measure(profile, esn0_db, beam, -(-args.packets // BATCH)), flush=True)


if __name__ == "__main__":
    main()
