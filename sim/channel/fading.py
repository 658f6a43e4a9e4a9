"""Array channels, as rays that each have a Doppler shift and a gain on every antenna."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# Enough rays to follow Clarke's J0 until the channel has long decorrelated.
DOPPLER_RAYS = 16
# Line-of-sight sources lie within this angle of the array's broadside.
SECTOR_DEG = 60


class Rays(NamedTuple):
    """Source k's channel is h_k(t) = Σ_r gains[k, r]·exp(j2π·shifts_hz[k, r]·t)."""

    gains: NDArray[np.complex128]  # (sources, rays, antennas)
    shifts_hz: NDArray[np.float64]  # (sources, rays)


def complex_normal(rng: np.random.Generator, *shape: int) -> NDArray[np.complex64]:
    """Independent CN(0, 1) values."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32)
    parts *= np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]


def direct_share(kind: str, rician_k_db: float) -> float:
    """Of a channel's power, what does not fade."""
    return {"rayleigh": 0, "los": 1, "rician": 1 / (1 + 10 ** (-rician_k_db / 10))}[kind]


def draw_rays(
    rng: np.random.Generator,
    kind: str,
    sources: int,
    antennas: int,
    rician_k_db: float = 0.0,
    doppler_hz: float = 0.0,
) -> Rays:
    """Channels with E|h|² = 1 on every antenna.

    The direct ray is a plane wave on a half-wavelength line array. The scattered part is
    independent from antenna to antenna and reaches a moving source from all round (Clarke).
    """
    direct = direct_share(kind, rician_k_db)
    gains, bearings = [], []
    if direct > 0:
        angle = np.radians(rng.uniform(-SECTOR_DEG, SECTOR_DEG, (sources, 1, 1)))
        turns = np.sin(angle) / 2 * np.arange(antennas) + rng.random((sources, 1, 1))
        gains.append(np.sqrt(direct) * np.exp(2j * np.pi * turns))
        bearings.append(rng.random((sources, 1)))
    if direct < 1:
        rays = DOPPLER_RAYS if doppler_hz else 1
        scattered = complex_normal(rng, sources, rays, antennas)
        gains.append(np.sqrt((1 - direct) / rays) * scattered)
        bearings.append((np.arange(rays) + rng.random((sources, rays))) / (2 * rays))
    gain = np.concatenate(gains, axis=1)
    if not doppler_hz:
        return Rays(gain.sum(axis=1, keepdims=True), np.zeros((sources, 1)))
    return Rays(gain, doppler_hz * np.cos(2 * np.pi * np.concatenate(bearings, axis=1)))


def draw_channel(
    rng: np.random.Generator, kind: str, antennas: int, rician_k_db: float = 0.0
) -> NDArray[np.complex128]:
    """One source's fixed channel, (antennas,)."""
    return draw_rays(rng, kind, 1, antennas, rician_k_db).gains[0, 0]
