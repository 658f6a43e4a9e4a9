"""Each hot kernel in plain NumPy: the yardstick for its speed, and a second opinion in tests.

They do the same arithmetic in the same precision, with no shortcut that the kernels lack.
"""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.hashing import TREE_DOMAIN, absorb, hash_words
from comma_sdr.air.pilots import pilot_pool
from comma_sdr.air.profile import Profile
from comma_sdr.air.tree import TreeCode
from comma_sdr.air.waveform import chirp
from receiver.dsp.core.beam import LOG_FLOOR
from receiver.dsp.core.planar import Complexes, Floats, Ints, Reals, energy
from receiver.dsp.core.pulse import HALF_SPAN_CHIPS, receive_pulse
from receiver.dsp.slotted.detector import amp
from receiver.dsp.slotted.detector.layers import OUTLIER_SIGMAS, PRIOR_ANTENNAS
from receiver.dsp.slotted.estimator.search import Grid
from receiver.dsp.slotted.model.atoms import HALO


def decimate(samples: Complexes, taps: Floats, factor: int) -> Complexes:
    """(n, antennas) samples through a filter, keeping every `factor`-th output."""
    windows = np.lib.stride_tricks.sliding_window_view(samples, len(taps), axis=0)
    return windows[::factor] @ taps


def waveforms(q: int, symbols: Ints, delay: Reals, cfo: Reals) -> Complexes:
    """Whole packets, (users, slots·q), for delays of less than a chip."""
    t = np.arange(2 * symbols.shape[1] * q) / 2
    reach = 2 * HALF_SPAN_CHIPS + 2
    out = []
    for sent, late, offset in zip(symbols, delay, cfo, strict=True):
        fine = chirp(np.repeat(sent, 2 * q), t % q, q) * np.exp(2j * np.pi * offset * t / q)
        pulse = receive_pulse(np.arange(-reach, reach + 1) / 2 - late) / 2
        out.append(np.convolve(fine, pulse, "same")[::2])
    return np.array(out)


def _diagonals(taps: Floats) -> list[tuple[int, Complexes]]:
    """(bins to the right, values (users, q)) for each tap."""
    g = (taps[:, :, 0] + 1j * taps[:, :, 1])[:, :, HALO:-HALO]
    return [(t - (g.shape[1] - 1) // 2, g[:, t]) for t in range(g.shape[1])]


def pilot_scores(bins: Complexes, profile: Profile, grid: Grid) -> Reals:
    """Each pilot's best score: add up its bins at every offset, and take the energy."""
    slots, (_, antennas, q) = np.array(profile.pilot_positions), bins.shape
    symbols = pilot_pool(profile).symbols
    best = np.zeros(len(symbols), np.float32)
    for cell, cfo in enumerate(grid.cfo):
        taps = [(step, g[cell]) for step, g in _diagonals(grid.taps)]
        u = np.sum([g.conj() * np.roll(bins, -step, -1) for step, g in taps], axis=0)
        loud = energy(u.swapaxes(1, 2))[:, None] / (antennas + 3 * antennas**0.5)
        u /= np.sqrt(np.maximum(sum(np.abs(g) ** 2 for _, g in taps), loud))
        u /= np.sqrt(np.mean(np.abs(u) ** 2, axis=(1, 2), keepdims=True))
        picked = u[np.arange(len(slots))[:, None], :, (symbols.T + grid.shift[cell]) % q]
        scan = np.exp(-2j * np.pi * np.outer(cfo + np.r_[grid.fine, -grid.fine], slots))
        sums = np.tensordot(scan.astype(np.complex64), picked, 1)
        best = np.maximum(best, energy(sums).max(axis=0) / len(slots))
    return best


def detect(bins: Complexes, model: amp.Model, iterations: int) -> Floats:
    """The last iteration's log-posteriors, (users, slots, q), with no damping or refinement."""
    (slots, antennas, q), all_taps = bins.shape, _diagonals(model.taps)
    channels = (model.h * model.rotation[:, :, None]).astype(np.complex64)
    gains, errors = energy(model.h).astype(np.float32), model.variance.astype(np.float32)
    captured = sum(np.mean(np.abs(g) ** 2, axis=1) for _, g in all_taps)
    noise = 1 + max(float((amp.PULSE_ENERGY - captured) @ gains), 0) / (antennas * q)
    share, size = antennas / (antennas + PRIOR_ANTENNAS), amp.layer_size(len(gains), antennas, q)
    layers = np.split(np.argsort(-gains, kind="stable"), range(size, len(gains), size))
    mean, log_posterior = (
        np.zeros((slots, len(gains), q), np.complex64),
        np.zeros((slots, len(gains), q), np.float32),
    )
    # Each layer's part of the residual, and of τ.
    parts = np.zeros((len(layers), *bins.shape), np.complex64)
    variances = np.zeros((len(layers), slots, 1, q), np.float32)
    for n, rows in enumerate(layers):
        variances[n] = (gains[rows] / antennas + errors[rows]).sum() * amp.PULSE_ENERGY / q
    for n, rows in list(enumerate(layers)) * iterations:
        h, gain, taps = channels[:, rows], gains[rows, None], [(t, g[rows]) for t, g in all_taps]
        z = bins - parts.sum(axis=0)
        measured = np.mean(np.abs(z) ** 2, axis=1, keepdims=True)
        blend = (1 - share) * (noise + variances.sum(axis=0)) + share * measured
        tau = np.maximum(blend, measured / (1 + OUTLIER_SIGMAS / antennas**0.5))
        r = (h.conj() @ z + gain * mean[:, rows]) / tau
        logits = sum(
            2 * (g.conj() * np.roll(r, -step, -1)).real
            - gain * np.abs(g) ** 2 / np.roll(tau, -step, -1)
            for step, g in taps
        )
        x = np.exp(np.maximum(logits - np.max(logits, axis=-1, keepdims=True), -30))
        x /= x.sum(axis=-1, keepdims=True)
        mean[:, rows] = s = sum(np.roll(g * x, step, -1) for step, g in taps)
        power = sum(np.roll(np.abs(g) ** 2 * x, step, -1) for step, g in taps)
        onsager = (gain * (power - np.abs(s) ** 2)).sum(axis=1, keepdims=True) / antennas
        variances[n] = onsager + (errors[rows, None] * power).sum(axis=1, keepdims=True)
        parts[n], log_posterior[:, rows] = h.swapaxes(1, 2) @ s - onsager * z / tau, np.log(x)
    place = (np.arange(q) + model.shift[:, None, None]) % q
    return np.take_along_axis(log_posterior.swapaxes(0, 1), place, -1)


def joint_channels(atoms: Complexes, y: Complexes, ridge: Reals) -> Complexes:
    """The LMMSE channels (users, antennas) of (users, n) atoms in (antennas, n) samples."""
    return np.linalg.solve(atoms.conj() @ atoms.T + np.diag(ridge), atoms.conj() @ y.T)


def best_path(log_posterior: Floats, seed: int, code: TreeCode, width: int) -> NDArray[np.uint64]:
    """One user's best fresh bits per slot, from (slots, symbols) log-posteriors."""
    state = np.array([hash_words(TREE_DOMAIN, seed)], np.uint64)
    metric, paths = np.zeros(1, np.float32), np.empty((1, 0), np.uint64)
    for row, count in zip(np.maximum(log_posterior, LOG_FLOOR), code.slot_bits, strict=True):
        words = np.arange(1 << count, dtype=np.uint64)
        symbols = ((words << (code.symbol_bits - count)) ^ state[:, None]) % len(row)
        children = (metric[:, None] + row[symbols]).ravel()
        kept = np.argpartition(-children, min(width, len(children) - 1))[:width]
        parent, word = np.divmod(kept, len(words))
        metric, state = children[kept], absorb(state[parent], words[word])
        paths = np.column_stack([paths[parent], words[word]])
    return paths[metric.argmax()]
