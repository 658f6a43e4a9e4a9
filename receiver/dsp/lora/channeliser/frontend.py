"""From blocks of samples at any rate to consecutive frames of each channel, with no beacon."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.errors import InputError
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.conditioning import conditioner
from receiver.dsp.lora.channeliser.aligner import Aligner
from receiver.dsp.lora.channeliser.bands import left_out
from receiver.dsp.lora.channeliser.cutter import Cutter
from receiver.dsp.work import Frame

CHECKPOINT_VERSION = 1


class Frontend:
    """Cuts a stream into frames. The frames do not depend on how it was cut into blocks."""

    def __init__(self, profile: LoraProfile, info: StreamInfo, first_index: int = 0) -> None:
        self._cutter = Cutter(profile, info, first_index)
        narrowest_hz = min(channel.bandwidth_hz for channel in profile.channels)
        self._conditioner = conditioner.Conditioner(info, narrowest_hz)
        self._aligner = Aligner(info)
        self.catch_up = self._aligner.catch_up
        self._left_out = left_out(profile, info)

    def push(self, block: Block) -> list[Frame]:
        """The frames that this block completes."""
        return self._cut(self._conditioner.push(block))

    def flush(self) -> list[Frame]:
        """The frames that are left at the end of the stream."""
        frames, rest = self._cut(self._conditioner.flush()), self._frames(self._cutter.close())
        for frame in rest:
            frame.span = frame.span and replace(frame.span, final=frame.span.last)
        return frames + rest

    def status(self) -> dict[str, Any]:
        """The counters, and the findings, in plain types."""
        findings = {"channels_left_out": self._left_out} if self._left_out else {}
        return {
            "access": "unslotted",
            "locked": False,
            "cfo_hz": None,
            "ppm": None,
            "beacon_snr_db": None,
            "antenna_snr_db": [],
            "counters": self._cutter.counters | self._conditioner.counters,
            "findings": findings | self._conditioner.findings() | self._aligner.findings(),
        }

    def checkpoint(self) -> dict[str, Any]:
        """The state after the frames returned so far, in plain types. It holds no samples."""
        cutter = self._cutter.checkpoint()
        conditioned = self._conditioner.checkpoint(cutter["resume_sample"])
        return {
            "version": CHECKPOINT_VERSION,
            "resume_sample": conditioned["resume_sample"],
            "conditioner": conditioned,
            "cutter": cutter,
            "aligner": self._aligner.checkpoint(),
        }

    @classmethod
    def restore(
        cls, profile: LoraProfile, info: StreamInfo, checkpoint: dict[str, Any]
    ) -> "Frontend":
        """A frontend that gives the same later frames, if fed from `resume_sample` on."""
        if checkpoint.get("version") != CHECKPOINT_VERSION or "cutter" not in checkpoint:
            raise InputError("the frontend's checkpoint is from another version; start afresh")
        self = cls(profile, info)
        self._conditioner.restore(checkpoint["conditioner"])
        self._cutter.restore(checkpoint["cutter"])
        self._aligner.restore(checkpoint["aligner"])
        return self

    def _cut(self, blocks: list[Block]) -> list[Frame]:
        feeds = (self._cutter.feed(block, self._conditioner.is_sound(block)) for block in blocks)
        return [frame for pauses in feeds for frame in self._frames(pauses)]

    def _frames(self, pauses: Iterator[None]) -> list[Frame]:
        frames = [frame for _ in pauses for frame in self._aligner(self._cutter.frames())]
        for frame in frames if self._conditioner.counters["gain_steps"] else ():
            assert frame.span is not None
            length = int(frame.samples.shape[1] / 2 * frame.span.samples_per_chip)
            least, most = self._conditioner.gain_range(frame.sample, frame.sample + length)
            frame.span = replace(frame.span, least_gain=least, most_gain=most)
        return frames


def warm_up() -> None:
    """Compile the frontend's kernels, or load them from the cache."""
    conditioner.warm_up()
    profile = LoraProfile.from_dict({"name": "lora"})
    frontend = Frontend(profile, StreamInfo(2 * profile.bandwidth_hz, 2))
    frontend.push(Block(0, np.ones((8192, 2), np.complex64)))
    frontend.flush()
