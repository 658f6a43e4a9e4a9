"""A user's samples after the receive filter, for known symbols.

    a(t) = pulse ∗ Σ_i exp(j2π·(phase_i + ν·(t − τ)/q))·x_{c_i}(t − τ − i·q)

Since x_c(u) = x_0(u + c)·conj(x_0(c)), the inside of every slot is a piece of one filtered chirp.
Only that chirp, and the 16 chips around each slot boundary, go through the filter.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from comma_sdr.jit import inline, kernel
from receiver.dsp.core.planar import Complexes, Floats, Ints, Reals, join
from receiver.dsp.core.pulse import HALF_SPAN_CHIPS
from receiver.dsp.core.simd import LANES, lane_sum, load, splat, store
from receiver.dsp.slotted.model.atoms import (
    MAX_DELAY_CHIPS,
    PULSE_STEPS,
    SPAN,
    base_chirp,
    filter_chips,
    pulse_table,
)

_PAD = 32  # chips around a packet: the largest delay plus the pulse's reach
# The trapezoid rule's correction for a sample on which the frequency jumps by the whole band.
# Without these, aliases limit cancellation to about 35 dB.
_BEND = 2j * np.pi / 24


class Shape(NamedTuple):
    """What all users of one fit share."""

    base: Floats  # from `base_chirp`
    pulses: Floats  # from `pulse_table`
    slots: Ints  # rising; the others are silent
    ideal: bool


class Signals(NamedTuple):
    """What sets each user's waveform."""

    symbols: Ints  # (users, slots)
    phase: Reals  # (users, slots): of each chirp, in cycles
    delay: Reals  # chips
    cfo: Reals  # bins


@lru_cache(maxsize=16)
def make_shape(q: int, slots: tuple[int, ...], ideal: bool) -> Shape:
    """The tables for users in these slots."""
    return Shape(base_chirp(q), pulse_table(ideal), np.array(slots), ideal)


@inline
def _rotate(source: Floats, at: int, z: complex, target: Floats, to: int, n: int) -> None:
    """target[to:] = z·source[at:] for n values, whose imaginary parts are one row further on."""
    below, under = source.shape[1], target.shape[1]
    zr, zi = splat(z.real), splat(z.imag)
    for j in range(0, n, LANES):
        re, im = load(source, at + j), load(source, at + below + j)
        store(target, to + j, re * zr - im * zi)
        store(target, to + under + j, re * zi + im * zr)


@inline
def _times(x: Floats, at: int, factor: complex) -> None:
    value = complex(x[0, at], x[1, at]) * factor
    x[0, at], x[1, at] = value.real, value.imag


@inline
def _offset_chirp(shape: Shape, cfo: float, ramp: Floats, tone: Floats) -> None:
    """tone = x_0(u)·exp(j2πν·u/q) over two periods, in the rows of `base_chirp`."""
    base, q = shape.base, tone.shape[1] // 2
    half_step, z = np.exp(1j * np.pi * cfo / q), 1 + 0j
    for n in range(2 * LANES):
        ramp[2 * (n & 1), n >> 1], ramp[2 * (n & 1) + 1, n >> 1] = z.real, z.imag
        z *= half_step
    for half in range(2):
        w = 1 + 0j
        for n in range(0, 2 * q, LANES):
            rr, ri = load(ramp, 2 * half * LANES), load(ramp, (2 * half + 1) * LANES)
            wr, wi = rr * w.real - ri * w.imag, rr * w.imag + ri * w.real
            xr, xi = load(base, 6 * half * q + n), load(base, (6 * half + 3) * q + n)
            store(tone, 4 * half * q + n, xr * wr - xi * wi)
            store(tone, (4 * half + 2) * q + n, xr * wi + xi * wr)
            w *= z
    if not shape.ideal:
        _times(tone, 0, 1 - _BEND)
        _times(tone, q, 1 - _BEND)


@inline
def _filter_edge(edges: Floats, at: int, pulse: Floats, line: Floats, to: int) -> None:
    row = edges.shape[1]
    r0 = r1 = i0 = i1 = splat(0.0)
    for t in range(SPAN):
        r0 += load(edges, at + t) * pulse[0, t]
        i0 += load(edges, at + t + row) * pulse[0, t]
        r1 += load(edges, at + t + 2 * row) * pulse[1, t]
        i1 += load(edges, at + t + 3 * row) * pulse[1, t]
    store(line, to, r0 + r1)
    store(line, to + line.shape[1], i0 + i1)


@kernel
def synthesise(shape: Shape, signals: Signals, rows: Ints, out: Floats) -> Reals:
    """Fill `out`, split (slots, 2·len(rows), q), with those users. Returns each one's ‖a‖²/q."""
    slots, (count, _, q), users = shape.slots, out.shape, len(rows)
    ramp, tone = np.empty((4, LANES), np.float32), np.empty((4, 2 * q), np.float32)
    smooth = np.empty((2, 2 * q + LANES), np.float32)
    # Boundary b lies before slot b, with LANES chips on each side of it.
    edges = np.zeros((4, 2 * LANES * (slots[-1] + 2)), np.float32)
    line = np.zeros((2, (slots[-1] + 1) * q + 2 * _PAD), np.float32)
    energy = np.empty(users)
    for n in range(users):
        k = rows[n]
        # The delay is an index, unchecked, so not even a NaN may pass.
        delay = signals.delay[k] if abs(signals.delay[k]) <= MAX_DELAY_CHIPS else 0.0
        whole, fraction = divmod(round(delay * PULSE_STEPS), PULSE_STEPS)
        pulse, slot_phasor = shape.pulses[fraction], np.exp(2j * np.pi * signals.cfo[k])
        _offset_chirp(shape, signals.cfo[k], ramp, tone)
        first = HALF_SPAN_CHIPS
        filter_chips(tone, first, pulse, smooth, first, first + smooth.shape[1], q)
        _rotate(smooth, first, slot_phasor, smooth, first + q, q)

        carrier, end, reached, last_wrap = 1 + 0j, 0j, 0, 0
        for i in range(count):
            for _ in range(slots[i] - reached):
                carrier *= slot_phasor
            reached, c, phasor = slots[i], signals.symbols[k, i] & (q - 1), carrier
            if signals.phase[k, i]:
                phasor *= np.exp(2j * np.pi * signals.phase[k, i])
            z = phasor * complex(tone[0, c], -tone[1, c]) if c else phasor
            _rotate(smooth, c + first, z, line, _PAD + slots[i] * q + first, q - LANES)
            at = (2 * slots[i] + 1) * LANES
            for half in range(2):
                source, target = 4 * half * q + c, 2 * half * edges.shape[1] + at
                _rotate(tone, source, z, edges, target, LANES)
                _rotate(tone, source + q - LANES, z, edges, target + LANES, LANES)
            if shape.ideal:
                continue
            # On a boundary the waveform jumps, and the sample there is the mean of both sides.
            wrap = -c & (q - 1)
            if i and slots[i - 1] == slots[i] - 1:
                _times(edges, at, (1 + end * np.conj(phasor)) / 2 + _BEND * (last_wrap - wrap) / q)
            else:
                _times(edges, at, 0.5)
            end, last_wrap = phasor * slot_phasor, wrap
            edges[0, at + 2 * LANES], edges[1, at + 2 * LANES] = end.real / 2, end.imag / 2

        for i in range(count):
            alone = i == count - 1 or slots[i + 1] > slots[i] + 1
            for b in range(slots[i], slots[i] + 1 + alone):
                _filter_edge(edges, 2 * LANES * b, pulse, line, _PAD + b * q - first)
        total = splat(0.0)
        for i in range(count):
            source, target = _PAD + slots[i] * q - whole, (2 * i * users + n) * q
            for j in range(0, q, LANES):
                re, im = load(line, source + j), load(line, source + line.shape[1] + j)
                store(out, target + j, re)
                store(out, target + users * q + j, im)
                total += re * re + im * im
        energy[n] = lane_sum(total) / q
    return energy


def waveforms(shape: Shape, signals: Signals) -> Complexes:
    """Every user's samples, (slots, users, q)."""
    users, q = len(signals.delay), shape.base.shape[1] // 3
    out = np.empty((len(shape.slots), 2 * users, q), np.float32)
    synthesise(shape, signals, np.arange(users), out)
    return join(out)
