"""The preamble search against the closed form, and against the same sums in plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_bench import plain_lora
from comma_sdr.air.waveform import chirp
from receiver.dsp.core.butterflies import twiddles
from receiver.dsp.lora.acquisition.search import RUN, find_peaks
from receiver.dsp.lora.state.window import Window

SLOTS = 24
TWIDDLES = twiddles()


def peaks_of(y, q, slots=SLOTS):
    _, scene = Window.empty(0, len(y), 1).open(y.astype(np.complex64))
    return find_peaks(scene.residual, scene.weights, q, 0, slots - RUN, 0.0, TWIDDLES)


def noise(seed, antennas, samples):
    return np.random.default_rng(seed).normal(size=(antennas, 2 * samples)).view(complex)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    sf=st.integers(6, 10),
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
    peaks = peaks_of(y, q)
    time, fraction = peaks[peaks[:, 2].argmax(), :2]
    assert time == pytest.approx(delay - cfo, abs=0.25)
    assert (fraction - cfo + 0.5) % 1 == pytest.approx(0.5, abs=0.03)
    scores = plain_lora.preamble_scores(y, q)
    assert time == pytest.approx(scores.max(axis=0).argmax() / 2, abs=0.5)


@pytest.mark.parametrize("antennas", [1, 8])
def test_noise_gives_about_as_many_peaks_as_the_threshold_allows(antennas):
    slots = 3000
    assert 0.005 < len(peaks_of(noise(0, antennas, 2 * 128 * slots), 128, slots)) / slots < 0.1
