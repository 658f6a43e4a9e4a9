"""A last look at an ordinary packet's chirps, once its neighbours have been cancelled.

In a crowd, two chirps of other packets can pass for a codeword that the CRC lets through. When
those packets are subtracted, the chirps are gone. Past capacity they never are, and the posteriors
are some hundred times too sure. There a packet needs a far lower risk, or plain chirps.
"""

import numpy as np

from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS
from comma_sdr.jit import inline
from receiver.dsp.core.linking import Ints1, entry
from receiver.dsp.lora.acquisition.starts import presence, probe
from receiver.dsp.lora.decoding.header import first_bits, header_size
from receiver.dsp.lora.detection.updates import live_slots
from receiver.dsp.lora.state.scene import DECODED, Packet, Scene
from receiver.dsp.lora.state.tables import Tables

_ABSENT_NATS = -4.0
_UNCHECKED_BLOCKS = 2  # at the end, whose errors can cancel in the CRC
_OVERLOAD_RISK, _PLAIN_NATS = 3e-7, 20.0


@inline
def _is_overloaded(scene: Scene) -> bool:
    """Whether more undecoded packets are on the air than the antennas can tell apart."""
    antennas, _, chips = scene.residual.shape
    undecoded_chips = 0
    for p in scene.packets:
        undecoded_chips += (p.count << p.sf) * (p.state < DECODED and p.seen == p.count)
    return bool(undecoded_chips > (antennas + 1) * chips)


@inline
def _crc_block(t: Tables, p: Packet) -> int:
    """The first slot of the block where the CRC begins, which can hide an error of its own."""
    nibbles = 2 * p.length + header_size(t, p) - first_bits(p)
    return int(p.data + FIRST_BLOCK_CHIRPS + nibbles // (p.sf - 2 * p.low_rate) * (4 + p.parity))


@entry
def confirm(scene: Scene, t: Tables, rows: Ints1) -> None:
    """Refute each packet with a block that lacks as many chirps as two codewords differ in."""
    overloaded = _is_overloaded(scene)
    for k in rows:
        p = scene.packets[k]
        size, distance = 4 + p.parity, max(2, p.parity)
        first = max(live_slots(scene, p)[0], p.data + FIRST_BLOCK_CHIRPS)
        if p.crc:
            first = max(first, p.count - _UNCHECKED_BLOCKS * size)
        nats, doubted = np.empty(size), overloaded and p.risk > _OVERLOAD_RISK
        for start in range(p.count - size, first - 1, -size):
            for i in range(start, start + size):
                seen = probe(scene, t, p, i, 0, scene.slots[p.slot0 + i].weight, i)
                nats[i - start] = presence(p, seen, 1 + 0j)[0] if seen[1] > 0 else np.inf
            weakest = 0.0
            p.refuted |= (nats < _ABSENT_NATS).sum() >= distance
            for _ in range(distance):
                at = nats.argmin()
                weakest, nats[at] = weakest + nats[at], np.inf
            if doubted and (start == _crc_block(t, p) or not p.crc):
                p.refuted |= weakest < _PLAIN_NATS
