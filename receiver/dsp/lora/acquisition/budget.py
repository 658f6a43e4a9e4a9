"""What a frame's search has to wait for, and how many wrong peaks it may still try.

A foreign signal or a hopeless crowd has peaks without end. So each slope has a bucket of credit,
which time fills slowly and only packets fill fast. That bounds what any signal can cost.
"""

import numpy as np

from receiver.dsp.core.linking import Reals2
from receiver.dsp.lora.state.scene import INVERTED

# The rows, each by slope: from when on the preambles that the window's end cuts short are needed,
# when the first will be whole, the best of their scores, and the credit.
SINCE, WHOLE_AT, BEST_WAITING, CREDIT = range(4)
# In peaks that are refused: a packet with no header, a step along a long run, and a packet's pay.
HEADLESS_COST, STEP_COST, PACKET_PAY = 2.0, 0.25, 2.5
_FULL, _FULL_A_SLOT = 20.0, 0.6  # of the frame: enough to find the first few packets of a crowd
_PAY_A_SLOT = 0.1  # three times the peaks that noise has
_LEAST = 2.0  # for a search that is due, so that its strongest peaks are always tried
_SLOT_CHIPS = 2.0 ** (np.arange(2 * INVERTED) % INVERTED)


def new_budget() -> Reals2:
    """With its buckets full."""
    return np.full((4, 2 * INVERTED), np.inf)


def renew(budget: Reals2, chips: int, due: list[int]) -> None:
    """For a frame of this length, in which some slopes are due a search."""
    budget[:BEST_WAITING], budget[BEST_WAITING], slots = np.inf, 0, chips / _SLOT_CHIPS
    budget[CREDIT] = np.minimum(budget[CREDIT] + _PAY_A_SLOT * slots, _FULL + _FULL_A_SLOT * slots)
    for slope in due:
        budget[CREDIT, slope] = max(budget[CREDIT, slope], _LEAST)
