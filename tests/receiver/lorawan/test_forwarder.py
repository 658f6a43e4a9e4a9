import base64
import contextlib
import json
import math
import re

import pytest

from comma_sdr.errors import InputError, RunError
from receiver.lorawan import forwarder
from receiver.monitor.alerts import alerts
from receiver.supervisor.ledger import Summary
from tests.support.gateway import (
    LORA,
    PROFILE,
    gateway_with,
    get,
    listening,
    packet,
    piece,
    sighting,
)
from tests.support.lorawan import EUI, NetworkServer, built
from tests.support.processes import wait_for

PULL_DATA, TX_ACK = 2, 5


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(forwarder, "RETRY_S", 0.05)
    monkeypatch.setattr(forwarder, "ACK_WAIT_S", 60)
    with contextlib.closing(NetworkServer()) as opened:
        yield opened


@contextlib.contextmanager
def forwarding(server, *flags, live=True):
    with gateway_with(*server.flags, "--no-print", *flags, profile=LORA) as gateway:
        gateway.on_status(listening(live=live))
        yield gateway


def test_an_uplink_and_a_status_have_the_fields_of_the_protocol(server):
    heard = packet("40da1b0126", 2_000_000, time_ns=1_767_268_800_123_456_789, channel=5)
    unchecked = packet(crc="none", spreading_factor=12, bandwidth_hz=500e3, snr_db=math.nan)
    with forwarding(server, "--rssi-offset", -60) as gateway:
        gateway.on_frame(piece(heard, unchecked, sighting()))
        wait_for(lambda: gateway.monitor.outputs[0].totals["acknowledgements"])
    first, second = server.uplinks()
    assert first == {
        "time": "2026-01-01T12:00:00.164672Z",
        "tmst": 2_041_216,
        "chan": 5,
        "rfch": 0,
        "freq": 868.1,
        "stat": 1,
        "modu": "LORA",
        "datr": "SF7BW125",
        "codr": "4/5",
        "rssi": -91,
        "lsnr": 7.5,
        "size": 5,
        "data": "QNobASY=",
    }
    assert [type(first[key]) for key in ("tmst", "rssi")] == [int, int]  # as Go's parser needs
    assert (second["stat"], second["datr"], "time" in second) == (0, "SF12BW500", False)
    (stat,) = server.statuses()
    assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d GMT", stat.pop("time"))
    assert stat == {"rxnb": 3, "rxok": 1, "rxfw": 2, "ackr": 100.0, "dwnb": 0, "txnb": 0}
    assert {(d[0], d[4:12].hex()) for d in server.datagrams} == {(2, EUI)}
    assert {len(datagram) for datagram in server.of_kind(PULL_DATA)} == {12}


def test_another_gateways_downlink_is_no_uplink(server):
    with forwarding(server, live=False) as gateway:
        gateway.on_frame(piece(packet("60", inverted=True)))
        gateway.on_frame(piece(packet("60", inverted=True), packet("40")))
    assert [uplink["data"] for uplink in server.uplinks()] == ["QA=="]
    assert server.statuses()[0]["rxfw"] == 1


def test_a_safe_listener_forwards_only_what_needs_no_answer(server, tmp_path, caplog):
    data = {"DevAddr": "26011bda", "FCnt": 7, "FPort": 1, "payload": "21.5"}
    plain, confirmed, join = built(
        data | {"MType": "Unconfirmed Data Up"},
        data | {"MType": "Confirmed Data Up"},
        {"MType": "Join Request", "DevEUI": EUI, "AppEUI": EUI, "DevNonce": "0102"},
    )
    rejoin, proprietary = "c000" + "00" * 17, "e0" + "00" * 8
    heard = [packet(p, sync_word=0x34) for p in (join, plain, confirmed, rejoin, proprietary, "")]
    flags = ("--safe-listener", "--jsonl", tmp_path / "all", "--web", 0)
    with forwarding(server, *flags, live=False) as gateway:
        gateway.on_frame(piece(*heard, packet(confirmed, sync_word=0x12)))
        assert 'kind="uplinks_held_back"} 4' in get(gateway.web.url, "/metrics")[1]
    assert [base64.b64decode(u["data"]).hex() for u in server.uplinks()] == [plain, proprietary, ""]
    assert (server.statuses()[0]["rxok"], server.statuses()[0]["rxfw"]) == (7, 3)
    summary = Summary(1, 7, {}, 1.0, 1.0, {}, {}, False)
    assert gateway.completed(summary).counters == {"uplinks_held_back": 4}
    kept = [json.loads(line) for line in (tmp_path / "all").read_text().splitlines()]
    assert [record["snr_db"] for record in kept] == [7.5] * 7
    assert "--safe-listener" not in caplog.text


@pytest.mark.parametrize("safe", [False, True])
def test_only_a_plain_listener_outbids_a_gateway_that_barely_hears(server, caplog, safe):
    with forwarding(server, *["--safe-listener"] * safe, live=False) as gateway:
        gateway.on_frame(piece(packet("40", spreading_factor=12)))
    (ours,), theirs = server.uplinks(), {"rssi": -142, "lsnr": -23.0}

    def adjusted_rssi(heard):  # what The Things Stack ranks by
        snr = heard["lsnr"]
        return heard["rssi"] + (snr if snr <= -5 else min(snr - 10, 0) / 3)

    drawn_by_chirpstack = ours["lsnr"] - -20 >= 10
    best_snr = ours["lsnr"] >= theirs["lsnr"]  # ChirpStack's second rule, and both servers' ADR
    best_rssi = adjusted_rssi(ours) >= adjusted_rssi(theirs)
    warned = "add --safe-listener" in caplog.text
    assert [drawn_by_chirpstack, best_snr, best_rssi, warned] == [not safe] * 4


def test_a_crowd_arrives_whole_in_small_datagrams_while_tmst_wraps(server):
    start = 2**32 - 41_216 - 1500  # in samples, which are microseconds here
    sent = [packet(f"{n % 256:02x}" * (1 + n % 255), start + n) for n in range(3000)]
    with forwarding(server, live=False) as gateway:
        gateway.on_frame(piece(*sent))
    uplinks = server.uplinks()
    assert [base64.b64decode(u["data"]).hex() for u in uplinks] == [p.payload for p in sent]
    assert [u["tmst"] for u in uplinks[1499:1502]] == [2**32 - 1, 0, 1]
    assert 1100 < max(map(len, server.datagrams)) <= 1232
    assert not any(gateway.monitor.losses.values())


def test_each_status_counts_its_own_interval(server, monkeypatch):
    monkeypatch.setattr(forwarder, "STATUS_S", 0.05)
    monkeypatch.setattr(forwarder, "KEEPALIVE_S", 0.05)
    with forwarding(server) as gateway:
        gateway.on_frame(piece(packet(), packet()))
        wait_for(lambda: len(server.statuses()) > 3 and len(server.of_kind(PULL_DATA)) > 3)
    assert sum(stat["rxfw"] for stat in server.statuses()) == 2


def test_a_downlink_is_refused_and_nonsense_is_ignored(server, caplog):
    with forwarding(server) as gateway:
        wait_for(lambda: server.gateway)
        for nonsense in (b"", b"\2", b"\7ab\3{}", b"\2zz\1", b"\2zz\x09" + bytes(5000)):
            server.send(nonsense)
        server.send(b'\2\xab\xcd\3{"txpk": {"imme": true}}')
        (answer,) = wait_for(lambda: server.of_kind(TX_ACK))
    assert answer[:12].hex() == "02abcd05" + EUI
    assert json.loads(answer[12:]) == {"txpk_ack": {"error": "TX_FREQ"}}
    assert (server.statuses()[0]["dwnb"], gateway.monitor.losses["downlinks_refused"]) == (1, 1)
    assert "only listens" in caplog.text


def test_a_server_that_restarts_gets_all_but_the_outage(server, monkeypatch):
    with pytest.raises(RunError, match="lost 2 of 4 messages"), forwarding(server) as gateway:
        output = gateway.monitor.outputs[0]
        gateway.on_frame(piece(packet("01")))
        wait_for(lambda: output.totals["acknowledgements"] and server.gateway)
        server.stop()
        with monkeypatch.context() as patch:
            patch.setattr(forwarder, "ACK_WAIT_S", 0.2)
            gateway.on_frame(piece(packet("02"), packet("03")))
            wait_for(lambda: output.lost == 2)
            assert "output_semtech_udp" in [alert.code for alert in alerts(gateway.monitor)]
            server.start()
            wait_for(lambda: server.gateway and not output.problem and not output._pending)
        gateway.on_frame(piece(packet("04")))
    assert [base64.b64decode(uplink["data"]).hex() for uplink in server.uplinks()] == ["01", "04"]
    assert output.totals == {"datagrams": 4, "acknowledgements": 3}


def test_a_silent_server_is_named_and_its_uplinks_counted(server, monkeypatch):
    monkeypatch.setattr(forwarder, "ACK_WAIT_S", 0.05)
    server.answering = False
    with forwarding(server) as gateway:
        gateway.on_frame(piece(packet(), packet()))
        assert "does not answer" in wait_for(lambda: gateway.monitor.outputs[0].problem)
    assert gateway.monitor.losses["semtech_udp_messages_unacknowledged"] == 2
    assert server.statuses()[0]["ackr"] == 0


@pytest.mark.parametrize("eui", ["00-16-C0-01-FF-10-A2-35", "eui-" + EUI, "0x" + EUI.upper()])
def test_an_eui_is_taken_as_consoles_show_it(server, eui):
    with forwarding(server, "--gateway-eui", eui):
        pass
    assert server.datagrams[0][4:12].hex() == EUI


@pytest.mark.parametrize(
    ("words", "flags", "profile"),
    [
        ("needs --gateway-eui", "--semtech-udp {}", LORA),
        ("16 hex digits", "--semtech-udp {} --gateway-eui 0016c0", LORA),
        ("not HOST", f"--semtech-udp http://{{}} --gateway-eui {EUI}", LORA),
        ("not HOST", f"--semtech-udp {{}}000 --gateway-eui {EUI}", LORA),
        ("within", f"--semtech-udp {{}} --gateway-eui {EUI} --rssi-offset nan", LORA),
        ("is slotted", f"--semtech-udp {{}} --gateway-eui {EUI}", PROFILE),
    ],
)
def test_bad_settings_are_named(server, words, flags, profile):
    opened = gateway_with(*flags.format(server.address).split(), profile=profile)
    with pytest.raises(InputError, match=words), opened:
        pass
    assert not server.datagrams
