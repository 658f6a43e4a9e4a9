import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.tracker import MAX_COAST_FRAMES, BeaconTracker
from tests.support.recordings import fuzzing
from tests.support.streams import Scene, blocks, gaussian, lora_packet, run

SF7 = load_profile()


def errors(scene, x=None):
    """Of each beacon that was heard: (chips, bins). Every frame must have one."""
    beacons = run(BeaconTracker(scene.profile, scene.info), scene.render() if x is None else x)
    assert [(b.index, b.heard) for b in beacons] == [(i, True) for i in range(scene.frames)]
    chips = [(b.sample - scene.start(b.index)) / scene.samples_per_chip for b in beacons]
    bins = [(b.cfo_hz - scene.cfo_hz) / scene.profile.bin_hz for b in beacons]
    return np.array(chips), np.array(bins)


def assert_found(scene, x=None, chips=0.2, bins=0.03):
    time_errors, frequency_errors = errors(scene, x)
    assert abs(time_errors).max() < chips
    assert abs(frequency_errors).max() < bins


@settings(fuzzing, max_examples=15)
@given(
    lead=st.floats(0, 5100),
    cfo=st.floats(-45e3, 45e3),
    ppm=st.floats(-60, 60),
    rate=st.sampled_from([125e3, 200e3, 250e3, 500e3]),
    antennas=st.integers(1, 4),
    noise=st.sampled_from([0, 1]),
)
@example(lead=0, cfo=45e3, ppm=-60, rate=1e6, antennas=2, noise=1)
@example(lead=5100, cfo=-45e3, ppm=60, rate=250e3, antennas=1, noise=0)
def test_any_start_and_any_oscillator(lead, cfo, ppm, rate, antennas, noise):
    scene = Scene(SF7, rate, antennas, 2, lead, 0, cfo, ppm, 25, (30, 20), noise=noise)
    assert_found(scene, chips=0.1)


@pytest.mark.parametrize(("sf", "ppm"), [(5, 40), (9, -40), (12, 40)])
def test_spreading_factors(sf, ppm):
    profile = load_profile(spreading_factor=sf)
    assert_found(
        Scene(profile, antennas=1, frames=1, cfo_hz=-21e3, ppm=ppm, beacon_db=25), bins=0.06
    )


def test_errors_are_near_the_bound_and_shrink_with_tracking():
    scenes = [
        Scene(SF7, antennas=8, frames=1, beacon_db=6, lead_chips=9.3, seed=i) for i in range(24)
    ]
    chips, bins = np.sqrt(np.mean(np.square([errors(scene) for scene in scenes]), axis=(0, 2)))
    # A flat spectrum of one cycle a chip, and ten slots. The unknown clock adds to the first.
    energy = 8 * 10**0.6 * 10
    bound = np.sqrt(3 / (2 * np.pi**2 * energy))
    assert chips < 1.6 * bound
    assert bins < 1.4 * bound / 10
    tracked, _ = errors(Scene(SF7, antennas=8, frames=40, beacon_db=6, ppm=31))
    assert np.sqrt(np.mean(tracked[10:] ** 2)) < 0.7 * bound


def test_the_reported_snr_and_clock_are_true():
    scene = Scene(SF7, frames=4, ppm=-17, beacon_db=20)
    last = run(BeaconTracker(SF7, scene.info), scene.render())[-1]
    assert last.settled
    assert last.ppm == pytest.approx(-17, abs=2)
    assert last.snr_db == pytest.approx(20 - 10 * np.log10(128), abs=0.5)


@pytest.mark.parametrize("antennas", [1, 8])
@pytest.mark.parametrize("cfo_hz", [-18e3, 2e3])
def test_a_carrier_30_db_up(antennas, cfo_hz):
    scene = Scene(SF7, antennas=antennas, cfo_hz=cfo_hz, beacon_db=18, users_db=(25, 25))
    x = scene.render()
    h = gaussian(np.random.default_rng(1), antennas) * scene.amplitude(48)
    assert_found(scene, x + np.outer(scene.tone(20_321, len(x)), h))


@pytest.mark.parametrize("lead_slots", [-3.4, 0, 0.37, 4.2])
def test_lora_packets_30_db_up_on_every_beacon(lead_slots):
    scene, rng = Scene(SF7, antennas=8, beacon_db=10, cfo_hz=3e3), np.random.default_rng(2)
    x = scene.render()
    for frame in range(3):
        t = (np.arange(len(x)) - scene.start(frame)) / 2 + lead_slots * 128
        packet = lora_packet(t, 128, 8, (24, 32), rng.integers(128, size=15))
        x += np.outer(packet, gaussian(rng, 8) * scene.amplitude(40))
    assert_found(scene, x)


@pytest.mark.parametrize("sync", [(8, 16), (40, 16), (41, 93)])
@pytest.mark.parametrize("level_db", [8, 40])
def test_another_sync_word_gives_no_lock(sync, level_db):
    scene = Scene(load_profile(beacon_sync=sync), beacon_db=level_db, cfo_hz=11e3)
    assert run(BeaconTracker(SF7, scene.info), scene.render()) == []


@pytest.mark.parametrize("antennas", [1, 8])
def test_no_lock_on_noise_or_on_users(antennas):
    for users_db in [(), (40,), (35, 35, 20)]:
        scene = Scene(SF7, antennas=antennas, frames=8, beacon_db=-100, users_db=users_db)
        assert run(BeaconTracker(SF7, scene.info), scene.render()) == []


def test_no_lock_on_copies_of_one_antenna():
    x = np.repeat(gaussian(np.random.default_rng(0), 80_000, 1), 8, axis=1)
    assert run(BeaconTracker(SF7, StreamInfo(250e3, 8)), x) == []


def test_it_coasts_then_lets_go_then_locks_again():
    scene = Scene(SF7, antennas=2, frames=14, missing=range(3, 12), beacon_db=25, ppm=20)
    tracker = BeaconTracker(SF7, scene.info)
    beacons = run(tracker, scene.render())
    assert [b.index for b in beacons] == [*range(3 + MAX_COAST_FRAMES), 12, 13]
    assert [b.index for b in beacons if b.heard] == [0, 1, 2, 12, 13]
    assert np.allclose([b.sample - scene.start(b.index) for b in beacons], 0, atol=0.3)
    assert tracker.counters["beacons_missed"] == MAX_COAST_FRAMES
    assert tracker.counters["locks_lost"] == 1
    assert tracker.locked


def test_it_follows_an_oscillator_that_warms_up():
    scene = Scene(SF7, antennas=2, frames=20, beacon_db=20)
    x = scene.render()
    t = np.arange(len(x)) / scene.rate_hz
    beacons = run(BeaconTracker(SF7, scene.info), x * np.exp(1j * np.pi * 2000 * t * t)[:, None])
    assert all(b.heard for b in beacons)
    expected = [2000 * (scene.start(i) + 1280) / scene.rate_hz for i in range(20)]
    assert np.allclose([b.cfo_hz for b in beacons], expected, atol=10)


def test_a_tracked_beacon_is_reported_before_the_third_user_slot_ends():
    scene = Scene(SF7, antennas=1, beacon_db=25)
    tracker = BeaconTracker(SF7, scene.info)
    ends = {b.index: k.start + 100 for k in blocks(scene.render(), 100) for b in tracker.push(k)}
    assert ends[2] < scene.start(2) + 14 * 256


def test_a_huge_first_index_and_a_huge_gap_cost_nothing():
    scene = Scene(SF7, antennas=1, frames=1, beacon_db=25, lead_chips=300)
    x, first, later = scene.render(), 1 << 50, 1 << 51
    beacons = run(BeaconTracker(SF7, scene.info), [Block(first, x), Block(later, x)])
    assert [round(b.sample) for b in beacons if b.heard] == [first + 600, later + 600]


@pytest.mark.parametrize("chips", [-2.5, -1.5, 1.5, 3.5])
def test_a_strong_beacon_that_slips_is_not_followed_on_a_sidelobe(chips):
    scene = Scene(SF7, frames=4, beacon_db=40)
    x = scene.render()
    tracker = BeaconTracker(SF7, scene.info)
    beacons = run(tracker, np.concatenate([x[:20_000], x[20_000 - int(2 * chips) :]]))
    moved = [(b.sample - scene.start(b.index)) / 2 for b in beacons]
    assert moved == pytest.approx([0, 0, chips, chips], abs=0.02)
    assert tracker.counters["slips"] == 1
