"""What LoRa devices send: the mix of radio settings and lengths, and one packet's waveform."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from statistics import fmean
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air import coded
from comma_sdr.air.lora import CODING_RATES, MAX_PAYLOAD_BYTES, LoraFormat, data_chirps
from comma_sdr.air.lora_profile import PRIVATE_SYNC_WORD, LoraProfile
from comma_sdr.errors import InputError
from sim.channel.chip import KNOT_CHIPS, phase_lines, sample_packet
from sim.channel.devices import draw_wander
from sim.channel.draws import Draw
from sim.channel.multipath import Paths, fade
from sim.channel.truth import Transmission
from sim.scenario import Scenario

# What real chips do, as measured on recordings.
CHIP_DRIFT_HZ_S = 15.0
_SETTLING_HZ = (5.0, 16.0)
_SETTLING_S = 0.05 / 3  # 95% is over in 50 ms
_PHASE_OFFSET_TURNS = 19 / 360
_MAX_SETTINGS = 4096


class Setting(NamedTuple):
    """How one device is set up."""

    radio: LoraFormat
    code: str

    def air_chips(self, payload_bytes: int) -> float:
        """A packet's length."""
        if self.code == "comma":
            payload_bytes = coded.radio_length(payload_bytes, self.radio)
        return self.radio.air_symbols(payload_bytes) * self.radio.q


class Mix:
    """The settings and lengths that a channel's packets draw from, each as often as the others."""

    def __init__(self, profile: LoraProfile, scenario: Scenario, bandwidth_hz: float) -> None:
        self._profile, self._scenario = profile, scenario
        here, usual = replace(profile, bandwidth_hz=bandwidth_hz), profile.radio_format()
        choices = (
            scenario.codes or [profile.code],
            scenario.spreading_factors or [usual.spreading_factor],
            scenario.coding_rates or [usual.coding_rate],
            scenario.preambles or [usual.preamble_upchirps],
            scenario.sync_words or [usual.sync_word],
        )
        if math.prod(map(len, choices)) > _MAX_SETTINGS:
            raise InputError(f"the lists make over {_MAX_SETTINGS} combinations; shorten them")
        self.settings = [self._setting(here, *choice) for choice in product(*choices)]
        self._check()
        counts = {code: Counter(self.lengths(code)) for code in choices[0]}
        drawn = [(setting, counts[setting.code]) for setting in self.settings]
        chips = [fmean(map(s.air_chips, lengths), list(lengths.values())) for s, lengths in drawn]
        self.mean_airtime_s = fmean(chips) / bandwidth_hz
        self.mean_payload_bytes = fmean(
            fmean(lengths, list(lengths.values())) for _, lengths in drawn
        )
        self.longest_s = max(s.air_chips(max(lengths)) for s, lengths in drawn) / bandwidth_hz

    def lengths(self, code: str) -> list[int]:
        """Payload lengths in bytes. A COMMA message has the profile's."""
        scenario = self._scenario
        if code == "comma":
            return [self._profile.payload_bytes]
        if scenario.own_payloads:
            return [len(payload) // 2 for payload in scenario.own_payloads]
        low = scenario.payload_bytes or self._profile.payload_bytes
        return list(range(low, (scenario.payload_bytes_max or low) + 1))

    @staticmethod
    def _setting(
        profile: LoraProfile, code: str, sf: int, coding_rate: str, preamble: int, sync_word: int
    ) -> Setting:
        if code == "comma":
            return Setting(
                replace(coded.radio_format(profile, sf), preamble_upchirps=preamble), code
            )
        radio = replace(
            profile.radio_format(sf),
            parity_chirps=CODING_RATES.index(coding_rate) + 1,
            preamble_upchirps=preamble,
            sync_word=sync_word,
        )
        if profile.code == "comma":
            # This profile's radio settings are its COMMA messages'. Others send as most devices do.
            sync_word = PRIVATE_SYNC_WORD if sync_word == profile.sync_word else sync_word
            radio = replace(radio, explicit_header=True, crc=True, sync_word=sync_word)
        return Setting(radio, code)

    def _check(self) -> None:
        scenario, codes = self._scenario, {setting.code for setting in self.settings}
        sized = scenario.payload_bytes or scenario.payload_bytes_max
        if "lora" not in codes and (sized or scenario.coding_rates or scenario.sync_words):
            raise InputError(
                "--bytes, --coding-rate and --sync-word are for ordinary packets; add --code lora "
                "comma, or change a COMMA message's length with --set payload_bits=N"
            )
        if sized and scenario.own_payloads:
            raise InputError("--payloads FILE gives the lengths; drop --bytes and --bytes-max")
        if not self.lengths("lora"):
            raise InputError("--bytes-max is below the shortest length; raise it, or lower --bytes")
        for payload in scenario.own_payloads:
            if len(payload) % 2 or len(payload) > 2 * MAX_PAYLOAD_BYTES:
                raise InputError(f"payload {payload!r:.40} must be 1 to 255 whole bytes")
            if "comma" in codes and len(payload) != self._profile.payload_digits:
                raise InputError(
                    f"payload {payload!r:.40} is not the profile's {self._profile.payload_bytes} "
                    "bytes; pad it, or set payload_bits"
                )


@dataclass(frozen=True)
class Packet:
    """One transmission. Its waveform is worked out when it is first needed."""

    truth: Transmission
    radio: LoraFormat
    scenario: Scenario
    seed: int
    start_s: float
    chip_rate_hz: float  # the bandwidth, on the device's crystal
    late_s: NDArray[np.float64]  # (R,), for each path
    carriers_hz: NDArray[np.float64]  # (R,), from the stream's centre
    gains: NDArray[np.complex128]  # (R, antennas)
    fading: Paths | None = None  # multiplies each path, if they move

    def sample(self, wave: NDArray[np.float32], path: int, first_s: float, step_s: float) -> None:
        """Fill `wave`, (2, count), with what arrives along one path, but for its `gains`."""
        rate_hz, since_s = self.chip_rate_hz, first_s - self.start_s
        first_chip, turns = (
            (since_s - self.late_s[path]) * rate_hz,
            self.carriers_hz[path] / rate_hz,
        )
        sample_packet(wave, *self.shape, first_chip, step_s * rate_hz, turns)
        if self.fading:
            fade(wave, self.fading.rays[path], self.fading.shifts_hz[path], since_s, step_s)

    @cached_property
    def shape(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The lines of its phase and its carrier's wander, as `sample_packet` takes them."""
        rng, scenario, truth = Draw.CARRIER.rng(self.seed), self.scenario, self.truth
        payload, chip = bytes.fromhex(truth.payload), truth.modulator == "chip"
        if truth.code == "comma":
            payload = coded.radio_bytes(payload, self.radio)
        padding = rng.integers(16, size=self.radio.spreading_factor).tolist()
        down, data = chip * _PHASE_OFFSET_TURNS * rng.uniform(-1, 1, 2)
        chirps = data_chirps(payload, self.radio, padding)
        lines = phase_lines(chirps, self.radio, not chip, (down, data))
        knots, step_s = math.ceil(lines[-1, 0] / KNOT_CHIPS) + 1, KNOT_CHIPS / self.chip_rate_hz
        drift_hz_s = chip * CHIP_DRIFT_HZ_S if scenario.drift_hz_s is None else scenario.drift_hz_s
        [wander] = draw_wander(rng, scenario, 1, knots, step_s, drift_hz_s)
        wander += scenario.doppler_rate_hz_s * (np.arange(knots + 1) * step_s) ** 2 / 2
        if chip:
            settling_hz = rng.uniform(*_SETTLING_HZ) * (1 if rng.random() < 0.5 else -1)
            wander -= (
                settling_hz * _SETTLING_S * np.expm1(-np.arange(knots + 1) * step_s / _SETTLING_S)
            )
        return lines, wander
