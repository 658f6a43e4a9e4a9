"""Decoding the packets whose slots have all been detected, each by its own code.

A decoded packet's chirps are known from then on, and it is cancelled with those. A strong packet's
second path decodes again; that is cancelled too, and gives no second message.
"""

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import FIRST_BLOCK_CHIRPS, HEADER_NIBBLES, LoraFormat
from receiver.dsp.core.linking import Bytes1, Bytes2, Ints1, Ints2, entry, leaf
from receiver.dsp.core.planar import Ints
from receiver.dsp.lora.decoding.duplicates import is_echo
from receiver.dsp.lora.decoding.ends import goes_on
from receiver.dsp.lora.decoding.header import (
    header_size,
    header_word,
    promised_chirps,
    read_ordinary,
    sync_word,
)
from receiver.dsp.lora.decoding.ordinary import decode_ordinary
from receiver.dsp.lora.detection.posterior import COST_STEP
from receiver.dsp.lora.detection.updates import live_slots
from receiver.dsp.lora.replica import add_replica, frequency_step
from receiver.dsp.lora.state.packets import DECODED, OPEN, Packet, slot_offset
from receiver.dsp.lora.state.scene import Scene, weigh
from receiver.dsp.lora.state.tables import MEAN_RISK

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


@leaf
def _is_alone(scene: Scene, p: Packet) -> bool:
    """Whether no other packet with a header overlaps it and is still undecoded."""
    for k in range(len(scene.packets)):
        o = scene.packets[k]
        late = o.fit.origin - p.fit.origin
        overlaps = -slot_offset(o, o.observed) < late < slot_offset(p, p.observed)
        if overlaps and o.state == OPEN and o.slot0 != p.slot0:
            return False
    return True


@entry
def _decode_ordinary(scene: Scene, rows: Ints1) -> None:
    for k in rows:
        p, header = scene.packets[k], header_size(scene, scene.packets[k])
        stray, low_rate = p.verdict.stray_header, p.header.low_rate
        chirps = promised_chirps(p, header_word(p), header, low_rate)
        end, unchecked = p.header.data + FIRST_BLOCK_CHIRPS + chirps, not (header or p.header.crc)
        p.schedule.untried, errors = False, p.fit.symbol_errors - max(p.header.count - end, 0)
        # A valid header that also fits the length is a thousand times likelier than such a payload.
        mimic = (
            unchecked
            and stray > 0
            and promised_chirps(p, stray, HEADER_NIBBLES, low_rate) == chirps
        )
        if p.verdict.unknown_coding or p.header.count < end or mimic:
            if errors < 1:  # finding it afresh would change nothing
                p.schedule.first_inverse_noise = np.inf
            continue
        if errors > _HOPELESS * (end - p.header.data):
            continue
        risk, payload, sent = decode_ordinary(scene, p, low_rate)
        if (
            risk > scene.rules.max_risk
            and low_rate
            and p.header.crc
            and not scene.rules.low_rate_is_given
        ):
            # A short packet's chirps can all be multiples of 4 by chance.
            risk, payload, sent = decode_ordinary(scene, p, False)
        # With no header and no CRC, the first part of any longer packet would pass.
        sure = risk <= MEAN_RISK or (risk <= scene.rules.max_risk and _is_alone(scene, p))
        if sure and not (unchecked and goes_on(scene, p, end)):
            p.verdict.risk, p.verdict.cut_short, p.verdict.stray_header = risk, False, 0
            _settle(scene, p, payload, sent)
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


def end_stream(scene: Scene) -> None:
    """No more samples will come. Make the most of the packets that wait for them."""
    p = scene.packets
    waiting = (p["observed"] < p["header"]["count"]) & (p["state"] == OPEN)
    reread(scene, np.flatnonzero(waiting & p["header"]["comma"]))  # it is no whole COMMA message
    if not scene.rules["explicit_header"]:  # it may lack only the slots past its end
        waiting &= ~p["header"]["comma"]
        waiting &= p["fit"]["origin"] + (p["observed"] + 2 << p["sf"]) > scene.chips
        p["header"]["count"][waiting] = p["observed"][waiting]
        p["verdict"]["cut_short"][waiting] = p["schedule"]["untried"][waiting] = True


def ready(scene: Scene) -> NDArray[np.bool_]:
    """The packets that are whole, and have not been tried as they now stand."""
    p = scene.packets
    return (p["state"] == OPEN) & p["schedule"]["untried"] & (p["observed"] == p["header"]["count"])


def decode_packets(scene: Scene, order: Ints) -> None:
    """Try the ordinary packets that are ready, in this order."""
    rows = order[(ready(scene) & ~scene.packets["header"]["comma"])[order]]
    _decode_ordinary(scene, rows)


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
