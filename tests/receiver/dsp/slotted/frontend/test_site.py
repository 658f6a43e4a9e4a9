"""What the slotted frontend mends and names of a site's faults."""

from dataclasses import replace

import msgpack
import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.search import Search
from receiver.dsp.slotted.frontend.frames import Frontend
from tests.support.streams import Scene, blocks, delayed, run

SF7 = load_profile()
SCENE = Scene(SF7, 250e3, 4, 2, 2600.3, 2000, 4e3, 20, beacon_db=35, users_db=(30, 30))


def receive(x, info=SCENE.info, profile=SF7):
    frontend = Frontend(profile, info)
    return run(frontend, np.ascontiguousarray(x, np.complex64)), frontend.status()


def mismatch_db(frame, expected):
    """What is left of the worst antenna, whatever its gain and phase."""
    y, x = frame.samples, expected.samples
    share = abs(np.vecdot(y, x)) ** 2 / (np.vecdot(y, y) * np.vecdot(x, x)).real
    return 10 * np.log10(1 - share.min() + 1e-9)


@pytest.fixture(scope="module")
def clean():
    x = SCENE.render()
    frames, status = receive(x)
    assert status["findings"] == {}
    return x, frames


@pytest.mark.parametrize(
    ("delays", "words"),
    [
        ([0, 0, 0, 0.45], "(3: 0."),
        ([0, 0, 255, 255], "2, 3: 255.0 samples late"),
        ([0, 256, 512, 768], "2: 512.0 samples late"),
        ([3, 0, 0, -4.5], "0: 3.0 samples late; 3: 4.5 samples early"),
        ([0, -2000.3, 2, 2500], "1: 2000.3 samples early"),
    ],
)
def test_antennas_out_of_step_give_the_same_frames(clean, delays, words):
    frames, status = receive(delayed(clean[0], delays))
    assert [f.sample for f in frames] == [f.sample for f in clean[1]]
    assert max(map(mismatch_db, frames, clean[1])) < -25
    assert words in status["findings"]["antennas_out_of_step"]
    assert status["counters"]["slips"] == 0


@pytest.mark.parametrize("echo_samples", [0.6, 7, 300])
def test_an_echo_is_not_taken_for_a_delay(clean, echo_samples):
    echo = delayed(clean[0], [echo_samples] * 4) * np.array([0.3, 2j, 1 - 1j, -0.5j])
    frames, status = receive(clean[0] + echo)
    assert len(frames) == 2 and status["findings"] == {}


def test_an_antenna_that_slips_is_followed_in_any_blocks_and_across_a_restart():
    scene = replace(SCENE, frames=7, antennas=3, users_db=(30,))
    x = scene.render()
    expected, _ = receive(x, scene.info)
    x[45_000:-77, 0] = x[45_077:, 0]
    frames, status = receive(x, scene.info)
    assert "0: 77.0 samples early" in status["findings"]["antennas_out_of_step"]
    assert max(map(mismatch_db, frames[4:], expected[4:])) < -25
    first = Frontend(SF7, scene.info)
    again = [frame for block in blocks(x[:58_000], 777) for frame in first.push(block)]
    saved = msgpack.unpackb(msgpack.packb(first.checkpoint()))
    start = saved["resume_sample"]
    again += run(Frontend.restore(SF7, scene.info, saved), [Block(start, x[start:])])
    assert all(np.array_equal(a.samples, b.samples) for a, b in zip(again, frames, strict=True))


@pytest.mark.parametrize(
    ("cfo_hz", "beacon_db"), [(-64e3, 50), (70e3, 11), (-97e3, 11), (125e3, 50)]
)
def test_no_lock_on_a_beacon_far_off_centre(cfo_hz, beacon_db):
    scene = Scene(SF7, 500e3, 2, 2, cfo_hz=cfo_hz, beacon_db=beacon_db)
    assert receive(scene.render(), scene.info)[0] == []


def test_a_beacon_at_the_edge_of_the_search_is_found_and_named():
    scene = replace(SCENE, rate_hz=500e3, cfo_hz=-55e3, antennas=1)
    frames, status = receive(scene.render(), scene.info)
    assert len(frames) == 2 and "--signal-offset=-55000" in status["findings"]["off_centre"]


def test_drift_is_taken_out_of_every_frame():
    profile = load_profile(spreading_factor=12, payload_bits=16)
    scene = Scene(profile, 125e3, 1, 3, beacon_db=40, users_db=(45,))
    x = scene.render()
    expected, status = receive(x, scene.info, profile)
    assert status["findings"] == {}
    turn = np.exp(1j * np.pi * 10 * (np.arange(len(x)) / scene.rate_hz) ** 2)
    frames, status = receive(x * turn[:, None], scene.info, profile)
    assert len(frames) == 3 and max(map(mismatch_db, frames, expected)) < -17
    assert float(status["findings"]["drift"].split()[5]) == pytest.approx(10, abs=0.5)
    assert status["counters"]["slips"] == 0


@pytest.mark.parametrize(("true", "told"), [(41, 40), (80, 40), (40, 60), (40, 80), (50, 1000)])
def test_another_period_is_named_and_is_no_slip(true, told):
    scene = Scene(load_profile(frame_slots=true), antennas=1, frames=4, beacon_db=25, ppm=15)
    _, status = receive(scene.render(), scene.info, load_profile(frame_slots=told))
    assert status["findings"]["beacon_period"].endswith(f"--set frame_slots={true}")
    assert status["counters"]["slips"] == 0
    assert bool(status["counters"]["frames_lost"]) == (told == 2 * true)


@pytest.mark.parametrize("frame", [0, 2])
def test_one_cut_is_one_slip_and_no_other_period(frame):
    scene = Scene(SF7, antennas=1, frames=5, beacon_db=25)
    cut = round(scene.start(frame)) + 5000
    _, status = receive(np.delete(scene.render(), np.s_[cut : cut + 256], 0), scene.info)
    assert status["counters"]["slips"] == 1 and status["findings"] == {}


def test_a_rate_that_is_slightly_off_is_named_and_is_no_slip():
    scene = Scene(SF7, antennas=1, frames=4, beacon_db=30)
    _, status = receive(scene.render(), StreamInfo(250_200, 1))
    assert status["findings"]["sample_rate"].endswith("--rate 250000")
    assert status["counters"]["slips"] == 0


@pytest.mark.parametrize(("users_db", "named"), [(20, True), (60, False)])
def test_clipping_in_the_beacon_alone_is_named(users_db, named):
    x = replace(SCENE, frames=4, beacon_db=60, users_db=(users_db,)).render() / 30
    np.clip(x.view(np.float32), -1, 1, out=x.view(np.float32))
    assert ("beacon_clipped" in receive(x)[1]["findings"]) == named


def test_what_a_live_stream_loses_in_a_restart_is_counted():
    x, first = SCENE.render(), Frontend(SF7, SCENE.info)
    first.push(Block(0, x[:20_000]))
    second = Frontend.restore(SF7, SCENE.info, first.checkpoint())
    run(second, [Block(25_000, x[25_000:])])
    counters = second.status()["counters"]
    # The samples that the conditioner held are lost too.
    assert counters["gaps"] == 1 and 5000 <= counters["samples_lost"] < 5000 + 1200


@pytest.mark.parametrize(("beacon_db", "most_antennas"), [(30, 4), (-1, 20)])
def test_a_large_array_searches_on_a_few_antennas_if_they_do(monkeypatch, beacon_db, most_antennas):
    profile = load_profile(spreading_factor=9, payload_bits=16)
    scene = Scene(profile, 125e3, 20, 1, beacon_db=beacon_db, seed=1)
    used, beam = [], Search._beamform
    monkeypatch.setattr(
        Search, "_beamform", lambda *a: used.append(len(a[0]._meter.read(0, 1, 0, 0))) or beam(*a)
    )
    frames, status = receive(scene.render(), scene.info, profile)
    assert len(frames) == 1 and max(used) == most_antennas
    assert np.count_nonzero(frames[0].samples.any(1)) == len(status["antenna_snr_db"]) == 20
