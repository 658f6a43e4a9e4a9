"""The paper's matched-filter detector, with offsets: one look per user, no iteration."""

import numpy as np

from receiver.dsp.core.beam import LOG_FLOOR
from receiver.dsp.core.planar import Complexes, Floats, energy
from receiver.dsp.slotted.detector.amp import Model
from receiver.dsp.slotted.model.atoms import by_symbol, complex_taps, correlate

_THRESHOLD = 0.5  # of the user's own energy: the α of the paper's Theorem 3


def matched_filter(bins: Complexes, model: Model) -> Floats:
    """Log-posteriors (users, slots, q·phases) from (slots, antennas, q) bins.

    A symbol is on a user's list if Re⟨y, h·g_c⟩ > α·‖h·g_c‖². Listed symbols are ranked as if the
    other users were Gaussian noise, and the rest get the floor.
    """
    phases = 1 << model.phase_bits
    seen = (model.h * model.rotation[:, :, None]).conj().astype(np.complex64) @ bins
    output = correlate(seen.swapaxes(0, 1), model.taps, model.shift)[..., None]
    captured = (np.abs(complex_taps(model.taps)) ** 2).sum(axis=1, keepdims=True)
    own = by_symbol(energy(model.h)[:, None, None] * captured, model.shift)[..., None]
    score = (output * np.exp(-2j * np.pi * np.arange(phases) / phases)).real
    logits = (2 * score - own) / np.mean(np.abs(bins) ** 2)
    logits -= logits.max(axis=(2, 3), keepdims=True)
    logits -= np.log(np.exp(logits).sum(axis=(2, 3), keepdims=True))
    logits = np.where(score > _THRESHOLD * own, logits, LOG_FLOOR)
    return np.ascontiguousarray(logits.reshape(len(model.h), len(bins), -1), np.float32)
