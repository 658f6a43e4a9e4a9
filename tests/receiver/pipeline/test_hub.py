"""The supervisor and a stage, each against a peer that the test plays."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from comma_sdr.air.profiles import load_profile
from comma_sdr.errors import InputError, RunError
from comma_sdr.io.sources import SourceSpec
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.wire import codec
from comma_sdr.wire.codec import Packet
from receiver.options import STAGES, Feed, Options
from receiver.stages import items, link
from receiver.stages.feeds import Paced
from receiver.stages.runner import hello, run_stage
from receiver.stages.spec import StageSpec
from receiver.supervisor import children
from receiver.supervisor.hub import Hub
from tests.support.pipeline import PROFILE
from tests.support.processes import PATIENCE_S, free_endpoint, wait_for

WAIT_MS = 1000 * PATIENCE_S
FUTURE = msgpack.packb({"wire": 2, "fields": {"stage": "decoder", "name": "far:7"}})


class Bench:
    """A hub that runs only when the test says something to it."""

    def __init__(self, profile=PROFILE):
        self.context = zmq.Context()
        self.socket = self.context.socket(zmq.ROUTER)
        self.socket.bind("inproc://hub")
        self.hub = Hub(self.socket, profile, Options(), lambda *_: None)
        self.profile, self.peers = profile, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.context.destroy(0)

    def say(self, peer, message):
        peer.send_multipart(codec.pack(message) if isinstance(message, Packet) else message)
        assert self.socket.poll(WAIT_MS)
        assert self.hub.receive()

    def peer(self, stage=None, **changes):
        self.peers.append(peer := self.context.socket(zmq.DEALER))
        peer.connect("inproc://hub")
        if stage:
            fields = hello(StageSpec(stage, self.profile, "")).fields
            self.say(peer, Packet("hello", fields | changes))
        return peer

    def counters(self):
        return self.hub.reports.ledger.counters()


def heard(socket):
    assert socket.poll(WAIT_MS)
    return codec.unpack(socket.recv_multipart())


def heard_from(router, kind):
    while True:
        assert router.poll(WAIT_MS)
        peer, *parts = router.recv_multipart()
        if (packet := codec.unpack(parts)).kind == kind:
            return peer, packet


def test_bad_messages_are_counted_and_only_their_sender_is_dropped(caplog):
    with Bench() as bench:
        stranger, _, bad = bench.peer(), bench.peer("decoder"), bench.peer("detector")
        for _ in range(25):
            bench.say(stranger, [b"\xc1"])
        bench.say(stranger, [bytes(codec.MAX_HEADER_BYTES + 1)])
        bench.say(bad, Packet("result", {"index": 0}))
        assert bench.counters() == {"wire_refused": 27, "stages_lost": 1}
        assert [member.stage for member in bench.hub.roster] == ["decoder"]
        assert [heard(bad).kind, heard(bad).kind] == ["welcome", "rejoin"]
    assert caplog.text.count("bad message") == 20


def test_the_receiver_names_a_stage_of_another_version(caplog):
    with Bench() as bench:
        bench.say(bench.peer(), [FUTURE])
        old = bench.peer("detector", software="0.0.1", name="near:8\nforged line")
        assert "comma-sdr 0.0.1" in heard(old).fields["reason"]
        assert bench.counters() == {"stages_refused": 2}
    assert "refused decoder far:7: it speaks wire version 2 and this end speaks 1" in caplog.text
    assert "refused detector near:8 forged line: it runs comma-sdr 0.0.1" in caplog.text


def test_a_stage_that_lays_the_state_out_otherwise_is_refused():
    with Bench() as bench:
        assert "same release" in heard(bench.peer("detector", layout=None)).fields["reason"]
        assert bench.counters() == {"stages_refused": 1}


def test_a_silent_stage_is_dropped_and_a_busy_one_that_shows_life_is_not():
    with Bench() as bench:
        busy, frozen = bench.peer("decoder"), bench.peer("detector")
        alive = Packet("alive", heard(busy).fields)
        for _ in range(2):
            bench.say(bench.peer(), alive)
            bench.hub.ping(15.0)
        assert [member.stage for member in bench.hub.roster] == ["decoder"]
        assert [heard(frozen).kind for _ in range(3)] == ["welcome", "ping", "rejoin"]
        assert bench.counters() == {"stages_stuck": 1, "stages_lost": 1}


@pytest.mark.parametrize(
    ("stage", "sf", "first", "repeated", "limit_s"),
    [
        ("detector", 7, "ready", None, 120),
        ("frontend", 7, "ready", None, 120),
        ("detector", 12, "ready", None, 3360),
        ("capture", 12, "ready", None, 120),
        ("capture", 7, "opening", None, 120),
        ("capture", 7, "status", None, None),  # it waits for a sender
        ("detector", 7, "compiling", None, None),
        ("detector", 7, "ready", "compiling", None),
        ("capture", 7, "ready", "status", None),  # a quiet source, or no credit
    ],
)
def test_a_living_stage_is_dropped_only_for_a_step_that_never_ends(
    stage, sf, first, repeated, limit_s
):
    fields = {"cpu_s": 0.0, "counters": {}} | items.info_fields(StreamInfo(1e6, 1))
    profile = load_profile(spreading_factor=sf, pilot_slots=8, slot_bits=[6] * 18 + [0] * 2)
    with Bench(profile) as bench:
        peer, thread = bench.peer(stage), bench.peer()
        alive = Packet("alive", heard(peer).fields)
        bench.say(peer, Packet(first, fields))
        dropped_s = None
        for now_s in range(0, 4000, 15):
            bench.say(thread, alive)
            if repeated:
                bench.say(peer, Packet(repeated, fields))
            bench.hub.ping(15.0)
            if not bench.hub.roster.members:
                dropped_s = now_s
                break
        assert dropped_s == limit_s


def test_a_long_gap_in_a_paced_recording_does_not_hold_capture_up():
    source = Counting(PROFILE, {"live": False})
    samples = np.zeros((1, 1), np.complex64)
    source.blocks = lambda start: [Block(0, samples), Block(10**8, samples)]
    blocks = Paced(source).blocks()
    assert [len(next(blocks).samples) for _ in range(2)] == [1, 0]


def test_compiling_is_announced_once(caplog):
    with Bench() as bench, caplog.at_level(logging.INFO, "receiver"):
        bench.say(bench.peer("estimator"), Packet("compiling"))
        assert "compiling" not in caplog.text  # the source may yet be refused
        bench.say(bench.peer("capture"), Packet("ready", items.info_fields(StreamInfo(1e6, 1))))
        for stage in ("detector", "decoder"):
            bench.say(bench.peer(stage), Packet("compiling"))
        assert bench.hub.reports.status(["decoder"]).note == "compiling"
    assert caplog.text.count("compiling") == 1


def test_a_frame_that_outgrows_the_wire_is_skipped(monkeypatch):
    with Bench() as bench:
        peers = {stage: bench.peer(stage) for stage in STAGES}
        for peer in peers.values():
            bench.say(peer, Packet("ready", items.info_fields(StreamInfo(1e6, 1))))
        fields = {"index": 0, "sample": 0, "ideal": False, "state": {}, "parcels": []}
        bench.say(peers["frontend"], Packet("frame", fields, {"samples": np.zeros((1, 999), "c8")}))
        monkeypatch.setattr(codec, "MAX_MESSAGE_BYTES", 4000)
        (outcome,) = bench.hub.dispatch(0, False)
        assert outcome.reason.startswith("it does not fit the wire")
        assert len(bench.hub.roster.members) == 5


KINDS = "opening ready status frame work result failed end leave hello"
KEYS = "index sample ideal state parcels cpu_s counters frontend checkpoint position rate_hz"
VALUES = st.sampled_from([None, 0, -1, 2**63, 1.5, True, "x", b"x", [], [[]], ["x"], {}, {"x": []}])


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    st.sampled_from(STAGES),
    st.sampled_from(KINDS.split()),
    st.dictionaries(st.sampled_from(KEYS.split()), VALUES, max_size=2),
)
def test_no_field_of_a_members_message_can_bring_the_supervisor_down(stage, kind, changes):
    sound = {"index": 0, "sample": 0, "ideal": False, "state": {}, "parcels": []}
    sound |= {"cpu_s": 0.0, "counters": {}} | items.info_fields(StreamInfo(1e6, 1))
    with Bench() as bench:
        peer = bench.peer(stage)
        bench.say(peer, Packet(kind, sound | changes, {"samples": np.zeros((1, 8), "c8")}))
        bench.hub.dispatch(0, False)
        bench.hub.reports.status([])
        if bench.counters().get("wire_refused"):
            assert not bench.hub.roster.members


@pytest.fixture
def router():
    context = zmq.Context()

    def router():
        socket = context.socket(zmq.ROUTER)
        socket.bind(endpoint := free_endpoint())
        return socket, endpoint

    yield router
    context.destroy(0)


@pytest.fixture
def serve():
    leaving = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        yield lambda spec: pool.submit(run_stage, spec, leaving.is_set)
        leaving.set()


def test_a_stage_names_a_receiver_of_another_version(router, serve):
    hub, endpoint = router()
    stage = serve(StageSpec("decoder", PROFILE, endpoint))
    hub.send_multipart([heard_from(hub, "hello")[0], FUTURE])
    with pytest.raises(InputError, match="wire version 2 and this end speaks 1"):
        stage.result(PATIENCE_S)


def test_a_stage_joins_again_after_losing_its_receiver(router, serve):
    hub, endpoint = router()
    stage = serve(StageSpec("decoder", PROFILE, endpoint))
    first, _ = heard_from(hub, "hello")
    codec.send(hub, Packet("rejoin"), first)
    second, _ = heard_from(hub, "hello")
    codec.send(hub, Packet("bye"), second)
    assert heard_from(hub, "leave")[0] == second != first
    codec.send(hub, Packet("bye"), second)
    assert stage.result(PATIENCE_S) is None


def test_a_failing_stage_stays_until_its_error_is_heard(router, serve, tmp_path, monkeypatch):
    monkeypatch.setattr(link, "PARTING_S", PATIENCE_S)
    hub, endpoint = router()
    spec = SourceSpec((str(tmp_path / "absent.sigmf-meta"),))
    feed = Feed("receiver.stages.feeds:open_described", spec.to_dict())
    stage = serve(StageSpec("capture", PROFILE, endpoint, feed=feed))
    peer, _ = heard_from(hub, "hello")
    codec.send(hub, Packet("welcome", {"peer": peer}), peer)
    _, error = heard_from(hub, "error")
    with pytest.raises(TimeoutError):
        stage.exception(0.2)
    codec.send(hub, Packet("bye"), peer)
    assert str(stage.exception(PATIENCE_S)) == error.fields["text"]
    with Bench() as bench, pytest.raises(InputError, match="absent"):
        capture = bench.peer("capture")
        try:
            bench.say(capture, error)
        finally:
            assert [heard(capture).kind for _ in range(2)] == ["welcome", "bye"]


class Counting:
    """A source of 100 blocks of 0.1 s, which then fails."""

    def __init__(self, profile, arguments):
        self.info, self.counters = StreamInfo(250e3, 1, arguments["live"]), {"blocks": 0}

    def blocks(self, start=0):
        for index in range(100):
            self.counters["blocks"] += 1
            yield Block(25_000 * index, np.zeros((25_000, 1), np.complex64))
        raise RunError("the disk failed")

    def close(self):
        pass


@pytest.mark.parametrize(("live", "read", "passed"), [(False, 4, 4), (True, 100, 20)])
def test_a_stalled_frontend_holds_a_file_back_but_never_a_live_source(
    router, serve, live, read, passed, monkeypatch
):
    monkeypatch.setattr("tests.support.pipeline.Counting", Counting, raising=False)
    (hub, endpoint), (frontend, samples) = router(), router()
    feed = Feed("tests.support.pipeline:Counting", {"live": live})
    serve(StageSpec("capture", PROFILE, endpoint, samples, feed=feed))
    peer, _ = heard_from(hub, "hello")
    codec.send(hub, Packet("welcome", {"peer": peer}), peer)
    codec.send(frontend, Packet("read", {"start": 0}), heard_from(frontend, "offer")[0])
    for _ in range(passed):
        heard_from(frontend, "block")
    if live:
        assert heard_from(hub, "fault")[1].fields["text"] == "the disk failed"
        heard_from(frontend, "end")
    else:
        assert heard_from(hub, "alive")[1].fields == {"peer": peer}
    assert not frontend.poll(200)
    codec.send(hub, Packet("bye"), peer)
    counters = heard_from(hub, "leave")[1].fields["counters"]
    codec.send(hub, Packet("bye"), peer)
    assert counters == {"blocks": read, "samples_dropped": 25_000 * (read - passed)}


def test_a_stage_that_never_gets_going_is_given_up(monkeypatch):
    monkeypatch.setattr(children, "MAX_FAILURES", 2)
    child = children.Child(StageSpec("decoder", PROFILE, free_endpoint()))
    child.start_if_due(0.0)
    child.lost(stuck=False, forgiven=False)  # its link ends, but it does not exit: it is frozen
    child.unlinked_for(1.5)
    assert child.died(1.5) is None
    child.unlinked_for(1.5)
    assert wait_for(lambda: child.died(5.0)) == "was ended by signal 9"
    child.start_if_due(5.0)
    child.unlinked_for(children.JOIN_S + 1)  # it never says hello
    with pytest.raises(RunError, match="2 times in a row"):
        wait_for(lambda: child.died(5.0))
