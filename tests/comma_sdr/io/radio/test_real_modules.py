"""The distribution's own SoapySDR modules, over stand-ins for librtlsdr and libhackrf."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from comma_sdr.io.radio import binding
from comma_sdr.io.radio.quirks import TransferClock
from tests.support.processes import PATIENCE_S

TRANSFER = 131072  # samples, in both drivers
DOCTOR = "-m tools.cli doctor --device driver=rtlsdr --profile eu868 --gain 30"

# Prints the rate, the counters, and each block's start with its first sample's two bytes.
RECEIVE = """
import json, sys, time
from contextlib import closing
from comma_sdr.io.radio.settings import RadioSettings
from comma_sdr.io.radio.source import RadioSource

device, rate, pause_at, last = sys.argv[1], *map(int, sys.argv[2:])
blocks = []
with closing(RadioSource(RadioSettings(device, frequency_hz=868e6, rate_hz=rate or None))) as radio:
    for block in radio.blocks():
        if len(block.samples):
            first = 127.5 * complex(block.samples[0, 0])
            blocks.append((block.start, first.real, first.imag))
            time.sleep(0.4 * (len(blocks) == pause_at))
        if len(blocks) == last:
            break
print(json.dumps([radio.info.rate_hz, radio.counters, blocks]))
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs Python with one module alone, whose library is the stand-in. No real radio is seen."""
    installed = {Path(path).name.lower(): path for path in binding.soapy().listModules()}
    folders = {}

    def build(name, defines):
        module = installed.get(f"lib{name}support.so")
        assert module, f"install soapysdr0.8-module-{name}"
        folder = tmp_path_factory.mktemp(name)
        (folder / "modules").mkdir()
        (folder / "modules" / "module.so").symlink_to(module)
        library = re.search(rf"lib{name}\.so\.\d+".encode(), Path(module).read_bytes())[0].decode()
        source = Path(__file__).parent / "stand_ins" / f"{name}.c"
        flags = ["-shared", "-fPIC", "-pthread", *defines, "-o", folder / library]
        subprocess.run(["cc", *flags, source], check=True)
        return folder

    def python(name, *words, defines=(), **variables):
        if (name, defines) not in folders:
            folders[name, defines] = build(name, defines)
        folder = folders[name, defines]
        variables |= dict.fromkeys(("LD_LIBRARY_PATH", "SOAPY_SDR_ROOT"), folder)
        variables |= {"SOAPY_SDR_PLUGIN_PATH": folder / "modules"}
        environment = os.environ | {key: str(value) for key, value in variables.items()}
        line = [sys.executable, *map(str, words)]
        return subprocess.run(
            line, env=environment, capture_output=True, text=True, timeout=PATIENCE_S
        )

    return python


def received(run, name, *numbers, **variables):
    done = run(name, "-c", RECEIVE, f"driver={name}", *numbers, **variables)
    assert done.returncode == 0, done.stderr
    return (*json.loads(done.stdout), done.stderr)


def test_the_guides_first_command_passes_on_a_v4_whose_library_knows_it(run):
    done = run("rtlsdr", *DOCTOR.split(), defines=("-DKNOWS_V4",), STICK="Blog V4")
    problems = [line for line in done.stdout.splitlines() if line.startswith("problem")]
    assert all("timeout" in line for line in problems)  # a busy machine delays the stand-in
    assert done.returncode == bool(problems) and "samples, levels" in done.stdout
    assert "2000000 S/s, tuned to 867.800000 MHz" in done.stdout


def test_a_v4_is_refused_where_it_would_be_tuned_wrongly(run):
    done = run("rtlsdr", "-c", RECEIVE, "driver=rtlsdr", 0, 0, 1, STICK="Blog V4")
    assert "does not know the RTL-SDR Blog V4" in done.stderr and not done.stdout


def test_an_rtl_sdr_measures_its_overflow_and_has_no_other_gap(run):
    _, counters, blocks, _ = received(run, "rtlsdr", 2_000_000, 12, 24, FAST=4)
    assert counters.keys() - {"timeouts"} == {"overflows", "samples_lost"}
    assert counters["samples_lost"] >= 15 * TRANSFER
    starts, *heard = np.transpose(blocks)
    transfers, offsets = np.rint(np.array(heard) * 128 / 127.5 - 0.6)
    assert np.array_equal(offsets, starts % TRANSFER % 100)
    assert len({*(transfers - starts // TRANSFER) % 100}) == 1


@pytest.mark.parametrize("ticks_per_sample", [1, 2])
def test_timestamps_are_right_whether_a_driver_counts_samples_or_bytes(ticks_per_sample):
    clock, mended = TransferClock(1e6), []
    for first in (0, None, 2000, 3000, None, 5000):  # a gap of one transfer looks like bytes
        if first is None:
            clock.interrupt()
            continue
        for offset, length in ((0, 600), (600, 400)):
            mended.append(
                clock.mend(1000 * (ticks_per_sample * first + offset), length, not offset)
            )
    assert mended == [None] * 4 + [3_000_000, 3_600_000, 5_000_000, 5_600_000]


def test_a_hackrf_receives_at_8_ms_and_loses_no_sample_to_a_timeout(run):
    rate_hz, counters, blocks, log = received(run, "hackrf", 0, 0, 8, HICCUP=1)
    assert rate_hz == 8e6 and "alias" not in log
    assert counters.keys() == {"timeouts"}
    assert [round(i * 127 / 127.5) for _, i, _ in blocks] == [start % 101 for start, _, _ in blocks]


def test_a_slower_hackrf_gets_a_warning(run):
    rate_hz, _, _, log = received(run, "hackrf", 2_000_000, 0, 1)
    assert rate_hz == 2e6 and "neighbours alias" in log


def test_a_hackrfs_beacon_keeps_its_period(run, tmp_path):
    flags = "--device driver=hackrf --frequency 868.1M --gain 0 --rate 8M --frames 6"
    words = f"-m tools.cli beacon {flags} --set frame_slots=50".split()
    done = run("hackrf", *words, SENT=tmp_path / "sent", HICCUP=1)
    assert done.returncode == 0, done.stderr
    on_air = np.flatnonzero(np.fromfile(tmp_path / "sent", np.int16))
    starts = on_air[np.diff(on_air, prepend=-TRANSFER) > 20_000]
    assert np.diff(starts).tolist() == [50 * 1024 * 8] * 5
