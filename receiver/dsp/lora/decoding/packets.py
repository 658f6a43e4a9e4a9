"""Decoding the packets whose slots have all been detected, each by its own code.

A decoded packet's chirps are known from then on, and it is cancelled with those. A strong packet's
second path decodes again; that is cancelled too, and gives no second message.
"""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS, LoraFormat
from receiver.dsp.core.linking import Bytes1, Bytes2, Ints1, Ints2, entry, leaf
from receiver.dsp.core.planar import Ints
from receiver.dsp.lora.decoding.duplicates import is_echo
from receiver.dsp.lora.decoding.header import read_ordinary, sync_word
from receiver.dsp.lora.decoding.ordinary import MAX_RISK, decode_ordinary
from receiver.dsp.lora.detection.posterior import COST_STEP
from receiver.dsp.lora.detection.updates import live_slots
from receiver.dsp.lora.replica import add_replica, frequency_step
from receiver.dsp.lora.state.packets import DECODED, OPEN, Packet
from receiver.dsp.lora.state.scene import Scene, weigh

_HOPELESS = 0.3  # of its chirps expected wrong: no ordinary packet decodes
_NEGLIGIBLE = 0.002  # of a chirp that is left in the residual
_MISLED = 0.08  # of its chirps


@leaf
def _settle(scene: Scene, p: Packet, payload: Bytes1, chirps: Ints1) -> None:
    """Make a packet's chirps known. Only the slots that were wrong or unsure are redone."""
    for n in range(len(payload)):
        p.verdict.payload[n] = payload[n]
    p.header.count = p.header.data + len(chirps)
    if not (p.header.comma or p.verdict.counted):
        p.header.sync = sync_word(scene, p)
    p.verdict.unreported = not is_echo(scene, p)
    p.state, mistakes = DECODED, 0.0
    first, changed = live_slots(scene, p)[0], False
    for i in range(p.header.data, p.header.count):
        s, chirp = (
            scene.slots[p.slot0 + i],
            (chirps[i - p.header.data] + p.header.software) & ((1 << p.sf) - 1),
        )
        missing = 1 - s.weight * (s.chirp == chirp)
        redo = i >= first and (missing > _NEGLIGIBLE or changed or not scene.rules.soft)
        if redo:
            add_replica(scene, p, i, 1.0)
            s.step = frequency_step(p, i, chirp, scene.slots[p.slot0 + i - 1].chirp)
            s.weight, s.other_weight = 1, 0
        changed = chirp != s.chirp
        s.chirp, s.known, mistakes = chirp, True, mistakes + missing
        if redo:
            add_replica(scene, p, i, -1.0)
    p.schedule.misled = mistakes > _MISLED * len(chirps)


@entry
def _decode_ordinary(scene: Scene, rows: Ints1) -> None:
    for k in rows:
        p = scene.packets[k]
        if p.fit.symbol_errors > _HOPELESS * (p.header.count - p.header.data):
            continue
        risk, payload, chirps = decode_ordinary(scene, p, p.header.low_rate)
        if (
            risk > MAX_RISK
            and p.header.low_rate
            and p.header.crc
            and not scene.rules.low_rate_is_given
        ):
            # A short packet's chirps can all be multiples of 4 by chance.
            risk, payload, chirps = decode_ordinary(scene, p, False)
        if risk <= MAX_RISK:
            p.verdict.risk = risk
            _settle(scene, p, payload, chirps)
    weigh(scene, 0, scene.chips)


@entry
def _settle_coded(scene: Scene, rows: Ints1, payloads: Bytes2, chirps: Ints2) -> None:
    for n, k in enumerate(rows):
        _settle(scene, scene.packets[k], payloads[n], chirps[n])


@entry
def reread(scene: Scene, rows: Ints1) -> None:
    """An ordinary packet may use COMMA's sync word. Then its first two blocks are clear."""
    for k in rows:
        p, errors = scene.packets[k], 0.0
        for i in range(p.header.data, min(p.header.data + 13, p.observed)):
            errors += 1 - scene.slots[p.slot0 + i].weight
        if (
            p.state == OPEN
            and p.observed > p.header.data + FIRST_BLOCK_CHIRPS
            and errors < 0.1
            and scene.rules.explicit_header
            and read_ordinary(scene, p)
        ):
            p.schedule.untried, p.schedule.idle = True, 0


def ready(scene: Scene) -> NDArray[np.bool_]:
    """The packets that are whole, and have not been tried as they now stand."""
    p = scene.packets
    return (p["state"] == OPEN) & p["schedule"]["untried"] & (p["observed"] == p["header"]["count"])


def decode_packets(scene: Scene, order: Ints) -> None:
    """Try the ordinary packets that are ready, in this order."""
    rows = order[(ready(scene) & ~scene.packets["header"]["comma"])[order]]
    _decode_ordinary(scene, rows)
    scene.packets["schedule"]["untried"][rows] = False


def decode_messages(
    scene: Scene, settings: LoraFormat, size: int, beam: int, earned: float, wrong: int
) -> int:
    """Try the COMMA messages of `size` bytes and one spreading factor that are ready.

    `earned` and `wrong` are the budget of false messages so far. Returns how many more were wrong.
    """
    p = scene.packets
    rows = np.flatnonzero(
        ready(scene) & p["header"]["comma"] & (p["sf"] == settings.spreading_factor)
    )
    if not len(rows):
        return 0
    from receiver.dsp.lora.decoding.coded import decode_coded  # most sites never hear one

    length = int(p["header"]["count"][rows[0]] - p["header"]["data"][rows[0]]) * settings.q
    costs = np.stack([scene.costs[first : first + length] for first in p["cost0"][rows].tolist()])
    log_posterior = costs.reshape(len(rows), -1, settings.q) * np.float32(-COST_STEP)
    decoded = decode_coded(log_posterior, size, settings, beam, earned, wrong)
    _settle_coded(scene, rows[decoded.rows], decoded.payloads, decoded.symbols)
    p["schedule"]["untried"][rows] = False
    reread(scene, np.delete(rows, decoded.rows))
    return decoded.wrong
