"""The receiver after the frontend, as the steps that the stages, the API and the simulator call.

    start ─► estimate ─► detect ─► decode ─► result
                ▲                     │
                └──── next round ─────┘

Each step updates a `Work`. What the steps hand each other is typed in `slotted.py` and
`unslotted.py`, one for each way of finding packets.
"""

import importlib
from dataclasses import replace
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import AnyProfile
from receiver.dsp.core.planar import Complexes
from receiver.dsp.slotted import loop as slotted
from receiver.dsp.slotted.detector.amp import Model
from receiver.dsp.work import Frame, FrameResult, Settings, Work

_DEFAULTS = Settings()
_UNSLOTTED = "receiver.dsp.lora.engine"


def _steps(profile: AnyProfile) -> ModuleType:
    """Importing the unslotted steps loads their kernels, so it waits until they are wanted."""
    return slotted if isinstance(profile, Profile) else importlib.import_module(_UNSLOTTED)


def start(frame: Frame, profile: AnyProfile, settings: Settings) -> Work:
    """The work on a frame, before its first round."""
    if not isinstance(profile, Profile):
        return Work(frame, settings)
    return slotted.start(frame, profile, settings)


def estimate(work: Work, profile: AnyProfile) -> None:
    """Find the users in the residual. Finding nobody ends the frame."""
    _steps(profile).estimate(work, profile)


def detect(work: Work, profile: AnyProfile) -> None:
    """Give each found user a posterior over the symbols of each data slot."""
    if not work.done:
        _steps(profile).detect(work, profile)


def detector_inputs(work: Work, profile: Profile) -> tuple[Complexes, Model]:
    """The whitened data slots, and what the estimator has learnt of the users in them."""
    return slotted.detector_inputs(work, profile)


def decode(work: Work, profile: AnyProfile) -> None:
    """Decode and cancel what can be, and settle whether another round is worth it."""
    if not work.done:
        _steps(profile).decode(work, profile)


def result(work: Work, profile: AnyProfile) -> FrameResult:
    """The messages so far. A packet with several paths reports its strongest."""
    return _steps(profile).result(work, profile)


def decode_frame(frame: Frame, profile: AnyProfile, settings: Settings = _DEFAULTS) -> FrameResult:
    """The whole loop for a frame that stands alone, in this process."""
    span = frame.span and replace(frame.span, last=True)
    return Loop(profile, settings).decode(replace(frame, span=span))


class Loop:
    """The whole loop for a stream's frames, in order, in this process."""

    def __init__(self, profile: AnyProfile, settings: Settings = _DEFAULTS) -> None:
        self._profile, self._settings = profile, settings
        self._last: dict[int, Work] = {}  # by channel

    def decode(self, frame: Frame) -> FrameResult:
        """A frame with a span carries on from its channel's last one."""
        work = start(frame, self._profile, self._settings)
        if frame.span:
            before = self._last.get(frame.span.channel, work)
            work.arrays, work.counts = before.arrays, before.counts
            self._last[frame.span.channel] = work
        while not work.done:
            estimate(work, self._profile)
            detect(work, self._profile)
            decode(work, self._profile)
        return result(work, self._profile)


def bin_pictures(work: Work, profile: Profile) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Power by (user slot, bin), before and after cancellation."""
    return slotted.bin_pictures(work, profile)
