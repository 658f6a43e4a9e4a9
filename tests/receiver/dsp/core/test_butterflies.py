import numba
import numpy as np
import pytest

from receiver.dsp.core.butterflies import bit_reversal, forward, twiddles


@numba.njit
def transform(x, table):
    forward(x, 0, x.shape[1], x.shape[1], table)


@pytest.mark.parametrize("points", [32, 64, 128, 1024, 2048, 4096])
def test_it_is_numpys_fft_in_bit_reversed_order(points):
    x = np.random.default_rng(points).normal(size=(2, points)).astype(np.float32)
    expected = np.fft.fft(x[0] + 1j * x[1])[bit_reversal(points)]
    transform(x, twiddles())
    np.testing.assert_allclose(x[0] + 1j * x[1], expected, atol=1e-5 * points**0.5)


def test_python_cannot_call_a_kernel_that_has_no_wrapper():
    with pytest.raises(TypeError, match="only a kernel"):
        forward(np.zeros((2, 32), np.float32), 0, 32, 32, twiddles())
