"""The receiver's atoms against the continuous waveform, oversampled and filtered."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_bench import plain
from comma_sdr.air.packet import encode
from comma_sdr.air.profiles import load_profile
from receiver.dsp.core.pulse import receive_pulse
from receiver.dsp.slotted.model import synthesis
from receiver.dsp.slotted.model.atoms import HALO, bin_taps
from receiver.dsp.slotted.model.dechirp import to_bins, to_samples
from tests.support.frames import filtered, gaussian, on_air

quick = settings(max_examples=25, deadline=None, derandomize=True)
payloads = st.binary(min_size=12, max_size=12).map(bytes.hex)


def waveforms(q, slots, symbols, delay, cfo):
    shape = synthesis.make_shape(q, tuple(slots), False)
    atoms = synthesis.waveforms(shape, synthesis.Signals(symbols, 0.0 * symbols, delay, cfo))
    return atoms.swapaxes(0, 1).reshape(len(symbols), -1)


def error_db(got, wanted):
    return 10 * np.log10(np.sum(np.abs(got - wanted) ** 2) / np.sum(np.abs(wanted) ** 2))


@quick
@given(payloads, st.floats(-5, 5), st.floats(-2.5, 2.5), st.sampled_from([6, 7, 9]))
def test_a_packet_can_be_cancelled_by_40_db(payload, delay, cfo, sf):
    profile = load_profile("sf7", spreading_factor=sf)
    packet = encode(payload, profile)
    symbols = np.array([packet.symbols])
    slots, offsets = np.arange(profile.user_slots), (np.array([delay]), np.array([cfo]))
    atom = waveforms(profile.q, slots, symbols, *offsets)[0]
    wanted = filtered(on_air(packet, delay, cfo, profile), profile)
    # Sampling misplaces the packet's on and off edges in the reference.
    assert error_db(atom[14:-14], wanted[14:-14]) < -40


@quick
@given(payloads, st.floats(-0.5, 0.5), st.floats(-2, 2))
def test_taps_are_the_bins_of_the_waveform(payload, delay, cfo):
    profile = load_profile("sf7")
    packet = encode(payload, profile)
    bins = to_bins(filtered(on_air(packet, delay, cfo, profile), profile)[None], 128)[:, 0]
    taps, shift = bin_taps(128, np.array([delay]), np.array([cfo]), 16, False)
    place = (np.array(packet.symbols) + shift[0]) % 128
    turn = np.exp(2j * np.pi * cfo * np.arange(28))[:, None]
    model = (taps[0, :, 0] + 1j * taps[0, :, 1])[:, HALO + place].T * turn
    seen = np.take_along_axis(bins, (place[:, None] + np.arange(-7, 9)) % 128, 1)
    assert error_db(model, seen) < -27
    assert np.sum(np.abs(seen) ** 2) > 0.93 * np.sum(np.abs(bins) ** 2)


def test_ideal_taps_are_the_identity():
    taps, shift = bin_taps(64, np.zeros(1), np.zeros(1), 1, True)
    np.testing.assert_allclose(taps[0, 0, 0] + 1j * taps[0, 0, 1], 1, atol=1e-5)
    assert shift[0] == 0


def test_plain_waveforms_match_but_for_their_aliases():
    symbols = np.random.default_rng(0).integers(0, 128, (3, 6))
    delay, cfo = np.array([-0.4, 0.1, 0.5]), np.array([0.3, -0.5, 0.0])
    ours = waveforms(128, range(6), symbols, delay, cfo)
    assert error_db(ours, plain.waveforms(128, symbols, delay, cfo)) < -27


@pytest.mark.parametrize("delay", [np.nan, np.inf, -1e30])
def test_a_wild_delay_stays_inside_the_buffers(delay):
    symbols = np.zeros((1, 2), np.int64)
    atom = waveforms(32, range(2), symbols, np.array([delay]), np.zeros(1))
    assert np.abs(atom).max() < 2


def test_dechirp_is_undone():
    samples = gaussian(np.random.default_rng(2), 3, 5 * 64)
    np.testing.assert_allclose(to_samples(to_bins(samples, 64)), samples, atol=1e-5)


def test_white_noise_stays_white_after_the_pulse():
    pulse = receive_pulse(np.arange(-64, 65) / 8)
    correlation = np.correlate(pulse, pulse, "full")[128::8] / 8
    np.testing.assert_allclose(correlation, np.arange(len(correlation)) == 0, atol=0.01)
