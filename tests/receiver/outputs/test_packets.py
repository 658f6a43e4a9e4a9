"""LoRaWAN's and Meshtastic's headers, and the capture file, against those networks' own tools."""

import csv
import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_sdr.errors import InputError
from comma_sdr.networks.headers import HEADER_KEYS, header_of
from tests.support.gateway import GOLDEN, LORA, gateway_with, listening, packet, piece
from tests.support.lorawan import built, dissected

UPLINK = "40da1b012600070001cee88f6f30a1b2c3"
MESH = "ffffffff" + "3412cdab" + "01020304" + "6b08" + "0034" + "aabb"
DOWNLINK = packet("60" + UPLINK[2:], 0, sync_word=0x34, crc="none", inverted=True)
GOLDEN_PIECE = piece(
    packet(UPLINK, 1_500_000, sync_word=0x34, time_ns=1_767_268_800_123_456_789),
    packet(MESH, 2_500_000, sync_word=0x2B, bandwidth_hz=250e3, snr_db=-12.3, spreading_factor=11),
)


def write(flag, path, result=GOLDEN_PIECE, *flags):
    with gateway_with(flag, path, "--no-print", *flags, profile=LORA) as gateway:
        gateway.on_status(listening())
        if result:
            gateway.on_frame(result)
    return path.read_bytes()


def test_headers_say_what_lora_packet_put_in():
    data = {"DevAddr": "26011bda", "FCnt": 513, "payload": "hello"}
    join = {"DevEUI": "0004a30b001c0530", "AppEUI": "70b3d57ed0000001", "DevNonce": "0102"}
    payloads = built(
        data | {"MType": "Unconfirmed Data Up", "FPort": 10},
        data | {"MType": "Confirmed Data Up", "FPort": 200, "FOpts": "020307"},
        join | {"MType": "Join Request"},
    )
    assert [header_of(0x34, bytes.fromhex(payload))["lorawan"] for payload in payloads] == [
        {"type": "unconfirmed_up", "dev_addr": "26011bda", "fcnt": 513, "fport": 10},
        {"type": "confirmed_up", "dev_addr": "26011bda", "fcnt": 513, "fport": 200},
        {"type": "join_request", "dev_eui": join["DevEUI"], "join_eui": join["AppEUI"]},
    ]


def test_a_meshtastic_header():
    assert header_of(0x2B, bytes.fromhex(MESH))["meshtastic"] == {
        "from": "!abcd1234",
        "to": "!ffffffff",
        "id": 0x04030201,
        "hop_limit": 3,
        "hop_start": 3,
        "want_ack": True,
        "channel_hash": 8,
    }


@pytest.mark.parametrize(
    ("sync_word", "payload"),
    [
        (0x12, UPLINK),
        (0x34, UPLINK[:22]),
        (0x34, "41" + UPLINK[2:]),  # another major version
        (0x34, "40da1b01260f0700a1b2c3d4"),  # MAC commands past the end
        (0x34, "00" * 22),
        (0x2B, MESH[:30]),
    ],
)
def test_what_cannot_be_a_header_shows_none(sync_word, payload):
    assert header_of(sync_word, bytes.fromhex(payload)) == {}


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(st.sampled_from([0x34, 0x2B]), st.binary(max_size=30))
def test_any_payload_gives_only_keys_that_have_a_column(sync_word, payload):
    for network, header in header_of(sync_word, payload).items():
        assert header.keys() <= {*HEADER_KEYS[network]}


@pytest.mark.parametrize("kind", ["jsonl", "csv", "pcap"])
def test_the_golden_formats(kind, tmp_path):
    written = write(f"--{kind}", tmp_path / "out")
    added = {"jsonl": rb', "inverted": false', "csv": rb"(?m),(inverted|False)$", "pcap": rb"(?!)"}
    first_release, count = re.subn(added[kind], b"", written)
    golden = (GOLDEN / f"lora-v1.{kind}").read_bytes()
    if kind == "pcap":  # its peak and current RSSI were 255
        golden = golden.replace(b"\x6c\xff\xff", b"\x6c\x6c\x64", 1)
        golden = golden.replace(b"\x6c\xff\xff", b"\x6c\x6c\x78", 1)
    assert first_release == golden
    assert count == {"jsonl": 2, "csv": 3, "pcap": 0}[kind]


def test_polarity_is_the_last_column_and_an_older_file_keeps_its_own(tmp_path):
    new, old, golden = tmp_path / "new", tmp_path / "old", (GOLDEN / "lora-v1.csv").read_bytes()
    head, row = write("--csv", new, piece(DOWNLINK), "--field", "first=u8@0").splitlines()
    assert head.endswith(b",first,inverted") and row.endswith(b",96,True")
    old.write_bytes(golden)
    assert write("--csv", old) == golden + golden.partition(b"\n")[2]


def test_a_capture_marks_an_inverted_packet_as_loratap_1_does(tmp_path):
    record = write("--pcap", tmp_path / "out", piece(DOWNLINK))[24 + 16 :]
    assert record[:4] == b"\1\0\0\x23" and record[27:29] == b"\x22\5"
    assert record[0x23:].hex() == DOWNLINK.payload


def test_an_empty_packet_is_stored_with_no_header_and_no_readings(tmp_path):
    empty = piece(packet("", sync_word=0x34))
    row = json.loads(write("--jsonl", tmp_path / "a", empty, "--field", "first=u8@0"))
    assert (row["payload"], row["fields"], "lorawan" in row) == ("", {"first": None}, False)
    assert len(write("--pcap", tmp_path / "b", empty)) == 24 + 16 + 15


def test_csv_and_json_agree():
    first = json.loads((GOLDEN / "lora-v1.jsonl").read_text().splitlines()[0])
    row = next(csv.DictReader((GOLDEN / "lora-v1.csv").read_text().splitlines()))
    first |= {f"lorawan_{key}": value for key, value in first.pop("lorawan").items()}
    filled = {key: str(value) for key, value in first.items() if value is not None}
    assert {key: cell for key, cell in row.items() if cell} == filled


def test_tshark_reads_a_capture_of_two_runs(tmp_path):
    path = tmp_path / "out.pcap"
    assert len(write("--pcap", path, None)) == 24
    write("--pcap", path, GOLDEN_PIECE, "--rssi-offset", -60)
    radio = ("channel.frequency", "channel.bandwidth", "channel.sf", "rssi.packet", "rssi.snr")
    fields = ("frame.time_epoch", *(f"loratap.{name}" for name in radio), "lorawan.fhdr.devaddr")
    assert dissected(path, *fields) == [
        ["1767268800.123456000", "868100000", "1", "7", str(139 - 91), "30", "0x26011bda"],
        ["2.500000000", "868100000", "2", "11", str(139 - 91), str(256 - 49), ""],
    ]
    levels = dissected(path, "loratap.rssi.max", "loratap.rssi.current")
    assert [[int(level) - 139 for level in row] for row in levels] == [[-91, -99], [-91, -79]]


def test_a_capture_cut_anywhere_keeps_every_whole_packet(tmp_path):
    path, whole = tmp_path / "out", (GOLDEN / "lora-v1.pcap").read_bytes()
    appended = write("--pcap", tmp_path / "new")[24:]
    ends = (24, 24 + 16 + 15 + len(UPLINK) // 2, len(whole))
    for length in range(len(whole) + 1):
        path.write_bytes(whole[:length])
        kept = max([24, *(end for end in ends if end <= length)])
        assert write("--pcap", path) == whole[:kept] + appended


def test_another_capture_is_refused_and_untouched(tmp_path):
    whole = (GOLDEN / "lora-v1.pcap").read_bytes()
    for content in (b"notes", whole[:20] + b"\1\0\0\0", whole[:24] + b"\xff" * 40):
        (tmp_path / "out").write_bytes(content)
        with pytest.raises(InputError, match="name a new file"):
            write("--pcap", tmp_path / "out")
        assert (tmp_path / "out").read_bytes() == content
