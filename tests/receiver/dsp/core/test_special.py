import numpy as np
import pytest
from scipy import special

from receiver.dsp.core.special import bessel_j0, gamma_quantile


@pytest.mark.parametrize("shape", [1, 2, 16, 512, 30_000])
@pytest.mark.parametrize("tail", [0.1, 1e-3, 1e-12])
def test_the_quantiles_are_those_of_the_gamma_distribution(shape, tail):
    assert gamma_quantile(shape, tail) == pytest.approx(special.gammainccinv(shape, tail), rel=1e-7)


def test_the_bessel_function_is_scipys():
    x = np.linspace(-80, 80, 999).reshape(3, -1)
    np.testing.assert_allclose(bessel_j0(x), special.j0(x), atol=1e-12)
