"""The live status and the progress bar, in a real terminal (tmux) and without one."""

import json
import subprocess
import sys

import pytest

from comma_sdr.console import progress
from comma_sdr.console.progress import Progress, track
from receiver.monitor.console import status_lines
from receiver.monitor.monitor import Monitor
from receiver.supervisor.ledger import Summary
from tests.support.gateway import PROFILE, frame, status
from tests.support.paths import ROOT
from tests.support.processes import wait_for

RECEIVER = """
import contextlib, select, sys
from comma_sdr.io.stream import StreamInfo
from receiver.monitor import monitor
from tests.support.gateway import FRAME_SAMPLES, frame, gateway_with, status

monitor.STALL_S = monitor.RECENT_LOSS_S = float("inf")  # however late the screen is read
latest = status(
    15, info=StreamInfo(1e6, 4, total_samples=30 * FRAME_SAMPLES), realtime_factor=1.5,
    losses={"frames_dropped": 2}, note="odd\\x1b[2Jnote",
)
with contextlib.suppress(KeyboardInterrupt), gateway_with(*sys.argv[1:]) as gateway:
    for index in range(15):
        gateway.on_frame(frame(index, users=4, found=5))
        gateway.on_status(latest)
    while not select.select([sys.stdin], [], [], 0.05)[0]:
        gateway.on_status(latest)
"""


class Terminal:
    """A shell in a tmux server of its own."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "receive.py").write_text(RECEIVER)
        # Paths are never typed: a command that ends in the last column joins the next line.
        shell = [
            "env", "PS1=ready:", "PROMPT_COMMAND=", "HISTFILE=/dev/null", "INPUTRC=/dev/null",
            "LC_ALL=C.UTF-8", f"PYTHON={sys.executable}", f"PYTHONPATH={ROOT}",
            "bash", "--norc", "--noprofile",
        ]  # fmt: skip
        self.tmux("new-session", "-d", "-x", "80", "-y", "24", "-c", folder, *shell)
        wait_for(lambda: "ready:" in self.screen())

    def tmux(self, *words):
        command = ["tmux", "-u", "-f", "/dev/null", "-S", "tmux.sock", *words]
        return subprocess.check_output(command, cwd=self.folder, encoding="utf-8")

    def receive(self, rest=""):
        self.tmux("send-keys", f'"$PYTHON" receive.py {rest}', "Enter")

    def screen(self):
        return self.tmux("capture-pane", "-p")

    def footer(self):
        """The four pinned rows, once they are drawn to the last word."""

        def drawn():
            rows = self.screen().splitlines()[-4:]
            return all(rows) and "60 messages" in rows[2] and rows[3].endswith("note") and rows

        return wait_for(drawn)

    def messages(self):
        lines = self.tmux("capture-pane", "-p", "-J", "-S", "-").splitlines()
        # The last one may be caught half written.
        return [json.loads(line) for line in lines if "payload" in line and "}" in line]

    def is_whole(self):
        sizes = self.tmux("display", "-p", "#{scroll_region_lower} #{pane_height}").split()
        return int(sizes[0]) + 1 == int(sizes[1]) and "real time" not in self.screen()


@pytest.fixture
def terminal(tmp_path):
    opened = Terminal(tmp_path)
    yield opened
    print(opened.screen())  # shown if the test has failed
    opened.tmux("kill-server")


@pytest.mark.parametrize("rest", ["", "| cat"])
def test_messages_scroll_whole_above_the_status(terminal, rest):
    terminal.receive(rest)
    wait_for(lambda: len(terminal.messages()) == 60)
    alert, reception, throughput, bar = terminal.footer()
    assert alert.startswith("! Recent losses: frames dropped")
    assert reception == "beacon locked 20 dB +4000 Hz  users a frame: 5.0 found, 4.0 decoded"
    assert throughput == "1.50x real time  60 messages in 15 frames  15 undecoded, 2 frames dropped"
    assert bar.startswith("signal") and "50%" in bar and bar.endswith("odd [2Jnote")
    terminal.tmux("send-keys", "Enter")
    wait_for(terminal.is_whole)
    assert [int(message["payload"], 16) for message in terminal.messages()] == list(range(60))


def test_suspending_resizing_and_interrupting_leave_a_whole_screen(terminal, tmp_path):
    terminal.receive("> out")
    terminal.footer()
    assert len([json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]) == 60
    terminal.tmux("send-keys", "C-z")
    wait_for(lambda: "Stopped" in terminal.screen())
    assert terminal.is_whole()
    terminal.tmux("send-keys", "fg", "Enter")
    terminal.footer()
    terminal.tmux("resize-window", "-x", "100", "-y", "40")
    wait_for(lambda: "real time" in terminal.screen().splitlines()[38])
    wait_for(lambda: terminal.screen().count("real time") == 1)
    terminal.tmux("send-keys", "C-c")
    wait_for(terminal.is_whole)


def test_the_status_can_be_turned_off(terminal):
    terminal.receive("--no-status")
    wait_for(lambda: len(terminal.messages()) == 60)
    assert terminal.is_whole()


def test_one_of_anything_is_singular():
    monitor = Monitor(PROFILE)
    monitor.on_frame(frame(0, users=1))
    monitor.on_status(status(losses={"frames_dropped": 1, "late_bursts": 1, "gaps": 1200}))
    shown = "".join(text for text, _ in status_lines(monitor)[-1])
    assert shown == "1 message in 1 frame  1 frame dropped, 1 late burst, 1,200 gaps"
    assert Summary(1, 1, {}, 1.0, 0.0, {}, {}, False).line().startswith("1 message in 1 frame, ")


def test_short_work_is_silent_without_a_terminal(capfd):
    assert list(track([1, 2, 3], "counting")) == [1, 2, 3]
    assert capfd.readouterr() == ("", "")


def test_long_work_logs_sparsely_and_ignores_resumed_work_in_its_estimate(capfd, monkeypatch):
    now = [0]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    with Progress("simulating", 1000, "frames", done=400) as bar:
        for now[0] in range(1, 61):
            bar.advance()
    assert capfd.readouterr().err.splitlines() == [
        "simulating: 43%  430/1,000 frames  9:30 left",
        "simulating: 46%  460/1,000 frames  9:00 left",
    ]
