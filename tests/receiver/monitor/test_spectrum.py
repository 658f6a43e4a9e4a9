"""The spectrum that the page draws, from the frontend's own readings."""

import numpy as np
import pytest

from comma_sdr.io.stream import StreamInfo
from receiver.diagnose.watch import Watch
from receiver.monitor.monitor import Monitor
from receiver.status import Status
from tests.support.gateway import PROFILE


def upchirps(rate_hz, count):
    chips = np.arange(round(count * 128 * rate_hz / 125e3)) * 125e3 / rate_hz % 128
    return np.exp(2j * np.pi * (chips**2 / 256 - chips / 2)).astype(np.complex64)[:, None]


def in_band(rate_hz):
    return np.abs(np.arange(128) / 128 - 0.5) * rate_hz < 45e3


@pytest.mark.parametrize("rate_hz", [250e3, 500e3, 1e6, 2e6])
def test_a_chirp_is_flat_across_its_band(rate_hz):
    watch = Watch(StreamInfo(rate_hz, 1))
    watch.add(upchirps(rate_hz, 16))
    assert np.ptp(np.array(watch.report()["spectrum_db"][0])[in_band(rate_hz)]) < 1.5


@pytest.mark.parametrize("block", [1000, 20_000])
def test_a_signal_that_is_on_one_percent_of_the_time_shows_until_it_has_gone(block):
    info, burst = StreamInfo(500e3, 1), upchirps(500e3, 10)
    noise = np.random.default_rng(0).normal(0, 0.3, (100 * len(burst), 2)).astype("f")
    watch, monitor, position = Watch(info, hold_s=1.024), Monitor(PROFILE), 0

    def hump_db(samples):
        nonlocal position
        for part in np.array_split(samples, 4):
            for start in range(0, len(part), block):
                watch.add(part[start : start + block])
            position += len(part)
            monitor.on_status(Status(info, position, watch.report()))
        level_db = monitor.antennas[0].loudest_db
        return level_db[in_band(500e3)].mean() - np.median(level_db)

    quiet = noise.view(np.complex64)
    busy = quiet.copy()
    busy[30_000 : 30_000 + len(burst)] += burst
    assert hump_db(busy) > 10  # it is 13.5 dB over the noise
    assert [hump_db(quiet) for _ in range(5)][-1] < 1
