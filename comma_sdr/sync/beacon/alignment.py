"""When the antennas' delays are measured: at a lock, ever less often after it, and on a fade."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from comma_sdr.sync.beacon.fit import Fix, Measurement
from comma_sdr.sync.beacon.measure import Meter
from comma_sdr.sync.beacon.skew import measure_skew, reach_chips

# Skew seldom changes, so the interval between measurements backs off exponentially, in beacons.
_GROWTH, _LONGEST_WAIT = 4, 128
_FADED = 0.5  # an antenna whose SNR falls by 3 dB may have slipped
_AUDIBLE = 5.0  # Es/N0 under which such a fall may be noise
_RECHECKS = 4  # extra measurements between regular ones, so that fading costs bounded time


class Alignment:
    """Keeps `meter.delays` true. Unless `enabled`, they stay zero."""

    def __init__(self, meter: Meter, enabled: bool) -> None:
        self._meter = meter
        self._reach = reach_chips(meter.profile, meter.baseband.info) if enabled else 0
        self._wait = self._interval = self._rechecks = 0
        self._snr = np.zeros(len(meter.delays))  # at the last measurement

    @property
    def latest(self) -> float:
        """The longest delay in chips."""
        return float(self._meter.delays.max())

    @property
    def before(self) -> float:
        """How far before a position some antenna may be read."""
        return self._reach - min(float(self._meter.delays.min()), 0)

    def check(
        self, found: Measurement, tracked: bool, listen: Callable[[Fix], Measurement | None]
    ) -> Measurement | None:
        """A beacon as all antennas hear it in step, or None if that needs more samples."""
        meter, profile = self._meter, self._meter.profile
        faded = (found.reception.snr < _FADED * self._snr) & (self._snr * profile.q > _AUDIBLE)
        regular = not tracked or self._wait <= 0
        fix = found.best(found.fix.ppm)
        if not (self._reach and (regular or (self._rechecks and faded.any()))):
            self._wait -= 1
            return listen(fix) or found if found.reception.partial else found
        end = (
            fix.middle + (profile.beacon_slots / 2 + 1) * profile.q + max(self._reach, self.latest)
        )
        if end > meter.baseband.end and not meter.baseband.closed:
            return None
        if change := measure_skew(meter, fix, tracked):
            fix, meter.delays[:] = replace(fix, middle=fix.middle + change[0]), change[1]
        if change or found.reception.partial:
            found = listen(fix) or replace(found, fix=fix, score=0 * found.score)
        if regular or change:
            stable = tracked and not change
            self._interval = min(_GROWTH * self._interval + 1, _LONGEST_WAIT) if stable else 0
            self._wait, self._rechecks = self._interval, _RECHECKS
        else:
            self._rechecks -= 1
        self._snr = found.reception.snr
        return found

    def checkpoint(self) -> dict[str, Any]:
        """The whole state, in plain types."""
        return {
            "delays": self._meter.delays.tolist(),
            "snr": self._snr.tolist(),
            "schedule": [self._wait, self._interval, self._rechecks],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint."""
        self._meter.delays[:], self._snr = state["delays"], np.array(state["snr"])
        self._wait, self._interval, self._rechecks = state["schedule"]
