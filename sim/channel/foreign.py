"""Senders that are not ours. Each is a plane wave from one bearing, in bursts of unit power."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS, MAX_PAYLOAD_BYTES, LoraFormat, data_chirps
from comma_sdr.air.waveform import chirp
from comma_sdr.geometry import Positions, steering
from sim.channel.chip import KNOT_CHIPS, phase_lines, sample_packet
from sim.channel.draws import Draw
from sim.channel.fading import complex_normal
from sim.channel.interference import dbpsk, gfsk
from sim.channel.truth import Burst
from sim.flags import parse_foreign
from sim.scenario import Scenario

FSK_REACH_HZ = 75e3  # from its centre: the deviation and the bit rate
# Bits a second and bits a burst: an LR-FHSS hop, 64 bytes of LoRaWAN's FSK, a full Sigfox frame.
_KEYED = {"lr-fhss": (488.28125, 50), "fsk": (50e3, 512), "sigfox": (100.0, 208)}
_NARROW_REACH = 0.48  # of the channel's width, from its centre
_RAMP_S = 40e-6  # a power amplifier's rise and fall
_NOISE_BURST_S, _NOISE_BLOCK = 0.1, 4096
_STUCK_UPCHIRPS = 256
_DOWNLINK_BYTES = 33  # a LoRaWAN join accept
_GATEWAY_PPM = 1.0  # a neighbouring gateway has a TCXO
_CHIRPS_BEFORE_CUT = 12  # after the header's block

Wave = Callable[[NDArray[np.float64]], NDArray[np.complexfloating]]


class Band(NamedTuple):
    """A channel, as a foreign sender needs it."""

    offset_hz: float  # from the stream's centre
    carrier_hz: float
    bandwidth_hz: float
    radio: LoraFormat


class ForeignSender:
    """One entry of `--foreign`. Time is cut into periods, with a burst somewhere in each.

    `rate_hz` is the stream's, and it is asked for `oversampling` times as many samples.
    """

    def __init__(
        self,
        scenario: Scenario,
        number: int,
        bands: Sequence[Band],
        positions_m: Positions,
        rate_hz: float,
        oversampling: int,
    ) -> None:
        self.kind, self.inr_db, self.duty = parse_foreign(scenario.foreign[number])
        self._scenario, self._rate_hz, self._fine_hz = scenario, rate_hz, rate_hz * oversampling
        rng = Draw.FOREIGN.rng(scenario.seed, number)
        self._place, self._seed = int(rng.integers(len(bands))), int(rng.integers(2**53))
        self._band = band = bands[self._place]
        self.bearing_deg, self._phase, crystal = rng.uniform((0, 0, -1), (360, 1, 1)).tolist()
        ppm = min(scenario.max_ppm, _GATEWAY_PPM if self.kind == "downlink" else math.inf)
        self._cfo_hz = crystal * ppm * 1e-6 * band.carrier_hz
        self._chip_rate_hz = band.bandwidth_hz * (1 + crystal * ppm * 1e-6)
        # Against noise of unit power in a sample. Only noise is wider than the channel.
        share = 1 if self.kind == "noise" else band.bandwidth_hz / rate_hz
        self.power = 10 ** (self.inr_db / 10) * share
        self._gains = math.sqrt(self.power) * steering(
            positions_m, self.bearing_deg, band.carrier_hz
        ).astype(np.complex64)
        self._burst_s = self._length_s()
        self._period_s = self._burst_s / self.duty
        self._burst = lru_cache(maxsize=4)(self._draw_burst)

    def bursts(self, first_s: float, last_s: float) -> Iterator[Burst]:
        """Those that start in this time. The stream's first may have begun before it."""
        for start_s, burst, _ in self._around(first_s, last_s):
            if first_s <= max(start_s, 0) < last_s and burst.end_sample > 0:
                yield burst

    def add(self, y: NDArray[np.complex64], t_s: NDArray[np.float64]) -> None:
        """Add the signal at these times to `y`, (times, antennas)."""
        for start_s, burst, wave in self._around(t_s[0], t_s[-1]):
            low, high = np.searchsorted(t_s, (start_s, start_s + self._burst_s))
            if low < high:
                since_s = t_s[low:high] - start_s
                hz = self._band.offset_hz + burst.cfo_hz - self._scenario.rx_cfo_hz
                x = wave(since_s) * np.exp(2j * np.pi * hz * since_s)
                y[low:high] += x.astype(np.complex64)[:, None] * self._gains

    def _around(self, first_s: float, last_s: float) -> Iterator[tuple[float, Burst, Wave]]:
        first, last = (math.floor(t_s / self._period_s + self._phase) for t_s in (first_s, last_s))
        return map(self._burst, range(first, last + 1))

    def _length_s(self) -> float:
        if self.kind == "noise":
            return _NOISE_BURST_S
        if self.kind in _KEYED:
            baud, bits = _KEYED[self.kind]
            return bits / baud
        radio = self._radio()
        header = radio.air_symbols(0) - radio.data_chirps(0) + FIRST_BLOCK_CHIRPS
        symbols = {
            "upchirps": _STUCK_UPCHIRPS,
            "downlink": radio.air_symbols(_DOWNLINK_BYTES),
            "cut-short": header + _CHIRPS_BEFORE_CUT,
        }
        return symbols[self.kind] * radio.q / self._chip_rate_hz

    def _radio(self) -> LoraFormat:
        down = self.kind == "downlink"
        return replace(self._band.radio, explicit_header=True, crc=not down, inverted=down)

    def _draw_burst(self, period: int) -> tuple[float, Burst, Wave]:
        rng, radio, cfo_hz = Draw.FOREIGN.rng(self._seed, period), self._radio(), self._cfo_hz
        start_s = (period - self._phase + rng.random() * (1 - self.duty)) * self._period_s
        payload, sf = b"", None
        wave: Wave
        if self.kind == "noise":
            wave, cfo_hz = partial(self._noise, int(rng.integers(2**53))), 0.0
        elif self.kind in _KEYED:
            wave = partial(self._keyed, rng.integers(2, size=_KEYED[self.kind][1]), rng.random())
            if self.kind != "fsk":
                cfo_hz = rng.uniform(-_NARROW_REACH, _NARROW_REACH) * self._band.bandwidth_hz
        elif self.kind == "upchirps":
            wave, sf = partial(self._upchirps, period), radio.spreading_factor
        else:
            payload = rng.bytes(_DOWNLINK_BYTES if radio.inverted else MAX_PAYLOAD_BYTES)
            lines = phase_lines(data_chirps(payload, radio), radio)
            wave, sf = partial(self._packet, lines), radio.spreading_factor
        burst = Burst(
            kind=self.kind,
            sample=start_s * self._rate_hz,
            end_sample=(start_s + self._burst_s) * self._rate_hz,
            inr_db=self.inr_db,
            cfo_hz=cfo_hz + self._scenario.rx_cfo_hz,
            bearing_deg=self.bearing_deg,
            channel=self._place,
            spreading_factor=sf,
            payload=payload.hex() if radio.inverted else None,
        )
        return start_s, burst, wave

    def _keyed(
        self, bits: NDArray[np.int64], turns: float, t_s: NDArray[np.float64]
    ) -> NDArray[np.complex128]:
        t_bits, index = t_s * _KEYED[self.kind][0], 1.0 if self.kind == "fsk" else 0.5
        x = dbpsk(t_bits, bits) if self.kind == "sigfox" else gfsk(t_bits, bits, index)
        ramp = np.minimum(np.minimum(t_s, self._burst_s - t_s) / _RAMP_S, 1)
        return x * ramp * np.exp(2j * np.pi * turns)

    def _noise(self, seed: int, t_s: NDArray[np.float64]) -> NDArray[np.complex64]:
        n = (t_s * self._fine_hz).astype(np.int64)
        blocks = range(n[0] // _NOISE_BLOCK, n[-1] // _NOISE_BLOCK + 1)
        x = np.concatenate([complex_normal(Draw.NOISE.rng(seed, k), _NOISE_BLOCK) for k in blocks])
        return x[n - blocks[0] * _NOISE_BLOCK] * math.sqrt(self._fine_hz / self._rate_hz)

    def _upchirps(self, period: int, t_s: NDArray[np.float64]) -> NDArray[np.complex128]:
        # The carrier runs on from burst to burst, so at a duty of 1 there is no seam.
        q, turns = self._band.radio.q, (self._band.offset_hz + self._cfo_hz) * self._period_s
        return chirp(0, t_s * self._chip_rate_hz % q, q) * np.exp(2j * np.pi * turns * period)

    def _packet(
        self, lines: NDArray[np.float64], t_s: NDArray[np.float64]
    ) -> NDArray[np.complex64]:
        wave, steady = np.empty((2, len(t_s)), np.float32), int(lines[-1, 0]) // KNOT_CHIPS + 2
        rate_hz = self._chip_rate_hz
        sample_packet(wave, lines, np.zeros(steady), t_s[0] * rate_hz, rate_hz / self._fine_hz, 0.0)
        return wave[0] + 1j * wave[1]
