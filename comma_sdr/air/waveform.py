"""Chirps, packets and the beacon as functions of continuous time, so any sample rate works."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from comma_sdr.air.lora_packet import LoraPacket
from comma_sdr.air.packet import Packet
from comma_sdr.air.profile import Profile

SENT_AMPLITUDE = 0.7  # leaves room for the overshoot of a radio's interpolation filter


def chirp(symbol: ArrayLike, u_chips: ArrayLike, q: int) -> NDArray[np.complex128]:
    """x_c(u) = exp(j2π·(u²/(2q) + (c/q − 1/2)·u − u·[u ≥ q − c])), for 0 ≤ u < q."""
    c, u = np.asarray(symbol), np.asarray(u_chips, dtype=np.float64)
    return np.exp(2j * np.pi * u * (u / (2 * q) + c / q - 0.5 - (u >= q - c)))


def packet_waveform(packet: Packet, t_chips: ArrayLike, profile: Profile) -> NDArray[np.complex64]:
    """The packet at times counted from its first slot's start; zero outside it."""
    slot, u, inside = _locate(t_chips, profile.q, profile.user_slots)
    turns = np.exp(2j * np.pi * np.array(packet.phases) / (1 << profile.phase_bits))
    x = chirp(np.array(packet.symbols)[slot], u, profile.q) * turns[slot]
    return (x * inside).astype(np.complex64)


def beacon_waveform(t_chips: ArrayLike, profile: Profile) -> NDArray[np.complex64]:
    """The beacon at times counted from its first upchirp's start; zero outside it."""
    slot, u, inside = _locate(t_chips, profile.q, profile.beacon_slots)
    symbols = np.array([0] * profile.beacon_upchirps + [*profile.beacon_sync, 0, 0])
    x = chirp(symbols[slot], u, profile.q)
    return (np.where(slot < profile.beacon_slots - 2, x, x.conj()) * inside).astype(np.complex64)


def lora_waveform(packet: LoraPacket, t_chips: ArrayLike) -> NDArray[np.complex64]:
    """A LoRa packet at times counted from its first upchirp's start; zero outside it.

    This is the form of software modulators: 2¼ downchirps, and 1 added to each data chirp.
    """
    settings, t, q = packet.settings, np.asarray(t_chips, dtype=np.float64), packet.settings.q
    syncs_chips, downs_chips = settings.preamble_upchirps * q, (settings.preamble_upchirps + 2) * q
    tail_chips = downs_chips + 9 * q // 4
    tail = [0] * settings.extra_upchirps + [(symbol + 1) % q for symbol in packet.symbols]
    slot, u, _ = _locate(t - tail_chips, q, len(tail))
    in_tail = t >= tail_chips
    first, second = settings.sync_chirps
    symbol = np.select(
        [in_tail, t >= downs_chips, t >= syncs_chips + q, t >= syncs_chips],
        [np.array(tail)[slot], 0, second, first],
    )
    x = chirp(symbol, np.where(in_tail, u, t % q), q)
    inside = (t >= 0) & (t < tail_chips + len(tail) * q)
    falling = ((t >= downs_chips) & ~in_tail) != settings.inverted
    return (np.where(falling, x.conj(), x) * inside).astype(np.complex64)


def _locate(
    t_chips: ArrayLike, q: int, slots: int
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.bool_]]:
    slot, u = np.divmod(np.asarray(t_chips, dtype=np.float64), q)
    return np.clip(slot, 0, slots - 1).astype(np.int64), u, (slot >= 0) & (slot < slots)
