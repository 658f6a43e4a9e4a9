"""Unslotted traffic as the page draws it: packets against time, and their rate."""

import heapq
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.monitor.monitor import Monitor

MAX_BARS = 1500
_BARS_S = 10.0  # any longer, and a packet at SF 7 is too short to see
_PLENTY, _AIRTIMES = 200, 25  # with this many packets to show, zoom in to so many of their lengths
_HISTORY_S, _STEP_S = 120.0, 1.0
_RATE_S = 10.0


def timeline(monitor: Monitor) -> dict[str, Any]:
    """`overlap`, `history` and `rates`, all in seconds of signal."""
    info, packets = monitor.status.info, monitor.packets.array()
    packets = packets[np.argsort(packets["sample"], kind="stable")]
    rate_hz = info.rate_hz if info else 1.0
    starts_s = packets["sample"] / rate_hz
    airtimes_s = np.nan_to_num(packets["airtime_s"], posinf=0)
    # Packets that start in the newest frames are still to come.
    known_s = monitor.newest_sample / rate_hz
    first_s = max(monitor.packets.complete_from / rate_hz, known_s - _HISTORY_S, 0)
    since_s = max(first_s, known_s - _RATE_S)
    recent = (starts_s >= since_s) & (starts_s < known_s)
    sums = (recent.sum(), packets["decoded"][recent].sum(), airtimes_s[recent].sum())
    rates = [float(total / (known_s - since_s)) if known_s > since_s else None for total in sums]
    return {
        "overlap": _overlap(starts_s, starts_s + airtimes_s, packets, known_s),
        "history": _history(starts_s, packets["decoded"], first_s, known_s),
        "rates": dict(zip(("found", "decoded", "on_air"), rates, strict=True)),
    }


def _overlap(
    starts_s: NDArray[np.float64], ends_s: NDArray[np.float64], packets: NDArray[Any], now_s: float
) -> dict[str, Any]:
    """The latest packets as bars of start, end, lane and whether decoded, by channel."""
    last_s = float(ends_s.max(initial=now_s))
    first_s = max(last_s - _BARS_S, 0.0)
    if len(starts_s) > _PLENTY:
        usual_s = float(np.median(ends_s[-_PLENTY:] - starts_s[-_PLENTY:]))
        first_s = max(first_s, min(float(starts_s[-_PLENTY]), last_s - _AIRTIMES * usual_s))
    if len(starts_s) > MAX_BARS:
        first_s = max(first_s, float(starts_s[-MAX_BARS]))
    shown = np.flatnonzero(ends_s > first_s)[-2 * MAX_BARS :]
    channels = []
    for channel in np.unique(packets["channel"][shown]).tolist():
        own = shown[packets["channel"][shown] == channel]
        starts, ends = (times[own].round(5).tolist() for times in (starts_s, ends_s))
        lanes = _lanes(starts, ends)
        bars = list(zip(starts, ends, lanes, packets["decoded"][own].tolist(), strict=True))
        channels.append({"channel": channel, "lanes": max(lanes) + 1, "bars": bars})
    return {"span_s": [first_s, max(last_s, first_s + 0.1)], "channels": channels}


def _lanes(starts_s: list[float], ends_s: list[float]) -> list[int]:
    """The lowest free lane for each packet, so that a stack is as high as the collision is deep."""
    busy: list[tuple[float, int]] = []
    free: list[int] = []
    lanes = []
    for start_s, end_s in zip(starts_s, ends_s, strict=True):
        while busy and busy[0][0] <= start_s:
            heapq.heappush(free, heapq.heappop(busy)[1])
        lanes.append(heapq.heappop(free) if free else len(busy))
        heapq.heappush(busy, (end_s, lanes[-1]))
    return lanes


def _history(
    starts_s: NDArray[np.float64], decoded: NDArray[np.bool_], first_s: float, last_s: float
) -> list[list[float]]:
    """Rows of stream time, and packets found and decoded a second."""
    edges_s = _STEP_S * np.arange(np.ceil(first_s / _STEP_S), np.floor(last_s / _STEP_S) + 1)
    if len(edges_s) < 2:
        return []
    counts = [np.histogram(times, edges_s)[0] / _STEP_S for times in (starts_s, starts_s[decoded])]
    rows: list[list[float]] = np.column_stack([edges_s[1:] - _STEP_S / 2, *counts]).tolist()
    return rows
