"""Removing what is not ours: narrow lines in frequency, and loud directions in space."""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.jit import kernel
from comma_sdr.sync.fft import fft, ifft
from receiver.dsp.core.planar import Complexes, Floats, Reals, upper_median
from receiver.dsp.core.simd import LANES, lane_sum, splat
from receiver.dsp.slotted.model.products import add_conj, get

_LOUD_OVER_MEDIAN = 2.5  # one antenna's smoothed noise passes this once in 1000 bins
_SKIRT_BINS = 15  # the moving average over the spectrum, which also takes in a line's leakage
_EIGENVALUE_FLOOR = 1e-5  # of the largest: float32 knows nothing below that


def notch_lines(samples: NDArray[np.complex64]) -> NDArray[np.complex64]:
    """(antennas, n) samples with carriers, DC and loud band edges attenuated to the median.

    Chirps fill the band evenly, so what stands far above the median is foreign.
    """
    spectrum = fft(samples)
    power = (np.abs(spectrum) ** 2).sum(axis=0)
    level = upper_median(power)
    around = np.convolve(power, np.full(_SKIRT_BINS, 1 / _SKIRT_BINS), "same")
    loud = around > _LOUD_OVER_MEDIAN * level
    if not loud.any() or level == 0:
        return samples
    keep = np.where(loud, level / around, 1)
    return ifft(spectrum, (keep / len(power)).astype(np.float32))


def whitener(residual: Floats, freedom: float) -> Complexes:
    """W such that W @ residual has unit variance and no preferred direction.

    `residual` is split, (..., 2·antennas, n), with `freedom` degrees of freedom an antenna,
    and n is whole vectors.
    Eigenvalues that sampling alone would explain are pooled: whitening by them would only add
    noise.
    """
    pieces = residual.reshape(-1, *residual.shape[-2:])
    values, vectors = np.linalg.eigh(_covariance(pieces, float(freedom)), "U")
    return (vectors * _pooled_gains(values, freedom)) @ vectors.conj().T


@kernel
def _covariance(pieces: Floats, freedom: float) -> Complexes:
    """Its upper triangle, which is all that LAPACK reads. Two rows meet two at a time."""
    count, rows, n = pieces.shape
    antennas, none = rows // 2, (splat(0.0), splat(0.0))
    out = np.zeros((antennas, antennas), np.complex128)
    for a in range(0, antennas, 2):
        for c in range(a, antennas, 2):
            b, d = min(a + 1, antennas - 1), min(c + 1, antennas - 1)
            ac = ad = bc = bd = none
            for i in range(count):
                x = pieces[i]
                for j in range(0, n, LANES):
                    xa, xb = get(x, a * n + j), get(x, b * n + j)
                    xc, xd = get(x, c * n + j), get(x, d * n + j)
                    ac, ad = add_conj(ac, xc, xa), add_conj(ad, xd, xa)
                    bc, bd = add_conj(bc, xc, xb), add_conj(bd, xd, xb)
            for row, column, total in (a, c, ac), (a, d, ad), (b, c, bc), (b, d, bd):
                out[row, column] = complex(lane_sum(total[0]), lane_sum(total[1])) / freedom
    return out


@kernel
def _pooled_gains(rising: Reals, freedom: float) -> Reals:
    values = np.maximum(rising, max(rising[-1] * _EIGENVALUE_FLOOR, 1e-20))
    # The Marchenko-Pastur edges are (1 ± √(antennas/freedom))², widened for a finite sample.
    spread = min(0.7, 1.2 * np.sqrt(len(values) / freedom))
    first = last = (len(values) - 1) // 2
    low, high = values[first] * (1 - spread) ** 2, values[first] * (1 + spread) ** 2
    while first > 0 and values[first - 1] > low:
        first -= 1
    while last < len(values) - 1 and values[last + 1] < high:
        last += 1
    values[first : last + 1] = values[first : last + 1].mean()
    return 1 / np.sqrt(values)
