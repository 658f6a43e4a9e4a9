import json
import tracemalloc
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_sdr.air.profiles import load_profile
from comma_sdr.errors import InputError
from comma_sdr.io.stream import Block, StreamInfo
from receiver.dsp.core.pulse import receive_pulse
from receiver.dsp.slotted.frontend.frames import Frontend, warm_up
from receiver.frontend import WatchedFrontend
from tests.support.recordings import fuzzing
from tests.support.streams import Scene, blocks, gaussian, run, symbol_waveform

SF7 = load_profile()
SCENE = Scene(SF7, 1e6, 2, 6, cfo_hz=4e3, ppm=25, users_db=(25, 20), missing=(0, 3))
GOLDEN = Path(__file__).parent / "golden" / "checkpoint.json"


@pytest.fixture(scope="module")
def stream():
    """Samples with a missing first beacon, a NaN, a short gap and a long one, and their frames."""
    x = SCENE.render()
    x[100_000, 1] = np.nan
    pieces = [(0, 110_000), (111_000, 176_000), (209_000, len(x))]
    whole = [Block(a, x[a:b], 10**18 + 1000 * a) for a, b in pieces]
    frontend = Frontend(SF7, SCENE.info)
    return whole, run(frontend, whole), frontend.status()["counters"]


def cut(whole, size, first=0):
    return [
        Block(block.start + n, block.samples[n : n + size], block.time_ns + 1000 * n)
        for block in whole
        for n in range(max(first - block.start, 0), len(block.samples), size)
    ]


def assert_same(frames, expected):
    assert [(f.index, f.sample, f.time_ns) for f in frames] == [
        (f.index, f.sample, f.time_ns) for f in expected
    ]
    assert all(np.array_equal(a.samples, b.samples) for a, b in zip(frames, expected, strict=True))


def test_frames_are_numbered_and_timed_by_the_stream(stream):
    _, frames, counters = stream
    assert [f.index for f in frames] == [0, 1, 2, 3, 5]
    for frame in frames:
        assert abs(frame.sample - SCENE.start(frame.index)) < 1.5
        assert abs(frame.time_ns - 10**18 - 1000 * SCENE.start(frame.index)) < 1000
        assert frame.samples.shape == (2, 28 * 128)
        assert frame.samples.dtype == np.complex64
    assert {name: count for name, count in counters.items() if count} == {
        "frames": 5,
        "frames_damaged": 1,
        "frames_lost": 1,
        "frames_recovered": 1,
        "beacons": 3,
        "beacons_missed": 1,
        "gaps": 2,
        "samples_lost": 34_000,
        "samples_not_finite": 1,
    }


@settings(fuzzing, max_examples=8)
@given(size=st.integers(100, 70_000))
def test_block_size_changes_no_bit(stream, size):
    whole, frames, _ = stream
    assert_same(run(Frontend(SF7, SCENE.info), cut(whole, size)), frames)


@pytest.mark.parametrize("blocks_done", range(0, 22, 2))
def test_a_restored_frontend_loses_and_repeats_nothing(stream, blocks_done):
    whole, frames, counters = stream
    first = Frontend(SF7, SCENE.info)
    before = [frame for block in cut(whole, 11_111)[:blocks_done] for frame in first.push(block)]
    saved = msgpack.unpackb(msgpack.packb(first.checkpoint()))
    second = Frontend.restore(SF7, SCENE.info, saved)
    assert_same(before + run(second, cut(whole, 30_000, saved["resume_sample"])), frames)
    assert second.status()["counters"] == counters


def test_a_stored_checkpoint_still_restores(stream):
    whole, frames, _ = stream
    saved = json.loads(GOLDEN.read_text())
    rest = run(Frontend.restore(SF7, SCENE.info, saved), cut(whole, 30_000, saved["resume_sample"]))
    assert [(f.index, f.sample) for f in rest] == [(f.index, f.sample) for f in frames[2:]]
    with pytest.raises(InputError, match="another version"):
        Frontend.restore(SF7, SCENE.info, saved | {"version": 0})


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_does_not_matter(stream, scale):
    whole, frames, _ = stream
    scaled = [Block(b.start, b.samples * np.float32(scale)) for b in whole]
    for frame, expected in zip(run(Frontend(SF7, SCENE.info), scaled), frames, strict=True):
        assert np.sqrt(np.mean(abs(frame.samples - expected.samples) ** 2)) < 0.01


@pytest.mark.parametrize(
    ("sf", "rate_hz", "frames", "beacon_db", "limit_db"),
    [(7, 1e6, 2, 40, -40), (7, 1.024e6, 1, 60, -40), (12, 500e3, 1, 60, -35)],
)
def test_the_first_frame_is_the_filtered_signal(sf, rate_hz, frames, beacon_db, limit_db):
    profile = load_profile(spreading_factor=sf, payload_bits=96 if sf == 7 else 16)
    q, slots = profile.q, profile.user_slots
    scene = Scene(profile, rate_hz, 1, frames, 0, cfo_hz=-23e3, ppm=40, beacon_db=beacon_db)
    symbols, x = np.random.default_rng(0).integers(q, size=slots), scene.render()
    t = np.arange(len(x)) / scene.samples_per_chip - profile.first_user_slot * q
    x[:, 0] += 1000 * symbol_waveform(symbols, t, q) * scene.tone(scene.cfo_hz, len(x))
    # The stream ends with the last user slot.
    end = int(scene.start(frames) - q * scene.samples_per_chip)
    got = run(Frontend(profile, scene.info), x[:end])
    fine = symbol_waveform(symbols, np.arange(-64, slots * q * 8 + 64) / 8, q)
    expected = np.convolve(fine, receive_pulse(np.arange(-64, 65) / 8), "valid")[::8][: slots * q]
    y = got[0].samples[0].astype(complex)
    error = y - expected * np.vdot(expected, y) / np.vdot(expected, expected)
    assert [f.index for f in got] == list(range(frames))
    assert got[0].sample == 0
    assert 10 * np.log10(np.vdot(error, error).real / np.vdot(y, y).real) < limit_db


def test_antennas_come_out_with_equal_noise_and_dead_ones_as_zeros():
    scene = Scene(SF7, antennas=6, frames=2)
    x = scene.render() * np.float32([1, 30, 0.03, 1, 0, 0])
    x[:, 3] += 100 * gaussian(np.random.default_rng(5), len(x))
    x[:, 5] = 3 - 2j
    frontend = Frontend(SF7, scene.info, first_index=7)
    frames = run(frontend, x)
    assert [f.index for f in frames] == [7, 8]
    for frame in frames:
        assert np.allclose(np.mean(abs(frame.samples[:4]) ** 2, axis=1), 1, atol=0.15)
        assert not frame.samples[4:].any()
    watched = WatchedFrontend(SF7, scene.info)
    run(watched, x)
    status = json.loads(json.dumps(watched.status()))
    assert status["locked"]
    assert status["dead"][3:] == [False, True, True]
    assert status["level_dbfs"][1] - status["level_dbfs"][0] == pytest.approx(29.5, abs=0.5)
    assert np.shape(status["spectrum_db"]) == (6, 128)
    assert status["antenna_snr_db"][3] < status["beacon_snr_db"] - 10


def test_silence_before_the_first_beacon_makes_no_frames():
    scene = Scene(SF7, frames=2, lead_chips=20_000, missing=(-1,))
    frames = run(Frontend(SF7, scene.info), scene.render())
    assert [(f.index, f.sample) for f in frames] == [(0, 40_000), (1, 50_240)]


def test_a_frame_cut_by_either_end_is_left_out():
    scene = Scene(SF7, lead_chips=-200, users_db=(20,))
    frames = run(Frontend(SF7, scene.info), scene.render()[:-1000])
    assert [(f.index, f.sample) for f in frames] == [(0, 9840)]


def peak_bytes(profile, stream):
    warm_up()  # or the peak would be the compiler's, whenever this test comes first
    frontend, indices = Frontend(profile, StreamInfo(250e3, 1)), []
    tracemalloc.start()
    for block in stream:
        indices += [frame.index for frame in frontend.push(block)]
        frontend.checkpoint()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, indices


def test_a_huge_frame_needs_no_more_memory_and_still_tracks():
    profile = load_profile(frame_slots=20_000)
    burst = Scene(SF7, antennas=1, frames=1, lead_chips=100, beacon_db=25).render()
    quiet = gaussian(np.random.default_rng(0), 1 << 15, 1)
    period = round(20_000 * 256 * (1 + 60e-6))

    def stream():
        for start in range(0, 3 * period, period):
            yield Block(start, burst)
            for n in range(len(burst), period, len(quiet)):
                yield Block(start + n, quiet[: period - n])

    peak, indices = peak_bytes(profile, stream())
    assert indices == [0, 1, 2]
    assert peak < 8 * period / 5


@pytest.mark.parametrize("beacon_db", [20, -100])
def test_memory_is_flat(beacon_db):
    x = Scene(SF7, antennas=1, frames=10, lead_chips=0, beacon_db=beacon_db).render()
    short, long = (
        peak_bytes(SF7, (b for i in range(n) for b in blocks(x, start=i * len(x))))[0]
        for n in (2, 8)
    )
    # Before a lock the samples are kept for a diagnosis, up to a limit.
    assert long < 1.2 * short + (beacon_db < 0) * 8 * x.nbytes


@pytest.mark.parametrize(("antennas", "level_db"), [(8, 0), (50, -5), (64, 30)])
def test_a_beacon_among_users_up_to_30_db_louder(antennas, level_db):
    users_db = tuple(np.linspace(level_db, level_db + 30, 12))
    scene = Scene(SF7, 250e3, antennas, 3, 2000.5, 0, 24e3, -40, level_db, users_db)
    frames = run(Frontend(SF7, scene.info), scene.render())
    assert [f.sample for f in frames] == pytest.approx([scene.start(i) for i in range(3)], abs=1)


def test_a_beacon_that_only_hindsight_hears_is_the_same_in_any_blocks():
    scene = Scene(SF7, antennas=2, frames=4, lead_chips=0, ppm=30, beacon_db=25)
    x = scene.render()
    # The first beacon is too weak for a search, and no user gives its frame away.
    x[:2560] = 0.06 * x[:2560] + 2**0.5 * gaussian(np.random.default_rng(1), 2560, 2)
    frontend = Frontend(SF7, scene.info)
    frames = run(frontend, [Block(0, x)])
    assert [f.index for f in frames] == [0, 1, 2, 3]
    assert frontend.status()["counters"]["frames_recovered"] == 1
    assert_same(run(Frontend(SF7, scene.info), blocks(x, 1000)), frames)


def test_no_frame_waits_for_ever_after_a_lone_beacon():
    scene = Scene(SF7, antennas=1, frames=9, missing=range(1, 9), beacon_db=25)
    frontend = Frontend(SF7, scene.info)
    assert [f.index for f in frontend.push(Block(0, scene.render()))] == list(range(7))
    assert frontend.checkpoint()["resume_sample"] > scene.start(3)
