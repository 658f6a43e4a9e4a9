"""The air with no beacon: LoRa packets that start at any time, in every channel of a plan."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import LoraFormat
from comma_sdr.air.lora_profile import Channel, LoraProfile
from comma_sdr.errors import InputError
from sim.channel.air import DEFAULT_SAMPLES_PER_CHIP, MAX_FRAME_VALUES, Air
from sim.channel.chip import phase_lines, sample_packet
from sim.channel.devices import draw_paths, mean_esn0, realised_power, sensor_value
from sim.channel.draws import Draw
from sim.channel.foreign import FSK_REACH_HZ, Band, ForeignSender
from sim.channel.multipath import antenna_positions, delay_profile, draw_multipath, fade
from sim.channel.senders import Mix, Packet
from sim.channel.synthesis import mix
from sim.channel.truth import StretchTruth, Transmission
from sim.flags import parse_foreign
from sim.scenario import MAX_DELAY_US, MAX_USERS, Scenario

DEFAULT_CARRIER_HZ = 868.1e6
_SENSORS = 100  # ids in `--payloads sensor`
# A lone packet has a stretch this many times its longest length.
_LONE_STRETCH = 1.5
# What aliases from this many bandwidths away is over 50 dB below the chirp.
_ALIAS_BANDWIDTHS = 4
_MAX_OVERSAMPLING = 64


class UnslottedAir(Air):
    """Starts are a Poisson process, drawn one stretch of a mean packet's length at a time.

    Packets start during `duration_s`, and the stream runs on until the last has ended.
    """

    def __init__(self, profile: LoraProfile, scenario: Scenario) -> None:
        self._channels = profile.channels
        centres = [channel.frequency_hz or 0.0 for channel in self._channels]
        centre_hz = (min(centres) + max(centres)) / 2
        self._offsets_hz = [frequency_hz - centre_hz for frequency_hz in centres]
        widths = {channel.bandwidth_hz for channel in self._channels}
        mixes = {width: Mix(profile, scenario, width) for width in widths}
        self._mixes = [mixes[channel.bandwidth_hz] for channel in self._channels]
        q = min(setting.radio.q for setting in self._mixes[0].settings)
        super().__init__(scenario, self._rate_hz(profile, scenario), profile.bandwidth_hz, q)
        self._check(profile)
        self.frequency_hz = centre_hz or self._carrier_hz(self._channels[0])
        self.oversampling = self._oversampling(max(widths))
        self.crowd = "lone packets" if scenario.lone else f"{scenario.on_air:g} on the air"
        self._true_rate_hz = self.bandwidth_hz / self.step_chips
        self.stretch_s = min(m.mean_airtime_s for m in self._mixes)
        slowest = 1 + scenario.max_ppm * 1e-6
        latest_s = (scenario.echo_delay_us or 0) * 1e-6 + float(delay_profile(scenario)[0][-1])
        longest_s = max(m.longest_s for m in self._mixes) * slowest + latest_s
        if scenario.lone:
            self.stretch_s = _LONE_STRETCH * longest_s
        self.ramp_stretches = math.ceil(
            longest_s / self.stretch_s
        )  # stretches that a packet outlasts
        self.frames = math.ceil(scenario.duration_s / self.stretch_s * (1 - 1e-12))
        self._packets = lru_cache(maxsize=self.ramp_stretches + 4)(self._draw_packets)
        self._heard = lru_cache(maxsize=2)(self._find_heard)
        self.mean_chips = self._mixes[0].mean_airtime_s * self._channels[0].bandwidth_hz
        self.mean_payload_bits = 8 * self._mixes[0].mean_payload_bytes
        self._longest_chips = longest_s * self.bandwidth_hz
        self._counted = (0, 0)  # a stretch, and the packets before it
        self._both_polarities = profile.polarity == "both"
        self._positions_m = antenna_positions(scenario, self.frequency_hz)
        self._foreign = [self._foreign_sender(k) for k in range(len(scenario.foreign))]

    def frame_sample(self, frame: int) -> float:
        if frame < self.frames or not self.frames:
            return frame * self.stretch_s * self._true_rate_hz
        last = (packet.truth for packet in self._heard(self.frames - 1))
        ends = [truth.end_sample + truth.symbol_samples for truth in last]
        return max([self.scenario.duration_s * self._true_rate_hz, *ends])

    def truth(self, frame: int) -> StretchTruth:
        sent = tuple(packet.truth for packet in self._packets(frame))
        first_s, last_s = (self.frame_sample(at) / self._true_rate_hz for at in (frame, frame + 1))
        bursts = (burst for sender in self._foreign for burst in sender.bursts(first_s, last_s))
        foreign = tuple(sorted(bursts, key=lambda burst: burst.sample))
        return StretchTruth(frame, self.frame_sample(frame), sent, foreign)

    def loudest_esn0(self) -> float:
        widths = sum(channel.bandwidth_hz for channel in self._channels) / self.bandwidth_hz
        on_air = (
            1 if self.scenario.lone else max(1, self.scenario.on_air) * bool(self.scenario.on_air)
        )
        foreign = sum(sender.power for sender in self._foreign) / self.unit_amplitude**2
        return on_air * widths * mean_esn0(self.scenario) + foreign

    def signal(self, t_chips: NDArray[np.float64]) -> NDArray[np.complex64]:
        y = self._packets_signal(t_chips)
        for sender in self._foreign:
            sender.add(y, t_chips / self.bandwidth_hz)
        return y

    def _packets_signal(self, t_chips: NDArray[np.float64]) -> NDArray[np.complex64]:
        first_s, last_s = t_chips[[0, -1]] / self.bandwidth_hz
        first, last = (math.floor(t_s / self.stretch_s) for t_s in (first_s, last_s))
        later = (packet for frame in range(first + 1, last + 1) for packet in self._packets(frame))
        packets = [
            packet
            for packet in (*self._heard(first), *later)
            if first_s - packet.truth.airtime_s - packet.late_s[-1] <= packet.start_s <= last_s
        ]
        if not packets:
            return np.zeros((len(t_chips), self.scenario.antennas), np.complex64)
        rays, step_s = len(packets[0].late_s), 1 / (self._true_rate_hz * self.oversampling)

        def fill(waves: NDArray[np.float32], first_path: int) -> None:
            for row in range(0, len(waves), 2):
                index, ray = divmod(first_path + row // 2, rays)
                packets[index].sample(waves[row : row + 2], ray, first_s, step_s)

        return mix(np.concatenate([packet.gains for packet in packets]), len(t_chips), fill)

    def warm_up(self) -> None:
        lines = phase_lines([], LoraFormat())
        sample_packet(np.empty((2, 1), np.float32), lines, np.zeros(2), 0.0, 1.0, 0.0)
        if self.scenario.directional and self.scenario.doppler_hz:
            fade(np.zeros((2, 1), np.float32), np.ones(1, complex), np.ones(1), 0.0, 1.0)

    def most_load(self) -> int:
        """The most packets on the air in each channel that the receiver can hold."""
        chips = self._longest_chips * len(self._channels)
        return math.floor(MAX_FRAME_VALUES / chips) - self.scenario.antennas

    def check_size(self) -> None:
        if (1 if self.scenario.lone else self.scenario.on_air) > self.most_load():
            raise InputError(
                "channels × the longest packet's chips × (on the air + antennas) is over the limit "
                f"of {MAX_FRAME_VALUES:.0g}; lower --on-air, --antennas, --sf or --bytes"
            )

    def _find_heard(self, frame: int) -> list[Packet]:
        """The packets that start in a stretch or last into it."""
        since_s = frame * self.stretch_s
        earlier = (
            p for at in range(frame - self.ramp_stretches, frame + 1) for p in self._packets(at)
        )
        return [p for p in earlier if p.start_s + p.truth.airtime_s + p.late_s[-1] >= since_s]

    def _draw_starts(self, frame: int) -> list[tuple[float, int]]:
        """Each packet's start in seconds and its channel, in order of time."""
        scenario, starts = self.scenario, []
        if frame < 0:
            return []
        rng = Draw.START.rng(scenario.seed, frame)
        for channel, here in enumerate(self._mixes):
            if scenario.lone:
                shares = rng.random(1) * (1 - 1 / _LONE_STRETCH) / 2
            else:
                shares = rng.random(
                    rng.poisson(scenario.on_air * self.stretch_s / here.mean_airtime_s)
                )
            starts += [
                (start_s, channel) for start_s in ((frame + shares) * self.stretch_s).tolist()
            ]
        return sorted(start for start in starts if start[0] < (scenario.duration_s or math.inf))

    def _packets_before(self, frame: int) -> int:
        at, count = self._counted
        count += sum(len(self._draw_starts(f)) for f in range(at, frame))
        count -= sum(len(self._draw_starts(f)) for f in range(frame, at))
        self._counted = frame, count
        return count

    def _draw_packets(self, frame: int) -> list[Packet]:
        scenario, starts = self.scenario, self._draw_starts(frame)
        if not starts:
            return []
        rng, paths_rng = (draw.rng(scenario.seed, frame) for draw in (Draw.TRAFFIC, Draw.PATHS))
        if not scenario.directional:
            rays, late_chips, shifts_hz = draw_paths(
                paths_rng, scenario, self.bandwidth_hz, len(starts)
            )
        first = self._packets_before(frame) if scenario.own_payloads else 0
        modulators, packets = scenario.modulators or ("chip",), []
        for k, (start_s, place) in enumerate(starts):
            channel, here = self._channels[place], self._mixes[place]
            pick, length, kind, crystal, sensor, seed = rng.random(6).tolist()
            setting = here.settings[int(pick * len(here.settings))]
            if own := scenario.own_payloads:
                payload = own[(first + k) % len(own)]
            else:
                lengths = here.lengths(setting.code)
                payload = self._payload(rng, lengths[int(length * len(lengths))], sensor, frame)
            error = (2 * crystal - 1) * scenario.max_ppm * 1e-6
            cfo_hz, chip_rate_hz = (
                error * self._carrier_hz(channel),
                channel.bandwidth_hz * (1 + error),
            )
            radio, airtime_s = setting.radio, setting.air_chips(len(payload) // 2) / chip_rate_hz
            if self._both_polarities:
                radio = replace(radio, inverted=seed < 0.5)
            carrier_hz, bearing_deg, fading = self._offsets_hz[place] + cfo_hz, None, None
            if scenario.directional:
                paths = draw_multipath(
                    paths_rng, scenario, self._positions_m, self._carrier_hz(channel)
                )
                esn0, bearing_deg = paths.esn0(channel.bandwidth_hz, airtime_s), paths.bearing_deg
                late_s, carriers_hz = paths.late_s, np.full(len(paths.late_s), carrier_hz)
                fading = paths if scenario.doppler_hz else None
                gains = paths.steering if fading else paths.steering * paths.rays
            else:
                [esn0] = realised_power(
                    rays[k : k + 1], late_chips, shifts_hz[k : k + 1], airtime_s
                )
                late_s, carriers_hz = late_chips / self.bandwidth_hz, carrier_hz + shifts_hz[k]
                gains = rays[k]
            truth = Transmission(
                payload=payload,
                snr_db=10 * math.log10(esn0 / self.q),
                cfo_hz=cfo_hz + scenario.rx_cfo_hz,
                delay_us=0.0,
                sample=start_s * self._true_rate_hz,
                end_sample=(start_s + airtime_s) * self._true_rate_hz,
                symbol_samples=radio.q / chip_rate_hz * self._true_rate_hz,
                airtime_s=airtime_s,
                spreading_factor=radio.spreading_factor,
                coding_rate=radio.coding_rate,
                sync_word=radio.sync_word,
                preamble_upchirps=radio.preamble_upchirps,
                code=setting.code,
                modulator=modulators[int(kind * len(modulators))],
                channel=place,
                inverted=radio.inverted,
                total_esn0_db=10 * math.log10(esn0 / self.q * radio.q * scenario.antennas),
                bearing_deg=bearing_deg,
            )
            amplitude = self.unit_amplitude * math.sqrt(channel.bandwidth_hz / self.bandwidth_hz)
            arrival = (late_s, carriers_hz, gains * amplitude, fading)
            packets.append(
                Packet(truth, radio, scenario, int(seed * 2**53), start_s, chip_rate_hz, *arrival)
            )
        return packets

    def _foreign_sender(self, number: int) -> ForeignSender:
        """LoRa senders take the traffic's settings in turn."""
        radios = (m.settings[number % len(m.settings)].radio for m in self._mixes)
        bands = [
            Band(offset_hz, self._carrier_hz(channel), channel.bandwidth_hz, radio)
            for offset_hz, channel, radio in zip(
                self._offsets_hz, self._channels, radios, strict=True
            )
        ]
        stream = (self._positions_m, self._true_rate_hz, self.oversampling)
        return ForeignSender(self.scenario, number, bands, *stream)

    def _payload(self, rng: np.random.Generator, length: int, sensor: float, frame: int) -> str:
        if self.scenario.payloads == "sensor":
            return sensor_value(int(sensor * _SENSORS), frame, 8 * length).to_bytes(length).hex()
        return rng.bytes(length).hex()

    def _carrier_hz(self, channel: Channel) -> float:
        return channel.frequency_hz or self.scenario.carrier_hz or DEFAULT_CARRIER_HZ

    def _rate_hz(self, profile: LoraProfile, scenario: Scenario) -> float:
        """The scenario's rate, or else the lowest multiple of the default that holds the plan."""
        pairs = list(zip(self._offsets_hz, self._channels, strict=True))
        span_hz = max(2 * abs(offset_hz) + channel.bandwidth_hz for offset_hz, channel in pairs)
        if scenario.rate_hz is None:
            unit_hz = DEFAULT_SAMPLES_PER_CHIP * profile.bandwidth_hz
            return unit_hz * math.ceil(1.25 * span_hz / unit_hz)
        if scenario.rate_hz < span_hz:
            raise InputError(
                f"--rate {scenario.rate_hz:g} is below the profile's bandwidth; use {span_hz:.0f} "
                "or more"
            )
        return float(scenario.rate_hz)

    def _oversampling(self, width_hz: float) -> int:
        """Enough that no signal aliases into a channel, and none from outside into the stream."""
        scenario, plan_hz = self.scenario, max(self._offsets_hz)
        crystal_hz = scenario.max_ppm * 1e-6 * max(map(self._carrier_hz, self._channels))
        furthest_hz = plan_hz + crystal_hz + width_hz
        if "fsk" in self._foreign_kinds():
            furthest_hz = max(furthest_hz, plan_hz + crystal_hz + FSK_REACH_HZ)
        if scenario.tone_snr_db is not None:
            furthest_hz = max(furthest_hz, abs(scenario.tone_hz) + scenario.tone_width_hz)
        stream_hz = furthest_hz + abs(scenario.rx_cfo_hz) + self.rate_hz / 2
        needed = max(stream_hz, 2 * plan_hz + _ALIAS_BANDWIDTHS * width_hz) / self.rate_hz
        if needed > _MAX_OVERSAMPLING:
            raise InputError("an offset lies far outside the stream's band; raise --rate")
        return math.ceil(needed)

    def _foreign_kinds(self) -> set[str]:
        return {parse_foreign(text)[0] for text in self.scenario.foreign}

    def _check(self, profile: LoraProfile) -> None:
        scenario = self.scenario
        if "downlink" in self._foreign_kinds() and profile.delivers(inverted=True):
            raise InputError(
                f"with polarity {profile.polarity}, downlinks are part of the traffic; drop "
                "--foreign downlink"
            )
        if scenario.lone and "on_air" in scenario.changes():
            raise InputError("--lone sends one packet at a time; drop it or --on-air")
        if scenario.carrier_hz and profile.channels_hz:
            raise InputError(f"profile {profile.name} lists its frequencies; drop --carrier")
        if scenario.on_air * len(self._channels) > MAX_USERS:
            raise InputError(f"over {MAX_USERS:,} packets on the air in all; lower --on-air")
        if (scenario.echo_delay_us or 0) > MAX_DELAY_US:
            raise InputError(f"--echo-delay is too long; use at most {MAX_DELAY_US} µs")
