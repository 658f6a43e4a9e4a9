"""Payload fields, in JSON, CSV, topics and the list of devices."""

import contextlib
import json
import re
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_sdr.errors import InputError
from receiver.gateway.observer import open_gateway
from receiver.monitor import traffic
from receiver.monitor.snapshot import snapshot
from receiver.outputs.fields import parse_fields
from receiver.outputs.topics import Topic
from tests.support.commands import parse
from tests.support.gateway import GOLDEN, GOLDEN_FRAME, LORA, PROFILE, gateway_with, packet, piece
from tests.support.mosquitto import Mosquitto
from tests.support.processes import wait_for

FIELDS = ("--field", "device=u16be@0", "--field", "temperature_c=i16le@2*0.01")
SETTINGS = '[fields]\ndevice = "u16be@0"\n"température" = "i8@4 * 0.5 - 40"\n'


def read(layout, payload):
    (field,) = parse_fields([f"x={layout}"], 255, ())
    return field.read(payload)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.sampled_from("bBhHiIqQ"), st.sampled_from("<>"), st.binary(min_size=11, max_size=11))
def test_integers_agree_with_struct(code, order, payload):
    sign, bits = "i" if code.islower() else "u", 8 * struct.calcsize(order + code)
    layout = f"{sign}{bits}{'le' if order == '<' else 'be'}@3"
    assert read(layout, payload) == struct.unpack_from(order + code, payload, 3)[0]


@pytest.mark.parametrize(
    ("layout", "text"),
    [
        ("u16be@0*0.01", "21.51"),
        (" U8 @ 1 * .5 - 40 ", "11.5"),
        ("i24le@1", "-153"),
        ("u8@0*1e3+1", "8001"),
        ("u8@0 * -1e-3", "-0.008"),
        ("u16be@3", "null"),
    ],
)
def test_scales_are_exact_and_a_short_payload_gives_null(layout, text):
    assert json.dumps(read(layout, bytes.fromhex("0867ffff"))) == text


@pytest.mark.parametrize(
    ("field", "words"),
    [
        ("t=u16@0", "needs a byte order"),
        ("t=f32be@0", "write its type"),
        ("t=u8@0*0,5", "write its type"),
        ("t=u8@0*1e999", "write its type"),
        ("t", "write its type"),
        ("a,b=u8@0", "another name"),
        ("time=u8@0", "own key"),
        ("t=u16be@11", "past the payload's 12 bytes"),
    ],
)
def test_a_bad_field_is_named(field, words):
    with pytest.raises(InputError, match=re.escape(words)), gateway_with("--field", field):
        pass


def test_the_settings_file_names_fields_for_json_and_csv(tmp_path, capsys):
    (tmp_path / "g.toml").write_text("csv = 'out.csv'\n" + SETTINGS, encoding="utf-16")
    args = parse("rx", "--config", tmp_path / "g.toml", "--field", "count=u8@11")
    with open_gateway(args, PROFILE) as gateway:
        gateway.on_frame(GOLDEN_FRAME)
    printed = [json.loads(line)["fields"] for line in capsys.readouterr().out.splitlines()]
    assert printed == [
        {"device": 0x0011, "température": -6.0, "count": 0xBB},
        {"device": 0xFFEE, "température": -74.5, "count": 0x44},
    ]
    old = (GOLDEN / "stored-v1.csv").read_text().splitlines()
    more = (",device,température,count", ",17,-6.0,187", ",65518,-74.5,68")
    rows = (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()
    assert rows == [start + end for start, end in zip(old, more, strict=True)]


def test_a_setting_under_the_fields_is_pointed_out(tmp_path):
    (tmp_path / "g.toml").write_text(SETTINGS + "web = true\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"key web .* above \[fields\]"):
        parse("rx", "--config", tmp_path / "g.toml")


def test_an_older_csv_keeps_its_columns_until_it_is_rotated(tmp_path, caplog):
    path, old = tmp_path / "out.csv", (GOLDEN / "stored-v1.csv").read_text()
    path.write_text(old)
    with gateway_with("--csv", path, *FIELDS, profile=LORA) as gateway:
        gateway.on_frame(piece(packet("00076608")))
        assert path.read_text() == old + ",0,,00076608,7.5,-1200.0,,1\n"
        assert "name a new file" in caplog.text
        path.unlink()
        gateway.on_frame(piece(packet("00076608")))
    header, row = path.read_text().splitlines()
    assert header.endswith(",device,temperature_c,inverted") and row.endswith(",7,21.5,False")
    with gateway_with("--csv", path, *FIELDS[2:], profile=LORA) as gateway:
        gateway.on_frame(piece(packet("00076608")))
    assert path.read_text().splitlines()[2] == row.replace(",7,21.5", ",,21.5")


@pytest.mark.parametrize("flags", [(), ("--mqtt-batch",)])
def test_each_device_has_its_topic_in_mosquitto(tmp_path, flags):
    with contextlib.closing(Mosquitto(tmp_path)) as broker:
        broker.start()
        topic = ("--mqtt", broker.url, "--mqtt-topic", "sensors/{device}/up")
        with gateway_with(*topic, *FIELDS, *flags, profile=LORA) as gateway:
            gateway.on_frame(piece(packet("00076608"), packet("0100ffff"), packet("01")))
        wait_for(lambda: len(broker.received) == 3)
    topics = [message.topic for message in broker.received]
    assert topics == ["sensors/7/up", "sensors/256/up", "sensors/unknown/up"]
    records = [sent[0] if flags else sent for sent in broker.objects()]
    assert [record["fields"]["temperature_c"] for record in records] == [21.5, -0.01, None]


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.text(min_size=1) | st.floats() | st.integers())
def test_a_value_is_never_a_wildcard_or_a_level(value):
    first, second = Topic("{x}/up", ["x"]).of({"fields": {"x": value}}).split("/")
    assert first and second == "up" and not {*first} & {*"+#$\0"}


def test_topics_take_headers_and_refuse_a_misspelt_field():
    row = {"coding_rate": "4/5", "frequency_hz": 868.1e6, "lorawan": {"dev_addr": "26011bda"}}
    topic = Topic("{dev_addr}/{coding_rate}/{frequency_hz}", unslotted=True)
    assert topic.of(row) == "26011bda/4_5/868100000"
    assert Topic("plain/{braces}").of(row) == "plain/{braces}"
    with pytest.raises(InputError, match="did you mean device"):
        Topic("sensors/{devcie}", ["device"])


def test_devices_are_listed_by_their_last_message_and_bounded(monkeypatch):
    monkeypatch.setattr(traffic, "MAX_DEVICES", 2)
    with gateway_with("--web", 0, "--no-print", *FIELDS, profile=LORA) as gateway:
        gateway.on_frame(piece(packet("0001"), packet("0002"), packet("00")))
        gateway.on_frame(piece(packet("0001", snr_db=-3.0, time_ns=0), packet("0000")))
        rows = snapshot(gateway.monitor)["devices"]["rows"]
    assert [(row["name"], row["messages"], row["snr_db"], row["time"]) for row in rows] == [
        ("0", 1, 7.5, None),
        ("1", 2, -3.0, "1970-01-01T00:00:00.000Z"),
    ]
