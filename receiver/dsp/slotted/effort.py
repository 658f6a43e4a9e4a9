"""How much one round spends. A frame starts at level 0, and rises only while users are left."""

from dataclasses import dataclass, replace

from comma_sdr.air.profile import Profile


@dataclass(frozen=True)
class Effort:
    """One effort level."""

    cell_chips: float  # the pilot search's step in delay
    stages: int  # of search and joint fit, at most
    taps: int  # bins that one chirp may touch in the detector
    iterations: int
    damping: float  # the weight of each new answer
    refine: bool  # re-estimate the channels from the soft data symbols
    beam: int
    fast: bool = False  # stop early and skip unlikely users: the next round sees them better
    drift: bool = False  # look for users whose channel moves, though no decoded one has
    rescore: bool = False  # rank the beam's survivors by their exact likelihood


LEVELS = (
    Effort(0.5, stages=6, taps=8, iterations=12, damping=1.0, refine=False, beam=64, fast=True),
    Effort(0.34, stages=6, taps=8, iterations=10, damping=0.7, refine=True, beam=256, drift=True),
    Effort(
        0.34, stages=10, taps=16, iterations=24, damping=0.7, refine=True, beam=16384, rescore=True
    ),
)
FEW_USERS, _FEW_BEAM = 40, 1024  # for so few, so wide a beam is cheaper than another round
_LOW_LOAD, _FEW_ITERATIONS = 0.01, 8  # users a pilot sample at which AMP converges in so many
_SAMPLES_PER_USER = 5  # of pilots; with fewer, the other users dominate a channel estimate's error


def pilots_contaminated(users: int, profile: Profile) -> bool:
    """Whether so many users spoil each other's channel estimates, on any number of antennas."""
    return users * _SAMPLES_PER_USER >= profile.pilot_slots * profile.q


def effort_for(level: int, users: int, profile: Profile) -> Effort:
    """A level fitted to the load. Level 0 borrows from the next where that saves a round."""
    effort = LEVELS[level]
    if level == 0 and users <= FEW_USERS:
        return replace(effort, refine=True, beam=_FEW_BEAM)
    if level == 0 and pilots_contaminated(users, profile):
        return replace(effort, refine=True)
    if level and users < _LOW_LOAD * profile.pilot_slots * profile.q:
        return replace(effort, iterations=_FEW_ITERATIONS, beam=max(effort.beam, _FEW_BEAM))
    return effort
