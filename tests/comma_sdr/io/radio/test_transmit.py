"""The beacon, the device role and the replay sink, heard over the virtual air."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise

import numpy as np
import pytest

from comma_sdr.air.packet import encode
from comma_sdr.errors import InputError, RunError
from comma_sdr.io.radio import binding
from comma_sdr.io.radio.beacon import BeaconSchedule
from comma_sdr.io.radio.resample import Resampler
from comma_sdr.io.radio.sink import RadioSink
from comma_sdr.io.radio.source import RadioSource
from comma_sdr.io.radio.streams import TransmitStream
from comma_sdr.io.radio.tuning import Tuning
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.tracker import BeaconTracker
from tests.support.processes import PATIENCE_S, wait_for
from tests.support.radio import FREQUENCY_HZ, command, take, virtual
from tests.support.recordings import joined
from tests.support.sending import PAYLOADS, PROFILE, RATE_HZ, overhear, run_device, sending
from tools.cli import main
from transmitter.device import DeviceRole
from transmitter.gateway import send_beacons
from transmitter.packets import PacketSchedule


@pytest.mark.parametrize("radio", [{"short": 1}, {"cs16": 2048, "tune_step": 700, "tx_status": 0}])
def test_beacons_keep_their_grid_between_samples(tmp_path, radio):
    settings = sending(virtual(tmp_path, ppm=7, min_rate=520_834, **radio))
    summary, source, blocks = overhear(tmp_path, lambda: send_beacons(PROFILE, settings, 8))
    assert summary == {"beacons": 8, "duty_percent": 25, "faults": {}}
    tracker = BeaconTracker(PROFILE, source.info)
    heard = [beacon for block in blocks for beacon in tracker.push(block) if beacon.heard]
    assert len(heard) == 8
    period = PROFILE.frame_s * RATE_HZ / (1 + 7e-6)
    assert np.diff([beacon.sample for beacon in heard]) == pytest.approx(period, abs=0.1)
    assert heard[-1].cfo_hz == pytest.approx(7e-6 * FREQUENCY_HZ, abs=10)


def test_late_and_broken_beacons_are_counted(tmp_path):
    settings = sending(virtual(tmp_path, faults="late@0.1+underflow@0.2+late@0.3"))
    summary = send_beacons(PROFILE, settings, 10)
    assert (summary["beacons"], summary["faults"]) == (10, {"late_bursts": 2, "underflows": 1})


def test_beacons_that_the_host_slept_through_are_skipped_on_the_same_grid():
    schedule = BeaconSchedule(PROFILE, None)
    schedule.reset(Tuning((0,), 1e6, FREQUENCY_HZ, 0, (0,), ("A",)))
    epoch_ns, period_ns = 1_800_000_000 * 10**9, 40_960_000
    first = schedule.next_burst(epoch_ns - 10**6, epoch_ns)
    later = schedule.next_burst(epoch_ns + 3 * period_ns + 1, epoch_ns + 5 * period_ns)
    assert (later.start_ns - first.start_ns, schedule.missed) == (4 * period_ns, 3)


def test_the_beacon_goes_on_after_its_clock_was_reset(tmp_path):
    device = virtual(tmp_path)
    with closing(RadioSource(sending(device, beacon=PROFILE.to_dict()))) as source:
        take(source, lambda _: source.schedule.sent >= 5)
        with closing(binding.open_device(device)) as same_radio:
            same_radio.setHardwareTime(0)
        take(source, lambda _: source.schedule.sent >= 15)
    assert source.counters["disconnects"] == 1


def test_the_beacon_goes_on_after_its_radio_was_unplugged(tmp_path):
    summary = send_beacons(PROFILE, sending(virtual(tmp_path, faults="gone@0.3:0.05")), 12)
    assert summary["beacons"] == 12 and summary["faults"]["disconnects"] == 1


@pytest.mark.parametrize(
    ("radio", "changes", "cause"),
    [
        ({"tx": 0}, {}, "cannot transmit"),
        ({"ignore": "gain"}, {"tx_gain_db": 5}, "nothing is sent"),
        ({"ignore": "frequency"}, {"frequency_hz": FREQUENCY_HZ + 5e6}, "misses --frequency"),
        ({"ignore": "frequency"}, {"frequency_hz": FREQUENCY_HZ + 1e5}, "nothing is sent"),
        ({}, {"rate_hz": 1e5}, "below the signal's bandwidth"),
    ],
)
def test_a_radio_that_would_send_wrongly_is_refused(tmp_path, radio, changes, cause):
    with pytest.raises(InputError, match=cause):
        send_beacons(PROFILE, sending(virtual(tmp_path, **radio), **changes), 1)


def test_a_device_corrects_its_clock_carrier_and_distance(tmp_path):
    radio = {"ppm": -24, "cfo_hz": 1500, "delay_us": 6, "min_rate": 520_834, "short": 1}
    sent, counters, messages = run_device(tmp_path, radio, advance_us=12)
    assert [line["payload"] for line in sent] == [m.payload for m in messages] == PAYLOADS
    assert max(abs(m.delay_us) for m in messages) < 0.5, "a chip is 8 µs"
    assert max(abs(m.cfo_hz) for m in messages) < 20, "a bin is 977 Hz"
    assert sent[-1]["clock_ppm"] == pytest.approx(-24, abs=1) and counters == {}


def test_a_late_or_broken_packet_is_sent_again(tmp_path):
    sent, counters, messages = run_device(tmp_path, {"ppm": 9, "faults": "late@0+underflow@0"})
    assert counters == {"late_bursts": 1, "underflows": 1}
    assert sorted(line["payload"] for line in sent) == PAYLOADS
    assert sorted(m.payload for m in messages) == PAYLOADS


def test_a_packet_that_the_host_made_too_slowly_stays_off_the_air(tmp_path, monkeypatch):
    make, write, stale, written = PacketSchedule._burst, TransmitStream.write, [], []

    def first_too_late(schedule, packet, start_ns, lock):
        burst = make(schedule, packet, start_ns if stale else lock.start_ns, lock)
        stale.append(burst.start_ns)
        return burst

    monkeypatch.setattr(PacketSchedule, "_burst", first_too_late)
    monkeypatch.setattr(
        TransmitStream, "write", lambda *a, **k: written.append(a[2]) or write(*a, **k)
    )
    _, counters, messages = run_device(tmp_path, {"tx_status": 0})
    assert counters == {"late_bursts": 1} and stale[0] not in written
    assert sorted(m.payload for m in messages) == PAYLOADS


def test_a_device_holds_its_duty_limit(tmp_path):
    sent, _, messages = run_device(tmp_path, {}, duty_limit_percent=20)
    assert [m.payload for m in messages] == PAYLOADS
    # 28 slots in every fourth frame of 40 is 17.5%; every third would be 23%.
    assert {b.frame - a.frame for a, b in pairwise(messages)} == {4}
    assert all(0 < line["duty_percent"] <= 20 for line in sent)


def test_a_device_loses_no_payload_when_it_is_unplugged(tmp_path):
    packets = [encode(f"{n:024x}", PROFILE) for n in range(25)]
    faults = "+".join(f"gone@{0.8 + n}:0.05" for n in range(60))
    sent, counters, messages = run_device(tmp_path, {"ppm": 15, "faults": faults}, packets=packets)
    assert counters["disconnects"] >= 1 and len(sent) == 25
    assert {m.payload for m in messages} == {packet.payload for packet in packets}


def test_a_device_is_silent_without_a_beacon(tmp_path):
    role = DeviceRole(PROFILE, sending(virtual(tmp_path)), [encode(PAYLOADS[0], PROFILE)], print)
    with pytest.raises(RunError, match="1 payload not sent: no beacon is heard"):
        role.run(timeout_s=0.3)
    assert role.schedule.settled == 0


def test_a_device_falls_silent_when_the_beacon_stops(tmp_path):
    sent, packets = [], [encode(f"{n:024x}", PROFILE) for n in range(40)]
    role = DeviceRole(PROFILE, sending(virtual(tmp_path, id="device")), packets, sent.append)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(role.run, PATIENCE_S)
        try:
            wait_for(lambda: role.source.timeline.index)
            send_beacons(PROFILE, sending(virtual(tmp_path)), 8)
            silent_from = role.source.timeline.index
            wait_for(lambda: role.source.timeline.index > silent_from + RATE_HZ)
        finally:
            role.stop.set()
        assert "read and not sent" in str(running.exception())
    assert sent and sent[-1]["frame"] <= 7 + 8 and role.outbox.unsent == 40 - len(sent)


def test_a_bad_line_in_a_file_is_refused_before_the_radio_opens(tmp_path, capsys):
    (tmp_path / "list").write_text(f"{PAYLOADS[0]}\nnonsense\n", encoding="utf-16")
    words = ["--device", virtual(tmp_path), "--frequency", "868.1M", "--tx-gain", "0"]
    assert main(["device", *words, "--input", str(tmp_path / "list")]) == 2
    assert "line 2" in capsys.readouterr().err and not (tmp_path / "air").exists()


def test_the_commands_stop_cleanly_on_a_signal(tmp_path):
    flags = ["--frequency", "868.1M", "--tx-gain", "30", "--rate", RATE_HZ]
    with (
        command("beacon", "--device", virtual(tmp_path, speed=1), *flags) as beacon,
        command("device", "--device", virtual(tmp_path, speed=1, ppm=5), *flags) as device,
    ):
        print(PAYLOADS[0], file=device.stdin, flush=True)
        assert json.loads(device.stdout.readline())["payload"] == PAYLOADS[0]
        device.send_signal(signal.SIGTERM)  # while it waits for more input
        assert device.wait(PATIENCE_S) == 0, device.stderr.read()
        beacon.send_signal(signal.SIGTERM)
        output, log = beacon.communicate(timeout=PATIENCE_S)
    assert beacon.returncode == 0 and json.loads(output)["beacons"] >= 4
    assert "duty cycle 25%" in log


@pytest.mark.parametrize("radio", [{"short": 1}, {"timestamps": "none", "min_rate": 520_834}])
def test_the_sink_sends_a_recording_with_its_gap_on_frequency(tmp_path, radio):
    info = StreamInfo(250e3, 2, offset_hz=40e3)
    tone = 3 * np.exp(2j * np.pi * 50e3 / 250e3 * np.arange(10_000)).astype(np.complex64)
    samples = np.stack([tone, 0 * tone], 1)

    Resampler(1, 2).push(tone)  # compiled before the air's clock runs

    def play():
        settings = sending(virtual(tmp_path, loss_db=-25, **radio), rate_hz=None)
        with RadioSink(settings, info) as sink:
            sink.write(Block(100, samples))
            sink.write(Block(15_100, samples))
        return sink.counters

    counters, _, blocks = overhear(tmp_path, play, tune_offset_hz=0)
    heard = joined(blocks)[:, 0]
    edges = np.flatnonzero(np.diff(np.abs(heard) > np.abs(heard).max() / 2))
    assert np.diff(edges) == pytest.approx([20_000, 10_000, 20_000], abs=3) and counters == {}
    burst = heard[edges[0] + 100 : edges[1] - 100]
    turn_hz = np.angle(np.vdot(burst[:-1], burst[1:])) / (2 * np.pi) * RATE_HZ
    assert turn_hz == pytest.approx(10e3, abs=50)
    assert np.std(np.abs(burst)) < 0.03 * np.mean(np.abs(burst)), "it was scaled, not clipped"


def test_the_sink_refuses_a_radio_that_stays_on_the_next_channel(tmp_path):
    settings = sending(virtual(tmp_path, ignore="frequency"), frequency_hz=FREQUENCY_HZ + 1e5)
    with pytest.raises(InputError, match="reports 868100000 Hz"):
        RadioSink(settings, StreamInfo(RATE_HZ, 1))


def test_the_sink_counts_faults_and_holds_a_duty_limit(tmp_path):
    settings = sending(virtual(tmp_path, faults="underflow@0"), duty_limit_percent=0.001)
    with pytest.raises(InputError, match=r"allows 0\.036 s"):
        RadioSink(settings, StreamInfo(RATE_HZ, 1, total_samples=20_000))
    block = Block(0, np.full((10_000, 1), 0.5, np.complex64))
    with RadioSink(settings, StreamInfo(RATE_HZ, 1)) as sink:
        sink.write(block)
        with pytest.raises(RunError, match="--duty-limit"):
            sink.write(Block(10_000, block.samples))
    assert sink.counters == {"underflows": 1}


@pytest.mark.parametrize(("from_hz", "to_hz"), [(125e3, 520_834), (2.4e6, 1e6), (1e6, 1_000_020)])
def test_resampling_in_any_pieces_gives_the_same_tone(from_hz, to_hz):
    tone_hz = 0.4 * min(from_hz, to_hz)
    x = np.exp(2j * np.pi * tone_hz / from_hz * np.arange(5000)).astype(np.complex64)
    resampler = Resampler(from_hz, to_hz)
    y = np.concatenate([resampler.push(piece) for piece in np.split(x, [1, 3, 40, 41, 3000])])
    expected = np.exp(2j * np.pi * tone_hz / to_hz * np.arange(len(y)))
    assert len(y) > 4900 * to_hz / from_hz and np.abs(y - expected)[100:].max() < 0.01
