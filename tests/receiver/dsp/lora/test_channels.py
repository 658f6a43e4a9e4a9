"""Channels as users give them: overlapping, or with a data sheet's bandwidth."""

import json

import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from receiver import Receiver, decode
from tests.support.cli import comma
from tests.support.plain_lora import noise, on_air

RATE_HZ, CENTRE_HZ, COUNT = 500e3, 868e6, 150_000
OFFSETS_HZ = (-10e3, 10e3, 30e3)
PLAN = {"spreading_factor": 7, "channels_hz": [CENTRE_HZ + hz for hz in OFFSETS_HZ]}
# Start and carrier. The first is empty. The last two are one payload from two devices at once.
SENT = [(0.01, -8e3), (0.06, 7e3), (0.11, 20e3), (0.17, 28e3), (0.17, -12e3)]


def air():
    x = noise(COUNT, 1) + sum(2 * on_air(COUNT, RATE_HZ, *packet) for packet in SENT[1:])
    x += 2 * on_air(COUNT, RATE_HZ, *SENT[0], payload=b"")
    x[:128_000] += 2 * on_air(128_000, RATE_HZ, 0.23, 3e3)  # this one breaks off
    return x


def assert_each_once(rows):
    carriers_hz = sorted(row["frequency_hz"] + row["cfo_hz"] - CENTRE_HZ for row in rows)
    assert carriers_hz == pytest.approx(sorted(hz for _, hz in SENT), abs=50)
    assert sorted(len(row["payload"]) for row in rows) == [0, 24, 24, 24, 24]
    assert max(abs(row["cfo_hz"]) for row in rows) < 10_050


def test_overlapping_channels_give_a_packet_once_from_the_nearest():
    profile = load_profile("lora", **PLAN)
    receiver = Receiver(profile, rate_hz=RATE_HZ, channels=1, frequency_hz=CENTRE_HZ)
    assert_each_once([message.to_dict() for message in receiver.push(air()) + receiver.flush()])
    assert receiver.status()["packets_undecoded"] == 1


def test_so_do_the_engine_processes(tmp_path):
    np.save(tmp_path / "air.npy", 0.05 * air())
    keys = [f"--set={key}={value}" for key, value in PLAN.items()]
    source = tmp_path / "air.npy", "--rate", RATE_HZ, "--frequency", CENTRE_HZ
    _, out, _ = comma("rx", *source, "--profile", "lora", *keys)
    assert_each_once([json.loads(line) for line in out.splitlines()])


@pytest.mark.parametrize(("printed", "exact_hz"), [(7800, 7812.5), (41.7, 125e3 / 3)])
def test_a_chip_is_heard_at_its_printed_bandwidth(printed, exact_hz):
    x = noise(90_000, 1) + on_air(90_000, 4 * exact_hz, 0.05, 300, exact_hz, sf=9)
    profile = load_profile("lora", spreading_factor=9, bandwidth_hz=printed)
    assert [m.payload for m in decode(x, 4 * exact_hz, profile)] == [b"twelve bytes".hex()]


@pytest.mark.parametrize("polarity", ["normal", "inverted", "both"])
def test_polarity_chooses_what_is_delivered_at_its_true_frequency(polarity):
    x = noise(40_000, 1) + 2 * on_air(40_000, RATE_HZ, 0.01, 104e3)
    x += 2 * on_air(40_000, RATE_HZ, 0.02, -93e3).conj()
    profile = load_profile("lora", spreading_factor=7, polarity=polarity)
    sent = {"normal": {False: 4000}, "inverted": {True: -7000}, "both": {False: 4000, True: -7000}}
    heard = decode(x, RATE_HZ, profile, offset_hz=100e3)
    assert {m.inverted: m.cfo_hz for m in heard} == pytest.approx(sent[polarity], abs=30)
