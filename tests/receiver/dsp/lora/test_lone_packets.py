"""Every form of LoRa packet, one at a time."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from comma_sdr.air.lora import CODING_RATES, LoraFormat
from comma_sdr.air.profiles import load_profile
from receiver import decode
from tests.support import lora_phy
from tests.support.scenes import SF7, emulate, hear

LORA = load_profile("lora")


def lone(profile, sf, packets, size=12, **keys):
    air_s = profile.radio_format(sf).air_symbols(size) * 2**sf / profile.bandwidth_hz
    keys = {"esn0_db": 20, "channel": "los", "payload_bytes": size} | keys
    return emulate(profile, lone=True, spreading_factors=(sf,), duration_s=packets * air_s, **keys)


def assert_all_heard(heard):
    assert heard.sent
    assert (heard.missed, heard.false, heard.undecoded) == (0, [], 0)


@settings(max_examples=40, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    sf=st.integers(5, 10),
    bandwidth_hz=st.sampled_from([125_000, 250_000, 500_000]),
    rate=st.sampled_from(CODING_RATES),
    size=st.sampled_from([1, 2, 5, 13, 40]),
    flags=st.fixed_dictionaries(
        dict.fromkeys(["radio_crc", "explicit_header", "low_data_rate"], st.booleans())
    ),
    family=st.sampled_from(["sx127x", "sx126x"]),
    upchirps=st.sampled_from([6, 7, 8, 9, 16, 50]),
    sync_word=st.integers(0, 255),
    modulator=st.sampled_from(["chip", "software"]),
    esn0_db=st.sampled_from([18, 35, 80]),
    seed=st.integers(0, 1000),
)
def test_any_packet_is_decoded_and_described(
    sf, bandwidth_hz, rate, size, flags, family, upchirps, sync_word, modulator, esn0_db, seed
):
    common = {"spreading_factor": sf, "bandwidth_hz": bandwidth_hz, "chip_family": family}
    packet = {"coding_rate": rate, "payload_bits": 8 * size, "radio_crc": flags["radio_crc"]}
    sender = load_profile(
        "lora", **common, **packet | flags, preamble_upchirps=upchirps, sync_word=sync_word
    )
    told = {} if flags["explicit_header"] else packet | {"explicit_header": False}
    emulator = lone(sender, sf, 2, size, modulators=(modulator,), esn0_db=esn0_db, seed=seed)
    heard = hear(emulator, load_profile("lora", **common, **told))
    assert_all_heard(heard)
    for message, sent in heard.pairs:
        assert (message.spreading_factor, message.coding_rate) == (sf, rate)
        assert message.crc == ("ok" if flags["radio_crc"] else "none")
        assert message.sync_word == sync_word or sf < 7
        assert message.cfo_hz == pytest.approx(sent.cfo_hz, abs=0.05 * bandwidth_hz / 2**sf + 20)
        assert message.sample == pytest.approx(sent.sample, abs=2)
        assert message.airtime_s == pytest.approx(sent.airtime_s, rel=0.002)


@pytest.mark.parametrize(("sf", "snr_db"), [(7, -7.5), (9, -12.5), (11, -17.5), (12, -20)])
def test_a_drifting_packet_at_the_data_sheets_limit(sf, snr_db):
    esn0_db = snr_db + 10 * np.log10(2**sf)
    heard = hear(lone(LORA, sf, 5, antennas=1, esn0_db=esn0_db, max_ppm=28, drift_hz_s=20))
    assert_all_heard(heard)
    assert np.mean([message.snr_db for message, _ in heard.pairs]) == pytest.approx(snr_db, abs=1)


@pytest.mark.parametrize("sf", [7, 10])
def test_the_longest_packet_outlasts_many_frames(sf):
    profile = load_profile("lora", spreading_factor=sf, coding_rate="4/8")
    assert_all_heard(hear(lone(profile, sf, 1, 255, antennas=1, esn0_db=15)))


@pytest.mark.parametrize(("sf", "upchirps"), [(7, 1000), (11, 200)])
def test_a_preamble_may_be_longer_than_the_window(sf, upchirps):
    profile = load_profile("lora", spreading_factor=sf)
    keys = {"duration_s": 1.5 * upchirps * 2**sf / 125e3, "esn0_db": 20, "channel": "los"}
    assert_all_heard(hear(emulate(profile, lone=True, preambles=(upchirps,), **keys)))


@pytest.mark.parametrize(
    "fault",
    [
        {"level_dbfs": 20, "bits": 8, "esn0_db": 50},
        {"carrier_step_hz": 260, "esn0_db": 25},
        {"doppler_hz": 30, "channel": "rayleigh", "antennas": 4},
        {"echo_delay_us": 12, "esn0_db": 35, "antennas": 4},
        {"rx_cfo_hz": 24_000, "max_ppm": 1},
        {"rate_hz": 125_000, "max_ppm": 0, "esn0_db": 40},
        {"dc_dbfs": -15, "tone_snr_db": 10},
    ],
    ids=lambda fault: next(iter(fault)),
)
def test_a_packet_through_a_fault(fault):
    assert_all_heard(hear(lone(LORA, 7, 12, **fault)))


@pytest.mark.parametrize("sf", [7, 9, 12])
@pytest.mark.parametrize("parity_chirps", [1, 4])
def test_the_waveform_of_lora_phy_from_first_sample_to_last(sf, parity_chirps):
    radio = LoraFormat(sf, parity_chirps, low_data_rate=sf == 12)
    sender, payload = lora_phy.transmitter(radio), b"no beacon"
    wave = sender.modulate(sender.encode(np.frombuffer(payload, np.uint8).copy()))
    wave = wave[: round(2 * radio.q * radio.air_symbols(len(payload)))]
    wave = wave * np.exp(-2j * np.pi * 0.05 * np.arange(len(wave)))
    [message] = decode(wave, 250e3, "lora")
    assert (message.payload, message.sample, message.sync_word) == (payload.hex(), 0, 0x34)
    assert message.cfo_hz == pytest.approx(-12_500, abs=5)
    assert (message.frame, message.delay_us, message.code) == (None, None, "lora")


@pytest.mark.parametrize(("sf", "size"), [(7, 12), (8, 4), (9, 64), (11, 12)])
def test_a_comma_message_is_heard_by_either_profile(sf, size):
    keys = {"spreading_factor": sf, "payload_bits": 8 * size}
    emulator = lone(load_profile("comma-lora", **keys), sf, 2, size, payload_bytes=None)
    for name in "comma-lora", "lora":
        heard = hear(emulator, load_profile(name, **keys))
        assert_all_heard(heard)
        assert {message.code for message, _ in heard.pairs} == {"comma"}


@pytest.mark.parametrize("size", [3, 12, 60])
def test_an_ordinary_packet_may_use_the_comma_sync_word(size):
    heard = hear(lone(SF7, 7, 4, size, sync_words=(SF7.comma_sync_word,)))
    assert_all_heard(heard)
    assert {message.code for message, _ in heard.pairs} == {"lora"}


def test_a_named_sync_word_leaves_out_the_others():
    emulator = lone(SF7, 7, 14, sync_words=(0x12, 0x34))
    heard = hear(emulator, load_profile("lora", spreading_factor=7, sync_word=0x34))
    wanted = [packet for packet in heard.sent if packet.sync_word == 0x34]
    assert 0 < len(wanted) < len(heard.sent)
    assert ([packet for _, packet in heard.pairs], heard.undecoded) == (wanted, 0)


@pytest.mark.parametrize(("modulator", "depth_db"), [("chip", 36), ("software", 29)])
def test_cancellation_takes_the_waveform_that_fits(modulator, depth_db):
    """What is left counts as noise, so a loud packet's SNR is how deep it was cancelled."""
    emulator = lone(SF7, 7, 1, 60, modulators=(modulator,), esn0_db=100, rate_hz=1e6)
    [sent] = [packet for truth in emulator.truths() for packet in truth.sent]
    samples = emulator.samples()[round(sent.sample) : round(sent.end_sample)]
    [message] = decode(samples, 1e6, SF7)
    assert depth_db < message.snr_db < 70
