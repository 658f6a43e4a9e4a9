"""A last look at an ordinary packet's chirps, once its neighbours have been cancelled.

In a crowd, two chirps of other packets can pass for a codeword that the CRC lets through. When
those packets are subtracted, the chirps are gone. Past capacity they never are, and the posteriors
are some hundred times too sure. There a packet needs a far lower risk, or plain chirps.
"""

import numpy as np

from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS
from comma_sdr.jit import inline
from receiver.dsp.core.linking import Ints1, entry
from receiver.dsp.lora.decoding.header import first_bits, header_size
from receiver.dsp.lora.detection.presence import presence, probe
from receiver.dsp.lora.detection.updates import live_slots
from receiver.dsp.lora.state.packets import DECODED, Packet
from receiver.dsp.lora.state.scene import Scene

_ABSENT_NATS = -4.0  # of a chirp that is surely not there
_UNCHECKED_BLOCKS = 2  # at the end, whose errors can cancel in the CRC
_OVERLOAD_RISK, _PLAIN_NATS = 3e-7, 20.0  # past capacity, one or the other is needed


@inline
def _is_overloaded(scene: Scene) -> bool:
    """Whether more undecoded packets are on the air than the antennas can tell apart."""
    antennas, chips = len(scene.residual), scene.chips
    undecoded_chips = 0
    for k in range(len(scene.packets)):
        p = scene.packets[k]
        undecoded_chips += (p.header.count << p.sf) * (
            p.state < DECODED and p.observed == p.header.count
        )
    return bool(undecoded_chips > (antennas + 1) * chips)


@inline
def _crc_block(scene: Scene, p: Packet) -> int:
    """The first slot of the block where the CRC begins, which can hide an error of its own."""
    nibbles = 2 * p.header.length + header_size(scene, p) - first_bits(p)
    return int(
        p.header.data
        + FIRST_BLOCK_CHIRPS
        + nibbles // (p.sf - 2 * p.header.low_rate) * (4 + p.header.parity)
    )


@entry
def confirm(scene: Scene, rows: Ints1) -> None:
    """Refute each packet with a block that lacks as many chirps as two codewords differ in."""
    overloaded = _is_overloaded(scene)
    for k in rows:
        p = scene.packets[k]
        size, distance = 4 + p.header.parity, max(2, p.header.parity)
        first = max(live_slots(scene, p)[0], p.header.data + FIRST_BLOCK_CHIRPS)
        if p.header.crc:
            first = max(first, p.header.count - _UNCHECKED_BLOCKS * size)
        nats, doubted = np.empty(size), overloaded and p.verdict.risk > _OVERLOAD_RISK
        for start in range(p.header.count - size, first - 1, -size):
            for i in range(start, start + size):
                seen = probe(scene, p, i, 0, scene.slots[p.slot0 + i].weight, i)
                nats[i - start] = presence(p, seen, 1 + 0j)[0] if seen[1] > 0 else np.inf
            weakest = 0.0
            p.verdict.refuted |= (nats < _ABSENT_NATS).sum() >= distance
            for _ in range(distance):
                at = nats.argmin()
                weakest, nats[at] = weakest + nats[at], np.inf
            if doubted and (start == _crc_block(scene, p) or not p.header.crc):
                p.verdict.refuted |= weakest < _PLAIN_NATS
