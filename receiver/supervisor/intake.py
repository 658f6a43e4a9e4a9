"""The supervisor's view of the stream: how far the frontend is, and how many frames it may send."""

import logging
import math
from dataclasses import asdict
from typing import Any

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.console.words import counted
from comma_sdr.errors import RunError
from comma_sdr.io.stream import StreamInfo
from comma_sdr.wire.codec import Packet, WireError
from receiver.dsp.lora.channeliser.bands import SHORT_FRAME_S, bands
from receiver.dsp.sizes import GATHERED_BYTES, check_memory, frame_s, frames_bytes
from receiver.dsp.work import Settings
from receiver.stages import items

log = logging.getLogger(__name__)

LIVE_WINDOW_S = 1.0  # the longest that a live frame should queue
LIVE_WINDOW = (6, 32)  # frames: enough for the steps of shedding, and a bound on memory
SAMPLE_BYTES_A_WORKER = 16 << 20  # a frame's state is some ten times its samples
# LoRa frames of each channel: of a recording, the two that an engine may hold. A live
# source's last this long if they fit, which covers an engine's restart.
CHANNEL_WINDOW, LIVE_CHANNEL_S, CHANNEL_BYTES = 2, 2.5, 256 << 20
DEATHS_IN_PLACE = 3  # then it is the samples that crash the frontend, and they are skipped


class Intake:
    """What outlives a frontend process."""

    def __init__(self, profile: AnyProfile, most_gb: float | None = None) -> None:
        self._profile, self._most_gb = profile, most_gb
        self._frames_bytes = 0
        self.info: StreamInfo | None = None
        self.channels = 0  # of unslotted access that the stream holds
        self.position = 0
        self.ended = False
        self._checkpoint: dict[str, Any] | None = None
        self._skip_to = 0
        self._deaths, self._died_at = 0, -1
        self._received = 0
        self._allowed: int | None = None

    @property
    def live(self) -> bool:
        """Whether the source is known to be one that cannot wait."""
        return self.info is not None and self.info.live

    def describe(self, info: StreamInfo) -> None:
        """Take a capture stage's account of its source, which must not change in mid-run."""
        known = self.info or info
        if (info.rate_hz, info.channels, info.live) != (known.rate_hz, known.channels, known.live):
            raise RunError(
                f"the source was {counted(known.channels, 'channels')} at {known.rate_hz:g} Hz "
                f"and has come back as {info.channels} at {info.rate_hz:g} Hz; "
                "start the receiver again"
            )
        check_memory(self._profile, known, self._most_gb)
        self._frames_bytes = frames_bytes(self._profile, known)
        if isinstance(self._profile, LoraProfile):
            self.channels = len(bands(self._profile, known))
        self.info = known

    def window(self, workers: int) -> int:
        """The most frames in flight, from the frontend to the output."""
        size = self._frames_bytes
        if self.channels:
            each = round(LIVE_CHANNEL_S / SHORT_FRAME_S) if self.live else CHANNEL_WINDOW
            each *= 1 if self.live else -(-GATHERED_BYTES // size)
            return self.channels * max(2, min(each, CHANNEL_BYTES // size))
        busy = 2 * workers + 2
        fitting = SAMPLE_BYTES_A_WORKER * workers // size
        if not self.live:
            return max(2, min(busy, fitting))
        timely = min(round(LIVE_WINDOW_S / frame_s(self._profile)), LIVE_WINDOW[1])
        return max(LIVE_WINDOW[0], min(max(2 * busy, timely), fitting))

    def stream_packet(self, settings: Settings) -> Packet:
        """What a new frontend needs in order to carry on."""
        assert self.info is not None
        self._received, self._allowed = 0, None
        resume = self._checkpoint["resume_sample"] if self._checkpoint else 0
        fields = (
            items.info_fields(self.info)
            | asdict(settings)
            | {
                "checkpoint": self._checkpoint,
                "start": self.position if self.live else max(resume, self._skip_to),
            }
        )
        return Packet("stream", fields)

    def note(self, packet: Packet) -> None:
        """Take the progress that a message from the frontend reports."""
        self._received += (packet.kind == "frame") + len(packet.optional("frames", list) or ())
        checkpoint = packet.optional("checkpoint", dict)
        if checkpoint and type(checkpoint.get("resume_sample")) is not int:
            raise WireError("a checkpoint has no resume_sample")
        self._checkpoint = checkpoint or self._checkpoint
        self.position = max(self.position, packet.optional("position", int) or 0)

    def credit(self, room: int, window: int = 0) -> Packet | None:
        """A message that lets the frontend send `room` more frames, unless it knows that."""
        # Each gap costs a LoRa channel all packets in progress, so one long gap beats many short.
        if self.live and self.channels and self._received >= (self._allowed or math.inf):
            room *= 2 * room >= window
        elif self.live and 2 * ((self._allowed or 0) - self._received) > max(window, room):
            return None  # it has plenty, and each message would wake it
        allowed = self._received + max(room, 0)
        if self._allowed is not None and allowed <= max(self._allowed, self._received):
            return None
        self._allowed = allowed
        return Packet("credit", {"frames": allowed})

    def frontend_died(self) -> int:
        """Note a crash. Returns how many samples of a recording are now skipped because of it."""
        working = (self._allowed or 0) > self._received
        if not (working and self.info and self.info.total_samples) or self.live:
            return 0
        self._deaths = self._deaths + 1 if self.position <= self._died_at else 1
        self._died_at = self.position
        if self._deaths < DEATHS_IN_PLACE:
            return 0
        frames = 2 << (self._deaths - DEATHS_IN_PLACE)
        span = round(frames * frame_s(self._profile) * self.info.rate_hz)
        first = self.position
        self.position = self._died_at = self._skip_to = min(first + span, self.info.total_samples)
        log.warning("skipped samples %d to %d: they crash the frontend", first, self.position)
        return self.position - first
