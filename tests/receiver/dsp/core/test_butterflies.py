import numba
import numpy as np
import pytest

from receiver.dsp.core.butterflies import backward, bit_reversal, forward, twiddles


@numba.njit
def transform(x, table, inverse):
    points = x.shape[1]
    if inverse:
        backward(x, 0, points, points, table)
    else:
        forward(x, 0, points, points, table)


@pytest.mark.parametrize("points", [32, 64, 128, 1024, 2048, 32768])
def test_it_is_numpys_fft_in_bit_reversed_order_and_back(points):
    start = np.random.default_rng(points).normal(size=(2, points)).astype(np.float32)
    x = start.copy()
    transform(x, twiddles(), False)
    expected = np.fft.fft(start[0] + 1j * start[1])[bit_reversal(points)]
    np.testing.assert_allclose(x[0] + 1j * x[1], expected, atol=1e-5 * points**0.5)
    transform(x, twiddles(), True)
    np.testing.assert_allclose(x / points, start, atol=1e-5)


def test_python_cannot_call_a_kernel_that_has_no_wrapper():
    with pytest.raises(TypeError, match="only a kernel"):
        forward(np.zeros((2, 32), np.float32), 0, 32, 32, twiddles())
