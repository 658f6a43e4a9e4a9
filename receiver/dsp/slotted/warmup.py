"""One made-up slotted packet, which takes a step through all of its kernels."""

import numpy as np

from comma_sdr.air.packet import encode
from comma_sdr.air.profiles import load_profile, slotted
from comma_sdr.air.waveform import packet_waveform
from receiver.dsp.slotted import loop as steps
from receiver.dsp.slotted.decoder.rescore import Rescorer
from receiver.dsp.slotted.estimator.fit import Users
from receiver.dsp.slotted.estimator.pilots import Found
from receiver.dsp.slotted.model.synthesis import make_shape, waveforms
from receiver.dsp.state import load, save
from receiver.dsp.work import Frame, Settings


def warm_up_slotted(step: str) -> None:
    """Run "frontend", "estimator", "detector" or "decoder" on one made-up packet."""
    profile = slotted(load_profile("sf7", spreading_factor=5, payload_bits=16, pilot_bits=6))
    packet, times = encode("c0de", profile), np.arange(profile.user_slots * profile.q)
    noise = np.random.default_rng(0).normal(size=(2, len(times)))
    samples = (packet_waveform(packet, times, profile) + noise).astype(np.complex64)
    work = steps.start(Frame(0, 0, None, samples), profile, Settings())

    symbols, zero, one = np.array([packet.symbols]), np.zeros(1), np.ones(1)
    pilots = np.ascontiguousarray(symbols[:, profile.pilot_positions])
    user = Users(np.array([packet.pilot]), pilots, 0.0 * pilots, zero, zero, one)
    if step in ("estimator", "decoder"):  # for the users who move
        waveforms(make_shape(profile.q, profile.pilot_positions, False), user.signals)
    if step == "estimator":
        steps.estimate(work, profile)
        return

    cost = np.full((1, profile.data_slots, profile.q), 255, np.uint8)
    cost[0, np.arange(profile.data_slots), symbols[0, profile.data_positions]] = 1
    # A tempting wrong symbol defeats the greedy search, so that the beam runs too.
    cost[0, 0, packet.symbols[profile.data_positions[0]] - 1] = 0
    h, white = np.ones((1, 2), np.complex64), np.eye(2, dtype=np.complex64)
    progress, found = load(work, steps.State).progress, Found(user, h, one, one, white)
    save(work, steps.State(progress, found, steps.Posteriors(cost)))
    if step == "detector":
        steps.detect(work, profile)
    elif step == "decoder":
        Rescorer(progress.rest.bins, user, profile, False)(
            0, symbols[:, : profile.data_slots].copy()
        )
        steps.decode(work, profile)
