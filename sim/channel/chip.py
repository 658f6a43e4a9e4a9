"""A LoRa chip's waveform, as measured on real ones, and that of software modulators.

The ideal frequency f(u), in turns a chip, is a straight line between any two of: a chirp's edge
and its wrap. A chip sends y, where T·y′ = f − y. On a line f = f0 + s·v that integrates to

    phase(v) = c + (f0 − s·T)·v + s·v²/2 − e·exp(−v/T)

with c and e such that phase and frequency are continuous. The receiver has its own model.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import LoraFormat
from comma_sdr.jit import kernel
from sim.channel.synthesis import phasor

POLE_CHIPS = 0.80
# The carrier's wander is given this often, and joined by straight lines.
KNOT_CHIPS = 32
# After this many time constants a transient is below float32's resolution.
_TRANSIENT_POLES = 14


def phase_lines(
    chirps: Sequence[int],
    settings: LoraFormat,
    software: bool = False,
    offsets_turns: tuple[float, float] = (0.0, 0.0),
) -> NDArray[np.float64]:
    """One row (first chip, s/2, f0 − s·T, c, e, T) for each line, and one for the packet's end.

    A chip cuts its last downchirp one chip short. Software does not, and adds 1 to each data chirp.
    `offsets_turns` are the phases of the downchirps and of the data against the preamble's.
    """
    q, head = settings.q, [0] * settings.preamble_upchirps + list(settings.sync_chirps)
    data = (np.array([0] * settings.extra_upchirps + list(chirps), np.int64) + software) % q
    quarter, pole = (q // 4, 0.0) if software else (q // 4 - 1, POLE_CHIPS)
    lines = _lines(np.array(head, np.int64), data, q, quarter, pole, *offsets_turns)
    if settings.inverted:
        lines[:, 1:5] *= -1
    return lines


@kernel
def _lines(
    head: NDArray[np.int64],
    data: NDArray[np.int64],
    q: int,
    quarter: int,
    pole: float,
    down_turns: float,
    data_turns: float,
) -> NDArray[np.float64]:
    down, body = len(head), len(head) + 3
    lines = np.zeros((2 * (body + len(data)) + 1, 6))
    row, start, phase, frequency = 0, 0.0, 0.0, -0.5 - pole / q
    for slot in range(body + len(data)):
        rising = slot < down or slot >= body
        symbol = head[slot] if slot < down else data[slot - body] if rising else 0
        slope = 1 / q if rising else -1 / q
        jump = down_turns if slot == down else data_turns - down_turns if slot == body else 0.0
        for wrapped in range(2 if symbol else 1):
            length = symbol if wrapped else quarter if slot == body - 1 else q - symbol
            linear = (-0.5 if wrapped else symbol / q - 0.5 if rising else 0.5) - slope * pole
            transient = (frequency - linear) * pole + (0.0 if wrapped else jump)
            phase += transient
            lines[row] = start, slope / 2, linear, phase, transient, pole
            left = transient * math.exp(-length / pole) if pole else 0.0
            phase = (phase + (linear + slope * length / 2) * length - left) % 1
            frequency = linear + slope * length + (left / pole if pole else 0.0)
            row, start = row + 1, start + length
    lines[row, 0] = start
    return lines[: row + 1]


@kernel
def sample_packet(
    wave: NDArray[np.float32],
    lines: NDArray[np.float64],
    wander_turns: NDArray[np.float64],
    first_chip: float,
    step: float,
    turns_a_chip: float,
) -> None:
    """Fill `wave`, (2, count), with the real and imaginary part at u = first_chip + n·step.

    u runs on the device's own clock, and `turns_a_chip` is its carrier. Zero outside the packet.
    """
    count, turns = wave.shape[1], wave[0]
    begin = min(count, max(0, math.ceil(-first_chip / step)))
    end = max(begin, min(count, math.ceil((lines[-1, 0] - first_chip) / step)))
    row = max(0, int(np.searchsorted(lines[:, 0], first_chip, side="right")) - 1)
    knot, low = max(0, int(first_chip / KNOT_CHIPS)), begin
    while low < end:
        line_end, knot_end = lines[row + 1, 0], (knot + 1.0) * KNOT_CHIPS
        high = max(low, min(end, math.ceil((min(line_end, knot_end) - first_chip) / step)))
        origin, a, b, c, transient, pole = lines[row]
        drift = (wander_turns[knot + 1] - wander_turns[knot]) / KNOT_CHIPS
        b += turns_a_chip + drift
        c += turns_a_chip * origin + wander_turns[knot] + drift * (origin - knot * KNOT_CHIPS)
        v0, piece = first_chip + low * step - origin, turns[low:high]
        for n in range(len(piece)):
            v = v0 + n * step
            phase = (a * v + b) * v + c
            piece[n] = phase - np.floor(phase + 0.5)
        if pole and v0 < _TRANSIENT_POLES * pole:
            left, decay = transient * math.exp(-v0 / pole), math.exp(-step / pole)
            for n in range(min(len(piece), math.ceil((_TRANSIENT_POLES * pole - v0) / step))):
                piece[n] -= left
                left *= decay
        row, knot, low = row + (line_end <= knot_end), knot + (knot_end <= line_end), high
    real, imag = wave[0, begin:end], wave[1, begin:end]
    for n in range(len(real)):
        real[n], imag[n] = phasor(real[n] - np.floor(real[n] + np.float32(0.5)))
    wave[:, :begin] = 0
    wave[:, end:] = 0
