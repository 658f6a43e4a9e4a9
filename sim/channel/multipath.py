"""Paths that each have a delay, a direction onto the array and a fading of their own.

y(t) = Σ_p a(θ_p) · g_p(t) · s(t − τ_p),    g_p(t) = Σ_r rays[p, r] · exp(j2π·shifts_hz[p, r]·t)
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.geometry import LIGHT_M_S, Positions, circle, load_array, steering
from comma_sdr.jit import kernel
from sim.channel.devices import realised_power
from sim.channel.fading import direct_share, draw_rays
from sim.scenario import Scenario

# Delays in µs and levels in dB: 3GPP's extended typical urban, and COST 207's hilly terrain.
DELAY_PROFILES = {
    "etu": ((0, 0.05, 0.12, 0.2, 0.23, 0.5, 1.6, 2.3, 5), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
    "hilly": ((0, 0.2, 0.4, 0.6, 15, 17.2), (0, -2, -4, -7, -6, -12)),
}
DEFAULT_SPACING_WAVELENGTHS = 0.45
# A fading is exact this many turns of its fastest ray apart, and within 1e-5 on the lines between.
_KNOT_TURNS = 0.0014


class Paths(NamedTuple):
    """One packet's paths. Their mean powers add up to its Es/N0 on each antenna."""

    bearing_deg: float  # of the sender
    late_s: NDArray[np.float64]  # (P,), rising
    steering: NDArray[np.complex128]  # (P, antennas)
    rays: NDArray[np.complex128]  # (P, R)
    shifts_hz: NDArray[np.float64]  # (P, R)

    def esn0(self, bandwidth_hz: float, airtime_s: float) -> float:
        """As it arrives, averaged over the antennas and the packet."""
        gains = self.rays[:, :, None] * self.steering[:, None]
        late_chips = np.repeat(self.late_s * bandwidth_hz, self.rays.shape[1])
        gains, shifts_hz = gains.reshape(1, len(late_chips), -1), self.shifts_hz.reshape(1, -1)
        return float(realised_power(gains, late_chips, shifts_hz, airtime_s)[0])


def delay_profile(scenario: Scenario) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Rising delays in seconds, and powers that add up to 1."""
    own = scenario.path_delays_us or (0,)
    delays_us, levels_db = DELAY_PROFILES.get(
        scenario.paths or "", (own, scenario.path_levels_db or [0] * len(own))
    )
    order, powers = np.argsort(delays_us, kind="stable"), 10 ** (np.array(levels_db) / 10)
    return np.array(delays_us)[order] * 1e-6, powers[order] / powers.sum()


def antenna_positions(scenario: Scenario, frequency_hz: float) -> Positions:
    """The scenario's array, or else a circle with neighbours 0.45 wavelengths apart."""
    if isinstance(scenario.array, str):
        return load_array(scenario.array, scenario.antennas)
    spacing_m = DEFAULT_SPACING_WAVELENGTHS * LIGHT_M_S / frequency_hz
    radius_m = spacing_m / (2 * math.sin(math.pi / max(2, scenario.antennas)))
    return scenario.array or circle(radius_m, scenario.antennas)


def draw_multipath(
    rng: np.random.Generator, scenario: Scenario, positions_m: Positions, frequency_hz: float
) -> Paths:
    """A sender at any bearing. `--channel` says how much of its first path comes straight."""
    late_s, powers = delay_profile(scenario)
    top_db = scenario.esn0_db if scenario.esn0_max_db is None else scenario.esn0_max_db
    powers = powers * 10 ** (rng.uniform(scenario.esn0_db, top_db) / 10)
    bearing_deg = rng.uniform(0, 360)
    off_deg = scenario.angle_spread_deg * rng.uniform(-1, 1, len(powers))
    gains, shifts_hz = draw_rays(rng, "rayleigh", len(powers), 1, 0, scenario.doppler_hz)
    rays = gains[:, :, 0].astype(np.complex128)
    if share := direct_share(scenario.channel, scenario.rician_k_db):
        gain, shift_hz = draw_rays(rng, "los", 1, 1, 0, scenario.doppler_hz)
        rays = np.vstack([np.eye(1, rays.shape[1]) * gain[0], rays])
        shifts_hz = np.vstack([shift_hz.repeat(rays.shape[1], axis=1), shifts_hz])
        powers = np.r_[share * powers[0], (1 - share) * powers[0], powers[1:]]
        late_s, off_deg = np.r_[late_s[0], late_s], np.r_[0, off_deg]
    vectors, there = steering(positions_m, bearing_deg + off_deg, frequency_hz), powers > 0
    rays = rays * np.sqrt(powers)[:, None]
    return Paths(bearing_deg, late_s[there], vectors[there], rays[there], shifts_hz[there])


@kernel
def fade(
    wave: NDArray[np.float32],
    rays: NDArray[np.complex128],
    shifts_hz: NDArray[np.float64],
    first_s: float,
    step_s: float,
) -> None:
    """Multiply `wave`, (2, count), by one path's g(t) at t = first_s + n·step_s."""
    count = wave.shape[1]
    span = max(1, int(_KNOT_TURNS / max(np.abs(shifts_hz).max() * step_s, _KNOT_TURNS / count)))
    now = rays * np.exp(2j * np.pi * shifts_hz * first_s)
    turn = np.exp(2j * np.pi * shifts_hz * span * step_s)
    for low in range(0, count, span):
        gain = now.sum()
        now *= turn
        start, slope = np.complex64(gain), np.complex64((now.sum() - gain) / span)
        real, imag = wave[0, low : low + span], wave[1, low : low + span]
        for n in range(len(real)):
            a, b = start.real + slope.real * np.float32(n), start.imag + slope.imag * np.float32(n)
            real[n], imag[n] = real[n] * a - imag[n] * b, real[n] * b + imag[n] * a
