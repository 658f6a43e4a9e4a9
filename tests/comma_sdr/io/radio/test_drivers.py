"""What particular drivers do, by their source, on virtual radios that do the same."""

from contextlib import closing

import numpy as np
import pytest

from comma_sdr.air.packet import encode
from comma_sdr.air.profiles import load_profile
from comma_sdr.errors import InputError
from comma_sdr.io.radio import binding, references
from comma_sdr.io.radio.binding import RX, TX
from comma_sdr.io.radio.settings import RadioSettings
from comma_sdr.io.radio.sink import RadioSink
from comma_sdr.io.radio.source import RadioSource
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.tracker import BeaconTracker
from tests.support.radio import FREQUENCY_HZ, playing, receive, take, virtual
from tests.support.recordings import joined
from tests.support.sending import PAYLOADS, PROFILE, RATE_HZ, overhear, run_device, sending
from transmitter.device import DeviceRole
from transmitter.gateway import send_beacons


def heard(source, blocks):
    tracker = BeaconTracker(PROFILE, source.info)
    return [beacon.sample for block in blocks for beacon in tracker.push(block) if beacon.heard]


def test_arguments_reach_the_binding_as_its_own_type(tmp_path, monkeypatch):
    """From SWIG 4.2 on, a plain dict ends in "make() no match"."""
    api, given = binding.soapy(), []
    binding.load_virtual()

    class Kwargs(dict):
        pass

    monkeypatch.setattr(api, "SoapySDRKwargs", Kwargs)
    monkeypatch.setattr(api, "Device", given.append)
    binding.open_device(virtual(tmp_path))
    assert type(given[0]) is Kwargs and given[0]["driver"] == "comma_virtual"


@pytest.mark.parametrize("like", ["b210", "bladerf"])
def test_the_stand_in_refuses_two_channels_in_with_one_out(tmp_path, like):
    with closing(binding.open_device(virtual(tmp_path, like=like))) as device:
        device.setupStream(RX, "CF32", [0, 1])
        with pytest.raises(RuntimeError):
            device.setupStream(TX, "CF32", [0])


@pytest.mark.parametrize(
    ("like", "tx_channel"), [("b210", 0), ("b210", 1), ("bladerf", 0), ("lime", 0), ("pluto", 0)]
)
def test_a_gateway_receives_on_every_antenna_and_sends_the_beacon(tmp_path, like, tx_channel):
    changes = {"beacon": PROFILE.to_dict(), "tx_channel": tx_channel, "rate_hz": 600e3}
    with closing(RadioSource(sending(virtual(tmp_path, like=like), **changes))) as source:
        blocks = take(source, lambda block: block.start > 0.45 * 600e3)
    assert source.info.channels == (1 if like == "pluto" else 2)
    starts = heard(source, blocks)
    assert len(starts) >= 5 and np.diff(starts) == pytest.approx(PROFILE.frame_s * 600e3, abs=0.1)
    assert set(source.counters) <= {"bogus_timestamps"}


@pytest.mark.parametrize("like", ["hackrf", "pluto"])
def test_a_radio_without_timestamps_sends_the_beacon(tmp_path, like):
    settings = sending(virtual(tmp_path, like=like, ppm=7), rate_hz=1e6)
    summary, source, blocks = overhear(tmp_path, lambda: send_beacons(PROFILE, settings, 5))
    assert (summary["beacons"], summary["faults"]) == (5, {})
    period = PROFILE.frame_s * RATE_HZ / (1 + 7e-6)
    assert np.diff(heard(source, blocks)) == pytest.approx([period] * 4, abs=0.1)


def test_roles_that_a_radio_cannot_play_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"cannot receive while it sends.*--beacon-device"):
        RadioSource(sending(virtual(tmp_path, like="hackrf"), beacon=PROFILE.to_dict()))
    for like, cause in [("pluto", "no clock for timed bursts"), ("bladerf", "--radio-channels 0")]:
        with pytest.raises(InputError, match=cause):
            DeviceRole(PROFILE, sending(virtual(tmp_path, like=like)), [], print)


def test_a_hackrf_sends_a_recording_to_its_end(tmp_path):
    def play():
        settings = sending(virtual(tmp_path, like="hackrf", loss_db=-20), rate_hz=None)
        with RadioSink(settings, StreamInfo(1e6, 1)) as sink:
            sink.write(Block(0, np.full((30_000, 1), 0.9, np.complex64)))
        return sink.counters

    counters, _, blocks = overhear(tmp_path, play)
    level = np.abs(joined(blocks)[:, 0])
    assert np.sum(level > level.max() / 2) == pytest.approx(15_000, abs=3) and counters == {}


def test_a_limesdrs_idle_underflows_are_no_failures(tmp_path):
    with closing(binding.open_device(virtual(tmp_path, like="lime", id="bare"))) as device:
        stream = device.setupStream(TX, "CF32", [0])
        device.activateStream(stream)
        assert device.readStreamStatus(stream, 200_000).ret == binding.UNDERFLOW
    summary = send_beacons(PROFILE, sending(virtual(tmp_path, like="lime")), 3)
    assert (summary["beacons"], summary["faults"]) == (3, {})
    packets = [encode(payload, PROFILE) for payload in PAYLOADS[:2]]
    radio = {"like": "lime", "channels": 1}
    sent, counters, messages = run_device(tmp_path, radio, packets=packets, duty_limit_percent=10)
    assert [m.payload for m in messages] == [line["payload"] for line in sent] == PAYLOADS[:2]
    assert counters == {}


@pytest.mark.parametrize("as_uhd", [True, False])
def test_references_reach_every_board_of_a_usrp_set(tmp_path, monkeypatch, as_uhd):
    if as_uhd:
        monkeypatch.setattr(references, "SOURCES_AS_ARGUMENTS", {"comma_virtual"})
    device = playing(tmp_path, np.full((1000, 4), 0.5), 1e5, loop=1, like="n320", agc=1)
    _, blocks = receive(device, 2000, clock_source="external", time_source="external")
    turns = joined(blocks)[:, 3] / joined(blocks)[:, 0]
    assert (np.abs(turns - turns[0]).max() < 1e-3) == as_uhd


def test_automatic_gain_is_turned_off_past_the_first_board(tmp_path):
    source, _ = receive(virtual(tmp_path, like="n320", agc=1), 1, gains_db=(11,))
    assert "gain 11,11,11,11 dB" in source.info.description


@pytest.mark.parametrize("like", ["twinrx", "n310"])
def test_a_filter_that_is_unknown_or_wide_is_left_alone(tmp_path, like):
    with closing(binding.open_device(virtual(tmp_path, like=like))) as same_radio:
        source, _ = receive(virtual(tmp_path, like=like), 1)
        assert source.info.channels == 4 and same_radio.readSensor("restarts") == "0"


def test_a_start_that_uhd_calls_a_stream_error_is_tried_later(tmp_path, monkeypatch):
    with closing(RadioSource(RadioSettings(virtual(tmp_path, like="b210")))) as source:
        stream = source._link.stream
        start, delays = stream.start, []

        def late_at_first(delay_s):
            delays.append(delay_s)
            return start(delay_s if len(delays) > 1 else -1)

        monkeypatch.setattr(stream, "start", late_at_first)
        take(source, lambda block: len(block.samples))
    assert delays == [0.2, 0.4] and source.counters == {}


def test_an_rtl_sdrs_long_transfers_are_no_timeouts(tmp_path):
    source, _ = receive(virtual(tmp_path, like="rtlsdr"), 400_000, frequency_hz=FREQUENCY_HZ)
    assert source.counters == {}


@pytest.mark.parametrize("duplex", ["muted", "isolated"])
def test_a_gateway_that_cannot_hear_its_beacon_goes_by_its_clock(tmp_path, caplog, duplex):
    gateway = {"duplex": duplex, "dc": 0.05, "ppm": 11}
    sent, counters, messages = run_device(tmp_path, {"ppm": -5}, gateway=gateway)
    assert sorted(m.payload for m in messages) == PAYLOADS, (sent, counters)
    assert max(abs(m.delay_us) for m in messages) < 0.5
    assert "cannot hear it" in caplog.text and "known transmit times" in caplog.text


@pytest.mark.parametrize(
    ("radio", "deaf"),
    [({"like": "pluto", "duplex": "muted"}, True), ({"like": "pluto"}, False), ({}, False)],
)
def test_without_timestamps_a_deaf_gateway_says_so(tmp_path, caplog, radio, deaf):
    profile = load_profile("sf7", beacon_upchirps=4)
    settings = sending(virtual(tmp_path, speed=2, **radio), beacon=profile.to_dict())
    with closing(RadioSource(settings)) as source:
        take(source, lambda _: source.schedule.sent > 12)
    assert ("cannot hear it" in caplog.text) == ("no timestamps to go by" in caplog.text) == deaf
    assert "beacons_by_clock" not in source.counters
