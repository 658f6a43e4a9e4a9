"""What all readers share: the size of a block, the limits of a stream, and failed reads."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from comma_sdr.errors import InputError
from comma_sdr.io.stream import MAX_CHANNELS, Block

BLOCK_S = 0.032  # long enough to hide the cost of a message, short beside the latency target
MAX_BLOCK_BYTES = 4 << 20
FILE_BLOCK_S, FILE_BLOCK_BYTES = 0.5, 3 << 20
MAX_RATE_HZ = 1e10
MAX_INDEX = 1 << 52  # positions stay exact in a float64
IDLE_S = 0.25  # how long a waiting stream may keep its reader
# What reading a damaged file can raise, compressed or not.
READ_ERRORS = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile)


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Report a failed read as a bad file."""
    try:
        yield
    except READ_ERRORS as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {label}: {cause}; check the path and the file") from None


def block_samples(rate_hz: float, channels: int) -> int:
    """Samples in a full block."""
    return min(max(256, round(rate_hz * BLOCK_S)), MAX_BLOCK_BYTES // (8 * channels))


def file_block_samples(rate_hz: float, channels: int) -> int:
    """The same for a recording, where nobody waits, and each message wakes two processes."""
    fitting = FILE_BLOCK_BYTES // (8 * channels)
    return max(block_samples(rate_hz, channels), min(round(rate_hz * FILE_BLOCK_S), fitting))


def idle_block(start: int, channels: int) -> Block:
    """The empty block that a waiting stream yields."""
    return Block(start, np.empty((0, channels), np.complex64))


def checked_rate(value: object, origin: str) -> float:
    """A sample rate in range. `origin` names where it came from."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{origin} is {value!r:.40}; it must be a number, in samples per second")
    if not 1 <= value <= MAX_RATE_HZ:
        raise InputError(
            f"{origin} is {value!r:.40}; it must be 1 to {MAX_RATE_HZ:g} samples per second"
        )
    return float(value)


def checked_channels(value: object, origin: str) -> int:
    """A channel count in range. `origin` names where it came from."""
    if type(value) is not int or not 1 <= value <= MAX_CHANNELS:
        raise InputError(
            f"{origin} is {value!r:.40}; it must be a whole number from 1 to {MAX_CHANNELS}"
        )
    return value


def count(counters: dict[str, int], name: str, amount: int = 1) -> None:
    """Add to a counter, which appears once it is above zero."""
    if amount:
        counters[name] = counters.get(name, 0) + amount
