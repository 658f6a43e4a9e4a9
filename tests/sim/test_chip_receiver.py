"""The benchmarks' plain receiver is as good as a chip, and their scenes are as they say."""

from dataclasses import replace

import numpy as np
import pytest

from comma_bench.chip_receiver import _nibbles, receive
from comma_sdr.air.lora import block_chirps
from real_air_scenes import CASES, Case, scene
from unslotted import lone


def missed_and_false(case):
    air = scene(case)
    air = replace(air, counted=[packet for truth in air.truths for packet in truth.sent])
    missed, false = air.judge(receive(air.samples, air.info.rate_hz, air.profile, 868.1e6))
    return len(missed), false


def test_it_has_the_data_sheets_sensitivity_and_no_more():
    assert missed_and_false(Case("", lone(7, -7.5, 20))) in ((0, 0), (1, 0), (2, 0))
    assert missed_and_false(Case("", lone(7, -13, 5))) == (5, 0)


def test_it_needs_no_phase_and_follows_a_crystal_at_a_low_data_rate():
    moving = replace(lone(11, -5, 1, doppler_hz=20), channel="rayleigh", antennas=2)
    assert missed_and_false(Case("", moving)) == (0, 0)


@pytest.mark.parametrize("parity", [3, 4])
def test_it_corrects_one_wrong_chirp_in_a_block(parity):
    nibbles = [3, 15, 0, 9, 6, 12, 5]
    chirps = block_chirps(nibbles, parity, 7)
    chirps[2] ^= 0x55
    assert _nibbles(chirps, 7, parity) == nibbles


@pytest.mark.parametrize("name", ["downlink", "preamble"])
def test_a_cover_is_as_much_louder_as_it_says_over_the_whole_packet(name):
    covered, bare = (scene(case, 0.04) for case in (name, replace(CASES[name], cover=None)))
    assert covered.counted
    for packet in covered.counted:
        inside = slice(int(packet.sample), int(packet.end_sample))
        cover, own = covered.samples[inside] - bare.samples[inside], bare.samples[inside]
        signal = np.mean(np.abs(own) ** 2) / (1 + 4 / 10 ** (packet.snr_db / 10))
        assert np.allclose(
            10 * np.log10(np.abs(cover) ** 2 / signal), CASES[name].cover_db, atol=0.2
        )
