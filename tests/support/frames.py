"""Frames made the slow, obvious way: the continuous waveform, oversampled and filtered."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import upfirdn

from comma_sdr.air.packet import encode, format_payload
from comma_sdr.air.waveform import packet_waveform
from receiver.dsp.core.pulse import receive_pulse
from receiver.dsp.work import Frame

OVERSAMPLING = 4
MARGIN_CHIPS = 32


@dataclass
class Truth:
    payloads: list
    h: np.ndarray
    delay: np.ndarray
    cfo: np.ndarray


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def fine_times(profile):
    chips = profile.user_slots * profile.q + 2 * MARGIN_CHIPS
    return np.arange(chips * OVERSAMPLING) / OVERSAMPLING - MARGIN_CHIPS


def on_air(packet, delay, cfo, profile):
    t = fine_times(profile) - delay
    return packet_waveform(packet, t, profile) * np.exp(2j * np.pi * cfo * t / profile.q)


def filtered(fine, profile):
    pulse = receive_pulse(np.arange(-8 * OVERSAMPLING, 8 * OVERSAMPLING + 1) / OVERSAMPLING)
    chips = upfirdn(pulse / OVERSAMPLING, fine, down=OVERSAMPLING)
    return chips[..., 8 + MARGIN_CHIPS :][..., : profile.user_slots * profile.q]


def make_frame(profile, users, antennas, esn0_db, seed, spread_db=0, ideal=False, payloads=None):
    """Rayleigh users with offsets over the profile's range. Bins have unit noise."""
    rng = np.random.default_rng(seed)
    if payloads is None:
        values = [int.from_bytes(rng.bytes(64)) % (1 << profile.payload_bits) for _ in range(users)]
        payloads = [format_payload(value, profile) for value in values]
    level = 10 ** ((esn0_db + rng.uniform(0, spread_db, (users, 1))) / 20)
    h = gaussian(rng, users, antennas) * level
    delay = rng.uniform(-1, 1, users) * profile.max_delay_chips * (not ideal)
    cfo = rng.uniform(-1, 1, users) * profile.max_cfo_bins * (not ideal)
    chips = np.arange(profile.user_slots * profile.q)
    waves = np.empty((users, len(chips if ideal else fine_times(profile))), np.complex64)
    for k, payload in enumerate(payloads):
        packet = encode(payload, profile)
        if ideal:
            waves[k] = packet_waveform(packet, chips, profile)
        else:
            waves[k] = on_air(packet, delay[k], cfo[k], profile)
    signal = h.T.astype(np.complex64) @ waves
    signal = signal if ideal else filtered(signal, profile)
    samples = signal + np.sqrt(profile.q) * gaussian(rng, antennas, len(chips))
    return Frame(0, 0, None, samples.astype(np.complex64), ideal), Truth(payloads, h, delay, cfo)
