"""The frontend of a profile, and what people are told of its stream: levels and a diagnosis."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.io.stream import Block, StreamInfo
from receiver.diagnose.watch import Watch
from receiver.dsp.work import Frame

if TYPE_CHECKING:
    from receiver.diagnose.trials import Trials


def _frames_module(profile: AnyProfile) -> ModuleType:
    """Each kind of access loads only its own code."""
    lora = isinstance(profile, LoraProfile)
    room = "lora.channeliser.frontend" if lora else "slotted.frontend.frames"
    return importlib.import_module(f"receiver.dsp.{room}")


def _trials(profile: AnyProfile, info: StreamInfo) -> "Trials":
    if isinstance(profile, LoraProfile):
        from receiver.diagnose.lora import LoraDiagnosis

        return LoraDiagnosis(profile, info)
    from receiver.diagnose.beacon import Diagnosis

    return Diagnosis(profile, info)


class WatchedFrontend:
    """New, or carrying on from a checkpoint. Raises `InputError` for a stream that cannot work."""

    def __init__(
        self, profile: AnyProfile, info: StreamInfo, checkpoint: dict[str, Any] | None = None
    ) -> None:
        kind = _frames_module(profile).Frontend
        self._frames = (
            kind.restore(profile, info, checkpoint) if checkpoint else kind(profile, info)
        )
        self._slotted = not isinstance(profile, LoraProfile)
        self._watch = Watch(info, 0.0 if isinstance(profile, LoraProfile) else profile.frame_s)
        self._trials: Trials | None = _trials(profile, info)
        self._flushed = False

    def push(self, block: Block) -> list[Frame]:
        """The frames that this block completes."""
        frames: list[Frame] = self._frames.push(block)
        self._watch.add(block.samples)
        if trials := self._open_trials():
            trials.add(block.samples)
        return frames

    def flush(self) -> list[Frame]:
        """The frames that are left at the end of the stream."""
        self._flushed = True
        frames: list[Frame] = self._frames.flush()
        return frames

    def catch_up(self) -> None:
        """Do the work that a live stream's frames did not wait for. The next ones would."""
        if not self._slotted:
            self._frames.catch_up()

    def note_decoded(self) -> None:
        """A message has come of these frames, so there is nothing to diagnose."""
        self._trials = None

    def status(self) -> dict[str, Any]:
        """The lock, the counters, the findings and the antennas' latest levels, in plain types."""
        return dict(self._frames.status()) | self._watch.report()

    def diagnosis(self) -> str | None:
        """Why no beacon was found or no packet decoded, if so. The trials can take some seconds.

        A live stream never waits that long: until `flush`, its trials are spread over many calls,
        which return None before the first answer.
        """
        trials = self._open_trials()
        return trials.explain(ended=self._flushed) if trials else None

    def checkpoint(self) -> dict[str, Any]:
        """The state after the frames returned so far, in plain types. It holds no samples."""
        return dict(self._frames.checkpoint())

    def _open_trials(self) -> "Trials | None":
        if self._slotted and self._frames.has_heard_beacon:
            self._trials = None
        return self._trials


def warm_up(profile: AnyProfile) -> None:
    """Compile the kernels of the profile's frontend, or load them from the cache."""
    _frames_module(profile).warm_up()
    if not isinstance(profile, LoraProfile):
        importlib.import_module("receiver.dsp.slotted.warmup").warm_up_slotted("frontend")
