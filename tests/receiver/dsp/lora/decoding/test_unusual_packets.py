"""Packets that are not what their header, or the profile, would have them be."""

import numpy as np
import pytest

from comma_sdr.air.lora import LoraFormat, block_chirps, data_chirps, header_nibbles, whitening
from comma_sdr.air.profiles import load_profile
from receiver import decode
from receiver.dsp.lora.acquisition import finder
from receiver.dsp.lora.reporting import Report
from tests.support.plain_lora import noise, on_air
from tests.support.scenes import SF7

RATE_HZ, SLOT, FIRST = 250e3, 256, 2500  # samples in a slot at SF 7, and before the packet
DATA = FIRST + round(12.25 * SLOT)
BARE = {"explicit_header": False, "crc": False}
BEACONS = load_profile(
    "lora", spreading_factor=7, explicit_header=False, radio_crc=False, payload_bits=136
)


def air(slots, amplitude=2.0, **keys):
    """At an Es/N0 of 24 dB times the amplitude's square."""
    return amplitude * on_air(DATA + slots * SLOT, RATE_HZ, FIRST / RATE_HZ, 3000, **keys)


def heard(x, profile=SF7, seed=0):
    return decode(x + noise(len(x), 1, seed), RATE_HZ, profile)


def chirps(payload, **settings):
    return data_chirps(payload, LoraFormat(**settings))


@pytest.fixture
def records(monkeypatch):
    """The engine's records of the packets, as they leave."""
    left, add = [], Report.add

    def note(self, window, leaving, *more):
        left.extend(window.scene.packets[leaving])
        add(self, window, leaving, *more)

    monkeypatch.setattr(Report, "add", note)
    return left


@pytest.mark.parametrize(
    ("size", "kept", "amplitude"), [(255, 9, 30), (255, 150, 0.4), (12, 18, 0.4), (12, 18, 30)]
)
def test_a_packet_that_falls_silent_ends_there(records, monkeypatch, size, kept, amplitude):
    found, acquire = [], finder.acquire

    def count(scene, *more):
        before, tried = scene.used[0], acquire(scene, *more)
        found.append(scene.used[0] - before)
        return tried

    monkeypatch.setattr(finder, "acquire", count)
    sent = chirps(np.random.default_rng(size).bytes(size))[:kept]
    assert heard(air(300, amplitude, chirps=sent)) == []
    [p] = records
    assert p["verdict"]["cut_short"] and sum(found) == 1
    assert p["header"]["count"] - p["header"]["data"] == pytest.approx(kept, abs=1)


@pytest.mark.parametrize(("slope_slots", "silent_slots"), [(0.01, 30), (15, 120)])
def test_a_fade_ends_no_packet(records, slope_slots, silent_slots):
    x = air(400, payload=np.random.default_rng(1).bytes(255))
    # The first frame ends 180 slots after the first data chirp, near the end of the fade.
    away = abs(np.arange(len(x)) - DATA - (181 - silent_slots / 2) * SLOT) / SLOT - silent_slots / 2
    heard(x * np.clip(away / slope_slots, 0, 1)[:, None])
    [p] = records
    assert not p["verdict"]["cut_short"] and p["observed"] == p["header"]["data"] + 378


# The lengths are those of lr11xx_radio_get_lora_time_on_air_numerator, for 40 bytes and a CRC.
@pytest.mark.parametrize(("rate", "count"), [(0, 56), (5, 68), (6, 80), (7, 104)])
def test_an_unknown_coding_is_named_and_cancelled(records, rate, count):
    first = block_chirps(header_nibbles(40, rate, True), 4, 7)
    x = air(
        120, 10, chirps=first + np.random.default_rng(rate).integers(128, size=count - 8).tolist()
    )
    x += on_air(len(x), RATE_HZ, (DATA + (count - 41.4) * SLOT) / RATE_HZ, -5000)
    assert [message.payload for message in heard(x)] == [b"twelve bytes".hex()]
    [p] = [p for p in records if p["verdict"]["unknown_coding"]]
    assert p["header"]["count"] - p["header"]["data"] == count and not p["verdict"]["cut_short"]


@pytest.mark.parametrize(("sf", "crc"), [(7, True), (7, False), (9, True)])
def test_an_empty_packet_is_a_message(sf, crc):
    x = air(100, sf=sf, chirps=chirps(b"", spreading_factor=sf, crc=crc))
    [message] = heard(x, load_profile("lora", spreading_factor=sf))
    assert (message.payload, message.crc) == ("", "ok" if crc else "none")


@pytest.mark.parametrize(("settings", "amplitude"), [({}, 0.35), ({}, 10), (BARE, 0.35)])
def test_with_no_header_and_no_crc_only_the_profiles_own_packets_pass(settings, amplitude):
    rng, own = np.random.default_rng(2), bytes(range(17))
    # One block fewer or more than the profile's, or with a header just as many.
    forms = [(14, 1), (22, 1), (40, 1), (12, 2), (12, 4), (20, 4)]
    sent = [chirps(rng.bytes(size), parity_chirps=parity, **settings) for size, parity in forms]
    x = np.concatenate([air(80, amplitude, chirps=c) for c in [*sent, chirps(own, **BARE)]])
    assert [message.payload for message in heard(x, BEACONS)] == [own.hex()]


def test_a_bare_packet_may_begin_like_a_header_and_end_with_the_recording():
    nibbles = [*header_nibbles(60, 1, True), 0]
    own = bytes(nibbles[2 * n] + 16 * nibbles[2 * n + 1] ^ whitening()[n] for n in range(3))
    own += bytes(14)
    sent = chirps(own, **BARE)
    assert [message.payload for message in heard(air(len(sent), chirps=sent), BEACONS)] == [
        own.hex()
    ]


@pytest.mark.parametrize(("sync", "word"), [((12, 20), 0x12), ((28, 36), 0x34), ((6, 90), 0x0B)])
def test_sync_chirps_between_the_multiples_of_8(sync, word):
    [message] = heard(air(40, sync=sync))
    assert (message.sync_word, message.code, message.sample) == (word, "lora", FIRST)


@pytest.mark.parametrize("earlier_slots", [7, 8])
def test_a_neighbours_preamble_at_the_same_lag_moves_no_start(earlier_slots):
    starts = {b"the earlier!": FIRST, b"the later...": FIRST + earlier_slots * SLOT}
    x = noise(FIRST + 60 * SLOT, 2)
    for (payload, start), gains in zip(starts.items(), ([1, 0.6], [0.7, 0.5]), strict=True):
        offset_hz = 3000 + 400 * (start > FIRST)
        x += on_air(len(x), RATE_HZ, start / RATE_HZ, offset_hz, payload=payload) * gains
    found = {bytes.fromhex(m.payload): m.sample for m in decode(x, RATE_HZ, SF7)}
    assert found == pytest.approx(starts, abs=2)
