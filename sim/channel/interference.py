"""Signals from other systems, of unit power, as functions of continuous time."""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.waveform import chirp

# The narrowband interferer's frequency swings this often: no multiple of a frame rate.
_SWING_HZ = 173.0
_LORA_UPCHIRPS = 8
_LORA_SYNC = (24, 32)  # LoRaWAN's public sync word
_LORA_DOWNCHIRPS = 2.25
_GAUSSIAN_BT = 1.0  # LR-FHSS's, and that of LoRaWAN's FSK
_KNOTS_A_BIT = 32


def tone(t_s: NDArray[np.float64], centre_hz: float, width_hz: float) -> NDArray[np.complex128]:
    """A carrier whose frequency swings sinusoidally over `width_hz`."""
    swing = width_hz / 2 / _SWING_HZ * np.sin(2 * np.pi * _SWING_HZ * t_s)
    return np.exp(1j * (2 * np.pi * centre_hz * t_s + swing))


def gfsk(
    t_bits: NDArray[np.float64], bits: NDArray[np.int64], index: float
) -> NDArray[np.complex128]:
    """Gaussian FSK from t = 0. Each bit turns the phase by ±π·index, so 0.5 is GMSK."""
    u = np.arange(-_KNOTS_A_BIT, _KNOTS_A_BIT + 1) / _KNOTS_A_BIT
    pulse = np.exp(-2 * (np.pi * _GAUSSIAN_BT * u) ** 2 / np.log(2))
    steps = np.convolve(np.repeat(2 * bits - 1, _KNOTS_A_BIT), pulse / pulse.sum(), "same")
    phase = np.pi * index / _KNOTS_A_BIT * np.r_[0, steps.cumsum()]
    return np.exp(1j * np.interp(t_bits * _KNOTS_A_BIT, np.arange(len(phase)), phase))


def dbpsk(t_bits: NDArray[np.float64], bits: NDArray[np.int64]) -> NDArray[np.float64]:
    """Differential BPSK from t = 0. A 0 reverses the sign, along half a cosine."""
    reversals = np.interp(t_bits, np.arange(len(bits) + 1), np.r_[0, (1 - bits).cumsum()])
    return np.cos(np.pi * reversals) / np.sqrt(0.5 + bits.mean() / 2)


def lora_packet(
    t_chips: NDArray[np.float64], q: int, data: NDArray[np.int64]
) -> NDArray[np.complex128]:
    """Preamble, sync word, 2¼ downchirps and the data symbols, from t = 0; zero outside."""
    head = np.array([0] * _LORA_UPCHIRPS + [symbol % q for symbol in _LORA_SYNC])
    down_start = len(head) * q
    data_start = down_start + _LORA_DOWNCHIRPS * q
    downchirps = (t_chips >= down_start) & (t_chips < data_start)
    return (
        _train(t_chips, q, head)
        + chirp(0, t_chips % q, q).conj() * downchirps
        + _train(t_chips - data_start, q, data)
    )


def _train(
    t_chips: NDArray[np.float64], q: int, symbols: NDArray[np.int64]
) -> NDArray[np.complex128]:
    slot, u = np.divmod(t_chips, q)
    inside = (slot >= 0) & (slot < len(symbols))
    return chirp(symbols.take(slot.astype(np.int64), mode="clip"), u, q) * inside
