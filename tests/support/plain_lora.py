"""Plain LoRa packets in closed form, for the tests of the frontend and the survey."""

import numpy as np

from comma_sdr.air.lora import LoraFormat, data_chirps
from comma_sdr.air.waveform import chirp


def packet(t_chips, sf=7, payload=b"twelve bytes", upchirps=8, sync=(8, 16), chirps=None):
    """A software modulator's packet at times counted from its start; zero outside it."""
    q = 1 << sf
    symbols = np.array([0] * upchirps + [*sync, 0, 0, 0])
    chirps = chirps or data_chirps(payload, LoraFormat(sf, low_data_rate=sf > 10))
    data = (np.array(chirps) + 1) % q
    in_data = t_chips >= (upchirps + 4.25) * q
    slot, u = np.divmod(t_chips + in_data * 0.75 * q, q)
    symbols = np.r_[symbols, data]
    inside = (slot >= 0) & (slot < len(symbols))
    x = np.zeros(len(t_chips), complex)
    x[inside] = chirp(symbols[slot[inside].astype(int)], u[inside], q)
    return np.where((slot >= upchirps + 2) & ~in_data, x.conj(), x)


def noise(count, antennas, seed=0):
    """White, with a power of 1."""
    values = np.random.default_rng(seed).standard_normal((count, 2 * antennas), np.float32)
    return (values * np.float32(0.5**0.5)).view(np.complex64)


def on_air(count, rate_hz, start_s, offset_hz=0.0, bandwidth_hz=125e3, **keys):
    """One packet in a stream of `count` samples, as (count, 1)."""
    t = np.arange(count) / rate_hz
    x = packet((t - start_s) * bandwidth_hz, **keys) * np.exp(2j * np.pi * offset_hz * t)
    return x.astype(np.complex64)[:, None]
