"""No output holds up another, or the exit."""

import contextlib
import json
import os
import select
import signal
import threading

import pytest

from comma_sdr.console.stopping import on_stop
from comma_sdr.errors import RunError
from receiver.outputs import files, queued
from tests.support.gateway import LORA, gateway_with, listening, packet, piece
from tests.support.processes import PATIENCE_S, wait_for

FRAMES, PER_FRAME = 40, 20  # several times what a pipe holds
TOTAL = FRAMES * PER_FRAME
PCAP_MAGIC = bytes.fromhex("d4c3b2a1")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for name in ("STALL_S", "GIVE_UP_S", "STOP_S"):
        monkeypatch.setattr(queued, name, 0.3)


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    return tmp_path / "fifo"


def reader_of(fifo):
    return open(os.open(fifo, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0)


def taken(reader):
    assert select.select([reader], [], [], PATIENCE_S)[0]
    return reader.read()


def feed(gateway, live, frames=FRAMES):
    gateway.on_status(listening(live=live))
    for index in range(frames):
        gateway.on_frame(piece(*(packet("ab" * 250, index) for _ in range(PER_FRAME))))


def lines(path):
    return path.read_bytes().count(b"\n")


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize("flag", ["--pcap", "--csv"])
def test_a_paused_reader_costs_only_its_own_messages(fifo, tmp_path, flag, live):
    opened = gateway_with(flag, fifo, "--jsonl", tmp_path / "all", "--no-print", profile=LORA)
    with reader_of(fifo) as reader:
        with pytest.raises(RunError, match=f"^{flag} lost .* takes no data"), opened as gateway:
            feed(gateway, live)
            wait_for(lambda: lines(tmp_path / "all") == TOTAL)
        lost, data = gateway.monitor.losses[f"{flag[2:]}_messages_lost"], reader.read(1 << 20)
    arrived = data.count(b"\n") - 1 if flag == "--csv" else data.count(b"\xab" * 250)
    assert 0 < TOTAL - lost <= arrived < TOTAL - lost + PER_FRAME  # one frame was cut short


def test_a_disk_that_stalls_and_recovers_keeps_the_newest(tmp_path, monkeypatch):
    entered, recovered, append = threading.Event(), threading.Event(), files.AppendedFile._append

    def stalling(self, batch):
        entered.set()
        assert recovered.wait(PATIENCE_S)
        append(self, batch)

    monkeypatch.setattr(files.JsonLinesFile, "_append", stalling)
    monkeypatch.setattr(queued, "QUEUE_MESSAGES", 3 * PER_FRAME)
    monkeypatch.setattr(queued, "GIVE_UP_S", PATIENCE_S)
    opened = gateway_with("--jsonl", tmp_path / "out", "--no-print", profile=LORA)
    with pytest.raises(RunError, match="--jsonl lost 160 of 220"), opened as gateway:
        feed(gateway, live=True, frames=1)
        assert entered.wait(PATIENCE_S)
        feed(gateway, live=True, frames=10)
        assert "takes no data" in wait_for(lambda: gateway.monitor.outputs[0].problem)
        recovered.set()
    kept = [json.loads(line)["sample"] for line in (tmp_path / "out").read_text().splitlines()]
    assert kept == [0] * PER_FRAME + [8] * PER_FRAME + [9] * PER_FRAME


def test_a_fifo_needs_no_reader_to_start_and_each_reader_gets_a_header(fifo):
    opened = gateway_with("--pcap", fifo, "--no-print", profile=LORA)
    with pytest.raises(RunError, match="lost 1 of 3"), opened as gateway:
        gateway.on_frame(piece(packet("01")))
        with reader_of(fifo) as first:
            wait_for(lambda: not gateway.monitor.outputs[0]._held)
            assert (data := taken(first)).startswith(PCAP_MAGIC) and data.endswith(b"\1")
        gateway.on_frame(piece(packet("02")))
        wait_for(lambda: "reader has gone" in (gateway.monitor.outputs[0].problem or ""))
        with reader_of(fifo) as second:
            gateway.on_frame(piece(packet("03")))
            assert taken(second) == data[:-1] + b"\3"


@contextlib.contextmanager
def paused_standard_output():
    reading, writing = os.pipe()
    with open(reading, "rb") as reader, open(writing, "w") as out, contextlib.redirect_stdout(out):
        yield reader


def test_a_pager_loses_nothing_of_a_recording_and_holds_up_no_file(tmp_path):
    printed = []

    def read_late(reader):
        wait_for(lambda: lines(tmp_path / "all") == TOTAL)
        threading.Event().wait(2 * queued.GIVE_UP_S)
        printed.extend(reader.readline() for _ in range(TOTAL))

    with paused_standard_output() as reader:
        with gateway_with("--jsonl", tmp_path / "all", profile=LORA) as gateway:
            (pager := threading.Thread(target=read_late, args=[reader], daemon=True)).start()
            feed(gateway, live=False)
        pager.join(PATIENCE_S)
    assert [json.loads(line)["sample"] for line in printed] == sorted([*range(FRAMES)] * PER_FRAME)


def test_sigterm_ends_the_wait_for_standard_output(monkeypatch):
    monkeypatch.setattr(queued, "QUEUE_MESSAGES", PER_FRAME)
    with paused_standard_output():
        opened = gateway_with(profile=LORA)
        with pytest.raises(RunError, match="--print lost"), opened as gateway, on_stop(int):
            main = threading.main_thread().ident
            (timer := threading.Timer(0.5, signal.pthread_kill, [main, signal.SIGTERM])).start()
            try:
                feed(gateway, live=False)
            finally:
                timer.join()
        print("a last line, such as the emulator's score", "x" * 100_000, flush=True)
