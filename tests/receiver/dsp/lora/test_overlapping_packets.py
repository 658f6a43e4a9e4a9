"""Packets that collide, and the stream that they arrive in."""

import numpy as np
import pytest

from comma_sdr.air.lora import CODING_RATES
from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block
from receiver import Receiver, decode
from receiver.dsp.chain import Loop
from receiver.frontend import WatchedFrontend
from tests.support.scenes import SF7, emulate, hear


@pytest.fixture(scope="module")
def busy():
    emulator = emulate(on_air=8, esn0_db=25, duration_s=0.9, antennas=3)
    samples = emulator.samples()
    return emulator, samples, decode(samples, 250e3, SF7)


@pytest.mark.parametrize(
    ("profile", "antennas", "on_air", "keys"),
    [
        ("lora", 8, 150, {"esn0_db": 10, "duration_s": 0.1}),
        ("lora", 2, 30, {"esn0_db": 20, "duration_s": 0.3}),
        ("lora", 8, 20, {"esn0_db": 4.5, "duration_s": 0.4}),
        ("lora", 8, 50, {"esn0_db": 10, "esn0_max_db": 40, "duration_s": 0.15}),
        ("lora", 4, 40, {"esn0_db": 15, "duration_s": 0.15, "codes": ("lora", "comma")}),
        ("lora", 8, 40, {"esn0_db": 12, "duration_s": 0.15, "doppler_hz": 20}),
        ("comma-lora", 8, 20, {"esn0_db": 2.5, "duration_s": 0.4}),
    ],
)
def test_a_crowd_is_separated(profile, antennas, on_air, keys):
    profile = load_profile(profile, spreading_factor=7)
    heard = hear(emulate(profile, antennas=antennas, on_air=on_air, **keys))
    assert len(heard.sent) > 100
    assert heard.missed <= 0.05 * len(heard.sent)
    assert not heard.false
    assert all(message.code == packet.code for message, packet in heard.pairs)


def test_all_kinds_of_packet_share_one_residual():
    emulator = emulate(
        load_profile("lora"), antennas=4, on_air=12, esn0_db=18, duration_s=1.2,
        spreading_factors=(7, 8, 9, 10), coding_rates=CODING_RATES, preambles=(6, 8, 16),
        sync_words=(0x12, 0x34, 0x2B), modulators=("chip", "software"), payload_bytes=6,
        payload_bytes_max=60,
    )  # fmt: skip
    heard = hear(emulator)
    assert len(heard.sent) > 30
    assert (heard.missed, heard.false, heard.undecoded) == (0, [], 0)


def test_cancellation_is_what_separates_them():
    emulator = emulate(on_air=20, esn0_db=25, duration_s=0.2)
    together, alone = hear(emulator), hear(emulator, cancel=False)
    assert len(alone.pairs) < 0.6 * len(together.pairs)
    assert not alone.false


def test_each_transmission_of_the_same_payload_is_a_message():
    heard = hear(
        emulate(on_air=10, esn0_db=20, antennas=4, duration_s=0.3, own_payloads=("c0de",), seed=2)
    )
    assert len(heard.sent) > 50
    assert heard.missed == heard.undecoded <= 1
    assert not heard.false


def test_past_capacity_the_strong_get_through_and_the_rest_is_counted():
    emulator = emulate(antennas=2, on_air=250, esn0_db=5, esn0_max_db=35, duration_s=0.1)
    heard = hear(emulator)
    strongest = sorted(heard.sent, key=lambda packet: -packet.snr_db)[:5]
    assert set(strongest) <= {packet for _, packet in heard.pairs}
    assert heard.missed > 100
    assert heard.undecoded > 5
    assert not heard.false


@pytest.mark.parametrize(("on_air", "esn0_db", "crowded"), [(250, 10, 1), (5, 25, 0), (1, 70, 0)])
def test_a_crowd_too_dense_to_find_is_reported(on_air, esn0_db, crowded):
    emulator = emulate(antennas=1, on_air=on_air, esn0_db=esn0_db, duration_s=0.2, rate_hz=500e3)
    frontend, loop = WatchedFrontend(SF7, emulator.info), Loop(SF7)
    frames = frontend.push(Block(0, emulator.samples())) + frontend.flush()
    assert loop.decode(frames[0]).hints.get("crowded", 0) == crowded


@pytest.mark.parametrize("crc", [True, False])
def test_at_the_edge_of_sensitivity_packets_are_lost_but_none_is_wrong(crc):
    sender = load_profile("lora", spreading_factor=7, radio_crc=crc)
    esn0_db = 8.5 if crc else 10.3
    emulator = emulate(sender, antennas=1, channel="los", on_air=1, esn0_db=esn0_db, duration_s=10)
    heard = hear(emulator, SF7)
    assert 0.15 < heard.missed / len(heard.sent) < 0.85
    assert heard.undecoded > 0.5 * heard.missed
    assert [m for m in heard.false if m.payload not in {p.payload for p in heard.sent}] == []


@pytest.mark.parametrize("antennas", [1, 4])
def test_noise_gives_nothing(antennas):
    noise = np.random.default_rng(0).normal(size=(500_000, 2 * antennas)).view(complex)
    receiver = Receiver("lora", rate_hz=250e3, channels=antennas)
    assert receiver.push(noise) + receiver.flush() == []
    assert receiver.status()["packets_undecoded"] == 0


def test_the_messages_do_not_depend_on_how_the_stream_is_cut(busy):
    _, samples, whole = busy
    receiver = Receiver(SF7, rate_hz=250e3, channels=3)
    cuts = np.sort(np.random.default_rng(1).integers(0, len(samples), 40))
    pieces = [message for piece in np.split(samples, cuts) for message in receiver.push(piece)]
    assert len(whole) > 150
    assert pieces + receiver.flush() == whole


@pytest.mark.parametrize("scale", [3e-9, 7e8])
def test_nor_on_its_scale(busy, scale):
    _, samples, whole = busy
    scaled = decode(samples * scale, 250e3, SF7)
    assert sorted(m.payload for m in scaled) == sorted(m.payload for m in whole)
    assert scaled[0].power_dbfs == pytest.approx(
        whole[0].power_dbfs + 20 * np.log10(scale), abs=0.1
    )


@pytest.mark.parametrize("lost", [700, 90_000])
def test_a_gap_costs_only_the_packets_that_it_touches(busy, lost):
    emulator, samples, whole = busy
    first, stop = 70_000, 70_000 + lost
    receiver = Receiver(SF7, rate_hz=250e3, channels=3)
    messages = receiver.push(samples[:first]) + receiver.push(samples[stop:], start=stop)
    heard = {message.payload: message.sample for message in messages + receiver.flush()}
    sent = [packet for truth in emulator.truths() for packet in truth.sent]
    clear = {p.payload for p in sent if p.end_sample < first or p.sample > stop}
    assert len(clear) < len(sent)
    assert all(abs(heard[m.payload] - m.sample) <= 1 for m in whole if m.payload in clear)
    assert set(heard) <= {packet.payload for packet in sent}
    assert receiver.status()["packets_undecoded"] > 0


def test_a_dropped_frame_counts_the_packets_that_it_cut_short(busy):
    emulator, samples, whole = busy
    frontend, loop = WatchedFrontend(SF7, emulator.info), Loop(SF7)
    frames = frontend.push(Block(0, samples)) + frontend.flush()
    results = [loop.decode(frame) for frame in frames if frame.index != frames[1].index]
    cut_short = [packet for packet in results[1].undecoded if packet.sample < frames[1].sample]
    assert cut_short
    assert all(p.sample + p.airtime_s * 250e3 > frames[1].sample - 300 for p in cut_short)
    assert [m.payload for m in results[-1].messages] == [m.payload for m in whole][
        -len(results[-1].messages) :
    ]


def test_a_dead_antenna_is_left_out(busy):
    emulator, samples, _ = busy
    heard = hear(emulator, samples=samples * [1, 0, 1e-2])
    assert heard.missed <= 0.03 * len(heard.sent)


def test_a_channels_usual_preamble_need_not_be_of_eight():
    heard = hear(emulate(on_air=12, esn0_db=22, duration_s=1, preambles=(16,), seed=1))
    assert len(heard.sent) > 200
    assert len(heard.false) <= 1  # starts that are off; with 8 taken for the usual length, 5 are
