"""What is known of one beacon."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Beacon:
    """The start of one frame."""

    index: int  # frames since the first beacon, lost ones included
    sample: float  # stream index of its start
    time_ns: int | None
    cfo_hz: float  # where it is heard, relative to where the stream says the signal is
    ppm: float  # a chip lasts 1 + ppm·10⁻⁶ of its nominal number of samples
    heard: bool  # otherwise it is missing, and predicted from the earlier ones
    settled: bool  # `ppm` comes from two beacons or more
    position: float  # its start in the baseband's chips
    continues: bool  # it is where the earlier beacons led
    snr: Sequence[float]  # in band on each antenna; empty unless heard
    noise: Sequence[float]  # per chip on each antenna; likewise
    drift_hz_s: float = 0.0  # of `cfo_hz`, which holds at the beacon's middle
    delays: Sequence[float] = ()  # how many chips later each antenna hears it; empty if none does

    @property
    def snr_db(self) -> float | None:
        """In band, on an average antenna."""
        return decibels(sum(self.snr) / len(self.snr)) if self.snr else None


def decibels(snr: float) -> float:
    """A beacon's signal-to-noise ratio in dB, rounded, and no lower than can be measured."""
    return round(10 * math.log10(max(snr, 1e-5)), 1)
