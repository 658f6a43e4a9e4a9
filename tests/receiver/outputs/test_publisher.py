import json

import pytest
import zmq

from comma_sdr.errors import InputError
from comma_sdr.wire.endpoints import connect
from comma_sdr.wire.keys import make_keys
from comma_sdr.wire.security import Security
from receiver.outputs import publisher
from tests.support.gateway import GOLDEN, GOLDEN_BATCH, frame, gateway_with
from tests.support.processes import free_port, wait_for


@pytest.fixture
def subscriber():
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.linger, socket.rcvtimeo = 0, 60_000
        socket.subscribe(b"")
        yield socket


def join(gateway, subscriber):
    """Publish until the subscriber hears something, and return that."""
    wait_for(lambda: gateway.on_frame(frame(0, users=1)) or subscriber.poll(50))
    return subscriber.recv_json()


def test_the_golden_format():
    assert GOLDEN_BATCH.numbered() == (GOLDEN / "sent-v1.jsonl").read_text().splitlines()


def test_a_subscriber_gets_what_is_printed_numbered_to_the_end(subscriber, capsys):
    port = free_port()
    subscriber.connect(f"tcp://127.0.0.1:{port}")
    with gateway_with("--publish", port) as gateway:
        first = join(gateway, subscriber)
        for index in range(1, 4):
            gateway.on_frame(frame(index, users=100))
    printed = capsys.readouterr().out.splitlines()
    for seq in range(first["seq"] + 1, len(printed)):
        numbering = {"version": 1, "run": first["run"], "seq": seq}
        assert subscriber.recv_json() == json.loads(printed[seq]) | numbering


def test_a_stuck_subscriber_holds_nothing_up_and_sees_its_gap(subscriber, tmp_path, monkeypatch):
    monkeypatch.setattr(publisher, "QUEUE_MESSAGES", 10)
    monkeypatch.chdir(tmp_path)
    subscriber.rcvhwm = 10
    subscriber.connect("ipc://out")
    with gateway_with("--publish", "ipc://out", "--no-print") as gateway:
        numbers = [join(gateway, subscriber)["seq"]]
        gateway.on_frame(frame(1, users=10_000))
        while subscriber.poll(200):
            numbers.append(subscriber.recv_json()["seq"])
        while numbers[-1] <= 10_000:
            numbers.append(join(gateway, subscriber)["seq"])
    assert len(numbers) < numbers[-1] - numbers[0]
    assert not (tmp_path / "out").exists()


def test_with_keys_only_their_holder_hears(subscriber, tmp_path):
    make_keys(tmp_path / "keys")
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    with subscriber.context.socket(zmq.SUB) as stranger:
        stranger.linger = 0
        stranger.subscribe(b"")
        stranger.connect(endpoint)
        connect(subscriber, endpoint, Security(str(tmp_path / "keys")))
        with gateway_with("--publish", endpoint, "--keys", tmp_path / "keys") as gateway:
            assert all(join(gateway, subscriber)["version"] == 1 for _ in range(3))
        assert not stranger.poll(200)


def test_a_bad_or_busy_endpoint_is_refused():
    port = free_port()
    with gateway_with("--publish", port):
        for endpoint in (port, "99999", "nonsense", ""):
            with pytest.raises(InputError, match=r"^--publish: "):
                gateway_with("--publish", endpoint).__enter__()
