"""The preamble search against the closed form, and against the same sums in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_bench import plain_lora
from comma_sdr.air.waveform import chirp
from receiver.dsp.lora.acquisition import screen, search
from receiver.dsp.lora.acquisition.screen import RUN
from tests.support.blocks import scene_of

SLOTS = 24


def peaks_of(y, q, slots=SLOTS, weakest=0.0, hop=search.ECONOMICAL_HOP):
    scene, peaks = scene_of(y), np.empty((1000, 5))
    scene.decimated = screen.decimated_space(len(y), 20, 0)
    space, levels = (
        screen.search_space(q, hop, len(y), 0),
        search.thresholds(q, hop, len(y), weakest),
    )
    stop = (slots - RUN - 1) * q
    return peaks[
        : search.find_peaks(scene, space, np.arange(len(y)), False, 0, stop, levels, peaks)
    ]


def noise(seed, antennas, samples):
    return np.random.default_rng(seed).normal(size=(antennas, 2 * samples)).view(complex)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    sf=st.integers(5, 10),
    slot=st.floats(3, 9),
    cycles_per_chip=st.floats(-0.19, 0.19),
    antennas=st.integers(1, 3),
)
def test_a_run_peaks_at_its_delay_less_its_offset(sf, slot, cycles_per_chip, antennas):
    q = 1 << sf
    delay, cfo = slot * q, cycles_per_chip * q
    u = np.arange(2 * SLOTS * q) / 2 - delay
    run = chirp(0, u % q, q) * np.exp(2j * np.pi * cfo * u / q) * ((u >= 0) & (u < RUN * q))
    y = noise(sf, antennas, len(u)) + run * np.sqrt(60 / q)
    peaks = peaks_of(y, q, hop=search.THOROUGH_HOP)
    time, fraction = peaks[peaks[:, 2].argmax(), :2]
    assert time == pytest.approx(delay - cfo, abs=0.25)
    assert (fraction - cfo + 0.5) % 1 == pytest.approx(0.5, abs=0.03)
    scores = plain_lora.preamble_scores(y, q)
    assert time == pytest.approx(scores.max(axis=0).argmax() / 2, abs=0.5)
    # The longer hop may be a symbol off, which the header's search allows for.
    peaks = peaks_of(y, q, hop=search.ECONOMICAL_HOP)
    assert min(abs(peaks[peaks[:, 2].argmax(), 0] - time - k * q) for k in (-1, 0, 1)) < 0.25


@pytest.mark.parametrize("antennas", [1, 8])
def test_noise_gives_about_as_many_peaks_as_the_threshold_allows(antennas):
    slots = 3000
    assert 0.002 < len(peaks_of(noise(0, antennas, 2 * 128 * slots), 128, slots)) / slots < 0.1


@pytest.mark.parametrize("antennas", [1, 5])
def test_the_screen_passes_nearly_all_runs_that_the_full_search_finds(antennas):
    """At an Es/N0 where half of the packets decode, and at any fraction of a chip and of a bin."""
    q, rng, full, screened = 128, np.random.default_rng(3), 0, 0
    least = search.thresholds(q, 2, antennas, 4.2)[1]
    for trial in range(150):
        delay, cfo = rng.uniform(3, 9) * q, rng.uniform(-0.14, 0.14) * q
        u = np.arange(2 * SLOTS * q) / 2 - delay
        run = chirp(0, u % q, q) * np.exp(2j * np.pi * cfo * u / q) * ((u >= 0) & (u < 8 * q))
        y = noise(trial, antennas, len(u)) + run * np.sqrt(7 / q / antennas)
        full += plain_lora.preamble_scores(y, q).max() / (RUN * 4 * q) > least
        lags = (peaks_of(y, q, weakest=4.2)[:, 0] - delay + cfo + q / 2) % q - q / 2
        screened += (np.abs(lags) < 1).any()
    assert screened >= 0.95 * full > 130
