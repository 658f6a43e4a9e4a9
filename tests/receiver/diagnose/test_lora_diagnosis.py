"""Each mistake about a stream of plain LoRa is named first, with the value that mends it."""

import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from comma_sdr.air.waveform import beacon_waveform
from comma_sdr.io.stream import Block, StreamInfo
from receiver.diagnose import trials
from receiver.diagnose.lora import LoraDiagnosis, plain_lora
from receiver.frontend import WatchedFrontend
from tests.support.plain_lora import noise, on_air

LORA = load_profile("lora")


def recording(rate_hz=500e3, seconds=0.08, start_s=0.0103, offset_hz=3000, **keys):
    count = round(seconds * rate_hz)
    return noise(count, 1) + 2 * on_air(count, rate_hz, start_s, offset_hz, **keys)


def explain(samples, rate_hz=500e3, profile=LORA, **info):
    diagnosis = LoraDiagnosis(profile, StreamInfo(rate_hz, samples.shape[1], **info))
    diagnosis.add(samples)
    return diagnosis.explain().removeprefix("nothing decoded: ")


def finished(steps):
    try:
        while True:
            next(steps)
    except StopIteration as done:
        return done.value


@pytest.mark.parametrize(
    ("sent", "told_hz", "start", "fix"),
    [
        ({"rate_hz": 1.2e6}, 1e6, "the sample rate", "--rate 1200000)"),
        ({"rate_hz": 512e3}, 500e3, "the sample rate", "--rate 512000)"),
        ({}, 501e3, "the sample rate", "--rate 500000)"),
        ({"sf": 10, "seconds": 0.15}, 499.8e3, "the sample rate", "--rate 500000)"),
        ({"bandwidth_hz": 250e3, "sf": 9}, 500e3, "the bandwidth", "bandwidth_hz=250000"),
        ({"offset_hz": -140e3}, 500e3, "the packets lie", "--signal-offset=-140000"),
        ({"offset_hz": 40e3, "upchirps": 60}, 500e3, "the packets lie", "--signal-offset=40000"),
        ({"sf": 6}, 500e3, "the packets have", "spreading_factor=6"),
        ({"upchirps": 6}, 500e3, "there are preambles at SF 7", "explicit_header"),
    ],
)
def test_a_wrong_setting_is_named_alone(sent, told_hz, start, fix):
    cause = explain(recording(**sent), told_hz)
    assert cause.startswith(start) and fix in cause and "also" not in cause


@pytest.mark.parametrize("rate_hz", [125e3, 500e3])
def test_at_the_centre_inverted_chirps_and_swapped_i_and_q_look_alike(rate_hz):
    cause = explain(recording(rate_hz).conj(), rate_hz)
    assert cause.startswith("the chirps are inverted; use --set polarity=inverted, or if")
    assert cause.endswith("--swap-iq") and "also" not in cause


def test_off_the_centre_the_carrier_tells_them_apart():
    inverted, swapped = (recording(offset_hz=hz).conj() for hz in (-100e3, 100e3))
    assert explain(inverted, offset_hz=100e3).endswith("--set polarity=inverted")
    cause = explain(swapped, offset_hz=100e3)
    assert cause.endswith("--swap-iq") and "polarity" not in cause and "also" not in cause


def test_the_profiles_polarity_is_no_fault():
    both, inverted = (load_profile("lora", polarity=word) for word in ("both", "inverted"))
    x = recording(offset_hz=100e3)
    assert explain(x.conj(), profile=both).endswith("use --signal-offset=-100000")
    assert explain(x, profile=inverted, offset_hz=100e3).endswith("--set polarity=normal")


def test_two_mistakes_are_named_under_a_carrier_and_beside_a_dead_antenna():
    x = recording(offset_hz=100e3).conj()
    x += 30 * np.exp(0.2j * np.arange(len(x)))[:, None]
    cause = explain(np.hstack([0 * x, x]))
    assert "--swap-iq; also" in cause
    assert cause.endswith("--signal-offset=-100000, or with --swap-iq --signal-offset=100000")


def test_a_wrong_sync_word_or_plan_centre():
    assert "sync_word=0x12" in explain(recording(), profile=load_profile("lora", sync_word=0x34))
    cause = explain(recording(offset_hz=10e3), profile=load_profile("eu868"), frequency_hz=868e6)
    assert "868.010 MHz, -90 kHz from the nearest channel" in cause


def test_a_lone_packet_in_the_middle_of_a_long_recording_is_found():
    x = recording(125e3, seconds=4, start_s=2).conj()
    assert "--swap-iq" in explain(x, 125e3)


@pytest.mark.parametrize("seed", range(3))
def test_a_quiet_channel_is_no_fault(seed):
    assert explain(noise(30_000, 1 + seed, seed)).startswith("no LoRa preamble was seen in 0.06 s")


def test_a_live_stream_is_judged_in_steps_and_not_at_all_once_it_decodes(monkeypatch):
    monkeypatch.setattr(trials, "LIVE_STEP_S", 0)
    monkeypatch.setattr(trials, "LIVE_REST", 0)
    frontend = WatchedFrontend(LORA, StreamInfo(500e3, 1, live=True))
    frontend.push(Block(0, recording().conj()))
    answers = [frontend.diagnosis() for _ in range(500)]
    assert answers[:5] == [None] * 5 and "--swap-iq" in answers[-1]
    frontend.note_decoded()
    assert frontend.diagnosis() is None


def test_plain_lora_is_told_from_a_beacon_and_from_noise():
    info, x = StreamInfo(500e3, 1), noise(40_000, 1)
    assert finished(plain_lora([recording(sf=8)], info, 125e3)).endswith("use --profile lora")
    beacon = beacon_waveform(np.arange(len(x)) / 4 - 900, load_profile("sf7"))
    assert finished(plain_lora([x + 2 * beacon[:, None]], info, 125e3)) is None
    assert finished(plain_lora([x], info, 125e3)) is None
