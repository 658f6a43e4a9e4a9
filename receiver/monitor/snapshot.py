"""A monitor as the JSON objects that the live page and the health route serve."""

import base64
import time
from dataclasses import asdict
from typing import Any

import numpy as np

from comma_sdr.air.profile import Profile
from receiver.monitor.alerts import alerts, is_healthy
from receiver.monitor.antennas import bands
from receiver.monitor.monitor import Monitor
from receiver.monitor.timeline import timeline
from receiver.options import STAGES
from receiver.outputs.records import finite, row_of
from receiver.status import Picture
from receiver.tally import by_reason

HEALTH_VERSION = 1
_HISTORY_POINTS = 200
_SCATTER_POINTS = 600
_TABLE_ROWS = 12
_DEVICE_ROWS = 500
_PICTURE_BINS = 512
_MIN_RANGE_DB = 12.0  # so that an empty frame's noise does not fill the colour scale


def health(monitor: Monitor) -> dict[str, Any]:
    """What the health route serves. The counts are the whole run's."""
    now = alerts(monitor)
    return {
        "version": HEALTH_VERSION,
        "healthy": is_healthy(monitor, now),
        "state": monitor.state,
        "alerts": [asdict(alert) for alert in now],
        "packets_found": monitor.users_found,
        "packets_decoded": monitor.messages,
    }


def snapshot(monitor: Monitor) -> dict[str, Any]:
    """All that the page shows. Only the page of the same release reads it."""
    status, profile = monitor.status, monitor.profile
    load = status.stage_load
    found, decoded = monitor.per_frame
    latest = [m for result in reversed(list(monitor.with_messages)) for m in result.messages]
    if monitor.unslotted:
        latest.sort(key=lambda message: -message.sample)
    figures = {
        "found": found,
        "decoded": decoded,
        "frames": monitor.frames,
        "messages": monitor.messages,
        "signal_s": monitor.signal_s,
        "realtime_factor": status.realtime_factor,
        "latency_s": status.latency_s,
        **{key: status.frontend.get(key) for key in ("beacon_snr_db", "cfo_hz", "ppm")},
    }
    if isinstance(profile, Profile):
        users = [(m.delay_us, m.cfo_hz, m.snr_db) for m in latest[:_SCATTER_POINTS]]
        charts = {
            "pictures": status.pictures and _pictures(*status.pictures),
            "users": _tenths(users),
            "history": _history(monitor, profile.frame_s),
        }
    else:
        charts = timeline(monitor)
    return (
        health(monitor)
        | charts
        | {
            "unslotted": monitor.unslotted,
            "figures": _json_safe(figures),
            "note": status.note,
            "profile": profile.to_dict(),
            "stream": status.info and asdict(status.info),
            "antennas": _antennas(monitor),
            "bands": bands(profile, status.info) if status.info else [],
            "devices": _devices(monitor),
            "stage_load": _json_safe(
                {name: load[name] for name in (*STAGES, *load) if name in load}
            ),
            "losses": {"packets_undecoded": monitor.undecoded} | monitor.losses,
            "reasons": by_reason(monitor.reasons),
            "latest": [
                _json_safe(row_of(message, monitor.fields)) for message in latest[:_TABLE_ROWS]
            ],
        }
    )


def _json_safe(values: dict[str, Any]) -> dict[str, Any]:
    return {key: finite(value) for key, value in values.items()}


def _tenths(values: Any) -> Any:
    array = np.nan_to_num(np.asarray(values, float), nan=0, posinf=0, neginf=-200)
    return array.round(1).tolist()


def _antennas(monitor: Monitor) -> list[dict[str, Any]]:
    return [
        {
            "level_dbfs": _tenths(antenna.level_dbfs),
            "spectrum_db": _tenths(antenna.spectrum_db),
            "loudest_db": _tenths(antenna.loudest_db),
            "fault": antenna.fault,
        }
        for antenna in monitor.antennas
    ]


def _devices(monitor: Monitor) -> dict[str, Any]:
    devices, now_s = monitor.devices.latest(), time.monotonic()
    rows = [
        {
            "name": name,
            "messages": device.messages,
            "age_s": round(now_s - device.heard_s),
            **{key: device.row.get(key) for key in ("time", "sample", "snr_db", "fields")},
        }
        for name, device in devices[:_DEVICE_ROWS]
    ]
    return {"count": len(devices), "rows": rows}


def _history(monitor: Monitor, frame_s: float) -> list[list[float]]:
    """Rows of stream time, users found and users decoded, averaged down to a chart's worth."""
    info, rows = monitor.status.info, np.array(list(monitor.history), float)
    if info is None or not len(rows):
        return []
    rows[:, 0] /= info.rate_hz
    # Steps of whole frames on a fixed grid keep the curve still from one poll to the next.
    frames_a_step = -(-len(rows) // _HISTORY_POINTS)
    steps = np.round(rows[:, 0] / frame_s + 0.25) // frames_a_step
    _, starts, counts = np.unique(steps, return_index=True, return_counts=True)
    means: list[list[float]] = (np.add.reduceat(rows, starts) / counts[:, None]).round(3).tolist()
    return means


def _pictures(before: Picture, after: Picture) -> dict[str, Any]:
    """Both as bytes on one dB scale that starts at the residual's median, which is the noise."""
    power = np.nan_to_num(np.stack([before, after]), posinf=0)
    slots, q = before.shape
    bins = min(q, _PICTURE_BINS)
    level_db = 10 * np.log10(np.maximum(power.reshape(2, slots, bins, -1).max(axis=3), 1e-30))
    top_db = float(np.percentile(level_db[0], 99.8))
    floor_db = max(float(np.median(level_db[1])), top_db - 60)
    range_db = max(top_db - floor_db, _MIN_RANGE_DB)
    shades = np.clip((level_db - floor_db) * (255 / range_db), 0, 255).astype(np.uint8)
    first, second = (base64.b64encode(shade.tobytes()).decode() for shade in shades)
    return {"slots": slots, "bins": bins, "range_db": range_db, "before": first, "after": second}
