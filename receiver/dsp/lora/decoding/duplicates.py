"""Telling a new packet from an old one over again: its leftovers, its echo, or itself.

No model cancels a real chip by more than some 35 dB. What is left comes from the same direction,
and around the preamble it repeats as a preamble does.
"""

import numpy as np

from receiver.dsp.core.linking import leaf
from receiver.dsp.lora.state.packets import (
    DECODED,
    DROPPED,
    HEADLESS,
    Packet,
    downchirps,
    slot_offset,
)
from receiver.dsp.lora.state.scene import Scene

_ALIKE = 0.7  # the squared cosine between two channels
_LEFT_OF_PREAMBLE, _LEFT_OF_DATA = 10**-2.5, 10**-4.2  # in power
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


@leaf
def is_leftover(scene: Scene, k: int) -> bool:
    """Whether a fitted run is what an earlier packet's cancellation left."""
    p, power = scene.packets[k], 0.0
    for m in range(scene.gains.shape[1]):
        gain = scene.gains[p.slot0, m]
        power += (gain.real**2 + gain.imag**2) / scene.gains.shape[1]
    for other in range(k):
        o = scene.packets[other]
        if power < _LEFT_OF_PREAMBLE * o.fit.power:
            middle = (p.fit.origin + (_SURE_SLOT << p.sf) - o.fit.origin) / (1 << o.sf)
            reach = (
                o.observed
                if power < _LEFT_OF_DATA * o.fit.power
                else o.header.data * (o.sf == p.sf)
            )
            if reach and -2 < middle < reach + _SURE_SLOT and _alike(scene, p, o):
                return True
    return False


@leaf
def is_new(scene: Scene, k: int) -> bool:
    """False for an earlier packet itself. What may be its echo is marked as a shadow."""
    p = scene.packets[k]
    for other in range(k):
        o = scene.packets[other]
        near = abs(o.fit.origin - p.fit.origin) < (o.header.upchirps + p.header.upchirps) << p.sf
        if o.sf != p.sf or o.state == DROPPED or not near:
            continue
        late, higher = _apart(scene, p, o)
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
        if o.sf == p.sf and o.slot0 != p.slot0 and 0 < since < o.header.upchirps:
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
            and o.sf == p.sf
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
        along = abs(late) < _NEAR_SLOTS * (1 << p.sf) and _alike(scene, p, o)
        # A wrong whole bin of offset moves the time and the carrier alike.
        if along and (unequal or abs(late - higher) < _SAME_CHIPS):
            return True
        if abs(late) < _PATH_CHIPS and _coherence(scene, p, o) > _IN_STEP:
            return True
        if abs(late) < _ECHO_CHIPS and abs(higher) < _ECHO_BINS and (unequal or along):
            return True
    return False
