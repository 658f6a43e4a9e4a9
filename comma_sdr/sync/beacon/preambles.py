"""The first step of acquisition: runs of upchirps, at any time and any frequency.

An upchirp with frequency offset ν looks like one that is ν chips early. So one matched filter
serves all offsets, and the phases of its peaks give the fraction of ν.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.waveform import chirp
from comma_sdr.sync.beacon.fit import vertex
from comma_sdr.sync.beacon.measure import Meter
from comma_sdr.sync.cleaning import flatten_slots, level_slots, significance
from comma_sdr.sync.fft import fft, ifft

_WINDOW_SLOTS = 32  # a power of two for the FFT; windows overlap by a quarter at most
# Over more slots than this, the clock's drift would smear the peak.
_MAX_SLOTS = 8
_AROUND = np.array([-1, 0, 1])


@dataclass(frozen=True)
class Preamble:
    """Upchirps that start at `start` + k and are `cfo_bins` + k off, for some whole k."""

    start: float
    cfo_bins: float


class PreambleSearch:
    """Finds preambles of `slots` upchirps that start in the first `starts` slots of a window."""

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        q = meter.profile.q
        self.slots = min(meter.profile.beacon_upchirps, _MAX_SLOTS)
        self.starts = _WINDOW_SLOTS - self.slots
        self._matched = fft(np.pad(chirp(0, np.arange(q), q), (0, (_WINDOW_SLOTS - 1) * q))).conj()
        self._fractions = np.arange(3 * self.slots) / (3 * self.slots)
        lags = np.arange(1, self.slots)
        self._scan = np.exp(-2j * np.pi * np.outer(self._fractions, lags)).astype(np.complex64)
        # About one window of noise in two has a preamble worth a second look.
        self._min_significance = math.log(4 * q * self.slots * self.starts) - 1.5

    def find(self, position: float, cfo_bins: float, ppm: float) -> list[Preamble]:
        """The preambles in the window that noise is unlikely to have made, in order of time."""
        halves = [self._energies(position + half, cfo_bins, ppm) for half in (0, 0.5)]
        antennas = max(halves[0][1], 1)
        # (fractions, starts, half chips): NumPy is slow to reduce a short last axis.
        energy = np.stack([e for e, _ in halves], 3).reshape(len(self._fractions), self.starts, -1)
        preambles = []
        for slot, cell in self._peaks(energy, antennas):
            k = int(energy[:, slot, cell].argmax())
            delay = cell + vertex(*np.take(energy[k, slot], cell + _AROUND, mode="wrap"))
            peak = k + vertex(*np.take(energy[:, slot, cell], k + _AROUND, mode="wrap"))
            fraction = (peak / len(self._fractions) + 0.5) % 1 - 0.5
            chips = (slot * self._meter.profile.q + delay / 2) * (1 + ppm * 1e-6)
            preambles.append(Preamble(position + chips + fraction, cfo_bins + fraction))
        return preambles

    def _peaks(self, energy: NDArray[np.floating], antennas: int) -> Iterator[tuple[int, int]]:
        """Each slot's best cell, and behind a strong one (a LoRa preamble?) the second best."""
        # Among users' chirps the cells vary more than in noise, and a peak means less.
        spread = np.minimum(energy, antennas + 4 * math.sqrt(antennas)).var((0, 2)) / antennas
        least = self._min_significance * np.maximum(spread / 1.1, 1) ** 2
        energy = energy.max(0)
        for slot, row in enumerate(energy.copy()):
            for _ in range(2):
                cell = int(row.argmax())
                margin = significance(row[cell], antennas) / least[slot]
                # A preamble that fits better a slot earlier or later will be found there.
                if margin > 1 and row[cell] > 0.8 * energy[max(slot - 1, 0) : slot + 2, cell].max():
                    yield slot, cell
                if margin < 2:
                    break
                row.put(cell + np.arange(-3, 4), 0, mode="wrap")

    def _energies(
        self, position: float, cfo_bins: float, ppm: float
    ) -> tuple[NDArray[np.floating], int]:
        """Σ_m |Σ_i c_m[n + i·q]·exp(−j2π·f·i)|² / slots, and the number of live antennas.

        c is the output of the upchirp's matched filter. The shape is (fractions, starts, q).
        """
        y = flatten_slots(self._meter.read(position, _WINDOW_SLOTS, cfo_bins, ppm))
        antennas = np.count_nonzero(y[..., 0].any(1))
        c = ifft(fft(y.reshape(len(y), -1)), self._matched).reshape(y.shape)
        c = np.ascontiguousarray(level_slots(c[:, :-1]).transpose(1, 2, 0))
        # One loud user's symbol must not pass for a preamble.
        own = np.vecdot(c, c).real
        limit = antennas + 4 * math.sqrt(antennas) + 4
        gain = np.sqrt(limit / np.maximum(own, limit))
        pairs = np.empty((self.slots - 1, self.starts, y.shape[2]), np.complex64)
        for lag in range(1, self.slots):
            products = np.vecdot(c[:-lag], c[lag:]) * (gain[:-lag] * gain[lag:])
            pairs[lag - 1] = self._sliding_sum(products, self.slots - lag)
        cross = np.tensordot(self._scan, pairs, 1).real
        diagonal = self._sliding_sum(own * gain**2, self.slots)
        energy = diagonal / 2 + cross
        # Where all slots are loud, undo the limit: it has flattened the peak.
        loud = self.slots / self._sliding_sum(gain**2, self.slots)
        return energy * (np.where(loud > 2, loud, 1) * (2 / self.slots)), int(antennas)

    def _sliding_sum(self, rows: NDArray[Any], count: int) -> NDArray[Any]:
        return reduce(np.add, (rows[i : i + self.starts] for i in range(count)))
