"""A plain receiver of one LoRa packet at a time, as a chip is: the yardstick for real air.

It is told the spreading factor and the sync word. It finds preambles, timing and carrier itself,
never uses a phase from chirp to chirp, adds the antennas' powers, and decodes hard decisions.
It shares only the packet format with the receiver.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import oaconvolve, resample_poly
from scipy.special import gammainccinv

from comma_sdr.air import lora
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.waveform import chirp

RUN = 6  # upchirps whose powers are added
AGREEING = 3.5  # no chirp gives more than the threshold over this, so data does not trigger
FALSE_ALARM = 1e-6  # for each half chip of noise
FINE = 8  # points a bin
LOOP_GAIN = 0.2  # of the carrier loop, for each chirp


def receive(
    samples: NDArray[np.complex64], rate_hz: float, profile: LoraProfile, carrier_hz: float
) -> list[tuple[int, str]]:
    """The (sample, payload) of each packet with a good CRC. `samples` is (n, antennas)."""
    up, down = round(2 * profile.bandwidth_hz), round(rate_hz)
    chip = _Chip(resample_poly(samples.T, up, down, axis=1), profile, carrier_hz)
    return [(round(start * down / up), payload.hex()) for start, payload in chip.packets()]


class _Chip:
    """Times are in samples, two a chip. Frequencies are in bins."""

    def __init__(self, y: NDArray[np.complex64], profile: LoraProfile, carrier_hz: float) -> None:
        self.y, self.radio = y.astype(np.complex64), profile.radio_format()
        self.q = q = self.radio.q
        bin_hz = profile.bandwidth_hz / q
        self.max_cfo, self.clock_per_bin = (
            min(profile.max_cfo_hz / bin_hz, q / 4),
            bin_hz / carrier_hz,
        )
        self.upchirp = chirp(0, np.arange(q), q).astype(np.complex64)

    def packets(self) -> Iterator[tuple[float, bytes]]:
        """It is deaf to other preambles until the packet that it has locked on is over."""
        n, antennas = 2 * self.q, len(self.y)
        up, down = self._matched(rising=True), self._matched(rising=False)
        threshold = gammainccinv(RUN * antennas, FALSE_ALARM) / antennas
        capped = np.minimum(up, max(threshold / AGREEING, 1.5 * threshold / RUN))
        runs = sum(capped[k * n : len(up) - (RUN - k) * n] for k in range(RUN))
        alarms, free = np.flatnonzero(runs > threshold), 0.0
        while (k := np.searchsorted(alarms, free)) < len(alarms):
            alarm = int(alarms[k])
            if alarm > self.y.shape[1]:
                return
            # The run is fullest a few chirps after it first crosses the threshold.
            near = np.arange(alarm - 4, alarm + 5).clip(0)
            peak = near[up[near[:, None] + n * np.arange(RUN + 2)].sum(axis=1).argmax()]
            start, cfo = self._refine(*self._find_downchirps(int(peak), up, down))
            end, payload = self._demodulate(start, cfo)
            if payload is not None:
                yield start, payload
            free = max(alarm + 4, end - 2 * n)  # a run may begin before its preamble

    def _matched(self, rising: bool) -> NDArray[np.float32]:
        """The power of a chirp that starts at each sample, over the mean around it."""
        n = 2 * self.q
        taps = chirp(0, np.arange(n) / 2, self.q).astype(np.complex64)[::-1]
        z = (oaconvolve(row, taps.conj() if rising else taps)[n - 1 :] for row in self.y)
        power = sum(abs(row) ** 2 for row in z)
        level = uniform_filter1d(power, 2 * n) + np.finfo(np.float32).tiny
        return np.pad(power / level, (0, (2 * self.radio.preamble_upchirps + 3 * RUN) * n))

    def _find_downchirps(
        self, peak: int, up: NDArray[np.float32], down: NDArray[np.float32]
    ) -> tuple[float, float]:
        """A carrier f bins high makes upchirps look f chips early, and downchirps as much late."""
        n, head, reach = 2 * self.q, self.radio.preamble_upchirps, int(4 * self.max_cfo) + 2
        firsts = peak + n * np.arange(-head + 2, RUN)
        preamble = up[firsts[:, None] + n * np.arange(head)].sum(axis=1)
        apart = np.arange(-reach, reach + 1)
        at = firsts[:, None] + (head + 2) * n + apart
        row, column = np.unravel_index(
            (preamble[:, None] + down[at] + down[at + n]).argmax(), at.shape
        )
        return float(firsts[row] + apart[column] / 2), float(apart[column] / 4)

    def _refine(self, start: float, cfo: float) -> tuple[float, float]:
        head = self.radio.preamble_upchirps
        for _ in range(2):
            ups = self._spectra(start, cfo, np.arange(head)).sum(axis=0)
            downs = self._spectra(start, cfo, head + np.arange(2, 4), rising=False).sum(axis=0)
            high, low = (self._centre(power) for power in (ups, downs))
            start, cfo = start + low - high, cfo + (high + low) / 2
        return start, cfo

    def _spectra(
        self, start: float, cfo: float, slots: NDArray, rising: bool = True, drift: float = 0.0
    ) -> NDArray[np.float32]:
        """Filter, sample at the chips, dechirp: power by (slot, bin·FINE), over all antennas.

        One crystal drives the sender's carrier and its chips, so `cfo` gives the chip clock too.
        """
        q, n = self.q, np.arange(2 * self.q)
        at = start + slots * 2 * q * (1 - cfo * self.clock_per_bin)
        whole, f = np.rint(at).astype(int), fft.fftfreq(q, 1 / q).astype(int)
        y = self.y.take(whole[:, None] + n, axis=1, mode="clip")
        spectrum = fft.fft(y * np.exp(-1j * np.pi * (cfo + drift) * n / q).astype(np.complex64))
        delay = np.exp(1j * np.pi * np.outer(at - whole, f) / q).astype(np.complex64)
        chips = fft.ifft(spectrum[..., f] * delay)
        z = fft.fft(chips * (self.upchirp.conj() if rising else self.upchirp), FINE * q)
        return (z.real**2 + z.imag**2).sum(axis=0)

    def _centre(self, power: NDArray[np.float32]) -> float:
        """Of the power near bin 0. Doppler splits a long chirp's peak, so that is smoothed."""
        width = 2 * FINE * self.radio.low_data_rate + 1
        return self._offset(uniform_filter1d(power, width, mode="wrap"), 0, 2)

    @staticmethod
    def _offset(power: NDArray[np.float32], centre: int, reach: float) -> float:
        """From the bin `centre` to the peak within `reach` bins of it."""
        near = np.arange(-int(reach * FINE), int(reach * FINE) + 1)
        return float(near[power.take(centre * FINE + near, mode="wrap").argmax()] / FINE)

    def _demodulate(self, start: float, cfo: float) -> tuple[float, bytes | None]:
        """When the receiver is free again, and the payload if all checks pass."""
        radio, q, head = self.radio, self.q, self.radio.preamble_upchirps
        syncs = self._spectra(start, cfo, head + np.arange(2))[:, ::FINE].argmax(axis=1)
        if ((syncs - radio.sync_chirps + 2) % q > 4).all():
            return 0, None
        slot, drift, sf = head + 4.25, 0.0, radio.spreading_factor

        def block(bits: int, parity: int) -> list[int]:
            nonlocal slot, drift
            step, values = 1 << (sf - bits), []
            for _ in range(4 + parity):
                [power] = self._spectra(start, cfo, np.array([slot]), drift=drift)
                # A data chirp is one bin up, and a reduced rate uses every fourth.
                peak = int(power[::FINE].argmax()) if step == 1 else power.argmax() / FINE
                values.append(round((peak - 1) / step) % (1 << bits))
                drift += LOOP_GAIN * self._offset(power, values[-1] * step + 1, step / 2)
                slot += 1
            return _nibbles(values, bits, parity)

        nibbles = block(radio.first_block_nibbles, 4)
        size, parity, crc = nibbles[0] << 4 | nibbles[1], nibbles[2] >> 1, bool(nibbles[2] & 1)
        if nibbles[:5] != lora.header_nibbles(size, parity, crc) or not 1 <= parity <= 4:
            return start + slot * 2 * q, None
        while len(nibbles) < replace(radio, crc=crc).nibbles(size):
            nibbles += block(radio.block_nibbles, parity)
        body = bytes(
            low | high << 4 for low, high in zip(nibbles[5::2], nibbles[6::2], strict=False)
        )
        payload = bytes(a ^ b for a, b in zip(body[:size], lora.whitening(), strict=False))
        good = crc and body[size : size + 2] == lora.crc16(payload).to_bytes(2, "little")
        return start + slot * 2 * q, payload if good else None


def _nibbles(values: Sequence[int], bits: int, parity: int) -> list[int]:
    """Gray code, deinterleave, and take the nearest codeword; in a tie, the data bits as heard."""
    gray = np.array([value ^ value >> 1 for value in values])
    heard = gray >> (np.arange(bits)[:, None] - np.arange(len(values))) % bits & 1
    words = np.array(
        [[(n & m).bit_count() & 1 for m in lora.BLOCK_MASKS[parity]] for n in range(16)]
    )
    weights = 1 + 0.01 * (np.arange(len(values)) < 4)
    return list(((heard[:, None] != words) @ weights).argmin(axis=1).tolist())
