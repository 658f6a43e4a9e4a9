"""How much one round spends. A frame starts cheap, and climbs only while users are left."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Effort:
    """One level of the ladder."""

    cell_chips: float  # the pilot search's step in delay
    stages: int  # of search and joint fit, at most
    taps: int  # bins that one chirp may touch in the detector
    iterations: int
    damping: float  # the weight of each new answer
    refine: bool  # re-estimate the channels from the soft data symbols
    beam: int
    fast: bool = False  # leave to the next round whatever this one would find hard
    drift: bool = False  # look for users whose channel moves, though no decoded one has
    rescore: bool = False  # rank the beam's survivors by their exact likelihood


LEVELS = (
    Effort(0.5, stages=6, taps=8, iterations=12, damping=1.0, refine=False, beam=64, fast=True),
    Effort(0.34, stages=6, taps=8, iterations=10, damping=0.7, refine=True, beam=256, drift=True),
    Effort(
        0.34, stages=10, taps=16, iterations=24, damping=0.7, refine=True, beam=16384, rescore=True
    ),
)
_FEW_USERS = 40
_FEW_BEAM, _FEW_ITERATIONS = 1024, 8
_HIGH_LOAD = 0.2  # users for each pilot sample
_LOW_LOAD = 0.01


def effort_for(level: int, users: int, pilot_samples: int) -> Effort:
    """The lowest level borrows from the next where that is cheap, or saves a round.

    A few users get a wide beam. They learn their channels, and so do many, who blur each other's
    pilots. Users who hardly meet need few iterations on any level.
    """
    effort = LEVELS[level]
    if level == 0 and users <= _FEW_USERS:
        return replace(effort, refine=True, beam=_FEW_BEAM)
    if level == 0 and users > _HIGH_LOAD * pilot_samples:
        return replace(effort, refine=True)
    if level and users < _LOW_LOAD * pilot_samples:
        return replace(effort, iterations=_FEW_ITERATIONS, beam=max(effort.beam, _FEW_BEAM))
    return effort
