"""What a live receiver that is behind can save on. Light enough for the supervisor."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """For one frame of an engine."""

    max_rounds: int
    shed: float = 0.0  # the share of the preambles, the weakest, that are only counted
    halvings: int = 0  # of the antennas that are searched, down to two: one alone fades too often
