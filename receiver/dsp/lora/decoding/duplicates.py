"""Telling a new packet from an old one over again: its leftovers, its echo, or itself.

No model cancels a real chip by more than some 35 dB. What is left comes from the same direction,
and around the preamble it repeats as a preamble does.
"""

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import leaf
from receiver.dsp.lora.replica import correlate
from receiver.dsp.lora.state.packets import (
    DECODED,
    DROPPED,
    HEADLESS,
    Packet,
    downchirps,
    is_train,
    slot_offset,
)
from receiver.dsp.lora.state.scene import Scene, inverse_noise
from receiver.dsp.lora.tracking.echoes import expect_echo
from receiver.dsp.lora.tracking.gains import squared

_ALIKE = 0.7  # the squared cosine between two channels
_LEFT_OF_PREAMBLE, _LEFT_OF_DATA = 10**-2.5, 10**-3.5  # in power
_FEW_CHIRPS = 0.5  # a run this unsteady is what four of seven slots would make
_RUN_MIDDLE, _TRAIN_GAP = 3, 6  # slots; a train's last ones may have been missed
_PATH_SLOTS, _PATH_SHARE = 5, 0.3  # that must hold this share of a run's power too
_LONG_SF = 9  # in shorter slots a crowd passes for a carrier that moves
_WORTH_A_FIT = 0.01  # of the noise, in another path
_SAME_CARRIER = 0.025  # bins, as well as seven faint upchirps tell it
_OWN_SHARE = 0.5  # of the residual: what is left of a preamble is spread over many lags
_BLUR_BINS = 3.0  # as far as fading spreads a chirp
_SHADOW, _WEAKER = 10**-1.5, 0.1  # in power: what may be a loud packet's distortion
_NEAR_SLOTS = 2.5  # as far as a misread preamble is off
_ECHO_CHIPS, _ECHO_BINS = 4.0, 0.3  # a second path is no further off
_SAME_CHIPS = 1.0  # the matched filter's resolution
_PATH_CHIPS, _IN_STEP = 4.0, 0.97  # no second device keeps the phase of another so well
_SURE_SLOT = 5  # every packet has an upchirp there
_MASKING = 0.15  # another's power along a packet's channel, over the packet's own


@leaf
def _products(scene: Scene, a: Packet, b: Packet, i: int, k: int) -> tuple[float, float, float]:
    """|gᴴh|², |g|² and |h|² of two packets' channels, in the slots i and k."""
    inner, first, second = 0j, 0.0, 0.0
    for m in range(scene.gains.shape[1]):
        g, h = scene.gains[a.slot0 + i, m], scene.gains[b.slot0 + k, m]
        inner += g * h.conjugate()
        first, second = first + g.real**2 + g.imag**2, second + h.real**2 + h.imag**2
    return inner.real**2 + inner.imag**2, first, second


@leaf
def _alike(scene: Scene, a: Packet, b: Packet) -> bool:
    """Whether two packets come from much the same direction. On one antenna they all do."""
    inner, first, second = _products(scene, a, b, _SURE_SLOT, _SURE_SLOT)
    return inner >= _ALIKE * first * second


@leaf
def _apart(scene: Scene, a: Packet, b: Packet) -> tuple[float, float]:
    """How much later the first one's downchirps start, and how much higher its carrier is there."""
    s, z = scene.slots[a.slot0 + downchirps(a)], scene.slots[b.slot0 + downchirps(b)]
    late = (
        a.fit.origin - b.fit.origin + slot_offset(a, downchirps(a)) - slot_offset(b, downchirps(b))
    )
    return late + s.delay - z.delay, a.fit.cfo - b.fit.cfo + s.cfo - z.cfo


@inline
def _moves(p: Packet) -> bool:
    return bool(p.fit.process_noise > 0 and p.sf >= _LONG_SF)


@inline
def _same_slope(a: Packet, b: Packet) -> bool:
    return bool(a.sf == b.sf and a.header.inverted == b.header.inverted)


@leaf
def _lag(scene: Scene, p: Packet, o: Packet, i: int) -> tuple[float, float]:
    """How much later a run's pulses come than o's upchirp i, and its carrier's fraction."""
    q, s, z = 1 << p.sf, scene.slots[p.slot0 + _RUN_MIDDLE], scene.slots[o.slot0 + i]
    higher = p.fit.cfo + s.cfo - o.fit.cfo - z.cfo
    late = p.fit.origin + s.delay - o.fit.origin - z.delay - higher
    return (late + q / 2) % q - q / 2, higher - np.rint(higher)


@leaf
def _has_path(scene: Scene, p: Packet, o: Packet, lag: float, power: float) -> bool:
    """Whether o's chirps after its upchirps come again at a run's lag, on that run's channel."""
    origin, antennas, along, loose, count = o.fit.origin, len(scene.residual), 0j, 0.0, 0
    o.fit.origin += lag
    for i in range(downchirps(o), min(downchirps(o) + _PATH_SLOTS + 1, o.observed)):
        if i != downchirps(o) + 2:
            correlate(scene, o, i, 0.0)
            for m in range(antennas):
                along += scene.correlations[i, m] * scene.gains[p.slot0, m].conjugate()
                loose += squared(scene.correlations[i, m])
            count += antennas
    o.fit.origin = origin
    if o.fit.doppler or p.fit.doppler or _moves(o):
        return loose >= _PATH_SHARE * power * count
    return squared(along) >= _PATH_SHARE * (power * count) ** 2


@leaf
def is_leftover(scene: Scene, k: int, unsteady: float) -> bool:
    """Whether a fitted run is an earlier packet's other path, or what its cancellation left.

    The packet is given a tap for such a path. `unsteady` is as the search has measured it.
    """
    p, q, power = scene.packets[k], 1 << scene.packets[k].sf, 0.0
    for m in range(scene.gains.shape[1]):
        power += squared(scene.gains[p.slot0, m]) / scene.gains.shape[1]
    power = p.fit.power if p.fit.doppler else power
    share = power * inverse_noise(scene, p.fit.origin + q, p.fit.origin + _SURE_SLOT * q)
    for other in range(k):
        o = scene.packets[other]
        middle = (p.fit.origin + _RUN_MIDDLE * q - o.fit.origin) / (1 << o.sf)
        if not -4 < middle < o.observed + 2 or power > o.fit.power:
            continue
        if unsteady > _FEW_CHIRPS and power < _LEFT_OF_DATA * o.fit.power + o.fit.side_power / 2:
            return True
        if not (_same_slope(p, o) and middle < o.header.data + 2):
            continue
        lag, higher = _lag(scene, p, o, min(max(int(middle), 0), o.header.upchirps - 1))
        in_step = abs(higher) < _SAME_CARRIER + 2 * (o.fit.doppler + p.fit.doppler) or _moves(o)
        if in_step and abs(lag) < _ECHO_CHIPS and _has_path(scene, p, o, lag, power):
            if share > _WORTH_A_FIT:
                expect_echo(o, lag)
            return True
        faint = power < _LEFT_OF_PREAMBLE * o.fit.power and share < _OWN_SHARE
        if faint and in_step and _alike(scene, p, o):
            return True
    return False


@leaf
def earlier_upchirps(scene: Scene, k: int) -> int:
    """Those of a new packet that were cancelled as a train, before its preamble ended."""
    p = scene.packets[k]
    for other in range(k):
        o = scene.packets[other]
        since = int(np.rint((p.fit.origin - o.fit.origin) / (1 << p.sf)))
        if is_train(o) and _same_slope(p, o) and abs(since - o.observed) < _TRAIN_GAP:
            s, z = scene.slots[p.slot0], scene.slots[o.slot0 + o.observed - 1]
            late = p.fit.origin + s.delay - o.fit.origin - z.delay - (since << p.sf)
            higher = p.fit.cfo + s.cfo - o.fit.cfo - z.cfo
            in_step = abs(higher - np.rint(higher)) < 2 * _SAME_CARRIER
            if in_step and abs(late - higher) < _SAME_CHIPS / 2 and p.fit.power > o.fit.power / 2:
                return int(since - o.verdict.late)
    return 0


@leaf
def is_new(scene: Scene, k: int) -> bool:
    """False for an earlier packet itself. What may be its echo is marked as a shadow."""
    p = scene.packets[k]
    for other in range(k):
        o = scene.packets[other]
        near = abs(o.fit.origin - p.fit.origin) < (o.header.upchirps + p.header.upchirps) << p.sf
        if not _same_slope(p, o) or o.state == DROPPED or is_train(o) or not near:
            continue
        late, higher = _apart(scene, p, o)
        # With no phase, a wrong number of whole bins fits as well as the right one.
        blurred = o.fit.doppler > 0 or p.fit.doppler > 0 or _moves(o)
        same = abs(late - higher) < _BLUR_BINS and abs(late) < 1 << p.sf - 1
        if blurred and same and p.fit.power < o.fit.power:
            return False
        if abs(late) < _NEAR_SLOTS * (1 << p.sf) and _alike(scene, p, o):
            if abs(late) < _SAME_CHIPS and abs(higher) < _ECHO_BINS:
                return False
            p.verdict.shadow |= p.fit.power < _SHADOW * o.fit.power
        if max(abs(late), abs(higher)) < _ECHO_CHIPS:  # an echo's whole bins may be misread
            p.verdict.shadow |= p.fit.power < _WEAKER * o.fit.power
    return True


@leaf
def masking_upchirps(scene: Scene, p: Packet, i: int) -> int:
    """The length of another preamble that sweeps along with upchirp i, or 0.

    Either fit may have taken both, so the channels are compared where the data is.
    """
    q = 1 << p.sf
    for k in range(len(scene.packets)):
        o = scene.packets[k]
        since = (p.fit.origin - o.fit.origin) / q + i + 0.5
        if _same_slope(p, o) and o.slot0 != p.slot0 and 0 < since < o.header.upchirps:
            late, higher = _apart(scene, p, o)
            inner, own, _ = _products(scene, p, o, p.header.data + 7, o.header.data + 7)
            if abs((late - higher + q / 2) % q - q / 2) < _SAME_CHIPS and inner > _MASKING * own**2:
                return int(o.header.upchirps)
    return 0


@leaf
def is_outshone(scene: Scene, p: Packet) -> bool:
    """Whether an undecoded packet, which no header vouches for, may be a loud one's distortion."""
    for k in range(len(scene.packets) if p.state == HEADLESS or p.header.comma else 0):
        o = scene.packets[k]
        since = p.fit.origin + slot_offset(p, p.header.upchirps) - o.fit.origin
        within = 0 < since < slot_offset(o, o.header.count) + slot_offset(p, p.header.upchirps)
        if within and p.fit.power < _WEAKER * o.fit.power and _alike(scene, p, o):
            return True
    return False


@leaf
def _coherence(scene: Scene, a: Packet, b: Packet) -> float:
    """How steady the phase between two packets of one length stays over their data: 1 at best."""
    total, count = 0j, a.header.count - a.header.data
    for n in range(count):
        s, z = scene.slots[a.slot0 + a.header.data + n], scene.slots[b.slot0 + b.header.data + n]
        total += np.exp(2j * np.pi * (s.phase - z.phase + n * (a.fit.cfo - b.fit.cfo)))
    return abs(total) / count


@leaf
def is_echo(scene: Scene, p: Packet) -> bool:
    """Whether a decoded packet with the same payload is the same transmission."""
    for k in range(len(scene.packets)):
        o = scene.packets[k]
        same = (
            o.state == DECODED
            and _same_slope(p, o)
            and o.header.count - o.header.data == p.header.count - p.header.data
        )
        for n in range(p.header.length):
            same = same and o.verdict.payload[n] == p.verdict.payload[n]
            if not same:
                break
        if not same:
            continue
        late, higher = _apart(scene, p, o)
        unequal = min(o.fit.power, p.fit.power) < _WEAKER * max(o.fit.power, p.fit.power)
        fading = p.fit.doppler > 0 or o.fit.doppler > 0  # then the direction changes
        along = abs(late) < _NEAR_SLOTS * (1 << p.sf) and (fading or _alike(scene, p, o))
        # A wrong whole bin of offset moves the time and the carrier alike.
        if along and (unequal or abs(late - higher) < (2 * _BLUR_BINS if fading else _SAME_CHIPS)):
            return True
        if abs(late) < _PATH_CHIPS and _coherence(scene, p, o) > _IN_STEP:
            return True
        # Among echoes, another path comes from elsewhere, and its whole bins may be misread.
        echoes = (p.echoes.taps > 0 or o.echoes.taps > 0) and abs(higher) < _ECHO_CHIPS
        higher -= np.rint(higher) * echoes
        if abs(late) < _ECHO_CHIPS and abs(higher) < _ECHO_BINS and (unequal or along or echoes):
            return True
    return False
