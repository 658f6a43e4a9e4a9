"""The paper's known-channel model, through the receiver's own detector and beam search.

This is the one place where the receiver is told the truth: who is active, and their channels.
"""

import numpy as np

from comma_sdr.air.tree import TreeCode
from comma_sdr.errors import InputError
from receiver.dsp.core.beam import search_trees
from receiver.dsp.core.planar import Complexes
from receiver.dsp.slotted.detector.amp import Detector, Model
from receiver.dsp.slotted.model.atoms import bin_taps

# Limits on the work. They are generous, since this model measures loads near capacity, not speed.
_ITERATIONS, _BEAM, _ROUNDS = 30, 128, 12
_SURE_MARGIN = 4.0  # log-odds over the next path and over chance, before a user is cancelled


def decode_known_channels(bins: Complexes, h: Complexes, code: TreeCode) -> list[int | None]:
    """Each user's bits, or None, where user k sent `code.encode(k, bits)`.

    bins (slots, antennas, q) has unit noise; h (users, antennas) includes √P. There are no check
    bits, so a user is cancelled when its best path is far ahead of every other.
    """
    slots, antennas, q = bins.shape
    if (slots, q) != (len(code.slot_bits), 1 << code.symbol_bits) or h.shape[1:] != (antennas,):
        raise InputError(f"bins of shape {bins.shape} do not fit the code, or h of {h.shape}")
    if not 5 <= code.symbol_bits <= 12:
        raise InputError(f"q is {q}; it must be a power of two from 32 to 4096")
    residual = bins.astype(np.complex64)
    answers: list[int | None] = [None] * len(h)
    left = np.arange(len(h))
    for _ in range(_ROUNDS):
        if not len(left):
            break
        zero = np.zeros(len(left))
        rotation = np.ones((slots, len(left)), np.complex64)
        model = Model(h[left], zero, rotation, *bin_taps(q, zero, zero, 1, True), 0)
        log_posterior = Detector(residual, model).run(_ITERATIONS, refine=False)
        paths, odds = search_trees(log_posterior, left, code, _BEAM, 2, -np.inf)
        sure = odds[:, 0] > np.maximum(odds[:, 1], -_SURE_MARGIN) + _SURE_MARGIN
        for user, path, cancel in zip(left.tolist(), paths[:, 0].tolist(), sure, strict=True):
            bits = 0
            for word, count in zip(path, code.slot_bits, strict=True):
                bits = (bits << count) | word
            answers[user] = bits
            if cancel:
                residual[np.arange(slots), :, code.encode(user, bits)] -= h[user]
        if not sure.any():
            break
        left = left[~sure]
    return answers
