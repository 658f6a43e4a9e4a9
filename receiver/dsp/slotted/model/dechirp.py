"""Between samples and bins: a chirp of amplitude h becomes the value h in its symbol's bin."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.waveform import chirp
from comma_sdr.sync.fft import fft, ifft
from receiver.dsp.core.planar import Complexes


@lru_cache(maxsize=8)
def _downchirp(q: int) -> NDArray[np.complex64]:
    return (chirp(0, np.arange(q), q).conj() / q).astype(np.complex64)


def to_bins(samples: Complexes, q: int) -> NDArray[np.complex64]:
    """(antennas, slots·q) samples to (slots, antennas, q) bins."""
    return from_slots(samples.reshape(len(samples), -1, q).swapaxes(0, 1))


def to_samples(bins: Complexes) -> NDArray[np.complex64]:
    """The inverse of `to_bins`."""
    return to_slots(bins).swapaxes(0, 1).reshape(bins.shape[1], -1)


def from_slots(samples: Complexes) -> NDArray[np.complex64]:
    """The bins of (..., q) samples, a slot a row."""
    return fft(samples, _downchirp(samples.shape[-1]))


def to_slots(bins: Complexes) -> NDArray[np.complex64]:
    """The inverse of `from_slots`."""
    q, samples = bins.shape[-1], ifft(bins)
    samples *= q * _downchirp(q).conj()
    return samples
