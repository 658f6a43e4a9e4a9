"""What a stretch of the residual holds: its noise, and whether its excess is made of chirps."""

import math
from collections.abc import Collection, Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.waveform import chirp
from receiver.dsp.core.planar import Complexes, Ints, Reals
from receiver.dsp.lora.state.scene import TILE, Scene
from receiver.dsp.lora.state.window import Window

_NOISE_TILES = (8, 16)  # for many antennas and for one, which give the noise to 0.2 dB
_TAPER = (np.hanning(2 * TILE) / np.sqrt(2 * np.mean(np.hanning(2 * TILE) ** 2))).astype(np.float32)
_CYCLES = np.abs(np.fft.fftfreq(2 * TILE, 0.5))  # a chip, of each bin
_DROWNED = 4.0  # times the quietest row's power
_PEAKS = 4  # bins of each block that are left out: a packet or two make no crowd
# Dechirped noise has a kurtosis of 2 either way round. 250 packets at once add 0.08 to it.
_LEAST_KURTOSIS, _LEAST_BLOCKS = 0.02, 4
SURE_ERRORS = 4.0  # standard errors
FEW_PACKETS = 0.6  # the chirpiness of up to some twenty
_PERIODIC, _PERIODS = 0.6, 18  # a preamble repeats for under half of so many slots


def clear_rows(window: Window) -> Ints:
    """The antennas that are alive, or if they are rotated, the rows that no one signal drowns."""
    weights = window.scene.weights[:, : window.scene.chips // TILE]
    rows = np.flatnonzero(weights.any(1))
    if window.basis is None or not len(rows):
        return rows
    powers = _powers(weights[rows]).sum(1)
    return rows[powers < _DROWNED * powers.min()]


def _powers(weights: Reals) -> Reals:
    return np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)


def tile_powers(scene: Scene, rows: Ints) -> Reals:
    """The residual's mean power in some rows; 0 where there are no samples."""
    return _powers(scene.weights[rows, : scene.chips // TILE]).sum(0) / max(len(rows), 1)


def sample_spectra(scene: Scene, rows: Ints) -> NDArray[np.float32]:
    """Power by (row, tile, bin), of a few tiles that have samples. Some tile must."""
    count, wanted = scene.chips // TILE, _NOISE_TILES[len(scene.residual) < 3]
    tiles = np.flatnonzero(scene.mean_weights[:count])
    tiles = tiles[(2 * np.arange(wanted) + 1) * len(tiles) // (2 * wanted)]
    x = scene.residual[..., : scene.chips].reshape(-1, 4, count, TILE)[:, :, tiles]
    x = np.ascontiguousarray(x[rows].transpose(0, 2, 3, 1))
    columns = x.view(np.complex64).reshape(len(x), len(tiles), -1)
    return np.abs(np.fft.fft(columns * _TAPER, norm="ortho")) ** 2


def band_noise(spectra: NDArray[np.float32], low: float, high: float) -> float:
    """The power in one bandwidth, were it all as between two distances from the centre, in cycles.

    It is a median, so blind to the chirps of a few undecoded packets.
    """
    rows = np.sort(spectra[..., (low <= _CYCLES) & (high > _CYCLES)].reshape(len(spectra), -1))
    return max(float(rows[:, rows.shape[1] // 2].mean()) / math.log(2), 1e-12)


def chips(scene: Scene, first: int, stop: int, half: int = 0) -> Complexes:
    """The first two live antennas at whole chips, or half a chip later."""
    live = np.flatnonzero(scene.weights[:, : scene.chips // TILE].any(1))[:2]
    parts = scene.residual[live, 2 * half : 2 * half + 2, max(first, 0) : min(stop, scene.chips)]
    return parts[:, 0] + 1j * parts[:, 1]


@cache
def _upchirp(q: int) -> NDArray[np.complex64]:
    return chirp(0, np.arange(q), q).astype(np.complex64)


def dechirped(x: Complexes, q: int, down: bool = False) -> Reals:
    """Power by (antenna, block, bin). A chirp of power 1 puts 1 into its bin."""
    blocks = x[:, : x.shape[1] // q * q].reshape(len(x), -1, q)
    bins = np.fft.fft(blocks * (_upchirp(q) if down else _upchirp(q).conj()), norm="forward")
    return bins.real**2 + bins.imag**2


def _kurtosis(x: Complexes, q: int, down: bool) -> tuple[Reals, Reals]:
    """Of each block's dechirped bins, and their mean power."""
    power = np.partition(dechirped(x, q, down), q - _PEAKS)[..., : q - _PEAKS].astype(np.float64)
    mean = power.mean(2).ravel() + 1e-30
    return (power**2).mean(2).ravel() / mean**2, mean


def chirpiness(
    x: Complexes, factors: Iterable[int], signs: Collection[int], errors: float = SURE_ERRORS
) -> float:
    """How much rougher it is when dechirped with the packets' slope than with the opposite one.

    That is near 1 for a few packets and less for a crowd. It is 0 for noise, FSK, endless upchirps,
    and whatever is under so many standard `errors`. `signs` has −1 for inverted packets.
    """
    most = 0.0
    for q in (1 << sf for sf in factors if x.shape[1] >= _LEAST_BLOCKS << sf):
        repeated = abs(np.vdot(x[:, q:], x[:, :-q])) > _PERIODIC * np.vdot(x, x).real
        if repeated and x.shape[1] >= _PERIODS * q:
            return 0.0
        (up, powers), (down, _) = _kurtosis(x, q, False), _kurtosis(x, q, True)
        # Bounded, since one loud chirp's skirts have any kurtosis.
        excess, weights = np.tanh(up - down), powers / powers.sum()
        mean = float(excess @ weights)
        error = math.sqrt(((excess - mean) ** 2 + 4 / q) @ weights**2)
        if abs(mean) > max(_LEAST_KURTOSIS, errors * error, abs(most)):
            most = mean
        if abs(most) > FEW_PACKETS:
            break
    return abs(most) * (np.sign(most) in signs)
