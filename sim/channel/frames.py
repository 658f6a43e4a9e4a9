"""Single frames for the Monte-Carlo simulator, independent of each other."""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import slotted
from comma_sdr.air.waveform import chirp
from comma_sdr.io.stream import Block
from receiver.dsp.core.pulse import HALF_SPAN_CHIPS, receive_pulse
from receiver.dsp.slotted.frontend.frames import Frontend
from receiver.dsp.work import Frame
from sim.channel.fading import complex_normal
from sim.channel.traffic import draw_traffic, offset_ranges
from sim.channel.truth import FrameTruth
from sim.emulator import Emulator
from sim.scenario import Scenario
from sim.sweep import task_rng

# At this rate, what aliases into the band is over 50 dB below the chirp.
_SAMPLES_PER_CHIP = 4
_BLOCK_SAMPLES = 1 << 16
# Fields that mean nothing without the frontend, and fields that need oversampled waveforms.
_FRONTEND_FIELDS = {
    *("rate_hz", "rx_cfo_hz", "rx_ppm", "dc_dbfs", "gain_spread_db"),
    *("beacon_esn0_db", "beacon_channel"),
}
_WAVEFORM_FIELDS = {
    *("echo_delay_us", "doppler_hz", "linewidth_hz"),
    *("tone_snr_db", "lora_snr_db", "bits"),
}


def model_for(profile: Profile, scenario: Scenario, frontend: bool = False) -> str:
    """The simplest of "textbook", "waveform" and "frontend" that shows all of the scenario."""
    changed = scenario.changes().keys()
    if frontend or changed & _FRONTEND_FIELDS:
        return "frontend"
    offsets = (profile.max_delay_chips, profile.max_cfo_bins, *offset_ranges(profile, scenario))
    return "waveform" if any(offsets) or changed & _WAVEFORM_FIELDS else "textbook"


def draw_frame(
    profile: Profile, scenario: Scenario, index: int, frontend: bool = False
) -> tuple[Frame | None, FrameTruth]:
    """The scenario's frame number `index`, or None if the frontend missed its beacon."""
    rng = task_rng(scenario.seed, index)
    model = model_for(profile, scenario, frontend)
    if model == "textbook":
        return _textbook_frame(rng, profile, scenario, index)
    rate_hz = scenario.rate_hz or _SAMPLES_PER_CHIP * profile.bandwidth_hz
    start = None if model == "frontend" else 0
    seed = int(rng.integers(2**63))
    emulator = Emulator(
        profile, replace(scenario, rate_hz=rate_hz, frames=0, start=start, seed=seed)
    )
    receive = _acquired_frame if model == "frontend" else _filtered_frame
    return receive(emulator, index), emulator.truth(index)


def _textbook_frame(
    rng: np.random.Generator, profile: Profile, scenario: Scenario, index: int
) -> tuple[Frame, FrameTruth]:
    """y[m, slot·q + n] = Σ_k h_km·x_c(n)/√q + CN(0, 1): exactly user_slots·q channel uses."""
    traffic, q = draw_traffic(rng, profile, scenario, index), profile.q
    tones = np.zeros((profile.user_slots, q, scenario.antennas), np.complex128)
    sent = np.exp(2j * np.pi * traffic.slot_turns)[:, :, None] * traffic.gains
    np.add.at(tones, (np.arange(profile.user_slots), traffic.symbols), sent)
    # At whole chips, x_c(n) = x_0(n)·exp(j2π·c·n/q).
    y = np.fft.ifft(tones, axis=1, norm="ortho") * chirp(0, np.arange(q), q)[:, None]
    y += complex_normal(rng, *y.shape)
    samples = np.ascontiguousarray(y.reshape(-1, scenario.antennas).T, np.complex64)
    return Frame(index, 0, None, samples, ideal=True), FrameTruth(index, 0, traffic.sent)


def _filtered_frame(emulator: Emulator, index: int) -> Frame:
    """The receive filter at the true beacon time: a frontend that makes no error."""
    profile, step = slotted(emulator.profile), _SAMPLES_PER_CHIP
    beacon, reach = round(emulator.beacon_sample(index)), HALF_SPAN_CHIPS * step
    first = beacon + profile.first_user_slot * profile.q * step
    stream = emulator.samples(first - reach, profile.user_slots * profile.q * step + 2 * reach)
    taps = (receive_pulse(np.arange(-reach, reach + 1) / step) / step).astype(np.float32)
    windows = sliding_window_view(stream.view(np.float32), len(taps), axis=0)[::step]
    return Frame(index, beacon, None, np.ascontiguousarray((windows @ taps).view(np.complex64).T))


def _acquired_frame(emulator: Emulator, index: int) -> Frame | None:
    """A new frontend hears this frame's beacon and the next: every frame is a first frame."""
    profile, beacon = slotted(emulator.profile), emulator.beacon_sample(index)
    slot = profile.slot_s * emulator.info.rate_hz
    first = math.floor(beacon - profile.beacon_slots * slot)
    end = math.ceil(emulator.beacon_sample(index + 1) + profile.first_user_slot * slot)
    frontend, frames = Frontend(profile, emulator.info), []
    for start in range(first, end, _BLOCK_SAMPLES):
        samples = emulator.samples(start, min(_BLOCK_SAMPLES, end - start))
        frames += frontend.push(Block(start - first, samples))
    frames += frontend.flush()
    return next((frame for frame in frames if abs(first + frame.sample - beacon) < slot), None)
