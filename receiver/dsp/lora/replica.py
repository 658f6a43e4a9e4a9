"""One slot of one packet against the residual: its waveform, its correlations and its bins.

A real chip's frequency is the ideal f(t) through one pole τ. Its phase, in cycles, is then

    φ(t − τ) + τ·Σ_steps Δf·exp(−(t − t_step)/τ)

so it is the ideal chirp, τ late, except just after each step. A slot's grid is that late one.
"""

from typing import Any

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.butterflies import forward
from receiver.dsp.core.linking import leaf
from receiver.dsp.core.pulse import HALF_SPAN_CHIPS
from receiver.dsp.core.simd import (
    LANES,
    at_least,
    cis,
    counting,
    exp,
    lane_sum,
    load,
    maximum,
    splat,
    store,
    times,
    times_conj,
)
from receiver.dsp.lora.state.packets import (
    Packet,
    Slot,
    carrier,
    downchirps,
    polarity,
    slot_chips,
    slot_start,
    upright,
)
from receiver.dsp.lora.state.scene import CHANGED, TILE, Scene, fits
from receiver.dsp.lora.state.tables import MAX_Q, ROW, TAP_PHASES

CHIP_POLE = 0.8  # chips, as measured on recordings of four devices
BINS = 2 * ROW  # of `spectrum`'s real parts in the scratch `bins`; the others follow a row on
_SETTLED_POLES = 10  # after which e⁻¹⁰ of a frequency step is left
_NEGLIGIBLE = 0.02  # a chirp with this posterior is not worth subtracting
_SPARED_TAPS = 3  # at each end of the receive filter: they are worth 0.02 dB
_FILTER_GAIN = 0.975  # what the receive filter leaves of a chirp's amplitude


@inline
def is_down(p: Packet, i: int) -> bool:
    """Whether the slot holds a downchirp."""
    return 0 <= i - downchirps(p) <= 2


@inline
def frequency_step(p: Packet, i: int, chirp: int, before: int) -> float:
    """How far a chip's frequency has to go as the slot starts, after the chirp `before`."""
    q = 1 << p.sf
    if i == 0:
        return 0.0
    now = 0.5 if is_down(p, i) else chirp / q - 0.5
    if is_down(p, i - 1):
        return now - 0.5 + slot_chips(p, i - 1) / q
    unsettled = before < _SETTLED_POLES * p.fit.pole  # the last chirp has only just wrapped
    return now - (before / q - 0.5) - (np.exp(-before / p.fit.pole) if unsettled else before == 0)


@inline
def span(p: Packet, s: Slot) -> tuple[int, int]:
    """The first chip of the residual that a slot touches, and how many: whole cache lines."""
    first = int(np.floor(p.fit.origin + s.begin)) // LANES * LANES
    return first, (int(p.fit.origin + s.end) - first) // LANES * LANES + LANES


@leaf
def synthesise(
    scene: Scene, p: Packet, s: Slot, i: int, chirp: int, weight: float, add: bool
) -> None:
    """Put a chirp on the slot's time and carrier into the scratch `wave`, or add it to that."""
    q, pole, step, stretch = 1 << p.sf, np.float64(p.fit.pole), s.step, 1 / s.stretch
    first, count = span(p, s)
    sign, wrap = (-1.0, 2 * q) if is_down(p, i) else (1.0, q - chirp if chirp else 2 * q)
    at_zero, sweep = -sign * ((chirp - q // 2) ** 2 & (2 * q - 1)) / (2 * q), sign / (2 * q)
    at_zero -= is_down(p, i) * pole * pole / q  # the pole delays a falling frequency the other way
    lane, wave, settled = counting(0.0), scene.scratch.wave, _SETTLED_POLES * pole + 1
    for half in range(2):
        time = first + half / 2 - p.fit.origin
        phase, slope = carrier(p, s, i, time)
        begin, end, since = np.ceil(s.begin - time), np.ceil(s.end - time), time - s.start
        for n in range(0, count, LANES):
            u0, size = (since + n) * stretch, splat(weight)
            w = lane + (u0 + chirp - q / 2 - pole - q * (u0 >= wrap))
            cycles = lane * slope + (phase + at_zero + n * slope)
            if n <= begin or u0 < settled:
                size *= at_least(lane, begin - n)
                if pole:
                    cycles += exp(maximum(lane + u0, 0.0) * (-1 / pole)) * (pole * step)
            if n + LANES > end:
                size -= at_least(lane, end - n) * weight
            if -LANES < u0 - wrap < settled:
                after = lane + (u0 - wrap)
                w -= at_least(after, 0.0) * (q * (u0 < wrap))
                if pole:
                    cycles -= exp(maximum(after, 0.0) * (-1 / pole)) * at_least(after, 0.0) * pole
            frequency = w * (2 * sweep)
            re, im = cis(w * w * sweep + cycles)
            re, im, at = re * size, im * size * polarity(p), 2 * half * ROW + n
            if add:
                re, im = re + load(wave, at), im + load(wave, at + ROW)
            store(wave, at, re)
            store(wave, at + ROW, im)
            store(wave, (4 + half) * ROW + n, frequency)


@inline
def slot_time(p: Packet, s: Slot, chip: float) -> Any:
    """Of 16 chips of the window from this one on: −½ at the slot's start, and ½ at its end."""
    return counting(chip - p.fit.origin - s.start) * (1 / (1 << p.sf)) - 0.5


@leaf
def add_replica(scene: Scene, p: Packet, i: int, sign: float) -> float:
    """Add the slot's posterior mean to the residual, or with a `sign` of −1 subtract it.

    Returns the size of the likeliest chirp in the scratch `wave`, if that holds it alone, or 0.
    """
    s, residual = scene.slots[p.slot0 + i], scene.residual
    first, count = span(p, s)
    row, fading = residual.shape[2], p.fit.doppler > 0
    wanted = scene.rules.cancel and (scene.rules.soft or s.known) and s.weight > _NEGLIGIBLE
    if not wanted or first < 0 or first + count > scene.chips:
        return 0.0
    synthesise(scene, p, s, i, s.chirp, sign * s.weight, False)
    if s.other_weight > _NEGLIGIBLE:
        synthesise(scene, p, s, i, s.other, sign * s.other_weight, True)
    for tile in range(first // TILE, (first + count - 1) // TILE + 1):
        scene.stale[tile] = CHANGED
    for m in range(len(residual)):
        gain = scene.gains[p.slot0 + i, m]
        gain_re, gain_im = splat(gain.real), splat(gain.imag)
        for half in range(2):
            at, own = (4 * m + 2 * half) * row + first, 2 * half * ROW
            for n in range(0, count, LANES):
                if fading:
                    slope, time = (
                        scene.slopes[p.slot0 + i, m],
                        slot_time(p, s, first + n + half / 2),
                    )
                    gain_re, gain_im = time * slope.real + gain.real, time * slope.imag + gain.imag
                re, im = load(scene.scratch.wave, own + n), load(scene.scratch.wave, own + ROW + n)
                a, b = load(residual, at + n), load(residual, at + row + n)
                store(residual, at + n, a + re * gain_re - im * gain_im)
                store(residual, at + row + n, b + re * gain_im + im * gain_re)
    return sign * s.weight * (s.other_weight <= _NEGLIGIBLE)


@inline
def _weight(scene: Scene, m: int, low: int, high: int) -> float:
    """Of a piece, which lies in two tiles at most but for a few chips. Powers add."""
    a = scene.weights[m, (low + LANES // 2) // TILE]
    b = scene.weights[m, (high - LANES // 2 - 1) // TILE]
    return 2 * a * b / (a + b) if a and b else a + b


@leaf
def correlate(scene: Scene, p: Packet, i: int, held: float) -> None:
    """The residual against the slot's likeliest chirp x, each sample by its weight w.

    Row i of the scene's `correlations` becomes Σ w·r_m·conj(x) / Σ w, and that of its `weight_sums`
    Σ w. `held` is what `add_replica` has just returned, which saves making x again, or 0.
    """
    s, residual, wave = scene.slots[p.slot0 + i], scene.residual, scene.scratch.wave
    first, count = span(p, s)
    row = residual.shape[2]
    if first < 0 or first + count > scene.chips:
        for m in range(len(residual)):
            scene.correlations[i, m] = scene.timing_correlations[i, m] = scene.weight_sums[i, m] = 0
        return
    if not held:
        synthesise(scene, p, s, i, s.chirp, 1.0, False)
    pieces = max(1, count // TILE)
    samples = np.float32(2 * (s.end - s.begin) / pieces)
    for m in range(len(residual)):
        plain, timing, total = np.complex64(0), np.complex64(0), np.float32(0)
        for piece in range(pieces):
            low, high = piece * TILE, count if piece == pieces - 1 else (piece + 1) * TILE
            a = b = c = d = splat(0.0)
            for half in range(2):
                at, own = (4 * m + 2 * half) * row + first, 2 * half * ROW
                for n in range(low, high, LANES):
                    re, im = times_conj(
                        load(residual, at + n), load(residual, at + row + n),
                        load(wave, own + n), load(wave, own + ROW + n),
                    )  # fmt: skip
                    frequency = load(wave, (4 + half) * ROW + n)
                    a, b, c, d = a + re, b + im, c + re * frequency, d + im * frequency
            weight = np.float32(_weight(scene, m, first + low, first + high))
            plain += np.complex64(complex(lane_sum(a) * weight, lane_sum(b) * weight))
            timing += np.complex64(complex(lane_sum(c) * weight, lane_sum(d) * weight))
            total += weight * samples
        scale = np.float32(1 / (held or 1)) / total if total else total
        scene.correlations[i, m] = complex(plain.real * scale, plain.imag * scale)
        scene.timing_correlations[i, m] = complex(timing.real * scale, timing.imag * scale)
        scene.weight_sums[i, m] = total


@leaf
def project(scene: Scene, p: Packet, i: int) -> tuple[complex, complex, float]:
    """A slot's correlations along its gains: the plain one, so near 1, and the timing one.

    The third value is Σ w·|h|², the Es/N0 that white noise would leave.
    """
    plain, timing, energy = 0j, 0j, 0.0
    for m in range(len(scene.residual)):
        gain = scene.gains[p.slot0 + i, m]
        along = gain.conjugate() * scene.weight_sums[i, m]
        plain, timing = (
            plain + scene.correlations[i, m] * along,
            timing + scene.timing_correlations[i, m] * along,
        )
        energy += (gain * along).real
    scale = 1 / energy if energy else 0.0
    return upright(p, plain * scale), upright(p, timing * scale), energy


@leaf
def _beamform(scene: Scene, slot: int, first: int, count: int, antennas: tuple[int, int]) -> float:
    """Σ_m w_m·conj(h_m)·r_m into `scene.scratch.beam`. Returns the amplitude Σ_m w_m·|h_m|²."""
    residual, beam, amplitude = scene.residual, scene.scratch.beam, 0.0
    row, (lowest, stop) = residual.shape[2], antennas
    for m in range(lowest, stop, 2):  # two at a time halves the stores
        k = min(m + 1, stop - 1)
        g, h = scene.gains[slot, m], scene.gains[slot, k]
        v = _weight(scene, m, first, first + count)
        w = _weight(scene, k, first, first + count) * (k > m)
        amplitude += v * (g.real**2 + g.imag**2) + w * (h.real**2 + h.imag**2)
        g_re, g_im, h_re, h_im = v * g.real, v * g.imag, w * h.real, w * h.imag
        for half in range(2):
            one, two = (4 * m + 2 * half) * row + first, (4 * k + 2 * half) * row + first
            for n in range(0, count, LANES):
                to = 2 * half * ROW + n
                a = b = splat(0.0)
                if m > lowest:
                    a, b = load(beam, to), load(beam, to + ROW)
                re, im = load(residual, one + n), load(residual, one + row + n)
                a, b = a + re * g_re + im * g_im, b + im * g_re - re * g_im
                re, im = load(residual, two + n), load(residual, two + row + n)
                store(beam, to, a + re * h_re + im * h_im)
                store(beam, to + ROW, b + im * h_re - re * h_im)
    return amplitude


@leaf
def beamform_and_resample(scene: Scene, p: Packet, i: int, antennas: tuple[int, int]) -> bool:
    """Beamform a range of antennas, and filter onto the slot's chips. Its chirp becomes 1/q.

    The chips go to the first two rows of the scratch `bins`. False if the slot has no samples.
    """
    s, q = scene.slots[p.slot0 + i], 1 << p.sf
    piece, start = min(q, TILE), p.fit.origin + slot_start(p, s, i)
    if not fits(scene, start + LANES // 2, start + q - LANES // 2):
        return False
    energy = 0.0
    for low in range(0, q, piece):
        time = start + low + p.fit.clock * (low + piece / 2)
        first = int(time) + 1 - HALF_SPAN_CHIPS
        energy += piece * _beamform(scene, p.slot0 + i, first, piece + LANES, antennas)
        for half in range(2):
            phase, slope = carrier(p, s, i, first + half / 2 - p.fit.origin)
            for n in range(0, piece + LANES, LANES):
                at = 2 * half * ROW + n
                carrier_re, carrier_im = cis(counting(n) * slope + phase)
                re, im = times_conj(
                    load(scene.scratch.beam, at),
                    load(scene.scratch.beam, at + ROW) * polarity(p),
                    carrier_re,
                    carrier_im,
                )
                store(scene.scratch.beam, at, re)
                store(scene.scratch.beam, at + ROW, im)
        taps = scene.tables.taps[int((time - int(time)) * TAP_PHASES + 0.5)]
        for n in range(0, piece, LANES):
            a = b = c = d = splat(0.0)
            for k in range(_SPARED_TAPS, 2 * HALF_SPAN_CHIPS - _SPARED_TAPS):
                whole, between = splat(taps[0, k]), splat(taps[1, k])
                a, b = (
                    a + load(scene.scratch.beam, n + k) * whole,
                    b + load(scene.scratch.beam, ROW + n + k) * whole,
                )
                c += load(scene.scratch.beam, 2 * ROW + n + k) * between
                d += load(scene.scratch.beam, 3 * ROW + n + k) * between
            store(scene.scratch.bins, low + n, a + c)
            store(scene.scratch.bins, ROW + low + n, b + d)
    if not energy > 0:
        return False
    for row in range(2):
        for n in range(row * ROW, row * ROW + q, LANES):
            store(
                scene.scratch.bins, n, load(scene.scratch.bins, n) * (1 / (_FILTER_GAIN * energy))
            )
    return True


@leaf
def spectrum(scene: Scene, q: int, down: bool) -> None:
    """Dechirp the gathered chips and transform them: chirp c becomes a 1 in bin c."""
    length = 2 * MAX_Q
    for n in range(0, q, LANES):
        up_re, up_im = load(scene.tables.upchirp, q + n), load(scene.tables.upchirp, length + q + n)
        re, im = load(scene.scratch.bins, n), load(scene.scratch.bins, ROW + n)
        re, im = times(re, im, up_re, up_im * (1.0 if down else -1.0))
        store(scene.scratch.bins, BINS + n, re)
        store(scene.scratch.bins, BINS + ROW + n, im)
    forward(scene.scratch.bins, BINS, BINS + ROW, q, scene.tables.twiddles)


@inline
def bin_value(scene: Scene, q: int, number: int) -> complex:
    """One bin of the last `spectrum`."""
    place = scene.tables.order[q + (number & (q - 1))]
    return complex(scene.scratch.bins[2, place], scene.scratch.bins[3, place])
