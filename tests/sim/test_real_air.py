"""The emulator's paths, movement, converter and foreign senders, against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

from comma_sdr.air.lora import data_chirps
from comma_sdr.air.lora_packet import LoraPacket
from comma_sdr.air.profiles import load_profile
from comma_sdr.air.waveform import lora_waveform
from comma_sdr.errors import InputError
from sim.channel.multipath import antenna_positions, delay_profile, draw_multipath, fade
from sim.channel.truth import read_truth, write_truth
from sim.emulator import Emulator
from sim.flags import FOREIGN_DUTIES
from sim.scenario import Scenario
from tests.sim.test_unslotted import LONE, LORA, packets, phase_error_turns

RATE_HZ = 500e3
IDEAL = replace(LONE, modulators=("software",), max_ppm=0, rate_hz=RATE_HZ)
QUIET = Scenario(on_air=0, antennas=1, duration_s=0.4, rate_hz=RATE_HZ, max_ppm=0)


def ideal_wave(payload, start, count, late_s=0.0, **settings):
    """By the transmitter's code, which the emulator does not use."""
    packet = LoraPacket(payload, bytes.fromhex(payload), replace(LORA.radio_format(), **settings))
    return lora_waveform(packet, ((np.arange(count) - start) / RATE_HZ - late_s) * 125e3)


def circle_phases(bearing_deg, radius_wavelengths, antennas):
    angles = np.radians(bearing_deg) - 2 * np.pi * np.arange(antennas) / antennas
    return np.exp(2j * np.pi * radius_wavelengths * np.cos(angles))


def likeness(a, b):
    return abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b)


def bursts(emulator):
    return [burst for truth in emulator.truths() for burst in truth.foreign]


def over_noise(scenario):
    """The emulator, and its samples in units of the noise's amplitude."""
    emulator = Emulator(LORA, scenario)
    return emulator, emulator.samples() / emulator._antenna_gains


@pytest.mark.parametrize(("paths", "spread_us"), [("etu", 0.991), ("hilly", 5.035)])
def test_delay_spreads_are_the_standards(paths, spread_us):
    late_s, powers = delay_profile(Scenario(paths=paths))
    assert np.sqrt(np.cov(late_s, aweights=powers, ddof=0)) * 1e6 == pytest.approx(spread_us, 0.01)


def test_each_path_has_its_delay_its_level_and_a_direction_near_its_sender():
    scenario = replace(IDEAL, antennas=5, channel="rayleigh", esn0_db=90)
    scenario = replace(scenario, path_delays_us=(17, 0, 6.5), path_levels_db=(-10, 0, -3))
    emulator, y = over_noise(scenario)
    [packet], head = packets(emulator), y[:12_000]  # before the padding, which is random
    waves = [ideal_wave(packet.payload, packet.sample, len(head), us * 1e-6) for us in (0, 6.5, 17)]
    gains, left, *_ = np.linalg.lstsq(np.transpose(waves), head, rcond=None)
    assert np.allclose(left / len(head), 1, atol=0.05)
    radius = 0.45 / (2 * np.sin(np.pi / 5))
    near = [circle_phases(packet.bearing_deg + off, radius, 5) for off in np.arange(-30, 30.1, 0.5)]
    assert all(max(likeness(gain, vector) for vector in near) > 0.9999 for gain in gains)

    rng, positions_m = np.random.default_rng(0), antenna_positions(scenario, 868.1e6)
    rays = [draw_multipath(rng, scenario, positions_m, 868.1e6).rays[:, 0] for _ in range(600)]
    shares = 10 ** np.array([0, -0.3, -1])
    assert np.allclose(np.mean(np.abs(rays) ** 2, axis=0) / 1e9, shares / shares.sum(), rtol=0.12)


def test_a_direct_path_comes_from_the_true_bearing():
    emulator = Emulator(LORA, replace(IDEAL, antennas=3, array="circle:0.2"))
    [packet] = packets(emulator)
    expected = circle_phases(packet.bearing_deg, 0.2 * 868.1e6 / 299_792_458, 3)
    assert likeness(emulator.samples(int(packet.sample) + 9, 1)[0], expected) > 0.99999


def test_each_path_fades_by_itself_with_clarkes_autocorrelation():
    scenario, rng = Scenario(paths="hilly", doppler_hz=40, antennas=1), np.random.default_rng(0)
    t_s, fadings = np.arange(400) * 1e-4, []
    for _ in range(300):
        paths = draw_multipath(rng, scenario, ((0, 0),), 868.1e6)
        waves = np.zeros((6, 2, len(t_s)), np.float32)
        waves[:, 0] = 1
        for wave, rays, shifts_hz in zip(waves, paths.rays, paths.shifts_hz, strict=True):
            fade(wave, rays, shifts_hz, 0.0, 1e-4)
        fadings.append(waves[:, 0] + 1j * waves[:, 1])
    g = np.array(fadings) / np.sqrt(np.mean(np.abs(fadings) ** 2, axis=(0, 2)))[:, None]
    autocorrelation = np.mean(g * g[..., :1].conj(), axis=(0, 1))
    assert np.abs(autocorrelation - j0(2 * np.pi * 40 * t_s)).max() < 0.07
    assert abs(np.mean(g[:, 0] * g[:, 1].conj())) < 0.07


def test_a_fading_is_smooth_from_tile_to_tile():
    scenario = replace(IDEAL, channel="rayleigh", path_delays_us=(0,), doppler_hz=40)
    emulator, y = over_noise(scenario)
    [packet] = emulator.air._packets(0)
    first, (*_, rays, shifts_hz) = int(packet.truth.sample) + 1, packet.fading
    t_s = (np.arange(first, 12_000) - packet.truth.sample) / RATE_HZ
    fading = np.exp(2j * np.pi * np.outer(t_s, shifts_hz)) @ rays[0]
    expected = ideal_wave(packet.truth.payload, packet.truth.sample, 12_000)[first:] * fading
    assert 1 - likeness(y[first:12_000, 0].astype(complex), expected) ** 2 < 1e-8


@pytest.mark.parametrize("changes", [{}, {"paths": "hilly"}, {"paths": "etu", "doppler_hz": 40}])
def test_the_truth_has_the_energy_that_arrived(changes):
    scenario = replace(IDEAL, antennas=3, channel="rayleigh", esn0_db=60, **changes)
    emulator, y = over_noise(replace(scenario, spreading_factors=(7, 8), duration_s=0.5))
    assert {packet.spreading_factor for packet in packets(emulator)} == {7, 8}
    for packet in packets(emulator):
        power = np.mean(np.abs(y[int(packet.sample) : int(packet.end_sample)]) ** 2)
        total_db = 10 * np.log10(3 * power * packet.symbol_samples)
        assert packet.total_esn0_db == pytest.approx(total_db, abs=0.15)


def test_a_satellites_carrier_moves_at_its_rate():
    for profile in (LORA, load_profile("lora", polarity="inverted")):
        scenario = replace(LONE, doppler_rate_hz_s=-140, modulators=("software",))
        t_s, turns = phase_error_turns(Emulator(profile, scenario))
        assert 2 * np.polyfit(t_s, turns, 2)[0] == pytest.approx(-140, abs=1)


def test_an_8_bit_converter_adds_a_twelfth_of_a_step_squared():
    scenario = Scenario(on_air=9, antennas=2, duration_s=0.05, paths="etu", foreign=("noise:20",))
    exact, rounded = (Emulator(LORA, replace(scenario, bits=b)).samples() for b in (None, 8))
    assert np.var((rounded - exact).view(np.float32)) == pytest.approx(128**-2 / 12, rel=0.02)
    assert 10 * np.log10(np.mean(np.abs(exact) ** 2)) == pytest.approx(-18, abs=0.2)


@pytest.mark.parametrize(("polarity", "sent"), [("inverted", {True}), ("both", {False, True})])
def test_inverted_packets_are_conjugated_about_their_own_carrier(polarity, sent):
    scenario = replace(IDEAL, duration_s=0.4, max_ppm=5)
    emulator = Emulator(load_profile("lora", polarity=polarity), scenario)
    assert {packet.inverted for packet in packets(emulator)} == sent
    for packet in packets(emulator):
        y = emulator.samples(int(packet.sample), 12_000)[:, 0]
        wave = ideal_wave(packet.payload, packet.sample % 1, len(y), inverted=packet.inverted)
        carrier = np.exp(2j * np.pi * packet.cfo_hz / RATE_HZ * np.arange(len(y)))
        assert likeness(y, wave * carrier) > 0.99


@pytest.mark.parametrize("kind", FOREIGN_DUTIES)
def test_a_foreign_sender_has_its_level_its_bearing_and_its_times(kind):
    rate_hz = 250e3 if kind in ("noise", "downlink") else RATE_HZ  # which is made twice as fine
    scenario = replace(QUIET, antennas=3, array="circle:0.2", rate_hz=rate_hz)
    duty = 1 if kind == "sigfox" else 0.7  # its one frame outlasts the stream
    emulator, y = over_noise(replace(scenario, foreign=(f"{kind}:30:{duty}",)))
    on = np.zeros(len(y), bool)
    for burst in bursts(emulator):
        on[max(0, int(burst.sample)) : int(burst.end_sample) + 1] = True
    spectrum = np.abs(np.fft.fft(y[on, 0])) ** 2 / on.sum()
    in_channel = spectrum[np.abs(np.fft.fftfreq(on.sum(), 1 / rate_hz)) < 62.5e3]
    assert 10 * np.log10(in_channel.mean()) == pytest.approx(30, abs=0.5)
    assert on.all() if duty == 1 else np.mean(np.abs(y[~on]) ** 2) == pytest.approx(1, abs=0.1)
    expected = circle_phases(burst.bearing_deg, 0.2 * 868.1e6 / 299_792_458, 3)
    assert likeness(y.T @ y[:, 0].conj(), expected) > 0.9999
    again = Emulator(LORA, emulator.scenario).samples(50_000, 99)
    assert np.array_equal(again / emulator._antenna_gains, y[50_000:50_099])


@pytest.mark.parametrize(
    ("kind", "length_s", "rms_hz"),
    # FSK stays a little inside its deviation. A third of Sigfox's power is reversals, at ±50 Hz.
    [("lr-fhss", 0.1024, 0.93 * 122), ("fsk", 0.01024, 0.93 * 25e3), ("sigfox", 2.08, 50 / 3**0.5)],
)
def test_keyed_senders_are_as_long_and_as_wide_as_their_standards(kind, length_s, rms_hz):
    emulator = Emulator(LORA, replace(QUIET, foreign=(f"{kind}:90",), duration_s=5))
    burst = next(b for truth in emulator.truths() for b in truth.foreign if b.sample > 0)
    assert burst.end_sample - burst.sample == pytest.approx(length_s * RATE_HZ)
    y = emulator.samples(int(burst.sample) + 99, min(int(length_s * RATE_HZ) - 200, 400_000))[:, 0]
    y = y * np.exp(-2j * np.pi * burst.cfo_hz / RATE_HZ * np.arange(len(y)))
    turns = np.linalg.norm(np.diff(y)) / np.linalg.norm(y) / (2 * np.pi)
    assert turns * RATE_HZ == pytest.approx(rms_hz, rel=0.3 if kind == "sigfox" else 0.05)


def dechirped(y, start, slots):
    """The bin of each chirp from `start` on. A chip's chirps lag 0.8 chips behind."""
    at = np.rint(start + 4 * (0.8 + np.arange(128 * slots))).astype(int)
    down = np.exp(-1j * np.pi * (np.arange(128) ** 2 / 128 - np.arange(128)))
    return np.abs(np.fft.fft(y[at].reshape(slots, 128) * down)).argmax(axis=1).tolist()


def test_lora_senders_are_inverted_stuck_or_cut_short():
    def first_burst(kind):
        emulator = Emulator(LORA, replace(QUIET, foreign=(f"{kind}:40",)))
        return emulator.samples()[:, 0], next(b for b in bursts(emulator) if b.sample > 0)

    radio, data = LORA.radio_format(), 12.25 * 512 - 4
    y, burst = first_burst("downlink")
    expected = data_chirps(bytes.fromhex(burst.payload), replace(radio, crc=False))
    assert dechirped(y.conj(), burst.sample + data, 50) == expected[:50]
    y, burst = first_burst("cut-short")
    promised = [chirp // 4 for chirp in dechirped(y, burst.sample + data, 8)]
    assert promised == [chirp // 4 for chirp in data_chirps(bytes(255), radio)[:8]]
    assert burst.end_sample - burst.sample == pytest.approx(32.25 * 512)
    y, burst = first_burst("upchirps")
    assert set(dechirped(y, burst.sample % 512 - 3.2 + 512, 380)) == {0}


def test_foreign_senders_leave_the_packets_as_they_were_and_the_truth_reads_back(tmp_path):
    scenario = Scenario(on_air=2, antennas=2, duration_s=0.2, paths="etu")
    emulator = Emulator(LORA, replace(scenario, foreign=("downlink:9", "fsk:3")))
    assert packets(emulator) == packets(Emulator(LORA, scenario))
    assert {burst.kind for burst in bursts(emulator)} == {"downlink", "fsk"}
    write_truth(tmp_path / "truth", {"profile": LORA.to_dict()}, emulator.truths())
    assert list(read_truth(tmp_path / "truth")) == list(emulator.truths())


def test_a_scenario_keeps_its_arrays_positions_and_not_the_file(tmp_path):
    (tmp_path / "roof.toml").write_text("positions_m = [[0, 0], [0.16, 0]]")
    scenario = Scenario(antennas=2, array=str(tmp_path / "roof.toml"))
    (tmp_path / "roof.toml").unlink()
    assert Scenario.from_dict(json.loads(json.dumps(scenario.to_dict()))) == scenario
    assert antenna_positions(scenario, 868.1e6) == ((0, 0), (0.16, 0))


@pytest.mark.parametrize(
    ("profile", "changes", "fix"),
    [
        (load_profile("sf7"), {"paths": "etu"}, "add --profile lora"),
        (LORA, {"paths": "etu", "path_delays_us": (0, 1)}, "drop one"),
        (LORA, {"path_delays_us": (0, 1), "path_levels_db": (0,)}, "one level for each"),
        (LORA, {"paths": "etu", "echo_delay_us": 3}, "list the echo in --path-delays"),
        (LORA, {"foreign": ("lrfhss:3",)}, "did you mean lr-fhss"),
        *(
            (LORA, {"foreign": (f"fsk{rest}",)}, "fsk:DB")
            for rest in ("", ":nan", ":3:0", ":3:1:1")
        ),
        (
            load_profile("lora", polarity="both"),
            {"foreign": ("downlink:3",)},
            "part of the traffic",
        ),
    ],
)
def test_what_cannot_be_made_is_refused(profile, changes, fix):
    with pytest.raises(InputError, match=fix):
        Emulator(profile, Scenario(**changes))
