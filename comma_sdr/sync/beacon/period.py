"""The spacing of beacons: a slip breaks it once, and a wrong `frame_slots` or rate always."""

import math
from dataclasses import dataclass

from comma_sdr.air.profile import Profile

_CLOCK = 2e-4  # relative tolerance of a spacing: 200 ppm, more than a crystal is off
_LEAST_SLIP_CHIPS = 0.09  # fading moves a beacon by up to this much
_LEAST_SLIP_SAMPLES = 0.45  # one lost inside a beacon shows as two smaller errors


@dataclass
class PeriodMonitor:
    """Takes the spacing of each pair of beacons that were heard in a row, in nominal chips."""

    regular: bool = False  # beacons have come `frame_slots` apart
    spacing: float = 0.0  # the last one
    repeats: int = 0  # of that spacing, in a row
    broken: bool = False  # it was no whole number of frames
    doubtful: int = 0  # breaks before any regular spacing, which may yet prove to be slips
    between_slots: int = 0  # a beacon was heard this long after one that was due, if not 0

    def note(
        self, spacing: float, error_chips: float, profile: Profile, samples_per_chip: float
    ) -> int:
        """The slips that a beacon shows. `error_chips` is 0 if it came where it was due."""
        least = max(_LEAST_SLIP_CHIPS, _LEAST_SLIP_SAMPLES / samples_per_chip)
        same = abs(spacing - self.spacing) < max(least, _CLOCK * spacing * (not self.regular))
        self.spacing, self.repeats = spacing, (self.repeats + 1) * same
        self.broken = abs(error_chips) > least
        if same and (self.doubtful or (self.broken and self.repeats > 1)):
            self.regular, self.doubtful = not self.broken, 0
            return 0
        if not self.broken:
            slips, self.regular, self.doubtful = min(self.doubtful, 1), True, 0
            return slips
        self.doubtful += not self.regular and not same
        return int(self.regular and not self.between_slots)

    def period_slots(self, profile: Profile) -> float | None:
        """The beacons' period if it is not the profile's. Whole, unless the rate is wrong."""
        if self.between_slots:
            return self.between_slots
        slots = self.spacing / profile.q
        whole = math.isclose(slots, round(slots), rel_tol=_CLOCK)
        # Beacons that are missed alternately look like a longer period for a while.
        if self.broken:
            sure = not self.regular and self.repeats + whole > 0
        else:
            sure = self.repeats > 1 and round(slots / profile.frame_slots) > 1
        return (round(slots) if whole else slots) if sure else None


def shorter_periods(profile: Profile) -> list[int]:
    """The periods in slots at which every beacon that is due would be heard, and others missed."""
    shortest, slots = profile.first_user_slot + profile.user_slots + 1, profile.frame_slots
    factors = [n for n in range(1, math.isqrt(slots) + 1) if slots % n == 0]
    return sorted({n for k in factors for n in (k, slots // k) if shortest <= n < slots})
