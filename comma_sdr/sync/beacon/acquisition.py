"""Around which frequencies to search for a beacon, and on which antennas."""

import numpy as np

from comma_sdr.sync.beacon.fit import Fix, Measurement
from comma_sdr.sync.beacon.measure import Meter
from comma_sdr.sync.beacon.search import Search

_WIDE_WINDOWS = 5  # searched off centre too, at 3 times the cost: the first 5, then one in 5
_FEW = 4  # antennas in a quick search: some diversity, at a small array's cost
_LARGE = 8192  # antennas times chips in a slot, from which a window takes seconds
_QUICK_SLOTS = 64  # bounds the samples held for the search on all antennas that follows
_AMPLE = 100.0  # Es/N0 summed over the few antennas: 20 dB, far over the lock threshold


class Acquisition:
    """A large array first tries a few of its antennas, for `quick_chips` of the stream."""

    def __init__(self, meter: Meter, skewed: bool) -> None:
        self.search = Search(meter)
        self._meter, antennas = meter, len(meter.delays)
        self._skewed = skewed and antennas > 1
        profile = meter.profile
        large = antennas > _FEW and antennas * profile.q > _LARGE
        self.quick_chips = large * min(profile.frame_slots, _QUICK_SLOTS) * profile.q

    def best_antennas(self, found: Measurement) -> list[int]:
        """The few antennas that would do to find this beacon again, or none if all are needed."""
        best = np.argsort(found.reception.snr)[-_FEW:]
        enough = found.reception.snr[best].sum() * self._meter.profile.q > _AMPLE
        return sorted(best.tolist()) if self.quick_chips and enough else []

    def reacquire(
        self, position: float, floor: float, fix: Fix, antennas: list[int]
    ) -> Measurement | None:
        """The first beacon in a window, when one is missing from a lock at about `fix`."""
        search = Search(self._meter.only(antennas)) if antennas else self.search
        return search.find(position, floor, fix.cfo_bins, fix.ppm)

    def find(self, window: int, position: float, floor: float, quick: bool) -> Measurement | None:
        """The first beacon in a window, which is counted from the start of the stream.

        A search finds any offset, but loses the part of a chirp that leaves its band: 2 dB at a
        fifth of the bandwidth. So some windows are searched off centre too.
        """
        search, antennas = self.search, len(self._meter.delays)
        if quick:
            search = Search(
                self._meter.only(np.linspace(0, antennas - 1, _FEW).astype(int).tolist())
            )
        side_bins = self._meter.profile.q / 6
        wide = window < _WIDE_WINDOWS or window % _WIDE_WINDOWS == 0
        for cfo_bins in [0.0, side_bins, -side_bins] if wide else [0.0]:
            if found := search.find(position, floor, cfo_bins, 0.0):
                return found
            # Antennas that are skewed can spoil each other's beacon.
            if self._skewed and not cfo_bins and search.loudest is not None:
                alone = Search(self._meter.only([search.loudest]))
                if found := alone.find(position, floor, cfo_bins, 0.0):
                    return found
        return None
