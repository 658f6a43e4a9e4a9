"""The hot kernels of unslotted access in plain NumPy: a yardstick, and a second opinion."""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.waveform import chirp

Complexes = NDArray[np.complexfloating]


def preamble_scores(y: Complexes, q: int, run: int = 7, fractions: int = 16) -> NDArray:
    """Σ_antennas |Σ_i z(t + i·q)·exp(−j2π·f·i)|² by (f, half chip t), with z the filtered y.

    `y` is (antennas, n) at two samples a chip.
    """
    n, upchirp = y.shape[1], chirp(0, np.arange(2 * q) / 2, q).astype(np.complex64)
    z = np.fft.ifft(np.fft.fft(y) * np.fft.fft(upchirp, n).conj())
    pulses = np.stack([z[:, 2 * q * i : n - 2 * q * (run - i)] for i in range(run)])
    return (np.abs(np.fft.fft(pulses, fractions, axis=0)) ** 2).sum(axis=1)


def update(
    y: Complexes, h: Complexes, start: float, cfo: float, q: int, slots: int
) -> tuple[NDArray[np.int64], Complexes]:
    """Beamform, detect some chirps from the chip `start` on, refit the channel and subtract.

    Returns the chirps and the residual. The kernel tracks instead of detecting.
    """
    first = int(np.ceil(2 * start))
    u = (first + np.arange(2 * slots * q)) / 2 - start
    part, carrier = y[:, first : first + len(u)], np.exp(2j * np.pi * cfo * u / q)
    spectrum, f = np.fft.fft(h.conj() @ part * carrier.conj()), np.fft.fftfreq(len(u), 0.5)
    chips = np.fft.ifft(spectrum * (np.abs(f) <= 0.5) * np.exp(-2j * np.pi * f * u[0]))[::2]
    bins = np.fft.fft(chips.reshape(slots, q) * chirp(0, np.arange(q), q).conj())
    posterior = np.exp(np.abs(bins) ** 2 / np.mean(np.abs(bins) ** 2) - q)
    chirps = posterior.argmax(axis=1)
    wave = chirp(chirps[(u // q).astype(np.int64).clip(max=slots - 1)], u % q, q) * carrier
    return chirps, part - np.outer(part @ wave.conj() / len(u), wave)
