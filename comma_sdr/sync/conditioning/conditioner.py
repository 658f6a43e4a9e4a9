"""Takes impulses and gain steps out of a stream, whatever it carries and however it is cut.

Each decision is a function of the samples near it, on a grid that starts after the last gap. Clean
samples are handed on as they came, without a copy.
"""

import math
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.conditioning.backlog import Backlog
from comma_sdr.sync.conditioning.impulses import SIDE_TILES, TILE, blank, cell_powers, find_impulses
from comma_sdr.sync.conditioning.steps import REACH_TILES, SLACK_TILES, find_jumps, measure_step
from comma_sdr.sync.limits import checked_samples

_CELL_CHIPS = 2
_CONTEXT_TILES = REACH_TILES + SIDE_TILES + 1
# In amplitude. A gain this near 1 is a step undone; one this far off is a drift of missed steps.
_UNITY, _FURTHEST = 10 ** (0.7 / 20), 10 ** (65 / 20)
_REMEMBERED = 4096  # steps and gaps, which a checkpoint may have to go back over


class _Step(NamedTuple):
    at: NDArray[np.int64]  # each antenna's first sample at the new gain
    before: NDArray[np.float32]
    after: NDArray[np.float32]


class Conditioner:
    """Blocks in, the same blocks out about 550 chips of `bandwidth_hz` later.

    Without `steps`, it leaves the gain alone. Values that are not finite stay as they are.
    """

    def __init__(self, info: StreamInfo, bandwidth_hz: float, *, steps: bool = True) -> None:
        self.counters = {"impulses": 0, "gain_steps": 0}
        self._info, self._levels = info, steps
        self._cell = 1 << max(1, round(math.log2(_CELL_CHIPS * info.rate_hz / bandwidth_hz)))
        self._tile = TILE * self._cell
        self._gains = np.ones(info.channels, np.float32)  # after the last step found
        self._steps: deque[_Step] = deque(maxlen=_REMEMBERED)
        self._origins: deque[int] = deque(maxlen=_REMEMBERED)
        self._backlog: Backlog | None = None
        self._powers = np.zeros((info.channels, 0), np.float32)  # from the context's start
        # Stream indices: faults are known up to the first, and samples are out up to the second.
        self._judged = self._sent = 0
        self._counted = -math.inf  # a restored stream repeats faults that are counted already
        self._doubted_to = 0  # damaged values may have been handed on up to here

    def push(self, block: Block) -> list[Block]:
        """The blocks that this one completes."""
        samples = checked_samples(block, self._info)
        block = Block(int(block.start), samples, block.time_ns, block.after_gap)
        if not len(samples):
            return [*self.flush(), block] if block.after_gap else []
        done = []
        if self._backlog is None or not self._backlog.continued_by(block):
            done = self.flush()
            if block.start < self._sent:
                self._steps.clear()
                self._origins.clear()
                self._counted = -math.inf
            self._begin(block.start, block.start)
        assert self._backlog is not None
        start = self._backlog.end - (self._backlog.end - self._origins[-1]) % self._cell
        self._backlog.add(block)
        stop = self._backlog.end - (self._backlog.end - start) % self._cell
        # Only a cell that two blocks share needs a copy.
        shared = min(start + self._cell * (start < block.start), stop)
        spans = [(a, b) for a, b in ((start, shared), (shared, stop)) if a < b]
        new = [cell_powers(self._backlog.read(a, b), self._cell) for a, b in spans]
        if not all(powers.all() for powers in new):
            self._doubted_to = max(self._doubted_to, stop)
        self._powers = np.concatenate([self._powers, *new], axis=1)
        return done + self._advance(self._backlog)

    def flush(self) -> list[Block]:
        """The blocks that were held back, at a gap or at the end."""
        backlog, self._backlog = self._backlog, None
        if backlog is None:
            return []
        self._doubted_to = max(self._doubted_to, backlog.end)  # its last cell is not whole
        outside = self._outside(_CONTEXT_TILES + SLACK_TILES + 2)
        self._powers = np.concatenate([self._powers, outside], axis=1)
        return self._advance(backlog)

    def is_sound(self, block: Block) -> bool:
        """Whether a block that has just come out surely holds no damaged value."""
        return (
            block.start >= self._doubted_to and not self._steps and (self._gains == 1).all().item()
        )

    def findings(self) -> dict[str, str]:
        """What was mended, each with its likely cause and the cure."""
        sentences = {
            "impulses": "impulses were blanked ({}); look for a switching supply, a motor or an "
            "ignition near the antennas",
            "gain_steps": "steps in the receiver's gain were undone ({}); turn its automatic gain "
            "control off and set a fixed --gain, or if it is off, look for bursts of wide noise",
        }
        return {key: sentences[key].format(n) for key, n in self.counters.items() if n}

    def gain_range(self, start: int, stop: int) -> tuple[float, float]:
        """In power and on the mean antenna, between two samples that were handed on."""
        later = (step.after for step in self._steps_from(start) if step.at.min() < stop)
        powers = [float(np.mean(gains**2)) for gains in (self._gains_at(start), *later)]
        return min(powers), max(powers)

    def checkpoint(self, sample: int) -> dict[str, Any]:
        """What gives the same output from `sample` on, if fed from its own `resume_sample` on."""
        origin = next((index for index in reversed(self._origins) if index <= sample), sample)
        return {
            "resume_sample": max(origin, self._restart(origin, sample) - self._context),
            "origin": origin,
            "sample": sample,
            "gains": self._gains_at(sample).tolist(),
            "counted": int(max(self._counted, self._judged)),
            "counters": dict(self.counters),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a checkpoint."""
        self._gains = np.array(state["gains"], np.float32)
        self._counted, self.counters = state["counted"], dict(state["counters"])
        self._begin(state["origin"], state["sample"])

    @property
    def _context(self) -> int:
        return _CONTEXT_TILES * self._tile

    def _restart(self, origin: int, sample: int) -> int:
        """The first tile whose step may reach `sample`."""
        return origin + max((sample - origin) // self._tile - SLACK_TILES, 0) * self._tile

    def _begin(self, origin: int, sample: int) -> None:
        self._origins.append(origin)
        self._judged, self._sent = self._restart(origin, sample), sample
        first = self._judged - self._context
        self._backlog = Backlog(self._info, max(origin, first))
        self._powers = self._outside(max(origin - first, 0) // self._tile)

    def _outside(self, tiles: int) -> NDArray[np.float32]:
        return np.full((self._info.channels, tiles * TILE), np.inf, np.float32)

    def _advance(self, backlog: Backlog) -> list[Block]:
        """Judge the tiles that have all their context, and hand on what no step can reach."""
        count = self._powers.shape[1] // TILE - 2 * _CONTEXT_TILES
        if count <= 0:
            return []
        first = self._judged - self._context
        tiles, limits, hits = find_impulses(self._powers)

        def read(start: int, stop: int) -> NDArray[np.complex64]:
            return unspiked(backlog.read(start, stop), start)

        def unspiked(samples: NDArray[np.complex64], start: int) -> NDArray[np.complex64]:
            if hits:
                samples = samples.copy()
                blank(samples, start - first, limits, self._cell)
            return samples

        if hits:
            self._count_impulses(limits.max(0) > 0, first, count)
        jumps = find_jumps(tiles, _CONTEXT_TILES, _CONTEXT_TILES + count) if self._levels else []
        for tile, lead, size in jumps:
            at = first + tile * self._tile
            if step := measure_step(read, at, self._tile, lead, size):
                self._add_step(*step)
                self.counters["gain_steps"] += at >= self._counted
        self._judged += count * self._tile
        self._powers = self._powers[:, count * TILE :].copy()
        stop = max(self._sent, min(self._judged - SLACK_TILES * self._tile, backlog.end))
        pieces, self._sent = backlog.pieces(self._sent, stop), stop
        backlog.forget(self._judged - self._context)
        if not (hits or self._steps or (self._gains != 1).any()):
            return pieces
        return [
            replace(p, samples=self._levelled(unspiked(p.samples, p.start), p.start))
            for p in pieces
        ]

    def _count_impulses(self, hit: NDArray[np.bool_], first: int, count: int) -> None:
        """One for each run of cells, on however many antennas."""
        starts = first + self._cell * (np.flatnonzero(hit[1:] & ~hit[:-1]) + 1)
        new = (starts >= max(self._judged, self._counted)) & (
            starts < self._judged + count * self._tile
        )
        self.counters["impulses"] += int(np.count_nonzero(new))

    def _add_step(self, at: NDArray[np.int64], sizes: NDArray[np.float64]) -> None:
        gains = self._gains * np.exp(-sizes / 2)
        distance = np.maximum(gains, 1 / gains)
        gains[(distance < _UNITY) | (distance > _FURTHEST)] = 1
        # A restored gain has the steps before its sample in it.
        after = np.where(at >= self._sent, gains, self._gains).astype(np.float32)
        self._steps.append(_Step(at, self._gains, after))
        self._gains = after

    def _steps_from(self, sample: int) -> list[_Step]:
        """The steps that are not over by `sample`, the latest first."""
        steps = []
        for step in reversed(self._steps):
            if step.at.max() < sample:
                break
            steps.append(step)
        return steps

    def _gains_at(self, sample: int) -> NDArray[np.float32]:
        """Just before it."""
        gains = self._gains
        for step in self._steps_from(sample):
            gains = np.where(step.at >= sample, step.before, gains)
        return gains

    def _levelled(self, samples: NDArray[np.complex64], start: int) -> NDArray[np.complex64]:
        steps, gains = self._steps_from(start), self._gains_at(start)
        if not steps and (gains == 1).all():
            return samples
        values = samples.view(np.float32)
        with np.errstate(over="ignore"):
            levelled = values * gains.repeat(2)
            for step in reversed(steps):
                for m in np.flatnonzero((step.before != step.after) & (step.at >= start)):
                    rest = np.s_[step.at[m] - start :, 2 * m : 2 * m + 2]
                    levelled[rest] = values[rest] * step.after[m]
        return levelled.view(np.complex64)


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, on a stream with both faults."""
    samples = np.ones((4096, 1), np.complex64)
    samples[1000], samples[2048:] = 100, 10
    Conditioner(StreamInfo(2, 1), 1).push(Block(0, samples))
