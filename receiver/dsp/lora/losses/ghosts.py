"""Which of a scene's undecoded packets were really sent.

Most that acquisition accepts in trouble are ghosts: a few data chirps of another packet that happen
to line up, or a second reading of a real preamble. A real one has all its upchirps and downchirps.
The constants were set on the scenes of benchmarks/losses.py.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.dsp.lora.state.packets import DECODED, HEADLESS
from receiver.dsp.lora.state.scene import Scene

SURE_NATS = 12.0  # of evidence after its upchirps: noise never has that much
_MOSTLY_NOISE = 0.6  # of its chirps expected wrong
_UPCHIRPS, _DOWNCHIRPS = np.arange(-8, 0), np.array([2, 3])  # slots from its sync word
# A chirp counts for no more than this, so that a few loud ones prove nothing; one that is missing
# counts twice. Those of a packet at the sensitivity have 7 nats each.
_MOST_NATS, _LEAST_NATS, _PREAMBLE_NATS, _HEADER_NATS = 7.0, -12.0, 32.0, 6.0
_PLAIN_NATS = 8.0  # in each upchirp
_SAME_SLOTS, _SAME_CHIPS, _SAME_BINS, _SAME_LAG_SLOTS = 1.5, 2.0, 1.5, 4  # between two readings
_OUTSHONE = 5.0  # in power


def trains(p: NDArray[Any]) -> NDArray[np.bool_]:
    """The records that are nothing but upchirps."""
    return p["header"]["count"] == p["header"]["upchirps"]


def preamble_powers(scene: Scene) -> NDArray[np.float32]:
    """Each packet's on the mean antenna, at its last upchirp."""
    last = scene.packets["slot0"] + scene.packets["header"]["upchirps"] - 1
    return (np.abs(scene.gains[last]) ** 2).mean(1)


def real_packets(scene: Scene) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Whether each was surely sent, and whether its downchirps are not where it has them."""
    p, evidence = scene.packets, scene.slots["evidence"]
    fit, upchirps, decoded = p["fit"], p["header"]["upchirps"][:, None], p["state"] == DECODED
    syncs, held = p["slot0"][:, None] + upchirps, upchirps + _UPCHIRPS >= 0
    up, down = evidence[syncs + _UPCHIRPS * held] * held, evidence[syncs + _DOWNCHIRPS]
    nats = np.hstack([up, down])
    nats = np.where(nats > 0, nats, 2 * nats).clip(_LEAST_NATS, _MOST_NATS)
    whole = nats.sum(1) + _HEADER_NATS * (p["state"] != HEADLESS) > _PREAMBLE_NATS
    # No data chirp passes for a downchirp, so two plain ones stand in for a part that is spoilt.
    plain, sure = down.min(1) > 2 * _PLAIN_NATS, fit["evidence"] > SURE_NATS
    whole = (whole & (sure | plain)) | (plain & sure & (p["state"] != HEADLESS))
    whole &= nats[:, -2:].sum(1) > 0
    # What may be a loud packet's distortion needs a header, and a time of its own.
    whole &= ~p["verdict"]["shadow"] | ((p["state"] != HEADLESS) & ~p["header"]["comma"])
    whole &= ~p["header"]["comma"] | (fit["symbol_errors"] < _MOSTLY_NOISE * p["observed"])
    weakest = np.sort(up[:, 2:])[:, 1]
    misread = (weakest > _PLAIN_NATS) & (down.sum(1) < 0.2 * weakest) & ~decoded
    # A second reading that ran on through silence may outlast the first, which it must not repeat.
    misread &= preamble_powers(scene) < _OUTSHONE * fit["power"]
    return _once(p, decoded | whole | misread, misread, nats.sum(1))


def _once(
    p: NDArray[Any], real: NDArray[np.bool_], misread: NDArray[np.bool_], nats: NDArray[Any]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Keep the best reading of each preamble."""
    fit, rows = p["fit"], np.flatnonzero(real & (p["state"] != DECODED))
    q, rank = 1 << p["sf"][rows, None], np.empty(len(p))
    rank[np.lexsort((fit["power"], nats, p["state"] != HEADLESS, p["state"] == DECODED))] = range(
        len(p)
    )
    syncs = fit["origin"] + (p["header"]["upchirps"] << p["sf"])
    late, higher = syncs[rows, None] - syncs, fit["cfo"][rows, None] - fit["cfo"]
    # A wrong whole bin of offset moves the time and the carrier alike.
    same = np.abs((late - higher + q / 2) % q - q / 2) < _SAME_CHIPS
    same &= real & (p["sf"] == p["sf"][rows, None]) & (np.abs(late) < _SAME_LAG_SLOTS * q)
    near = (np.abs(late) < _SAME_SLOTS * q) & (np.abs(higher) < _SAME_BINS)
    same &= near | misread | misread[rows, None]
    # What a loud packet leaves around its preamble repeats as upchirps do.
    louder = (fit["power"] > _OUTSHONE * fit["power"][rows, None]) & real
    louder &= (late > -_SAME_LAG_SLOTS * q) & (late < p["header"]["count"] << p["sf"])
    copy = p["verdict"]["shadow"][rows, None] & (np.abs(late) < _SAME_LAG_SLOTS * q) & louder
    same |= copy & (p["sf"] == p["sf"][rows, None])
    real[rows] = ~((same & (rank > rank[rows, None])).any(1) | (misread[rows] & louder.any(1)))
    misread[rows] = (same & misread).any(1)
    return real, misread
