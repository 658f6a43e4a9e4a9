"""`comma profile`, `comma encode` and `comma tx` with the profiles that have no beacon."""

import tomllib

import numpy as np
import pytest
import sigmf

import receiver
from comma_sdr.air.lora import LoraFormat
from comma_sdr.air.profiles import BUILT_IN, load_profile
from comma_sdr.air.waveform import chirp
from comma_sdr.io.carried import carried_profile
from tests.support.cli import comma, json_output, refusal
from tests.support.lora_phy import reference_chirps, transmitter

A = "0123456789abcdef01234567"
UNSLOTTED = [name for name, keys in BUILT_IN.items() if "access" in keys]


def sets(**changes):
    return [f"--set={key}={str(value).lower()}" for key, value in changes.items()]


def encoded(tmp_path, payloads, *flags):
    (tmp_path / "list").write_text("\n".join(payloads))
    return json_output("encode", "--input", tmp_path / "list", *flags)


def recorded(tmp_path, *words):
    code, _, err = comma("tx", *words, "--output", tmp_path / "air")
    assert code == 0, err
    return sigmf.fromfile(str(tmp_path / "air"))


def test_comma_lora_shows_what_to_set_on_the_radio():
    [shown] = json_output("profile", "show", "comma-lora", "--json")
    wanted = {"spreading_factor": 7, "bandwidth_hz": 125_000, "coding_rate": "4/5"}
    wanted |= {"explicit_header": False, "radio_crc": False, "preamble_upchirps": 8}
    assert shown.items() >= (wanted | {"sync_word": 0x63, "payload_bits": 96}).items()


def test_shown_toml_loads_back_and_takes_changes(tmp_path):
    path = tmp_path / "mine.toml"
    for name in UNSLOTTED:
        path.write_text(comma("profile", "show", name)[1])
        assert load_profile(path) == load_profile(name)
        for change in ({"spreading_factor": 9}, {"sync_word": 0x34}, {"channels_hz": [433e6]}):
            assert load_profile(path, **change) == load_profile(name, **change)
        assert load_profile(path, spreading_factor=9).spreading_factors == (9,)


def test_shown_toml_can_be_edited(tmp_path):
    text = comma("profile", "show", "comma-lora")[1]
    assert "coding_rate" not in tomllib.loads(text)
    (tmp_path / "mine.toml").write_text(text.replace("factor = 7", "factor = 11"))
    assert load_profile(tmp_path / "mine.toml") == load_profile("comma-lora", spreading_factor=11)


def test_encode_takes_ordinary_payloads_of_any_length(tmp_path):
    payloads = ["ab", bytes(range(13)).hex(), bytes(range(255)).hex()]
    lines = encoded(tmp_path, payloads, "--profile", "lora", *sets(coding_rate="4/7"))
    assert [line["payload"] for line in lines] == payloads
    for line in lines:
        theirs = reference_chirps(bytes.fromhex(line["payload"]), LoraFormat(7, 3))
        assert len(line["symbols"]) == len(theirs)
        assert line["symbols"][:-7] == theirs[:-7]  # the last block has padding


@pytest.mark.parametrize(("sf", "khz", "slow"), [(7, 125, 0), (11, 125, 1), (12, 500, 0)])
def test_radio_bytes_through_lora_phy_give_the_symbols(tmp_path, sf, khz, slow):
    changes = sets(spreading_factor=sf, bandwidth_hz=khz * 1000)
    [line] = encoded(tmp_path, [A], "--profile", "comma-lora", *changes)
    settings = LoraFormat(sf, 1, False, False, slow)
    assert line["symbols"] == reference_chirps(bytes.fromhex(line["radio_bytes"]), settings)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("abc", "--profile", "lora"), "odd number"),
        (("ab" * 256, "--profile", "lora"), "limit of 255 bytes"),
        (("abcd", "--profile", "comma-lora"), "takes 24"),
        ((A, "--profile", "lora", "--no-beacon"), "drop --no-beacon"),
        ((A, "--profile", "lora", *sets(spreading_factor=6, chip_family="sx127x")), "no header"),
        ((A, "--profile", "eu868", "--frequency", "433M"), "--frequency 867.1M"),
        ((A, "--profile", "eu868", "--rate", "200k"), "raise --rate"),
    ],
)
def test_tx_refuses_before_it_writes(tmp_path, words, cause):
    assert cause in refusal("tx", *words, "--output", tmp_path / "air")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("sf", "khz", "per_chip"), [(7, 125, 8), (9, 500, 2), (8, 250, 3)])
def test_tx_writes_the_waveform_of_lora_phy_for_each_payload(tmp_path, sf, khz, per_chip):
    flags = ["--profile", "lora", *sets(spreading_factor=sf, bandwidth_hz=khz * 1000, sync_word=52)]
    rate_hz, gap = khz * 1000 * per_chip, np.zeros(4 * per_chip << sf)
    theirs, parts = transmitter(LoraFormat(sf), khz * 1000, rate_hz), [gap]
    for line in encoded(tmp_path, [A, "ff"], *flags):
        parts += [0.7 * theirs.modulate((np.array(line["symbols"]) + 1) % (1 << sf)), gap]
    ours = recorded(tmp_path, A, "ff", *flags, "--rate", rate_hz).read_samples()
    np.testing.assert_allclose(ours, np.concatenate(parts), atol=1e-4)
    assert carried_profile([str(tmp_path / "air.sigmf-meta")]).spreading_factor == sf


@pytest.mark.parametrize("name", ["lora", "comma-lora"])
def test_an_inverted_sender_sends_the_conjugate(tmp_path, name):
    waves, told = {}, {}
    for polarity in "normal", "inverted", "both":
        (tmp_path / polarity).mkdir()
        flags = "--profile", name, *sets(polarity=polarity)
        waves[polarity] = recorded(tmp_path / polarity, A, *flags).read_samples()
        told[polarity] = json_output("profile", "radio", "--json", *flags)[0]["invert_iq"]
    assert np.array_equal(waves["inverted"], waves["normal"].conj())
    assert np.array_equal(waves["both"], waves["normal"])
    assert told == {"normal": False, "inverted": True, "both": False}


def test_a_rate_that_is_no_multiple_samples_the_same_signal(tmp_path):
    words = (A, A, "--profile", "comma-lora", "--overwrite", "--rate")
    fine = recorded(tmp_path, *words, "1.5M").read_samples()
    odd = recorded(tmp_path, *words, "300k").read_samples()
    assert np.count_nonzero(np.abs(odd - fine[::5]) > 1e-4) <= 4  # a sample on a packet's edge


@pytest.mark.parametrize("sf", [5, 6])
def test_an_sx126x_sends_two_more_upchirps_below_sf7(tmp_path, sf):
    flags, q = ["--profile", "lora", *sets(spreading_factor=sf)], 1 << sf
    [line] = encoded(tmp_path, [A], *flags)
    tail = recorded(tmp_path, A, *flags, "--rate", "125k").read_samples()[65 * q // 4 : -4 * q]
    peaks = np.abs(np.fft.fft(tail.reshape(-1, q) * chirp(0, np.arange(q), q).conj())).argmax(1)
    assert peaks.tolist() == [0, 0, *((symbol + 1) % q for symbol in line["symbols"])]


@pytest.mark.parametrize(("name", "payloads"), [("lora", ["ab", A, A]), ("comma-lora", [A, A])])
def test_the_receiver_decodes_what_tx_wrote(tmp_path, name, payloads):
    samples = recorded(tmp_path, *payloads, "--profile", name, "--rate", 333_333).read_samples()
    messages = receiver.decode(samples[:, None], 333_333, name)
    assert [message.payload for message in messages] == payloads


def test_packets_take_a_plans_channels_in_turn(tmp_path):
    recording = recorded(tmp_path, *[A] * 9, "--profile", "eu868")
    assert recording.get_captures()[0]["core:frequency"] == 867.8e6
    assert recording.get_global_field("core:sample_rate") == 2e6
    packets = recording.read_samples()[4 * 128 * 16 :].reshape(9, -1)
    upchirps = packets[:, : 8 * 128 * 16]
    turns = np.angle((upchirps[:, 1:] * upchirps[:, :-1].conj()).sum(axis=1)) / (2 * np.pi)
    expected_hz = [867.1e6 + 200e3 * (k % 8) for k in range(9)]
    np.testing.assert_allclose(867.8e6 + 2e6 * turns, expected_hz, atol=500)
