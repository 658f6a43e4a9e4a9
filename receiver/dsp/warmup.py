"""Compiling or loading a step's kernels before the first frame."""

import numpy as np

from comma_sdr.air import coded
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from receiver.dsp import chain
from receiver.dsp.slotted.warmup import warm_up_slotted
from receiver.dsp.work import Frame, Span


def warm_up(step: str, profile: AnyProfile | None = None) -> None:
    """Run "frontend", "estimator", "detector" or "decoder" on something made up."""
    if not isinstance(profile, LoraProfile):
        warm_up_slotted(step)
    elif step != "frontend":
        samples, span = np.zeros((1, 1024), np.complex64), Span(0, 0, 0.0, 1.0, None)
        chain.decode_frame(Frame(0, 0, None, samples, span=span), profile)
        if step == "decoder" and profile.comma_sync_word is not None:
            _warm_up_beam(profile)


def _warm_up_beam(profile: LoraProfile) -> None:
    from receiver.dsp.lora.decoding.coded import decode_coded

    settings = coded.radio_format(profile, 7)
    chirps = settings.data_chirps(coded.radio_length(4, settings))
    log_posterior = np.full((1, chirps, settings.q), -12, np.float32)
    log_posterior[:, :, :8:4] = np.log(0.5)  # no path fits, so every pass runs
    decode_coded(log_posterior, 4, settings, 256, 1.0, 0)
