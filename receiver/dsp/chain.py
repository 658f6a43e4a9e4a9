"""The receiver after the frontend, as the steps that the stages, the API and the simulator call.

    start ─► estimate ─► detect ─► decode ─► result
                ▲                     │
                └──── next round ─────┘

Each step updates a `Work`. `slotted/loop.py` has what they hand each other. A LoRa channel's engine
keeps its state to itself, so there the first step does all, and leaves a checkpoint in the `Work`.
"""

import importlib
from dataclasses import asdict, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import AnyProfile
from receiver.dsp.lora.overlaps import Overlaps
from receiver.dsp.work import Frame, FrameResult, LoraMessage, Settings, Sighting, Work

if TYPE_CHECKING:
    from receiver.dsp.core.planar import Complexes
    from receiver.dsp.slotted.detector.amp import Model

_DEFAULTS = Settings()


@cache
def _slotted() -> Any:
    """Each kind of access loads or compiles its kernels only once it is wanted."""
    return importlib.import_module("receiver.dsp.slotted.loop")


def _engine(frame: Frame, profile: AnyProfile, settings: Settings) -> Any:
    engine = importlib.import_module("receiver.dsp.lora.engine")
    return engine.Engine(profile, frame.span.channel if frame.span else 0, settings)


def start(frame: Frame, profile: AnyProfile, settings: Settings) -> Work:
    """The work on a frame, before its first round."""
    slotted = isinstance(profile, Profile)
    return _slotted().start(frame, profile, settings) if slotted else Work(frame, settings)


def estimate(work: Work, profile: AnyProfile) -> None:
    """Find the users in the residual. Finding nobody ends the frame."""
    if isinstance(profile, Profile):
        _slotted().estimate(work, profile)
        return
    engine = _engine(work.frame, profile, work.settings)
    if work.arrays:
        engine.restore(work.arrays)
    work.counts, work.arrays = asdict(engine.decode([work.frame])), engine.checkpoint()
    work.round, work.done = work.counts["rounds"], True


def detect(work: Work, profile: AnyProfile) -> None:
    """Give each found user a posterior over the symbols of each data slot."""
    if not work.done:
        _slotted().detect(work, profile)


def detector_inputs(work: Work, profile: Profile) -> "tuple[Complexes, Model]":
    """The whitened data slots, and what the estimator has learnt of the users in them."""
    return _slotted().detector_inputs(work, profile)


def decode(work: Work, profile: AnyProfile) -> None:
    """Decode and cancel what can be, and settle whether another round is worth it."""
    if not work.done:
        _slotted().decode(work, profile)


def result(work: Work, profile: AnyProfile) -> FrameResult:
    """The messages so far. A packet with several paths reports its strongest."""
    if isinstance(profile, Profile):
        return _slotted().result(work, profile)
    kinds = {"messages": LoraMessage, "undecoded": Sighting}
    rows: Any = {key: tuple(kind(**row) for row in work.counts[key]) for key, kind in kinds.items()}
    return FrameResult(**work.counts | rows)


def decode_frame(frame: Frame, profile: AnyProfile, settings: Settings = _DEFAULTS) -> FrameResult:
    """The whole loop for a frame that stands alone, in this process."""
    span = frame.span and replace(frame.span, last=True)
    return Loop(profile, settings).decode(replace(frame, span=span))


class Loop:
    """The whole loop for a stream's frames, in order, in this process."""

    def __init__(self, profile: AnyProfile, settings: Settings = _DEFAULTS) -> None:
        self._profile, self._settings = profile, settings
        self._engines: dict[int, Any] = {}  # by channel
        self._overlaps = None if isinstance(profile, Profile) else Overlaps(profile)

    def decode(self, frame: Frame) -> FrameResult:
        """A frame with a span carries on from its channel's last one."""
        if self._overlaps:
            channel = frame.span.channel if frame.span else 0
            if channel not in self._engines:
                self._engines[channel] = _engine(frame, self._profile, self._settings)
            return self._overlaps.merge(self._engines[channel].decode([frame]), frame.span)
        work = start(frame, self._profile, self._settings)
        while not work.done:
            estimate(work, self._profile)
            detect(work, self._profile)
            decode(work, self._profile)
        return result(work, self._profile)


def bin_pictures(work: Work, profile: Profile) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Power by (user slot, bin), before and after cancellation."""
    return _slotted().bin_pictures(work, profile)
