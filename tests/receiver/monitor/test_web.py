import base64
import contextlib
import json
import socket

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from comma_sdr.errors import InputError, RunError
from receiver.monitor import web
from tests.support.gateway import GOLDEN, frame, gateway_with, get, status
from tests.support.processes import wait_for


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setattr(web, "_FRESH_S", -1)
    monkeypatch.setattr(web, "_WATCHED_S", 600)
    monkeypatch.setattr("receiver.monitor.monitor.STALL_S", 600)


@pytest.fixture
def gateway():
    with gateway_with("--web", 0, "--web-name", "Roof.example", "--no-print") as opened:
        yield opened


def state(gateway):
    return json.loads(get(gateway.web.url, "/state")[1], parse_constant=pytest.fail)


def test_it_listens_on_loopback_and_knows_its_names(gateway):
    assert gateway.web.server_address[0] == "127.0.0.1"
    for host in ("localhost:80", "127.0.0.1", "[::1]:1", "roof.EXAMPLE:8"):
        assert get(gateway.web.url, "/", Host=host)[0] == 200
    for host in ("other.example", "localhost.other.example", "", "["):
        for path in ("/", "/state", "/metrics"):
            assert get(gateway.web.url, path, Host=host)[0] == 403
    assert get(gateway.web.url, "/../web.py")[0] == 404


def test_a_bad_or_busy_port_is_refused(gateway):
    busy = gateway.web.server_address[1]
    for address in (busy, busy + 65536, "localhost", f"http://localhost:{busy}"):
        with pytest.raises(InputError, match="--web"), gateway_with("--web", address):
            pass


def test_health_follows_the_beacon(gateway):
    assert get(gateway.web.url, "/health")[0] == 503
    gateway.on_status(status())
    assert get(gateway.web.url, "/health")[0] == 200
    gateway.on_status(status(frontend={"locked": False}, diagnosis="try another profile"))
    code, text = get(gateway.web.url, "/health")
    released = json.loads((GOLDEN / "health-v1.json").read_text())
    assert (code, json.loads(text)) == (503, released | {"packets_found": 0, "packets_decoded": 0})


def test_health_follows_the_outputs():
    with pytest.raises(RunError), gateway_with("--web", 0, "--csv", "/dev/full") as gateway:
        gateway.on_status(status())
        gateway.on_frame(frame(0))
        code, text = get(gateway.web.url, "/health")
    assert (code, json.loads(text)["alerts"][0]["code"]) == (503, "output_csv")


def test_metrics(gateway):
    assert "comma_beacon_locked 0" in get(gateway.web.url, "/metrics")[1]
    gateway.on_frame(frame(0, users=3, found=4))
    dead = {"dead": [False, True, False, False]}
    loads = {"detector": 0.5}
    gateway.on_status(status(frontend=dead, losses={"overflows": 2}, stage_load=loads))
    families = text_string_to_metric_families(get(gateway.web.url, "/metrics")[1])
    values = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert values.items() > {
        (("comma_frames_total",), 1),
        (("comma_messages_total",), 3),
        (("comma_users_found_total",), 4),
        (("comma_beacon_locked",), 1),
        (("comma_beacon_cfo_hertz",), 4000),
        (("comma_losses_total", "overflows"), 2),
        (("comma_stage_load_cores", "detector"), 0.5),
        (("comma_antenna_level_dbfs", "3"), -22),
        (("comma_antenna_ok", "1"), 0),
        (("comma_alert", "antenna_dead"), 1),
    }


def test_pictures_are_made_only_for_a_viewer_and_share_a_scale(gateway):
    get(gateway.web.url, "/metrics")
    assert not gateway.wants_pictures
    before = np.ones((28, 4096), np.float32)
    after = before.copy()
    before[:, 800:880], after[3, 801] = 1000, 10
    gateway.on_status(status(pictures=(before, after)))
    pictures = state(gateway)["pictures"]
    assert gateway.wants_pictures
    assert pictures["range_db"] == pytest.approx(30)
    first, second = (base64.b64decode(pictures[which]) for which in ("before", "after"))
    assert (first[99], first[100], second[3 * 512 + 100]) == pytest.approx((0, 255, 85), abs=1)


def test_odd_figures_still_make_valid_json(gateway):
    blank = np.full((28, 128), np.nan, np.float32)
    odd = {"level_dbfs": [-np.inf] * 4, "cfo_hz": np.nan, "spectrum_db": [[np.nan] * 128] * 4}
    gateway.on_status(status(frontend=odd, pictures=(blank, blank), realtime_factor=np.inf))
    assert state(gateway)["figures"]["realtime_factor"] is None


def test_a_long_history_is_averaged(gateway):
    gateway.on_status(status(1000))
    for index in range(1000):
        gateway.on_frame(frame(index, users=index % 5, found=7))
    history = state(gateway)["history"]
    assert len(history) == 200
    assert {(found, decoded) for _, found, decoded in history} == {(7, 2)}


def test_stuck_viewers_never_hold_up_the_receiver(gateway, monkeypatch):
    monkeypatch.setattr(web._Handler, "timeout", 600)
    address = gateway.web.server_address
    with contextlib.ExitStack() as stuck:
        # Viewers that stop halfway through asking, and the one lock that viewers share.
        stuck.enter_context(gateway.web._building)
        for _ in range(web.MAX_CONNECTIONS):
            stuck.enter_context(socket.create_connection(address)).sendall(b"GET /state HT")
        with socket.create_connection(address, timeout=60) as one_too_many:
            assert one_too_many.recv(1) == b""
        for index in range(100):
            gateway.on_frame(frame(index))
            gateway.on_status(status(index))

    def answered():
        with contextlib.suppress(OSError):
            return state(gateway)

    assert wait_for(answered)["figures"]["messages"] == 300
