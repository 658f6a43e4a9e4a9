"""The keys of profiles that have no beacon."""

import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_sdr.air.profiles import load_profile, parse_settings, profile_of
from comma_sdr.errors import InputError

KEYS = [*load_profile("lora").to_dict(), "pilot_bits", "polarity"]
SCALARS = st.sampled_from(
    [-1, 0, 5, 7, 12, 96, 0x3444, 250_000, 868e6, 7.0, 10**400, float("nan"), True, False, None]
) | st.sampled_from(["comma", "4/8", "sx126x", "slotted", "", {}])


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.sampled_from(["lora", "comma-lora", "eu868"]),
    st.dictionaries(st.sampled_from(KEYS), SCALARS | st.lists(SCALARS, max_size=2), max_size=2),
)
def test_any_keys_load_or_get_one_line(name, keys):
    try:
        profile = load_profile(name, **keys)
    except InputError as error:
        assert re.fullmatch("profile key .{1,300}", str(error))
    else:
        assert profile_of(json.loads(json.dumps(profile.to_dict()))) == profile


@pytest.mark.parametrize(
    ("name", "setting", "cause"),
    [
        ("lora", "pilot_bits=10", "for profiles with a beacon"),
        ("sf7", "sync_word=0x34", "no beacon .* such as lora"),
        ("lora", "access=aloha", '"slotted" or "unslotted"'),
        ("lora", "sync_word=0x3444", "one byte, 0x34"),
        ("lora", "sync_word=256", "0 to 255"),
        ("lora", "coding_rate=5", '"4/5" or'),
        ("lora", "payload_bits=100", "multiple of 8"),
        ("lora", "spreading_factors=[]", "from 5 to 12"),
        ("lora", "preamble_upchirps=5", "from 6"),
        ("lora", "polarity=down", '"normal" or "inverted" or "both"'),
        ("sf7", "polarity=both", "no beacon"),
        ("lora", "air_version=2", "must be 1"),
        ("comma-lora", "spreading_factor=6", "from 7 to 12"),
        ("comma-lora", "payload_bits=520", "32 to 512"),
        ("comma-lora", "coding_rate=4/8", 'fixed at "4/5"'),
        ("comma-lora", "radio_crc=true", "fixed at false"),
        ("comma-lora", "low_data_rate=true", "fixed by the length of a chirp"),
        ("eu868", "channel_bandwidths_hz=[125000]", "one bandwidth for each"),
        ("eu868", "channels_hz=[868.1]", "from 100000"),
    ],
)
def test_a_bad_key_names_its_cause(name, setting, cause):
    with pytest.raises(InputError, match=cause):
        load_profile(name, **parse_settings([setting]))


def test_a_change_narrows_a_file_that_lists_everything(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(
        'access = "unslotted"\nspreading_factor = 8\nspreading_factors = [7, 8, 9]\n'
        "channels_hz = [868.1e6, 868.3e6]\nchannel_bandwidths_hz = [125000, 250000]\n"
    )
    assert load_profile(path).spreading_factors == (7, 8, 9)
    assert load_profile(path, spreading_factor=11).spreading_factors == (11,)
    assert load_profile(path, spreading_factors=[8, 12]).spreading_factor == 8
    assert load_profile(path, spreading_factors=[12]).spreading_factor is None
    assert load_profile(path, channels_hz=[433e6]).channel_bandwidths_hz == (125_000,)


def test_below_sf7_a_header_implies_the_chip_that_can_send_one():
    assert load_profile("lora", spreading_factor=5).radio_format().sx126x
    assert not load_profile("lora", spreading_factor=6, explicit_header=False).radio_format().sx126x


def test_only_an_unusual_polarity_is_stored():
    usual, both = load_profile("lora", polarity="normal"), load_profile("lora", polarity="both")
    assert "polarity" not in usual.to_dict() and usual.fingerprint == "dd298d4a60fb"
    assert profile_of(both.to_dict()).polarity == "both" and both.fingerprint != usual.fingerprint


def test_a_slotted_profile_keeps_its_keys_and_fingerprint():
    assert "access" not in load_profile("sf7").to_dict()
    assert load_profile("sf7", access="slotted").fingerprint == "45b8bb7e8d09"


@pytest.mark.parametrize(
    ("exact_hz", "figures"),
    [
        (7812.5, "7800 7810 7812 7813 7 7.8 7.81 7.8125"),
        (125e3 / 12, "10400 10420 10417 10416.67 10.4 10.42"),
        (15625, "15600 15630 15.6 15.63"),
        (125e3 / 6, "20800 20830 20833 20 20.8 20.83 20.8k 20.83kHz"),
        (31250, "31200 31300 31 31.25"),
        (125e3 / 3, "41700 41670 41667 41.7 41.67"),
        (62500, "62 62.5"),
        (125_000, "125 125.0 125k"),
        (203_125, "203000 203"),
        (20_000, "20000"),
        (125_010, "125010"),
    ],
)
def test_a_printed_bandwidth_is_the_chips_own(exact_hz, figures):
    for figure in figures.split():
        keys = f"bandwidth_hz={figure}", f"channel_bandwidths_hz=[{figure}]", "channels_hz=[433e6]"
        profile = load_profile("lora", **parse_settings(keys))
        assert profile.bandwidth_hz == profile.channels[0].bandwidth_hz == pytest.approx(exact_hz)
        assert profile_of(profile.to_dict()).fingerprint == profile.fingerprint


def test_a_bandwidth_in_khz_changes_no_fingerprint_and_no_slotted_profile():
    assert load_profile("lora", bandwidth_hz=125).fingerprint == load_profile("lora").fingerprint
    assert load_profile("sf7", bandwidth_hz=20800).bandwidth_hz == 20800
