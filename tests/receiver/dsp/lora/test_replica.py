"""A packet's replica against a chip that is simulated the slow, obvious way."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from receiver.dsp.lora.detection.updates import restore, subtract
from tests.support.blocks import one_packet

STEPS = 512  # a chip


def slow_packet(chirps, q, pole, quarter, t_chips):
    """Write down the frequency, pass it through one pole, and sum it up."""
    u = (np.arange(q * STEPS) + 0.5) / STEPS
    up = [(u + c) % q / q - 0.5 for c in chirps]
    down = 0.5 - u / q
    frequency = np.concatenate([*up[:10], down, down, down[: quarter * STEPS], *up[13:]])
    if pole:
        decay = np.exp(-1 / (pole * STEPS))
        frequency = lfilter([1 - decay], [1, -decay], frequency, zi=[-0.5 * decay])[0]
    phase = np.r_[0, frequency.cumsum() / STEPS]
    inside = (t_chips >= 0) & (t_chips < len(frequency) / STEPS)
    return np.exp(2j * np.pi * np.interp(t_chips * STEPS, np.arange(len(phase)), phase)) * inside


@numba.njit
def subtract_or_restore(scene, back):
    if back:
        restore(scene, scene.packets[0], 0)
    else:
        subtract(scene, scene.packets[0], 0)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    sf=st.integers(5, 8),
    origin=st.floats(200, 330),
    cycles_per_chip=st.floats(-0.2, 0.2),
    software=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_it_is_the_chips_waveform_and_can_be_added_back(
    sf, origin, cycles_per_chip, software, seed
):
    q, slots, pole, rng = 1 << sf, 24, 0.0 if software else 0.8, np.random.default_rng(seed)
    chirps = np.r_[[0] * 8, 8, 16, 0, 0, 0, rng.integers(0, q, slots - 13)]
    columns = 2 * (slots * q + 512)
    fit = {"origin": origin, "cfo": cycles_per_chip * q, "pole": pole}
    scene, h = one_packet(np.zeros((2, columns)), sf, slots, **fit), np.array([1, 0.5j - 0.2])
    scene.packets["header"]["software"], scene.packets["observed"] = software, slots
    scene.slots["chirp"][:slots], scene.slots["weight"][:slots], scene.gains[:slots] = chirps, 1, h
    subtract_or_restore(scene, False)

    parts = scene.residual[..., : columns // 2].swapaxes(1, 2).reshape(2, -1, 2)
    replica, t = -(parts[..., 0] + 1j * parts[..., 1]), np.arange(columns) / 2 - origin
    wave = slow_packet(chirps, q, pole, q // 4 - 1 + software, t + pole)
    wanted = np.outer(h, wave * np.exp(2j * np.pi * cycles_per_chip * t))
    # Its phase at the start belongs to the channel.
    wanted *= np.exp(1j * np.angle(np.vdot(wanted, replica)))
    assert np.sum(np.abs(replica - wanted) ** 2) < 10**-3.5 * np.sum(np.abs(wanted) ** 2)

    subtract_or_restore(scene, True)
    assert np.abs(scene.residual[..., : columns // 2]).max() < 1e-6
