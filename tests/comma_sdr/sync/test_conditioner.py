import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_sdr.air.profiles import load_profile
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.conditioning.conditioner import Conditioner
from sim.emulator import Emulator
from sim.scenario import Scenario
from tests.support.recordings import fuzzing
from tests.support.streams import Scene, blocks, gaussian, lora_packet, run

RATE, BAND = 500e3, 125e3
CROWD = Scene(load_profile(), RATE, 3, 2, users_db=(18,) * 12, beacon_db=30).render()


def condition(x, rate_hz=RATE):
    conditioner = Conditioner(StreamInfo(rate_hz, x.shape[1]), BAND)
    out = run(conditioner, np.ascontiguousarray(x, np.complex64))
    return np.concatenate([block.samples for block in out]), conditioner


def error_db(y, x):
    return 10 * np.log10(np.sum(abs(y - x) ** 2) / np.sum(abs(x) ** 2))


def sparks(x, length, level_db, period=3001):
    n = np.arange(len(x))
    on = (n % period >= period - length) & (n < len(x) - 1000)
    noise = gaussian(np.random.default_rng(1), *x.shape)
    return x + on[:, None] * noise * x.std() * 10 ** (level_db / 20), on


def packets(levels_db, rate_hz, sf, antennas=2, seed=0):
    """Overlapping packets anywhere in the stream's band, at these powers."""
    rng, q, per_chip = np.random.default_rng(seed), 1 << sf, rate_hz / BAND
    n = np.arange(round((len(levels_db) * 11 + 25) * q * per_chip))
    x = np.zeros((len(n), antennas), np.complex64)
    for k, level_db in enumerate(levels_db):
        t = n / per_chip - (11 * k + rng.uniform(1, 6)) * q
        wave = lora_packet(t, q, 8, (8, 16), rng.integers(q, size=12))
        wave = wave * np.exp(2j * np.pi * rng.uniform(-0.45, 0.45) * (1 - 1 / per_chip) * n)
        x += np.outer(wave, gaussian(rng, antennas) * 10 ** (level_db / 20))
    return x


@pytest.mark.parametrize(("length", "level_db"), [(1, 45), (3, 35), (40, 22), (200, 60)])
def test_impulses_are_blanked_and_counted(length, level_db):
    x, on = sparks(CROWD, length, level_db)
    y, conditioner = condition(x)
    assert np.mean(abs(y[on]) ** 2) < 2 * np.mean(abs(CROWD) ** 2)
    assert np.mean(y[~on] != CROWD[~on]) < 1e-3
    assert conditioner.counters == {"impulses": on.sum() // length, "gain_steps": 0}
    assert list(conditioner.findings()) == ["impulses"]


@pytest.mark.parametrize("antennas", [slice(None), slice(1, 2)])
@pytest.mark.parametrize("step_db", [-40, -20, -6, 6, 20, 40])
def test_gain_steps_are_undone(step_db, antennas):
    x = CROWD.copy()
    x[13_001:17_777, antennas] *= 10 ** (step_db / 20)
    x[35_555:, antennas] *= 10 ** (step_db / 20)
    y, conditioner = condition(x)
    assert error_db(y, CROWD) < -25
    assert np.array_equal(y[17_900:35_400], CROWD[17_900:35_400])
    assert conditioner.counters == {"impulses": 0, "gain_steps": 3}


def test_a_step_under_a_strong_packet_is_undone_finely_enough_to_cancel_it():
    x = packets([30], RATE, 7)
    x += gaussian(np.random.default_rng(0), *x.shape)
    y, _ = condition(x * np.where(np.arange(len(x)) > 9000, 0.1, 1)[:, None])
    assert error_db(y, x) < -40


@pytest.mark.parametrize(("rate_hz", "sf"), [(125e3, 7), (250e3, 5), (250e3, 9), (2.4e6, 6)])
@pytest.mark.parametrize("kind", ["noisy", "noiseless", "clipped", "coarse"])
def test_packets_that_come_and_go_pass_untouched(kind, rate_hz, sf):
    x = packets([10, 45, 25, 3, 60, 20], rate_hz, sf)
    if kind != "noiseless":
        x += gaussian(np.random.default_rng(0), *x.shape)
    values = x.view(np.float32)
    if kind == "clipped":
        np.clip(values, -30, 30, out=values)
    if kind == "coarse":
        values[:] = np.round(values / 4)
    y, conditioner = condition(x, rate_hz)
    assert np.array_equal(y, x)
    assert conditioner.findings() == {}


def test_the_splatter_of_a_loud_crowd_is_no_gain_step():
    scenario = Scenario(on_air=50, esn0_db=10, esn0_max_db=70, duration_s=0.25, seed=2)
    x = Emulator(load_profile("lora", spreading_factor=7), scenario).samples()
    assert condition(x, 1e6)[1].findings() == {}


@pytest.fixture(scope="module")
def dirty():
    """Blocks with both faults, a NaN and a gap, and what they become."""
    x = sparks(CROWD, 5, 40)[0].astype(np.complex64)
    x[9000:21_000, :2] *= 8
    x[9040:30_000, 2] *= 0.1
    x[15_000, 0] = np.nan
    whole = [Block(7, x[:25_000], 10**18), Block(25_100, x[25_000:], 2 * 10**18, True)]
    conditioner = Conditioner(StreamInfo(RATE, 3), BAND)
    out = run(conditioner, whole)
    assert conditioner.counters["gain_steps"] == 3
    return whole, out, conditioner.counters


def cut(whole, size, first=0):
    return [
        Block(b.start + n, b.samples[n : n + size], b.time_ns + 2000 * n, b.after_gap and not n)
        for b in whole
        for n in range(max(first - b.start, 0), len(b.samples), size)
    ]


def laid_out(stream, first=0):
    """Every sample's index, time and bits."""
    rows = [
        (b.start + (n := np.arange(len(b.samples))), b.time_ns + 2000 * n, b.samples.view("i8"))
        for b in stream
    ]
    table = np.column_stack([np.concatenate(column) for column in zip(*rows, strict=True)])
    return table[table[:, 0] >= first]


@settings(fuzzing, max_examples=20)
@given(size=st.integers(50, 9000), done=st.floats(0.05, 0.95), back=st.integers(0, 9000))
def test_neither_block_size_nor_a_restart_changes_a_bit(dirty, size, done, back):
    whole, expected, counters = dirty
    first, second = (Conditioner(StreamInfo(RATE, 3), BAND) for _ in range(2))
    pieces = cut(whole, size)
    split = int(done * len(pieces))
    early = [out for block in pieces[:split] for out in first.push(block)]
    sample = max(early[-1].start + len(early[-1].samples) - back, 0) if early else 0
    saved = msgpack.unpackb(msgpack.packb(first.checkpoint(sample)))
    everything = early + run(first, pieces[split:])
    assert np.array_equal(laid_out(everything), laid_out(expected))
    assert [b.start for b in everything if b.after_gap] == [25_100]
    second.restore(saved)
    again = run(second, cut(whole, 4000, saved["resume_sample"]))
    assert np.array_equal(laid_out(again), laid_out(expected, sample))
    assert first.counters == second.counters == counters


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
def test_scale_does_not_matter(dirty, scale):
    whole, expected, _ = dirty
    scaled = [Block(b.start, b.samples * np.float32(scale)) for b in whole]
    out = run(Conditioner(StreamInfo(RATE, 3), BAND), scaled)
    y, x = (np.concatenate([b.samples for b in stream]) for stream in (out, expected))
    assert np.allclose(y / scale, x, rtol=1e-4, equal_nan=True)


def test_clean_samples_are_not_copied_and_wait_under_600_chips():
    conditioner = Conditioner(StreamInfo(RATE, 3), BAND)
    out = [block for piece in blocks(CROWD) for block in conditioner.push(piece)]
    assert all(np.shares_memory(block.samples, CROWD) for block in out)
    assert sum(len(block.samples) for block in out) > len(CROWD) - 600 * RATE / BAND
