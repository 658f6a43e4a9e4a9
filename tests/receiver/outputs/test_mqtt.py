import contextlib
import json
import signal
import socket
import subprocess
import threading

import pytest

from comma_sdr.errors import InputError, RunError
from receiver.outputs import mqtt
from tests.support.gateway import LORA, frame, gateway_with, packet, piece, status
from tests.support.mosquitto import Mosquitto, make_certificate
from tests.support.processes import wait_for


@pytest.fixture
def broker(tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "GIVE_UP_S", 60)
    monkeypatch.setattr(mqtt, "_FIRST_TRY_S", 60)
    monkeypatch.delenv("COMMA_MQTT_PASSWORD", raising=False)
    with contextlib.closing(Mosquitto(tmp_path)) as server:
        yield server


def numbers(broker, last):
    """Sequence numbers as they first arrived, once `last` has. QoS 1 may repeat one."""
    wait_for(lambda: any(record["seq"] == last for record in broker.objects()))
    return list(dict.fromkeys(record["seq"] for record in broker.objects()))


def delivers(broker, *flags):
    before = len(broker.received)
    with gateway_with(*flags) as gateway:
        gateway.on_frame(frame(0))
    return wait_for(lambda: len(broker.received) == before + 3)


def refused(words, *flags):
    with pytest.raises(InputError, match=words) as caught, gateway_with(*flags):
        pass
    return str(caught.value)


def test_a_recording_waits_for_a_small_queue_and_loses_nothing(broker, capsys):
    broker.start()
    with gateway_with("--mqtt", broker.url, "--mqtt-queue", 5, "--mqtt-topic", "a/é") as gateway:
        gateway.on_status(status(live=False))
        for index in range(3):
            gateway.on_frame(frame(index, users=50))
    assert numbers(broker, 149) == list(range(150))
    assert {(message.topic, message.qos) for message in broker.received} == {("a/é", 1)}
    for line, record in zip(capsys.readouterr().out.splitlines(), broker.objects(), strict=True):
        assert json.loads(line).items() < record.items()


def test_a_batch_is_one_array_a_frame(broker):
    broker.start()
    with gateway_with("--mqtt", broker.url, "--mqtt-batch") as gateway:
        for index, users in enumerate([3, 0, 2]):
            gateway.on_frame(frame(index, users))
    wait_for(lambda: len(broker.received) == 2)
    assert [[record["seq"] for record in array] for array in broker.objects()] == [
        [0, 1, 2],
        [3, 4],
    ]


@pytest.fixture(params=["MQTTv5", "MQTTv311"])
def version(request, monkeypatch):
    """In 3.1.1 a broker cannot name its limit, and only hangs up."""
    monkeypatch.setattr(mqtt, "_RETRY_S", (0.01, 0.05))
    monkeypatch.setattr(mqtt, "_FIRST_PROTOCOL", getattr(mqtt.paho, request.param))


def test_a_batch_over_the_brokers_limit_is_split(broker, version):
    broker.start("allow_anonymous true", "max_packet_size 2000")
    with gateway_with("--mqtt", broker.url, "--mqtt-batch") as gateway:
        for index, users in enumerate([3, 50, 2, 45]):
            gateway.on_frame(frame(index, users))
    wait_for(lambda: any(array[-1]["seq"] == 99 for array in broker.objects()))
    arrived = [record["seq"] for array in broker.objects() for record in array]
    assert list(dict.fromkeys(arrived)) == list(range(100))
    assert max(map(len, broker.objects())) > 3


def test_a_message_over_the_brokers_limit_is_counted_and_blocks_no_other(broker, version, caplog):
    broker.start("allow_anonymous true", "max_packet_size 600")
    opened = gateway_with("--mqtt", broker.url, profile=LORA)
    with pytest.raises(RunError, match="--mqtt lost 1 of 3"), opened as gateway:
        gateway.on_frame(piece(packet("01"), packet("ab" * 255), packet("03")))
    assert numbers(broker, 2) == [0, 2]
    assert "raise its max_packet_size" in caplog.text


def test_a_broker_restart_loses_nothing(broker, caplog):
    broker.start()
    with gateway_with("--mqtt", broker.url) as gateway:
        output = gateway.monitor.outputs[0]
        gateway.on_frame(frame(0, users=40))
        numbers(broker, 39)
        broker.stop()
        wait_for(lambda: output.problem)
        gateway.on_status(status())
        gateway.on_frame(frame(1, users=40))
        broker.start()
    assert numbers(broker, 79) == list(range(80))
    assert "MQTT broker" in caplog.text
    assert output.problem is None


def test_what_a_crashed_broker_never_acknowledged_is_sent_again(broker):
    broker.start()
    broker.stop()  # puts the subscription on disk
    broker.start()
    with gateway_with("--mqtt", broker.url) as gateway:
        broker.process.send_signal(signal.SIGSTOP)
        try:
            gateway.on_frame(frame(0, users=50))
            wait_for(lambda: gateway.monitor.outputs[0]._in_flight)
        finally:
            broker.process.kill()
            broker.process.wait()
        broker.start()
    assert numbers(broker, 49) == list(range(50))


def test_a_long_outage_keeps_the_newest_and_counts_the_rest(broker):
    broker.start()
    broker.stop()
    opened = gateway_with("--mqtt", broker.url, "--mqtt-queue", 25)
    with pytest.raises(RunError, match="--mqtt lost 75 of 100 messages"), opened as gateway:
        gateway.on_status(status(live=True))
        for index in range(10):
            gateway.on_frame(frame(index, users=10))
        assert gateway.monitor.losses["mqtt_messages_lost"] == 75
        broker.start()
    assert numbers(broker, 99) == list(range(75, 100))


def test_a_broker_that_never_comes_is_reported_at_the_end(broker, monkeypatch):
    monkeypatch.setattr(mqtt, "GIVE_UP_S", 0.1)
    with pytest.raises(RunError, match=r"lost 3 of 3 messages: cannot reach .*refused"):
        delivers(broker, "--mqtt", broker.url)


def test_credentials_and_a_forbidden_topic(broker, tmp_path, monkeypatch):
    users, rules, secret = tmp_path / "users", tmp_path / "rules", tmp_path / "secret"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "roof", "open sesame"], check=True)
    rules.write_text("user roof\ntopic write comma/#\n")
    broker.start(f"password_file {users}", f"acl_file {rules}")
    login = ("--mqtt", broker.url, "--mqtt-user", "roof")
    refused("refused the login", "--mqtt", broker.url)
    monkeypatch.setenv("COMMA_MQTT_PASSWORD", "mistyped")
    assert "mistyped" not in refused("refused the login", *login)
    secret.write_bytes("open sesame\r\n".encode("utf-16"))
    assert delivers(broker, *login, "--mqtt-password-file", secret)
    monkeypatch.setenv("COMMA_MQTT_PASSWORD", "open sesame")
    assert delivers(broker, *login)
    with pytest.raises(RunError, match=r"lost 3 of 3 .*Not authorized"):
        delivers(broker, *login, "--mqtt-topic", "elsewhere")


def test_tls_checks_both_ends(broker, tmp_path, monkeypatch):
    server, server_key = make_certificate(tmp_path, "server")
    client, client_key = make_certificate(tmp_path, "client")
    files = (f"certfile {server}", f"keyfile {server_key}", f"cafile {client}")
    broker.start(*files, "require_certificate true", "allow_anonymous true")
    url = f"mqtts://127.0.0.1:{broker.port}"
    identity = ("--mqtt-cert", client, "--mqtt-key", client_key)
    assert delivers(broker, "--mqtt", url, "--mqtt-ca", server, *identity)
    refused("bad certificate", "--mqtt", url, *identity)
    refused("mismatch", "--mqtt", f"mqtts://localhost:{broker.port}", "--mqtt-ca", server)
    refused("matching PEM", "--mqtt", url, "--mqtt-cert", client, "--mqtt-key", server_key)
    refused("no certificate", "--mqtt", url, "--mqtt-ca", client_key)
    monkeypatch.setattr(mqtt, "GIVE_UP_S", 0.1)
    for flags in (["--mqtt", url, "--mqtt-ca", server], ["--mqtt", broker.url]):
        with pytest.raises(RunError, match="hung up"):
            delivers(broker, *flags)


def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1():
    levels = []

    def old_broker():
        for code in (1, 0):  # "unacceptable protocol version", then "accepted"
            with server.accept()[0] as connection:
                levels.append(connection.recv(1024).partition(b"MQTT")[2][0])
                connection.sendall(bytes([0x20, 2, 0, code]))
                connection.recv(1024)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=old_broker, daemon=True).start()
        with gateway_with("--mqtt", f"127.0.0.1:{server.getsockname()[1]}") as gateway:
            assert gateway.monitor.outputs[0].problem is None
    assert levels == [5, 4]


@pytest.mark.parametrize(
    ("words", "flags"),
    [
        ("not a broker", "--mqtt http://{}"),
        ("not a broker", "--mqtt mqtt://{}/topic"),
        ("not a broker", "--mqtt mqtt://127.0.0.1:{wrapped}"),
        ("must not hold credentials", "--mqtt mqtt://me:secret@{}"),
        ("cannot be published", "--mqtt {} --mqtt-topic comma/#"),
        ("need TLS", "--mqtt {} --mqtt-ca ca.pem"),
        ("needs its certificate", "--mqtt mqtts://{} --mqtt-key key.pem"),
        ("needs a user name", "--mqtt {} --mqtt-password-file secret"),
        ("cannot read", "--mqtt {} --mqtt-user me --mqtt-password-file missing"),
        ("must be 1 to", "--mqtt {} --mqtt-queue 0"),
    ],
)
def test_bad_settings_are_named(broker, words, flags):
    flags = flags.format(f"127.0.0.1:{broker.port}", wrapped=broker.port + 65536)
    assert "me:secret" not in refused(words, *flags.split())
