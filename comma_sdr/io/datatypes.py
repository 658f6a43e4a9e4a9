"""SigMF's complex sample types, to and from complex64 with full scale 1.0."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.errors import InputError
from comma_sdr.machine import Outgoing

# The types that a recorder offers. Readers take every complex SigMF type.
COMMON_DATATYPES = ("cf32", "ci16", "ci8", "cu8")

_NAME = re.compile(r"([cr])(f32|f64|[iu]8|[iu]16|[iu]32)(_le|_be)?")
_ALIASES = {"cs8": "ci8", "sc8": "ci8", "cs16": "ci16", "sc16": "ci16", "fc32": "cf32"}


@dataclass(frozen=True)
class Datatype:
    """How one complex sample is stored: I, then Q. An unsigned type has its zero at mid-range."""

    name: str  # as SigMF spells it
    part: np.dtype[Any]

    @classmethod
    def parse(cls, text: object, origin: str) -> "Datatype":
        """The type with this name; little-endian unless it says. `origin` starts any error."""
        name = text.strip().lower() if isinstance(text, str) else ""
        match = _NAME.fullmatch(_ALIASES.get(name, name))
        if match is None:
            raise InputError(
                f"{origin}: unknown sample type {text!r:.40}; use {', '.join(COMMON_DATATYPES)}, "
                "or another complex SigMF type such as ci16_be"
            )
        domain, kind, order = match[1], match[2], match[3] or "_le"
        if domain == "r":
            raise InputError(
                f"{origin}: the samples are real-valued ({name}) and complex IQ is needed; "
                f"record I and Q, or say c{name[1:]} if the values are I and Q in turn"
            )
        size = int(kind[1:]) // 8
        part = np.dtype(f"{'<' if order == '_le' else '>'}{kind[0]}{size}")
        return cls(f"c{kind}{order if size > 1 else ''}", part)

    @property
    def sample_bytes(self) -> int:
        """Bytes in one complex sample of one channel."""
        return 2 * self.part.itemsize

    @property
    def _full_scale(self) -> int:
        return 1 << (8 * self.part.itemsize - 1)

    def decode(self, raw: NDArray[np.uint8], channels: int) -> NDArray[np.complex64]:
        """Whole interleaved samples as (n, channels). Native cf32 shares `raw`'s memory."""
        parts = raw.view(self.part)
        if self.part.kind == "f":
            # A cf64 value past float32's range becomes infinite, which the frontend counts.
            with np.errstate(over="ignore", invalid="ignore"):
                values = parts.astype(np.float32, copy=not parts.flags.aligned)
        else:
            if self.part.kind == "u":
                parts = (parts ^ self._full_scale).view(f"i{self.part.itemsize}")
            values = Outgoing.array(parts.shape, np.float32)
            np.multiply(parts, np.float32(1 / self._full_scale), values, dtype=np.float32)
        return values.view(np.complex64).reshape(-1, channels)

    def encode(self, samples: NDArray[np.complex64]) -> tuple[NDArray[np.uint8], int]:
        """The stored bytes, and how many samples did not fit an integer type (NaN included)."""
        values = np.ascontiguousarray(samples, np.complex64).reshape(-1).view(np.float32)
        if self.part.kind == "f":
            return values.astype(self.part, copy=False).view(np.uint8), 0
        scale, clipped = self._full_scale, 0
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.multiply(values, scale, dtype="f8" if self.part.itemsize > 2 else "f4")
            np.rint(steps, out=steps)
            if not (steps.min(initial=0) >= -scale and steps.max(initial=0) < scale):
                fits = (steps >= -scale) & (steps < scale)
                clipped = int(np.count_nonzero(~(fits[0::2] & fits[1::2])))
                np.clip(np.nan_to_num(steps, copy=False), -scale, scale - 1, out=steps)
        if self.part.kind == "u":
            steps += scale
        return steps.astype(self.part).view(np.uint8), clipped
