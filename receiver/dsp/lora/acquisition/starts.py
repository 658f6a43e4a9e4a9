"""Where a preamble starts. No code protects its length, so each upchirp is weighed on its own.

The count is taken when the packet is found, and again when its neighbours are cancelled.
"""

import numpy as np

from receiver.dsp.core.linking import Ints1, Reals1, entry, inner, leaf
from receiver.dsp.lora.acquisition.runs import FIRST_SURE, LAST_DOWN
from receiver.dsp.lora.decoding.duplicates import is_outshone, masking_upchirps
from receiver.dsp.lora.decoding.header import sync_word
from receiver.dsp.lora.detection.presence import Seen, presence, probe
from receiver.dsp.lora.detection.slots import lay_out, timing_error
from receiver.dsp.lora.detection.updates import reread_sync
from receiver.dsp.lora.replica import add_replica, project
from receiver.dsp.lora.state.packets import DECODED, HEADLESS, Packet
from receiver.dsp.lora.state.scene import COLOUR, Scene, fits, weigh
from receiver.dsp.lora.state.tables import MAX_UPCHIRPS

FEWEST_UPCHIRPS, _USUAL_UPCHIRPS = 6, 8  # that a chip can send, and LoRaWAN's
# The prior of the usual length: a neighbour at the same lag can pass for more upchirps. It is
# higher in a crowd that nearly all have that length.
_USUAL_NATS, _CROWD_NATS, _CROWD, _CROWD_SHARE = 5.0, 18.0, 5, 0.8
_PER_UPCHIRP = 0.3  # of those nats, against each upchirp beyond the usual
_COMMON_SHARE = 0.15  # of a channel's packets: such a length is as likely as the usual one
_MASKED_SHARE = 0.25  # of a masked upchirp's evidence that counts, unless one length prevails
_MOST_LOST = 2  # upchirps of the masking packet's own, which it may have lost to this one
_MISFIT, _MISFIT_VARIANCES = 0.01, 2.0  # in power: the model's error, and the noise's
_SURELY_OVER = 8.0  # nats under the best, at which a count stops
_LONG_RUN, _CLOCK_GAIN = 24, 0.1  # upchirps past which a loop of this gain follows the clock
_PRESENT_NATS = 5.0  # of two upchirps and two downchirps


@leaf
def usual_nats(scene: Scene) -> float:
    """The logarithm of the usual length's prior odds, given the packets so far."""
    usual, packets = 0, scene.used[0]
    for k in range(packets):
        usual += scene.packets[k].header.upchirps == _USUAL_UPCHIRPS
    return _CROWD_NATS if usual > _CROWD_SHARE * packets + _CROWD else _USUAL_NATS


@leaf
def start_prior(upchirps: int, nats: float) -> float:
    """The logarithm of any length's prior odds."""
    if upchirps <= _USUAL_UPCHIRPS:
        return -np.inf if upchirps < FEWEST_UPCHIRPS else nats * (upchirps == _USUAL_UPCHIRPS)
    return -_PER_UPCHIRP * nats * min(upchirps - _USUAL_UPCHIRPS, _LONG_RUN)


@inner
def start_scores(scene: Scene, p: Packet) -> Reals1:
    """Log-likelihood ratios that a fitted run has 0, 1, 2… upchirps before `FIRST_SURE`."""
    scores, best, count = np.empty(MAX_UPCHIRPS - LAST_DOWN), 0.0, 1
    scores[0], p.fit.forgetting, phasor = 0, 1, 1 + 0j
    while count < len(scores) and (count <= FIRST_SURE or scores[count - 1] > best - _SURELY_OVER):
        i = max(FIRST_SURE - count, 0)
        lay_out(scene, p, i, False)
        nats, phasor = presence(p, probe(scene, p, i, count + i - FIRST_SURE, 0.0, i), phasor)
        scores[count] = scores[count - 1] + nats
        if count > _LONG_RUN:  # seven chirps cannot tell the clock well enough to reach this far
            plain, timing, _ = project(scene, p, i)
            p.fit.clock -= _CLOCK_GAIN * timing_error(plain, timing) / (count << p.sf)
        best, count = max(best, scores[count]), count + 1
    return scores[:count]


@leaf
def _is_foreign(seen: Seen) -> bool:
    """Whether a probe saw neither the packet's own chirp nor nothing."""
    value, energy = seen
    off = min(abs(value), abs(abs(value) - 1))
    return (off * off - _MISFIT) * energy > _MISFIT_VARIANCES * COLOUR


@leaf
def _credit(scene: Scene, p: Packet, i: int, usual: int) -> float:
    """The share of upchirp i's evidence that counts, where other packets' fits reach it too."""
    for ahead in range(_MOST_LOST + 1):
        upchirps = masking_upchirps(scene, p, i + ahead)
        if 0 < upchirps <= usual - ahead:
            return 0.0
        if upchirps and not ahead:
            return _MASKED_SHARE
    q, own = 1 << p.sf, scene.slots[p.slot0]
    for k in range(len(scene.packets)):  # a packet with no header may have read it as its data
        o = scene.packets[k]
        n = int((p.fit.origin - o.fit.origin) / q + i + 1.25)
        if o.state == HEADLESS and o.sf == p.sf and o.header.data <= n < o.observed:
            s = scene.slots[o.slot0 + n]
            lag = p.fit.origin + own.start - p.fit.cfo - (o.fit.origin + s.start - o.fit.cfo)
            if abs((lag + s.chirp + q / 2) % q - q / 2) < 1:
                return 0.0
    return 1.0


@leaf
def _prior(upchirps: int, nats: float, shares: Reals1, usual: int) -> float:
    """`start_prior`, given how common each length is on this channel."""
    if upchirps == usual or (upchirps < len(shares) and shares[upchirps] > _COMMON_SHARE):
        return nats
    return min(start_prior(upchirps, nats), 0.0)


@leaf
def _move_start(scene: Scene, p: Packet, way: int, nats: float, shares: Reals1, usual: int) -> None:
    """Set `late` if fewer upchirps are likelier, or with a `way` of −1, more."""
    upchirps = p.header.upchirps
    like = min(upchirps, _LONG_RUN) - FEWEST_UPCHIRPS // 2  # an upchirp that is surely its own
    best, score, phasor = _prior(upchirps, nats, shares, usual), 0.0, 1 + 0j
    least_credit = _MASKED_SHARE * (shares[usual] < _CROWD_SHARE)
    for n in range(1, like - 1 if way > 0 else _LONG_RUN):
        if way > 0:
            seen = probe(scene, p, n - 1, 0, scene.slots[p.slot0 + n - 1].weight, like)
            more = -presence(p, seen, phasor)[0]
        else:
            seen = probe(scene, p, 0, n, 0.0, 0)
            more, phasor = presence(p, seen, phasor)
        # Only what speaks against the usual length can be in doubt.
        if (more > 0) != (way * (upchirps - usual) >= n):
            credit = max(_credit(scene, p, n - 1 if way > 0 else -n, usual), least_credit)
            foreign = nats == _CROWD_NATS and _is_foreign(seen)
            more *= min(credit, _MASKED_SHARE) if foreign else credit
        score += more
        total = score + _prior(upchirps - way * n, nats, shares, usual)
        if total > best:
            best, p.verdict.late = total, way * n
        if score < -_SURELY_OVER and way * (upchirps - usual) <= n:
            break
    for i in range(p.verdict.late):  # they are some other packet's, which needs them back
        add_replica(scene, p, i, 1.0)
        scene.slots[p.slot0 + i].weight = 0


def recount(scene: Scene, rows: Ints1) -> None:
    """Settle some packets' starts and sync words, and whether the undecoded ones are real."""
    p = scene.packets
    lengths = (p["header"]["upchirps"] - p["verdict"]["late"])[p["state"] == DECODED]
    counts = np.bincount(lengths, minlength=_LONG_RUN)
    counts *= counts > 1  # one alone may be misread
    counts[_USUAL_UPCHIRPS] += 2
    _recount(scene, rows, counts / counts.sum(), int(counts.argmax()))


@entry
def _recount(scene: Scene, rows: Ints1, shares: Reals1, usual: int) -> None:
    nats = usual_nats(scene)
    for way in (1, -1):
        for k in rows:
            p = scene.packets[k]
            if p.verdict.late or not (fits(scene, p.fit.origin, 0.0) and scene.rules.cancel):
                continue
            # The long ones give back what is not theirs before any other looks for more.
            if way < 0 or p.header.upchirps > usual:
                _move_start(scene, p, way, nats, shares, usual)
            if way < 0 and p.header.upchirps <= usual and not p.verdict.late:
                _move_start(scene, p, 1, nats, shares, usual)
    for k in rows:
        p = scene.packets[k]
        p.verdict.counted = True
        if not (fits(scene, p.fit.origin, 0.0) and scene.rules.cancel):
            continue
        if p.state != DECODED:  # it may have been the sidelobes of one that is gone now
            left = 0.0
            for i in (
                p.header.upchirps - 2,
                p.header.upchirps - 1,
                p.header.upchirps + 2,
                p.header.upchirps + 3,
            ):
                seen = probe(scene, p, i, 0, scene.slots[p.slot0 + i].weight, i)
                left += presence(p, seen, 1 + 0j)[0]
            p.verdict.shadow |= left < _PRESENT_NATS or is_outshone(scene, p)
        if not p.header.comma:
            reread_sync(scene, p)
            p.header.sync = sync_word(scene, p)
    weigh(scene, 0, scene.chips)
