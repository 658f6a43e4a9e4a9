"""Where a preamble starts. No code protects its length, so each upchirp is weighed on its own.

The count is taken when the packet is found, and again when its neighbours are cancelled.
"""

import numpy as np

from receiver.dsp.core.linking import Ints1, Reals1, entry, inner, leaf
from receiver.dsp.lora.acquisition.runs import FIRST_SURE, LAST_DOWN
from receiver.dsp.lora.decoding.duplicates import is_masked, is_outshone
from receiver.dsp.lora.decoding.header import sync_word
from receiver.dsp.lora.detection.posterior import ratio
from receiver.dsp.lora.detection.updates import COLOUR, lateness, lay_out, reread_sync
from receiver.dsp.lora.replica import correlate, mix, project
from receiver.dsp.lora.state.scene import DECODED, Packet, Scene, fits
from receiver.dsp.lora.state.tables import MAX_UPCHIRPS, Tables

FEWEST_UPCHIRPS, _USUAL_UPCHIRPS = 6, 8
# The prior of the usual length: a neighbour at the same lag can pass for more upchirps. It is
# higher in a crowd that nearly all have that length.
_USUAL_NATS, _CROWD_NATS, _CROWD, _CROWD_SHARE = 5.0, 18.0, 5, 0.8
_PER_UPCHIRP = 0.3  # of those nats, against each upchirp beyond the usual
_KAPPA, _FOLLOWING, _LEAST_VARIANCE = 10.0, 0.5, 0.02
# In longer slots, a carrier that settles turns the phase.
_STEADY_UP_TO_SF, _SETTLING_KAPPA = 9, 2.0
_MASKED_SHARE = 0.25  # of a masked upchirp's evidence that counts
_MISFIT, _MISFIT_VARIANCES = 0.01, 2.0  # in power: the model's error, and the noise's
_SURELY_OVER = 8.0  # nats under the best, at which a count stops
_LONG_RUN, _CLOCK_GAIN = 24, 0.1
_MOVING_SPREAD = 0.1
_PRESENT_NATS = 5.0  # of two upchirps and two downchirps

Seen = tuple[complex, float]  # a correlation, and the Es/N0 that white noise would leave


@leaf
def usual_nats(scene: Scene, packets: int) -> float:
    """The logarithm of the usual length's prior odds, given the scene's first packets."""
    usual = 0
    for k in range(packets):
        usual += scene.packets[k].upchirps == _USUAL_UPCHIRPS
    return _CROWD_NATS if usual > _CROWD_SHARE * packets + _CROWD else _USUAL_NATS


@leaf
def start_prior(upchirps: int, nats: float) -> float:
    """The logarithm of any length's prior odds."""
    if upchirps <= _USUAL_UPCHIRPS:
        return -np.inf if upchirps < FEWEST_UPCHIRPS else nats * (upchirps == _USUAL_UPCHIRPS)
    return -_PER_UPCHIRP * nats * min(upchirps - _USUAL_UPCHIRPS, _LONG_RUN)


@leaf
def probe(scene: Scene, t: Tables, p: Packet, i: int, back: int, own: float, like: int) -> Seen:
    """Slot i's chirp `back` slots earlier, on the channel of `like`: 1 if it is there.

    A share `own` of it has been subtracted.
    """
    s, origin = scene.slots[p.slot0 + i], p.origin
    phase = s.phase
    p.origin -= back * s.stretch * (1 << p.sf)
    s.phase -= back * (p.cfo + s.cfo)
    correlate(scene, t, p, i)
    p.origin, s.phase = origin, phase
    value, energy = 0j, 0.0
    for m in range(len(scene.residual)):
        gain = scene.gains[p.slot0 + like, m]
        along = gain.conjugate() * t.heeds[i, m]
        value += along * (t.seen[i, m] + own * scene.gains[p.slot0 + i, m])
        energy += (along * gain).real
    return value * (1 / energy if energy else 0.0), energy


@leaf
def presence(p: Packet, seen: Seen, phasor: complex) -> tuple[float, complex]:
    """A probed chirp's log-likelihood ratio at the phase so far, and the phase for the next."""
    value, energy = seen
    if not energy:
        return -2 * _CROWD_NATS, phasor
    variance, spread = max(COLOUR / energy, _LEAST_VARIANCE), _MOVING_SPREAD * (p.memory < 1)
    kappa = _KAPPA if p.sf <= _STEADY_UP_TO_SF else _SETTLING_KAPPA
    following = phasor + _FOLLOWING * value
    nats = ratio(value * phasor.conjugate(), variance, spread, kappa)
    return nats, following * (1 / (abs(following) + 1e-9))


@inner
def start_scores(scene: Scene, t: Tables, p: Packet) -> Reals1:
    """Log-likelihood ratios that a fitted run has 0, 1, 2… upchirps before `FIRST_SURE`."""
    scores, best, count = np.empty(MAX_UPCHIRPS - LAST_DOWN), 0.0, 1
    scores[0], p.memory, phasor = 0, 1, 1 + 0j
    while count < len(scores) and (count <= FIRST_SURE or scores[count - 1] > best - _SURELY_OVER):
        i = max(FIRST_SURE - count, 0)
        lay_out(scene, p, i, False)
        nats, phasor = presence(p, probe(scene, t, p, i, count + i - FIRST_SURE, 0.0, i), phasor)
        scores[count] = scores[count - 1] + nats
        if count > _LONG_RUN:  # seven chirps cannot tell the clock well enough to reach this far
            plain, tilted, _ = project(scene, t, p, i)
            p.clock -= _CLOCK_GAIN * lateness(plain, tilted) / (count << p.sf)
        best, count = max(best, scores[count]), count + 1
    return scores[:count]


@leaf
def _is_foreign(seen: Seen) -> bool:
    """Whether a probe saw neither the packet's own chirp nor nothing."""
    value, energy = seen
    off = min(abs(value), abs(abs(value) - 1))
    return (off * off - _MISFIT) * energy > _MISFIT_VARIANCES * COLOUR


@leaf
def _move_start(scene: Scene, t: Tables, p: Packet, way: int, nats: float) -> None:
    """Set `late` if fewer upchirps are likelier, or with a `way` of −1, more."""
    like = min(p.upchirps, _LONG_RUN) - FEWEST_UPCHIRPS // 2  # an upchirp that is surely its own
    best, score, phasor = start_prior(p.upchirps, nats), 0.0, 1 + 0j
    for n in range(1, like - 1 if way > 0 else _USUAL_UPCHIRPS):
        if way > 0:
            seen = probe(scene, t, p, n - 1, 0, scene.slots[p.slot0 + n - 1].weight, like)
            more = -presence(p, seen, phasor)[0]
        else:
            seen = probe(scene, t, p, 0, n, 0.0, 0)
            more, phasor = presence(p, seen, phasor)
        # Only what speaks against the usual length can be in doubt.
        doubtful = (more > 0) != (way * (p.upchirps - _USUAL_UPCHIRPS) >= n)
        foreign = nats == _CROWD_NATS and _is_foreign(seen)
        if doubtful and (foreign or is_masked(scene, p, n - 1 if way > 0 else -n)):
            more *= _MASKED_SHARE
        score += more
        if score + start_prior(p.upchirps - way * n, nats) > best:
            best, p.late = score + start_prior(p.upchirps - way * n, nats), way * n
        if score < -_SURELY_OVER and way * (p.upchirps - _USUAL_UPCHIRPS) <= n:
            break
    for i in range(p.late):  # they are some other packet's, which needs them back
        mix(scene, t, p, i, 1.0)
        scene.slots[p.slot0 + i].weight = 0


@entry
def recount(scene: Scene, t: Tables, rows: Ints1) -> None:
    """Settle some packets' starts and sync words, and whether the undecoded ones are real."""
    nats = usual_nats(scene, len(scene.packets))
    for way in (1, -1):
        for k in rows:
            p = scene.packets[k]
            if p.late or not (fits(scene, p.origin, 0.0) and t.rules.cancel):
                continue
            # A length that is unusual in the first place is put right before the usual is doubted.
            if way > 0 and p.upchirps != _USUAL_UPCHIRPS:
                _move_start(scene, t, p, 1, nats)
            elif way < 0:
                _move_start(scene, t, p, -1, nats)
                if p.upchirps == _USUAL_UPCHIRPS and not p.late:
                    _move_start(scene, t, p, 1, nats)
    for k in rows:
        p = scene.packets[k]
        p.counted = True
        if not (fits(scene, p.origin, 0.0) and t.rules.cancel):
            continue
        if p.state != DECODED:  # it may have been the sidelobes of one that is gone now
            left = 0.0
            for i in (p.upchirps - 2, p.upchirps - 1, p.upchirps + 2, p.upchirps + 3):
                seen = probe(scene, t, p, i, 0, scene.slots[p.slot0 + i].weight, i)
                left += presence(p, seen, 1 + 0j)[0]
            p.shadow |= left < _PRESENT_NATS or is_outshone(scene, p)
        if not p.comma:
            reread_sync(scene, t, p)
            p.sync = sync_word(scene, p)
