"""The unslotted frontend against closed forms: tones in, the same tones out."""

import json
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_sdr.air.profiles import load_profile
from comma_sdr.errors import InputError
from comma_sdr.io.stream import Block, StreamInfo
from receiver.dsp.lora.channeliser.bands import passband
from receiver.frontend import WatchedFrontend
from tests.support.plain_lora import noise

LORA, EU868 = load_profile("lora"), load_profile("eu868")
FRAME_CHIPS = 3 << 13
MIXED = load_profile(
    "lora", channels_hz=[902.9e6, 903.0e6, 903.1e6], channel_bandwidths_hz=[125e3, 500e3, 125e3]
)


def run(profile, info, blocks, checkpoint=None):
    frontend = WatchedFrontend(profile, info, checkpoint)
    frames = [frame for block in blocks for frame in frontend.push(block)]
    return frames + frontend.flush(), frontend


def channel(frames, place=0):
    """A channel's columns from the stream's first sample on."""
    return np.hstack([f.samples for f in frames if f.span.channel == place])[:, 512:]


def whole(x, rate_hz=250e3, profile=LORA, **info):
    x = x.astype(np.complex64)
    return run(profile, StreamInfo(rate_hz, x.shape[1], **info), [Block(0, x)])[0]


def decibels(x):
    return 10 * np.log10(np.mean(np.abs(x) ** 2) + 1e-30)


def sweep(t_s, top_hz, duration_s):
    """From −top_hz to top_hz, so slowly that it is a tone at any moment."""
    return np.exp(2j * np.pi * top_hz * t_s * (t_s / duration_s - 1))


@pytest.mark.parametrize(
    ("rate_hz", "offset_hz", "top"),
    [
        (125e3, 0, 0.45),
        (200e3, 0, 0.75),
        (250e3, 0, 0.8),
        (520834, -100_001.5, 0.8),
        (1e6, 250e3, 0.8),
        (2.048e6, 0, 0.8),
        (2.4e6, -333_333, 0.8),
    ],
)
def test_a_channel_is_flat_centred_and_on_time_at_any_rate(rate_hz, offset_hz, top):
    t = np.arange(round(0.3 * rate_hz)) / rate_hz
    x = 3e-3 * sweep(t, top * 125e3, 0.3) * np.exp(2j * np.pi * offset_hz * t)
    y = channel(whole(x[:, None], rate_hz, offset_hz=offset_hz))[0, :75_000]
    error = y / 3e-3 - sweep(np.arange(75_000) / 250e3, top * 125e3, 0.3)
    assert np.abs(error[200:-200]).max() < 10 ** (-55 / 20)


def test_the_published_response_is_the_real_one():
    t = np.arange(500_000) / 1e6
    y = channel(whole(sweep(t, 125e3, 0.5)[:, None], 1e6))[0, :125_000]
    assert np.abs(np.abs(y) - passband(np.linspace(-1, 1, 125_000)))[200:-200].max() < 0.02


def test_channels_of_two_bandwidths_share_one_rising_index():
    t = np.arange(700_000) / 1e6
    x = sweep(t, 60e3, 0.7) * np.exp(2j * np.pi * 150e3 * t)
    frames = whole(x[:, None], 1e6, MIXED, frequency_hz=902.95e6)
    assert [f.index for f in frames] == list(range(12))
    ends = [f.span.sample + f.samples.shape[1] * f.span.samples_per_chip / 2 for f in frames]
    assert ends == sorted(ends)
    for place, rate_hz, offset_hz in ((1, 1e6, 100e3), (2, 250e3, 0)):
        t = np.arange(round(0.7 * rate_hz)) / rate_hz
        wanted = sweep(t, 60e3, 0.7) * np.exp(2j * np.pi * offset_hz * t)
        assert np.abs(channel(frames, place)[0, : len(t)] - wanted)[400:-400].max() < 1e-3
    assert {f.span.frequency_hz for f in frames} == set(MIXED.channels_hz)


def test_the_next_channel_is_shut_out_up_to_its_furthest_carrier():
    t = np.arange(200_000) / 2e6
    x = sweep(t, 87.5e3, 0.1) * np.exp(2j * np.pi * 100e3 * t)
    frames = whole(x[:, None], 2e6, EU868, frequency_hz=867.8e6)
    peaks = [np.abs(channel(frames, place)[0, 200:24_800]).max() for place in range(8)]
    assert peaks.pop(4) == pytest.approx(1, abs=1e-3)
    assert max(peaks) < 10 ** (-85 / 20)


def test_a_narrow_source_names_the_channels_that_it_leaves_out():
    frames, frontend = run(
        EU868, StreamInfo(1e6, 1, frequency_hz=868.1e6), [Block(0, noise(100, 1))]
    )
    assert [f.span.channel for f in frames] == [3, 4, 5, 6, 7]
    assert "867.1, 867.3, 867.5 MHz" in frontend.status()["findings"]["channels_left_out"]
    with pytest.raises(InputError, match=r"no channel.*centre of 867\.8 MHz"):
        WatchedFrontend(EU868, StreamInfo(1e6, 1, frequency_hz=915e6))
    with pytest.raises(InputError, match="--frequency"):
        WatchedFrontend(EU868, StreamInfo(2e6, 1))


@pytest.mark.parametrize("chips", [1, 32_256, 32_300, 32_512, 32_513, 70_000])
def test_a_run_of_frames_has_zeros_at_both_ends(chips):
    frames = whole(noise(2 * chips, 1))
    assert (frames[0].span.first_chip, frames[0].span.sample) == (-256, -512)
    assert not frames[0].samples[:, :512].any() and not frames[-1].samples[:, -512:].any()
    assert [f.span.last for f in frames] == [False] * (len(frames) - 1) + [True]
    assert all(f.samples.shape == (1, 2 * FRAME_CHIPS) for f in frames[:-1])
    assert frames[-1].samples.shape[1] % 256 == 0
    assert np.count_nonzero(channel(frames)) == 2 * chips


@pytest.mark.parametrize(("live", "chips"), [(False, FRAME_CHIPS), (True, 4096)])
def test_a_frame_leaves_soon_after_its_last_sample(live, chips):
    frontend = WatchedFrontend(LORA, StreamInfo(1e6, 1, live))
    assert frontend.push(Block(0, noise(8 * chips + 16_000, 1)))


@pytest.mark.parametrize("later", [0, 3000, 60_000, 500_000])
@pytest.mark.parametrize("cut", [900, 20_000, 57_000])
def test_a_live_stream_may_go_on_any_time_after_its_checkpoint(cut, later):
    info, x = StreamInfo(500e3, 2, True, 903e6), noise(60_000, 2)
    first = WatchedFrontend(MIXED, info)
    before = first.push(Block(0, x[:cut]))
    after, _ = run(MIXED, info, [Block(cut + later, x)], json.loads(json.dumps(first.checkpoint())))
    assert [f.index for f in before + after] == list(range(len(before + after)))
    assert all(np.isfinite(f.samples).all() and f.samples.shape[1] % 256 == 0 for f in after)
    assert (
        np.count_nonzero(np.hstack([f.samples[0] for f in after if not f.span.channel])) >= 30_000
    )


def test_gaps_and_damage_are_zeros_and_counted():
    x = noise(90_000, 3)
    x[5, 0] = np.nan
    blocks = [Block(0, x[:9000], 10**18), Block(10_000, x[10_000:]), Block(1 << 40, x[10:1010])]
    frames, frontend = run(LORA, StreamInfo(250e3, 3), blocks)
    y = channel(frames)
    assert np.isfinite(y).all() and y[:, :9000].all() and not y[:, 9000:10_000].any()
    second = FRAME_CHIPS - 256
    assert [(f.span.first_chip, f.span.last) for f in frames] == [
        (-256, False),
        (second, True),
        ((1 << 39) - 256, True),
    ]
    assert frames[2].sample == (1 << 40) - 512
    assert frames[1].time_ns == 10**18 + second * 8000
    counters = frontend.status()["counters"]
    assert (counters["gaps"], counters["samples_lost"]) == (2, (1 << 40) - 89_000)
    assert (counters["samples_not_finite"], counters["frames_damaged"]) == (1, 1)


@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("at", [9_999, 10_000, 10_001, 30_002])
@pytest.mark.parametrize("value", [np.nan, 2e14j])
def test_one_damaged_value_among_sound_ones_is_found_wherever_it_lies(antennas, at, value):
    x = noise(30_003, antennas)
    x[at, -1] = value
    blocks = [Block(start, x[start : start + 10_001]) for start in range(0, len(x), 10_001)]
    frames, frontend = run(LORA, StreamInfo(250e3, antennas), blocks)
    assert np.abs(channel(frames)).max() < 10
    assert frontend.status()["counters"]["samples_not_finite"] == 1


def test_a_dead_antenna_is_zero_and_the_others_keep_their_levels():
    y = channel(whole(noise(20_000, 5) * [1, 0.1, 1e-6, 1, 0] + [0, 0, 0, 0, 3]))
    assert not y[2].any() and not y[4, 4000:16_000].any()
    assert decibels(y[0]) - decibels(y[1]) == pytest.approx(20, abs=0.3)


def _cut(x, edges):
    """Blocks of a stream that has a short gap and a long one."""
    edges = sorted({*edges, 100_000, 101_000, 330_000, len(x)})
    return [
        Block(a + (a >= 330_000) * 10**7, x[a:b])
        for a, b in pairwise(edges)
        if not 100_000 <= a < 101_000
    ]


def _plain(frames):
    return [(f.index, f.sample, f.span, f.samples.tobytes()) for f in frames]


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 399_999), min_size=3, max_size=9), st.booleans(), st.data())
def test_frames_depend_neither_on_blocks_nor_on_a_restart(edges, plan, data):
    profile = MIXED if plan else LORA
    info = StreamInfo(600_001 if plan else 500e3, 2, frequency_hz=903e6, offset_hz=1e4)
    x = noise(400_000, 2) + np.complex64(2)
    wanted, reference = run(profile, info, _cut(x, [0]))
    blocks = _cut(x, [0, *edges])
    stop = data.draw(st.integers(1, len(blocks)))
    first = WatchedFrontend(profile, info)
    before = [frame for block in blocks[:stop] for frame in first.push(block)]
    saved = json.loads(json.dumps(first.checkpoint()))
    resume = saved["resume_sample"]
    again = [
        Block(max(b.start, resume), b.samples[max(resume - b.start, 0) :])
        for b in blocks
        if b.start + len(b.samples) > resume
    ]
    after, second = run(profile, info, again, saved)
    assert _plain(before + after) == _plain(wanted)
    assert second.status()["counters"] == reference.status()["counters"]
