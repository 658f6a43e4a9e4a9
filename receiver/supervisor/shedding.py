"""How much effort LoRa engines may spend, so that a live source loses no samples.

Rounds go first, and then the weakest packets, in the same share on all channels and spreading
factors. If it is the search that takes the time, it is left to fewer antennas instead.
"""

from receiver.dsp.lora.effort import Effort

_INTERVAL_S = 0.2  # between decisions: a long frame, so that the last one has shown its effect
_CAUGHT_UP_S, _BEHIND_S, _FAR_BEHIND_S = 0.2, 0.35, 0.8  # the wait of the oldest frame
_DRAINING = 0.2  # s a second; a backlog that falls this fast needs no help
_ROUNDS = (6, 3)  # of the first levels. A crowd that is within capacity takes about five
_KEPT, _LEVELS = 0.85, 14  # of the packets, at each further level; so at least a seventh is kept
_MOST_HALVINGS = 7  # from 256 antennas to two
_PACKETS_SHARE = 1 / 3  # of the time; with less, shedding packets would cost them and save little


class Shedder:
    """An integrating controller on the backlog."""

    def __init__(self, max_rounds: int) -> None:
        self._max_rounds = max_rounds
        self._level = self._halvings = 0
        self._decided_s = self._backlog_s = self._busy_s = self._listening_s = 0.0

    def note(self, busy_s: float, listening_s: float) -> None:
        """Take an engine's time, and the part of it that it would need with no packets."""
        self._busy_s += busy_s
        self._listening_s += listening_s

    def effort(self, now_s: float, backlog_s: float) -> Effort:
        """For the frames that go out now."""
        if (elapsed_s := now_s - self._decided_s) >= _INTERVAL_S and self._busy_s:
            self._decide(backlog_s, (self._backlog_s - backlog_s) / elapsed_s > _DRAINING)
            self._decided_s, self._backlog_s = now_s, backlog_s
            self._busy_s = self._listening_s = 0.0
        rounds = min((self._max_rounds, *_ROUNDS[: self._level]))
        return Effort(rounds, 1 - _KEPT ** max(self._level - len(_ROUNDS), 0), self._halvings)

    def _decide(self, backlog_s: float, draining: bool) -> None:
        if backlog_s < _CAUGHT_UP_S and self._level > len(_ROUNDS) * bool(self._halvings):
            self._level -= 1
        elif backlog_s < _CAUGHT_UP_S:
            self._halvings = max(self._halvings - 1, 0)
        elif backlog_s > _BEHIND_S and not draining:
            if self._listening_s < (1 - _PACKETS_SHARE) * self._busy_s:
                self._level = min(self._level + 1 + (backlog_s > _FAR_BEHIND_S), _LEVELS)
            else:
                self._halvings = min(self._halvings + 1, _MOST_HALVINGS)
