import numpy as np
import pytest

from comma_sdr.air.profiles import load_profile
from comma_sdr.errors import InputError
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.resampling.baseband import Baseband
from comma_sdr.sync.resampling.interpolator import Interpolator
from receiver.dsp.core.pulse import HALF_SPAN_CHIPS, receive_pulse
from tests.support.streams import blocks, gaussian

SF7 = load_profile()
BAND = SF7.bandwidth_hz


def tones(rate_hz, frequencies_hz, chips=1200):
    t = np.arange(int(chips * rate_hz / BAND)) / rate_hz
    return np.exp(2j * np.pi * np.outer(t, frequencies_hz)).astype(np.complex64)


def read(x, rate_hz, offset_hz=0.0, cfo_hz=0.0, ppm=0.0, position=100.37, count=1024):
    baseband = Baseband(SF7, StreamInfo(rate_hz, x.shape[1], offset_hz=offset_hz))
    baseband.forget(0)
    for block in blocks(x, 5000):
        list(baseband.feed(block))
    list(baseband.close())
    pulse = Interpolator(receive_pulse, HALF_SPAN_CHIPS, baseband.samples_per_chip)
    return baseband.read(pulse, position, count, cfo_hz / SF7.bin_hz, ppm)


def response(cycles_per_chip):
    t = np.arange(-8, 8, 1 / 64)
    return np.cos(2 * np.pi * np.outer(cycles_per_chip, t)) @ receive_pulse(t) / 64


@pytest.mark.parametrize(
    ("rate_hz", "offset_hz", "cfo_hz"),
    [
        (125e3, 0, 3e3),
        (140e3, 0, -25e3),
        (250e3, 0, 25e3),
        (333_333.3, 70e3, 0),
        (1e6, -250e3, -25e3),
        (1.024e6, 0, 25e3),
        (2.4e6, 312_345.6, 20e3),
        (20e6, -3e6, 25e3),
    ],
)
def test_tones_come_out_as_the_receive_pulse_shapes_them(rate_hz, offset_hz, cfo_hz):
    f = np.array([-0.41, -0.13, 0.3] + [-0.5, 0.53] * (rate_hz > 200e3))
    y = read(tones(rate_hz, f * BAND + offset_hz + cfo_hz), rate_hz, offset_hz, cfo_hz, ppm=40)
    t = 100.37 + np.arange(1024) * (1 + 40e-6)
    expected = response(f)[:, None] * np.exp(2j * np.pi * np.outer(f, t))
    # The oscillator that removes the offset starts at any phase, but at one for all antennas.
    expected *= np.exp(1j * np.angle(np.vdot(expected, y)))
    assert np.sqrt(np.mean(abs(y - expected) ** 2, axis=1)).max() < 0.005


@pytest.mark.parametrize("rate_hz", [1e6, 2.4e6])
def test_signals_that_would_alias_into_the_band_are_stopped(rate_hz):
    output_hz = rate_hz / int(rate_hz / BAND / 2)
    y = read(tones(rate_hz, output_hz + np.array([-70e3, 11e3, 70e3])), rate_hz)
    assert 10 * np.log10(np.mean(abs(y) ** 2, axis=1).max()) < -68


@pytest.mark.parametrize("offset_hz", [0, 30e3])
def test_dc_goes_and_the_noise_stays_white(offset_hz):
    noise = gaussian(np.random.default_rng(0), 9600, 16) * 8**0.5
    y = read(noise + np.complex64(300 - 100j), 1e6, offset_hz, cfo_hz=-7e3)
    correlation = [np.mean(y[:, lag:] * y[:, : 1024 - lag].conj()) for lag in range(4)]
    assert np.allclose(correlation, [1, 0, 0, 0], atol=0.03)


def test_a_loud_chirp_is_not_taken_for_dc():
    x = np.zeros((2400, 1), np.complex64)
    x[600:2000, 0] = np.exp(1j * np.pi * (np.arange(1400) / 2 % 128 - 64) ** 2 / 128)
    assert not read(x, 250e3)[0, :150].any()


@pytest.mark.parametrize(
    ("info", "words"),
    [
        (StreamInfo(124e3, 1), "below the profile's bandwidth"),
        (StreamInfo(float("nan"), 1), "below the profile's bandwidth"),
        (StreamInfo(1e9, 1), "4096 times"),
        (StreamInfo(1e6, 0), "1 to 256 channels"),
        (StreamInfo(1e6, 1, offset_hz=6e5), "outside a stream"),
    ],
)
def test_impossible_streams_are_refused(info, words):
    with pytest.raises(InputError, match=words):
        Baseband(SF7, info)


def test_a_block_of_the_wrong_width_is_refused():
    with pytest.raises(InputError, match=r"not \(n, 2\)"):
        list(Baseband(SF7, StreamInfo(1e6, 2)).feed(Block(0, np.zeros((5, 3), np.complex64))))
