"""The shipped settings files, each on a stand-in for its radio."""

import itertools
from contextlib import closing

import pytest

from comma_sdr.console.command import profile_from
from comma_sdr.io.opening import open_source
from comma_sdr.io.radio.beacon import beacon_duty_percent
from comma_sdr.io.radio.source import RadioSource
from comma_sdr.io.sources import spec_from
from comma_sdr.sync.beacon.tracker import BeaconTracker
from tests.support.commands import parse
from tests.support.heimdall import heimdall
from tests.support.paths import ROOT
from tests.support.radio import take, virtual
from tests.support.recordings import heimdall_frame, noise
from tests.support.sending import sending


def example(name, *flags):
    args = parse("rx", "--config", ROOT / "examples" / "gateways" / f"{name}.toml", *flags)
    return profile_from(args), spec_from(args)


def hears_beacon(profile, source):
    tracker = BeaconTracker(profile, source.info)
    return take(source, lambda block: any(beacon.heard for beacon in tracker.push(block)))


@pytest.mark.parametrize(
    ("name", "like", "antennas"),
    [("b210", "b210", 2), ("limesdr", "lime", 2), ("usrp-n310", "n310", 4)],
)
def test_a_gateway_hears_the_beacon_that_it_sends(tmp_path, caplog, name, like, antennas):
    profile, spec = example(name, "--device", virtual(tmp_path, like=like))
    with closing(open_source(spec, profile)) as source:
        hears_beacon(profile, source)
    assert (source.info.channels, source.counters) == (antennas, {})
    assert beacon_duty_percent(profile) <= 1
    assert [r.message for r in caplog.records if r.levelname != "INFO"] == []


def test_a_krakensdrs_beacon_comes_from_a_second_radio(tmp_path):
    frames = (heimdall_frame(noise(24_000, 5), n, rate=2_400_000) for n in itertools.count())
    with heimdall(frames) as server:
        flags = ["--input", server.url, "--beacon-device", virtual(tmp_path, like="hackrf")]
        profile, spec = example("krakensdr", *flags)
        with (
            closing(open_source(type(spec).from_dict(spec.to_dict()), profile)) as kraken,
            closing(RadioSource(sending(virtual(tmp_path, id="device")))) as device,
        ):
            take(device, lambda block: len(block.samples))
            take(kraken, lambda block: len(block.samples))
            hears_beacon(profile, device)
            device.close()  # the air waits for a radio that is not read
    assert kraken.info.channels == 5


def test_the_rtl_sdr_listener_tunes_to_the_plan(tmp_path):
    profile, spec = example("lorawan-rtlsdr", "--device", virtual(tmp_path, like="rtlsdr"))
    with closing(open_source(spec, profile)) as source:
        assert (source.info.frequency_hz, source.info.rate_hz) == (867.8e6, 2e6)
    assert profile.sync_word == example("lorawan-krakensdr")[0].sync_word == 0x34
