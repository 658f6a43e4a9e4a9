"""CPU time of each output for one message, against json.dumps of it in the same run.

    python -m benchmarks.outputs

It needs mosquitto on the path, whose own time is not counted. That of the stand-in for a
network server is.
"""

import contextlib
import functools
import json
import os
import tempfile
import time
from pathlib import Path

from tests.support.gateway import LORA, PROFILE, frame, gateway_with, packet, piece, status
from tests.support.lorawan import NetworkServer
from tests.support.mosquitto import Mosquitto
from tests.support.processes import free_port

FRAMES, USERS = 250, 100
MESSAGES_A_SECOND = 2500


def cost_us(work) -> float:
    started = time.process_time()
    work()
    return 1e6 * (time.process_time() - started) / (FRAMES * USERS)


def main() -> None:
    results = [frame(index, USERS) for index in range(FRAMES)]

    uplink = packet("40da1b012600070001cee88f6f30a1b2c3", sync_word=0x34, time_ns=time.time_ns())
    pieces = [piece(*[uplink] * USERS)] * FRAMES

    def deliver(*flags, profile=PROFILE) -> None:
        with (
            open(os.devnull, "w") as null,
            contextlib.redirect_stdout(null),
            gateway_with(*flags, profile=profile) as gateway,
        ):
            gateway.on_status(status())
            for result in results if profile is PROFILE else pieces:
                gateway.on_frame(result)

    plain_us = cost_us(lambda: [json.dumps(m.to_dict()) for r in results for m in r.messages])
    print(f"{'json.dumps alone':<18}{plain_us:7.1f} µs")
    with (
        tempfile.TemporaryDirectory() as name,
        contextlib.closing(Mosquitto(Path(name))) as broker,
        contextlib.closing(NetworkServer()) as server,
    ):
        broker.start("allow_anonymous true", "log_dest none", subscribe=False)
        cases = {
            "standard output": [],
            "and --jsonl": ["--jsonl", f"{name}/out.jsonl"],
            "and --csv": ["--csv", f"{name}/out.csv"],
            "and two --field": ["--field", "device=u16be@0", "--field", "t_c=i16be@2*0.01"],
            "and --publish": ["--publish", free_port()],
            "and --mqtt": ["--mqtt", broker.url],
            "and --mqtt-batch": ["--mqtt", broker.url, "--mqtt-batch"],
        }
        lora_cases = {
            "LoRaWAN, printed": [],
            "and --pcap": ["--pcap", f"{name}/out.pcap"],
            "and --semtech-udp": [*server.flags, "--safe-listener"],
        }
        for label, flags in (cases | lora_cases).items():
            run = functools.partial(deliver, *flags, profile=PROFILE if label in cases else LORA)
            # The best of two, because the first run pays for imports.
            us = min(cost_us(run) for _ in range(2))
            share = us * MESSAGES_A_SECOND / 1e6
            print(f"{label:<18}{us:7.1f} µs {us / plain_us:6.1f}x {share:7.1%} of a core")


if __name__ == "__main__":
    main()
