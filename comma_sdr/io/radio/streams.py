"""A radio's receive and transmit streams: sample formats, buffers and return codes."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.console.words import counted
from comma_sdr.io.radio import binding
from comma_sdr.io.radio.binding import END_BURST, HAS_TIME, MORE_FRAGMENTS, RX, TX
from comma_sdr.io.radio.quirks import HACKRF, RTLSDR, TransferClock
from comma_sdr.io.radio.tuning import Tuning, refusal

CALL_TIMEOUT_S = 0.1
BACK_OFF_S = 0.005  # a driver may answer "timeout" at once
WRITE_PATIENCE_S = 5.0  # more than the longest lead, for which a full buffer may block a write
# The deepest transmit buffer without timestamps, a HackRF's: 15 transfers, 4 under way, 1 begun.
_BUFFERED_TRANSFERS = 20
_FUTURE_NS = 1_000_000
_MAX_REPORTS = 1000  # a radio that repeats a report for ever must not hold the loop

# What went wrong with a burst, by the driver's code.
TRANSMIT_FAULTS = {binding.TIME_ERROR: "late_bursts", binding.UNDERFLOW: "underflows"}


class RadioLost(RuntimeError):
    """The radio no longer works, and must be opened again."""


class _Stream:
    """One stream for all channels, in CF32 if the driver has it and otherwise in CS16."""

    def __init__(self, device: Any, direction: int, tuning: Tuning, channels: list[int]) -> None:
        self.device, self.tuning, self._channels = device, tuning, channels
        first = channels[0]
        with refusal(f"a stream of {counted(len(channels), 'channels')}"):
            formats = device.getStreamFormats(direction, first)
            self.full_scale: float | None = None  # of CS16, which differs from radio to radio
            if "CS16" in formats and "CF32" not in formats:
                native, full_scale = binding.native_format(device, direction, first)
                self.full_scale = full_scale if native == "CS16" else 32768
            name = "CS16" if self.full_scale else "CF32"
            self.handle = device.setupStream(direction, name, channels)
            self.mtu = max(1, int(device.getStreamMTU(self.handle)))
            self._driver = device.getDriverKey()
        self._moved = 0  # samples that the driver has taken or given

    def _within_transfer(self, samples: int) -> int:
        """How many of `samples` to move in one call.

        If a call spans two transfers, SoapyHackRF moves the first part and may then report a
        timeout or an overflow, as if it had moved none.
        """
        if self._driver != HACKRF:
            return samples
        return min(samples, self.mtu - self._moved % self.mtu)

    def stop(self) -> None:
        with suppress(*binding.DRIVER_ERRORS):
            self.device.deactivateStream(self.handle)

    def close(self) -> None:
        self.stop()
        with suppress(*binding.DRIVER_ERRORS):
            self.device.closeStream(self.handle)


class ReceiveStream(_Stream):
    """Reads into a buffer of its own, whose rows are contiguous and of the stream's type."""

    def __init__(self, device: Any, tuning: Tuning, capacity: int) -> None:
        super().__init__(device, RX, tuning, list(tuning.channels))
        dtype = np.int16 if self.full_scale else np.float32
        self._buffer = np.zeros((len(tuning.channels), capacity, 2), dtype)
        self._rows = list(self._buffer)
        # An RTL-SDR or a HackRF hands over 131 ms at a time. Waiting for that is no fault.
        self._timeout_us = round(1e6 * min(max(CALL_TIMEOUT_S, 1.5 * self.mtu / tuning.rate_hz), 1))
        self._clock = TransferClock(tuning.rate_hz) if self._driver == RTLSDR else None

    def start(self, delay_s: float) -> bool:
        """Start all channels together after `delay_s`, or at once if it is 0."""
        if self._clock:
            self._clock.interrupt()
        if not delay_s:
            return not self.device.activateStream(self.handle)
        start_ns = self.device.getHardwareTime() + round(delay_s * 1e9)
        return not self.device.activateStream(self.handle, HAS_TIME, start_ns)

    def read(self, most: int) -> tuple[int, int | None]:
        """A count, often short of `most`, or a negative code; and the first sample's timestamp."""
        most = self._within_transfer(min(most, self._buffer.shape[1]))
        result = self.device.readStream(self.handle, self._rows, most, 0, self._timeout_us)
        if result.ret > most:
            raise RadioLost(f"the driver returned {result.ret} samples when asked for {most}")
        self._moved += max(result.ret, 0)
        stamp_ns = result.timeNs if result.flags & HAS_TIME else None
        if self._clock and result.ret > 0 and stamp_ns is not None:
            stamp_ns = self._clock.mend(stamp_ns, result.ret, bool(result.flags & MORE_FRAGMENTS))
        elif self._clock and result.ret not in (0, binding.TIMEOUT):
            self._clock.interrupt()
        return result.ret, stamp_ns

    def samples(self, count: int) -> NDArray[np.complex64]:
        """The last read as (count, channels) with full scale 1.0. Valid until the next read."""
        pairs = self._buffer[:, :count]
        if self.full_scale:
            pairs = pairs * np.float32(1 / self.full_scale)
        return pairs.view(np.complex64)[..., 0].T


class TransmitStream(_Stream):
    """Sends on one channel, and zeros on `silent` if the radio needs a second."""

    def __init__(self, device: Any, tuning: Tuning, silent: int | None = None) -> None:
        twin = [] if silent is None else [silent]
        super().__init__(device, TX, tuning, sorted([*tuning.channels, *twin]))
        self.buffered = _BUFFERED_TRANSFERS * self.mtu  # samples, at most, if it has no clock
        self._zeros = np.zeros(self.mtu, np.complex64)
        self._written = 0
        self._primed = False  # the radio's buffer has been filled once
        # Of recent bursts: the first sample's time, and a time just before the last one's.
        self._spans: deque[tuple[float, float]] = deque(maxlen=64)
        self._open: tuple[int | None, int] | None = None  # the burst's time, and samples so far

    def start(self) -> None:
        if code := self.device.activateStream(self.handle):
            raise RadioLost(f"the transmit stream does not start (code {code})")

    def write(self, samples: NDArray[np.complex64], time_ns: int | None, end: bool) -> str | None:
        """Hand over every sample: the first write has the time, and the last ends the burst.

        Returns the name of the fault if the radio turns the burst down.
        """
        data: NDArray[Any] = np.ascontiguousarray(samples, np.complex64)
        if self.full_scale:
            pairs = data.view(np.float32).reshape(-1, 2) * (self.full_scale - 1)
            data = np.rint(pairs).astype(np.int16)
        if self._open is None or time_ns is not None:
            self._open = time_ns, 0
            self._spans.append((-math.inf if time_ns is None else time_ns, math.inf))
        (start_ns, before), tick_ns = self._open, 1e9 / self.tuning.rate_hz
        self._open = None if end else (start_ns, before + len(data))
        if end and start_ns is not None:
            self._spans[-1] = start_ns, start_ns + round((before + len(data) - 2) * tick_ns)
        self._written += len(data)
        done, deadline = 0, time.monotonic() + WRITE_PATIENCE_S
        while done < len(data):
            part = data[done : done + self._within_transfer(self.mtu)]
            timed, last = time_ns is not None and not done, end and done + len(part) == len(data)
            flags = HAS_TIME * timed | END_BURST * last
            buffers = [part if c in self.tuning.channels else self._zeros for c in self._channels]
            # LimeSuite stamps its reports from this time, with or without HAS_TIME.
            part_ns = (start_ns or 0) + round((before + done) * tick_ns)
            code = self.device.writeStream(
                self.handle, buffers, len(part), flags, part_ns, int(CALL_TIMEOUT_S * 1e6)
            ).ret
            if code > 0:
                self._moved += code
                done, deadline = done + code, time.monotonic() + WRITE_PATIENCE_S
            elif code in TRANSMIT_FAULTS:
                return TRANSMIT_FAULTS[code]
            elif code not in (0, binding.TIMEOUT) or time.monotonic() > deadline:
                raise RadioLost(f"the radio takes no samples to send (code {code})")
            else:
                time.sleep(BACK_OFF_S)
        return None

    def reports(self) -> Iterator[tuple[str | None, int | None]]:
        """What the radio has to say, and when: a fault's name, or None for a burst that ended."""
        primed, self._primed = self._primed, self._written >= self.mtu
        for _ in range(_MAX_REPORTS):
            status = self.device.readStreamStatus(self.handle, 0)
            if status.ret in (binding.TIMEOUT, binding.NOT_SUPPORTED):
                return
            time_ns = status.timeNs if status.flags & HAS_TIME else None
            if status.ret == binding.UNDERFLOW and not self._cut_a_burst(time_ns, primed):
                continue
            if status.ret:
                yield TRANSMIT_FAULTS.get(status.ret, "transmit_errors"), time_ns
            elif status.flags & END_BURST:
                yield None, time_ns

    def _cut_a_burst(self, time_ns: int | None, primed: bool) -> bool:
        """Whether an underflow did harm.

        A HackRF reports one as it starts. LimeSuite reports one for each 100 ms with nothing to
        send, stamped with the last sample that it handed on, which may have yet to go out.
        """
        if time_ns is None:
            return primed or self._open is None
        inside = any(first <= time_ns < last for first, last in self._spans)
        return inside and time_ns <= self.device.getHardwareTime() + _FUTURE_NS
