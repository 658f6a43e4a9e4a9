"""A device's idea of the gateway's time and frequency, from the beacons that it hears."""

from dataclasses import dataclass

import numpy as np

from comma_sdr.air.profile import Profile
from comma_sdr.air.waveform import beacon_waveform
from comma_sdr.io.radio.timeline import Timeline
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.tracker import Beacon, BeaconTracker

MIN_BEACONS = 4  # in a row, before the clock's rate is believed


@dataclass(frozen=True)
class Lock:
    """The last beacon heard, on the device radio's own clock."""

    frame: int
    start_ns: int
    pace: float  # a second of the gateway lasts this many seconds here
    cfo_hz: float  # the gateway's carrier above ours
    span_ns: int  # how long the beacon has been followed without a break


class Follower:
    """Turns received blocks into a `Lock`."""

    def __init__(self, profile: Profile, info: StreamInfo) -> None:
        _load_kernels(profile, info)
        self.tracker = BeaconTracker(profile, info)
        self.lock: Lock | None = None
        self._heard, self._first_ns = 0, 0
        self._after_gap = 0

    def push(self, block: Block, timeline: Timeline) -> None:
        """Take a block from the source that owns `timeline`."""
        if block.after_gap:
            self._after_gap = block.start
        for beacon in self.tracker.push(block):
            # Before a gap, the radio may have had another clock.
            if beacon.heard and beacon.sample >= self._after_gap:
                self._hear(beacon, timeline.radio_ns(beacon.sample))
        if not self.tracker.locked:
            self.forget()

    def forget(self) -> None:
        """Start afresh."""
        self.lock, self._heard = None, 0

    def _hear(self, beacon: Beacon, start_ns: int | None) -> None:
        if start_ns is None or not beacon.continues:
            self.forget()
        if start_ns is None:
            return
        if not self._heard:
            self._first_ns = start_ns
        self._heard += 1
        if self._heard >= MIN_BEACONS and beacon.settled:
            pace, span_ns = 1 + beacon.ppm * 1e-6, start_ns - self._first_ns
            self.lock = Lock(beacon.index, start_ns, pace, beacon.cfo_hz, span_ns)


def _load_kernels(profile: Profile, info: StreamInfo) -> None:
    """Track one made-up beacon now: compiling later would make the radio overflow."""
    tracker = BeaconTracker(profile, info)
    slot = profile.slot_s * info.rate_hz
    index = np.arange(round((profile.beacon_slots + 4) * slot))
    wave = beacon_waveform((index / slot - 2) * profile.q, profile)
    wave = wave * np.exp(2j * np.pi * info.offset_hz / info.rate_hz * index)
    tracker.push(Block(0, np.repeat(wave.astype(np.complex64)[:, None], info.channels, axis=1)))
    tracker.flush()
