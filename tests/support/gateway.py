"""Frames, statuses and gateways for the tests of the outputs and the views."""

import http.client
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from comma_sdr.air.profiles import load_profile
from comma_sdr.console.command import Parser
from comma_sdr.io.stream import StreamInfo
from receiver.dsp.work import FrameResult, LoraMessage, Message, Sighting
from receiver.gateway.observer import add_gateway_arguments, open_gateway
from receiver.outputs.records import Batch
from receiver.status import Status

PROFILE, LORA = load_profile("sf7"), load_profile("lora")
FRAME_SAMPLES = 40960  # at 1 MS/s
GOLDEN = Path(__file__).parents[1] / "receiver" / "gateway" / "golden"
GOLDEN_FRAME = FrameResult(
    3,
    30720,
    (
        Message(3, 30720, 1767268800123456789, "00112233445566778899aabb", -14.83, 212.04, -1.9),
        Message(3, 30720, None, "ffeeddccbbaa998877665544", 2.0, -0.5, 3.456),
    ),
    2,
    1,
    0,
)
GOLDEN_BATCH = Batch.of(GOLDEN_FRAME, "0123456789abcdef", 41)


def frame(index, users=3, found=None):
    """A result whose payloads count up through the frames."""
    sample = index * FRAME_SAMPLES
    values = np.random.default_rng(index).uniform([-20, -488, -4], [0, 488, 4], (users, 3))
    time_ns = 1_767_268_800_000_000_000 + sample * 1000
    messages = tuple(
        Message(index, sample, time_ns, f"{index * users + k:024x}", *row)
        for k, row in enumerate(values.tolist())
    )
    return FrameResult(index, sample, messages, users if found is None else found, 1, 0)


def packet(payload="00", sample=0, **changes):
    """A decoded LoRa packet of 41 ms."""
    usual = LoraMessage(
        None, sample, None, payload, 7.5, -1200.0, None,
        7, 125e3, 868.1e6, "4/5", 0x12, "ok", "lora", 0.041216, -31.24,
    )  # fmt: skip
    return replace(usual, **changes)


def sighting(sample=0, snr_db=0.0, **changes):
    """A LoRa packet that was not decoded."""
    return replace(Sighting(sample, 0.041216, 7, snr_db, 0.0), **changes)


def piece(*packets, sample=0):
    """The result of an unslotted frame that holds these packets and sightings."""
    messages = tuple(p for p in packets if isinstance(p, LoraMessage))
    undecoded = tuple(p for p in packets if isinstance(p, Sighting))
    return FrameResult(0, sample, messages, len(packets), 1, 0, undecoded)


def listening(frames=10, live=True, frontend=None, **fields):
    """`status`, of a gateway with no beacon."""
    slotted = status(frames, live, **fields)
    beacon = ("locked", "cfo_hz", "ppm", "beacon_snr_db")
    levels = {key: value for key, value in slotted.frontend.items() if key not in beacon}
    return replace(slotted, frontend=levels | {"access": "unslotted"} | (frontend or {}))


def status(frames=10, live=True, frontend=None, **fields):
    """A healthy four-antenna gateway, but for what is given."""
    healthy = {
        "locked": True,
        "cfo_hz": 4000.0,
        "ppm": 5.0,
        "beacon_snr_db": 20.0,
        "level_dbfs": [-20.0, -21.0, -19.0, -22.0],
        "clipped": [0.0] * 4,
        "dead": [False] * 4,
        "spectrum_db": [[-50.0] * 56 + [-35.0] * 16 + [-50.0] * 56] * 4,
    }
    fields.setdefault("info", StreamInfo(1e6, 4, live, 868.1e6))
    return Status(position=frames * FRAME_SAMPLES, frontend=healthy | (frontend or {}), **fields)


def gateway_with(*flags, profile=PROFILE):
    """A gateway, opened as a command opens it."""
    parser = Parser()
    add_gateway_arguments(parser)
    return open_gateway(parser.parse_args([str(flag) for flag in flags]), profile)


def get(url, path, **headers):
    """The status code and the text of a reply."""
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request("GET", path, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()
    finally:
        connection.close()
