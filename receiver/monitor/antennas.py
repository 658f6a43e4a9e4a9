"""Each antenna's level and spectrum over the last few seconds, and its fault, if any."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.io.stream import StreamInfo

CLIPPED_SHARE = 0.01
ODD_NOISE_DB = 12.0  # from the median antenna; cables and gain settings stay inside this
# In-band signal over noise. One antenna under the first while the median is over the second is
# more than fading explains.
_DEAF, _HEARING = 0.1, 1.5
_STANDS_OUT_DB = 2.5
_MIN_READINGS = 4  # one reading may hold only the beacon, which can fade on one antenna


@dataclass(frozen=True)
class Antenna:
    """One antenna's recent averages."""

    level_dbfs: float
    clipped: float  # share of samples
    spectrum_db: NDArray[np.float64]  # lowest frequency first, over the whole sample rate
    loudest_db: NDArray[np.float64]  # the same for the loudest moments
    fault: str | None  # dead, clipping, noisy, weak or deaf


Band = tuple[float, float]  # its centre above the stream's, and its width, in hertz


def bands(profile: AnyProfile, info: StreamInfo) -> list[Band]:
    """Where in a stream the signals belong."""
    if not isinstance(profile, LoraProfile):
        return [(info.offset_hz, profile.bandwidth_hz)]
    centre_hz = info.frequency_hz
    return [
        (
            c.frequency_hz - centre_hz if c.frequency_hz and centre_hz else info.offset_hz,
            c.bandwidth_hz,
        )
        for c in profile.channels
    ]


def assess(
    readings: Sequence[Mapping[str, Any]], info: StreamInfo, signals: Sequence[Band], busy: bool
) -> list[Antenna]:
    """Average some results of `Frontend.status()`, and compare the antennas with each other.

    Only a `busy` channel shows a deaf antenna: a lone sender can fade on any.
    """

    def stacked(key: str) -> NDArray[np.float64]:
        return np.nan_to_num(np.array([reading[key] for reading in readings], float), neginf=-200)

    level, spectrum = (np.mean(10 ** (stacked(k) / 10), 0) for k in ("level_dbfs", "spectrum_db"))
    clipped, dead = stacked("clipped").mean(0), stacked("dead").mean(0) > 0.5
    points = spectrum.shape[1]
    loudest = [reading.get("loudest_spectrum_db", reading["spectrum_db"]) for reading in readings]
    loudest_db = np.nan_to_num(np.array(loudest, float), neginf=-200).max(0)
    hertz = (np.arange(points) / points - 0.5) * info.rate_hz
    away = np.min([np.abs(hertz - centre_hz) / width_hz for centre_hz, width_hz in signals], 0)
    inside, outside = away < 0.5, away > 0.7
    # Noise does not fade, so it compares gains better than the level does.
    noise = np.median(spectrum[:, outside] if outside.sum() >= points / 8 else spectrum, 1)
    excess_db = 10 * np.log10(noise / _median(noise, dead))
    faults = {
        "dead": dead,
        "clipping": clipped > CLIPPED_SHARE,
        "noisy": excess_db > ODD_NOISE_DB,
        "weak": excess_db < -ODD_NOISE_DB,
    }
    # An unplugged antenna has the usual noise, and nothing on top of it.
    if busy and inside.any() and len(readings) >= _MIN_READINGS:
        signal = spectrum[:, inside].mean(1) / noise - 1
        faults["deaf"] = (signal < _DEAF) & (_median(signal, dead) > _HEARING)
    return [
        Antenna(
            float(10 * np.log10(level[m])),
            float(clipped[m]),
            10 * np.log10(spectrum[m]),
            loudest_db[m],
            next((name for name, found in faults.items() if found[m]), None),
        )
        for m in range(len(level))
    ]


def strongest_band_hz(
    antennas: Sequence[Antenna], info: StreamInfo, bandwidth_hz: float
) -> float | None:
    """How far above the expected band a signal of that width stands out of the noise, if at all."""
    spectra = [antenna.spectrum_db for antenna in antennas if antenna.fault != "dead"]
    if not spectra:
        return None
    rise = np.mean([10 ** ((db - np.median(db)) / 10) for db in spectra], 0)
    width = min(max(round(len(rise) * bandwidth_hz / info.rate_hz), 1), len(rise))
    # Taken in dB, a wide hump outweighs a tall spike.
    band_db = np.convolve(np.minimum(10 * np.log10(rise), 10), np.ones(width) / width, "valid")
    if band_db.max() < _STANDS_OUT_DB:
        return None
    centre = (int(band_db.argmax()) + (width - 1) / 2) / len(rise) - 0.5
    return centre * info.rate_hz - info.offset_hz


def _median(values: NDArray[np.float64], dead: NDArray[np.bool_]) -> float:
    """Of the antennas that are alive. Of two, the larger is taken for the sound one."""
    alive = np.sort(values if dead.all() else values[~dead])
    return float(alive[len(alive) // 2])
