"""What a running pipeline reports about itself, a few times a second."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.console.terminal import printable
from comma_sdr.io.stream import StreamInfo

Picture = NDArray[np.float32]  # (user_slots, q) power
_MAX_FINDINGS = 32
_CLIPPED = 0.05  # of the samples: the distortion is then some 20 dB under the signal


@dataclass(frozen=True)
class Status:
    """One moment of a pipeline. Other threads read it later, so nothing in it may change."""

    info: StreamInfo | None = None  # None until the source is open
    position: int = 0  # stream index that the frontend has reached
    frontend: Mapping[str, Any] = field(default_factory=dict)  # `Frontend.status()`
    diagnosis: str | None = None  # `Frontend.diagnosis()`: why nothing is heard
    realtime_factor: float | None = None  # seconds of signal per second, start-up excluded
    latency_s: float | None = None  # from a recent frame's end to its messages
    stage_load: Mapping[str, float] = field(default_factory=dict)  # cores in use, by process
    losses: Mapping[str, int] = field(default_factory=dict)  # by name; they only grow
    pictures: tuple[Picture, Picture] | None = None  # the latest, before and after cancellation
    note: str = ""  # one short line, such as "compiling" or an emulator's score

    @property
    def quiet(self) -> bool:
        """Whether the diagnosis is only that nobody sent, which is no fault without a beacon."""
        return "no LoRa preamble was seen" in (self.diagnosis or "")

    @property
    def mismatch(self) -> str | None:
        """The diagnosis, if it has found the signal to differ from what is searched for."""
        fits = self.quiet or "where the profile expects them" in (self.diagnosis or "")
        return None if fits or not self.diagnosis else self.diagnosis.partition(": ")[2]

    @property
    def clipping(self) -> dict[str, str]:
        """As a finding, if the loudest moment of late clipped. It is a fault only beside losses."""
        shares = self.frontend.get("loudest_clipped")
        if isinstance(shares, list) and any(type(x) is float and x > _CLIPPED for x in shares):
            return {"clipping": "the samples clip at their loudest; lower the gain"}
        return {}

    @property
    def findings(self) -> dict[str, str]:
        """What the frontend has noticed: one sentence for each short key."""
        found = self.frontend.get("findings")
        pairs = list(found.items())[:_MAX_FINDINGS] if isinstance(found, dict) else []
        return {printable(str(key)[:40]): printable(str(text)[:1000]) for key, text in pairs}
