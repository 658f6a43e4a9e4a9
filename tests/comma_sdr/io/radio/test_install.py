"""Loading the binding, building the virtual radio, and `comma doctor`."""

import json
import os
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from comma_sdr.errors import InputError, RunError
from comma_sdr.io.radio import binding, checks
from comma_sdr.io.radio.virtual import build
from tests.support.processes import PATIENCE_S
from tests.support.radio import command, receive, virtual
from tools.cli import main


@pytest.fixture(autouse=True)
def no_real_radios(tmp_path, monkeypatch):
    """Whatever this machine has installed or plugged in is never asked."""
    monkeypatch.setattr(checks, "USB_DEVICES", tmp_path / "usb")
    monkeypatch.setattr(checks, "USB_NODES", tmp_path / "nodes")
    monkeypatch.setattr(binding, "find_devices", lambda driver: [])


def doctor(capsys, *words):
    code = main(["doctor", "--json", *words])
    return code, [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def python(code, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    line = [sys.executable, "-c", code]
    return subprocess.run(line, env=environment, capture_output=True, text=True, timeout=PATIENCE_S)


def test_only_the_bindings_two_files_are_taken_from_its_folder(tmp_path):
    (tmp_path / "SoapySDR.py").write_text("from _SoapySDR import loadModules")
    (tmp_path / "_SoapySDR.py").write_text("def loadModules(): pass")
    (tmp_path / "msgpack.py").write_text("raise SystemExit('shadowed')")
    code = (
        "from comma_sdr.io.radio import binding; binding.EXTENSION_SUFFIXES = ['.py']\n"
        "print(binding.soapy().__file__); import msgpack"
    )
    done = python(code, COMMA_SOAPY_PATH=tmp_path)
    assert (done.returncode, done.stdout.strip()) == (0, str(tmp_path / "SoapySDR.py"))


def test_our_constants_are_soapysdrs(tmp_path):
    names = "TX RX END_BURST HAS_TIME TIMEOUT STREAM_ERROR CORRUPTION OVERFLOW NOT_SUPPORTED"
    lines = ["#include <SoapySDR/Constants.h>", "#include <SoapySDR/Errors.h>"]
    for name in [*names.split(), "TIME_ERROR", "UNDERFLOW", "MORE_FRAGMENTS"]:
        lines.append(f"static_assert(SOAPY_SDR_{name} == {getattr(binding, name)});")
    check = ["c++", "-std=c++17", "-fsyntax-only", "-xc++", "-"]
    subprocess.run(check, input="\n".join(lines), text=True, check=True)


def test_a_python_without_a_binding_drives_a_radio_through_the_c_library(tmp_path):
    (tmp_path / "SoapySDR.py").touch()
    (tmp_path / "_SoapySDR.cpython-38-x86_64-linux-gnu.so").touch()
    device = virtual(tmp_path, like="b210", cs16=2048)
    flags = ["--device", device, "--frequency", "868.1M"]
    code = f"""
import sys
from comma_sdr.io.radio import binding
from tools.cli import main
binding._FOLDERS = [{str(tmp_path)!r}]
binding.importlib.util.find_spec = lambda name: None
print(type(binding.soapy()).__module__, "comma_virtual" in binding.drivers())
binding.load_virtual()
print(binding.find_devices("comma_virtual"))
print(main(["beacon", *{flags}, "--tx-gain", "30", "--frames", "2", "--clock-source", "external"]))
print(main(["beacon", *{flags}, "--tx-gain", "30", "--device", "driver=comma_virtual,tx=7"]))
from comma_sdr.io.radio import checks, settings
print(*(f.detail for f in checks.check_radio(settings.RadioSettings({device!r}, gains_db=(40,)))))
"""
    done = python(code, COMMA_SOAPY_PATH="")
    lines = done.stdout.splitlines()
    assert lines[:2] == ["comma_sdr.io.radio.capi False", "[{'driver': 'comma_virtual'}]"], done
    assert json.loads(lines[2]) == {"beacons": 2, "duty_percent": 25, "faults": {}}
    assert lines[3:5] == ["0", "2"] and "tx is '7'" in done.stderr
    assert "antennas RX2 TX/RX" in lines[5] and "levels -30.0, -30.0 dBFS" in lines[5]


def test_a_binding_for_another_python_is_named(tmp_path, monkeypatch):
    (tmp_path / "SoapySDR.py").touch()
    (tmp_path / "_SoapySDR.cpython-38-x86_64-linux-gnu.so").touch()
    monkeypatch.setenv(binding.FOLDER_VARIABLE, str(tmp_path))
    with pytest.raises(RunError, match=r"cpython-38.* is for another Python"):
        binding.soapy.__wrapped__()


def test_without_soapysdr_only_radios_fail(tmp_path):
    environment = os.environ | {binding.FOLDER_VARIABLE: str(tmp_path)}
    words = ["beacon", "--device", "driver=comma_virtual", "--frequency", "868M", "--gain", "0"]
    with command(*words, env=environment) as beacon, command("doctor", env=environment) as check:
        _, error = beacon.communicate(timeout=PATIENCE_S)
        report, _ = check.communicate(timeout=PATIENCE_S)
    assert beacon.returncode == 1 and error.count("\n") == 1 and "python3-soapysdr" in error
    assert check.returncode == 0 and "note    SoapySDR" in report and "python3-soapysdr" in report


def test_nothing_loads_the_binding_until_a_radio_is_opened():
    code = (
        "import sys, tools.cli, importlib, comma_sdr.io.radio.source, comma_sdr.io.radio.sink\n"
        "for name in ('rx', 'capture', 'replay', 'beacon', 'device', 'doctor'):\n"
        "    importlib.import_module(tools.cli.COMMANDS[name][0])\n"
        "print([name for name in ('SoapySDR', 'numba', 'scipy') if name in sys.modules])"
    )
    assert python(code).stdout == "[]\n"


def test_the_built_module_is_an_ordinary_plugin(tmp_path):
    code = (
        "from comma_sdr.io.radio import binding\n"
        "name = 'comma_virtual'\n"
        "print(binding.drivers()[name] or 'loaded', binding.find_devices(name))\n"
        "print(binding.open_device('driver=comma_virtual,channels=5').getNumChannels(1))"
    )
    done = python(code, SOAPY_SDR_PLUGIN_PATH=binding.load_virtual().parent)
    assert done.stdout == "loaded [{'driver': 'comma_virtual'}]\n5\n", done.stderr


@pytest.mark.parametrize(
    ("compiler", "cause"), [("no-such-c++", "needs a C"), ("false", "did not")]
)
def test_a_failed_build_names_the_packages_and_leaves_nothing(
    tmp_path, monkeypatch, compiler, cause
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", compiler)
    with pytest.raises(RunError, match=f"{cause}.*libsoapysdr-dev"):
        build.build("0.8")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_virtual_radios_with_other_arguments_do_not_share_a_handle(tmp_path):
    with (
        closing(binding.open_device(virtual(tmp_path, channels=2))) as first,
        closing(binding.open_device(virtual(tmp_path, channels=3))) as second,
    ):
        assert (first.getNumChannels(binding.RX), second.getNumChannels(binding.RX)) == (2, 3)


def test_the_air_never_overwrites_another_file(tmp_path):
    Path(tmp_path / "air").write_text("my notes")
    with pytest.raises(InputError, match="not an air file"):
        binding.open_device(virtual(tmp_path))
    assert (tmp_path / "air").read_text() == "my notes"


def test_samples_never_come_faster_than_real_time(tmp_path):
    binding.load_virtual()
    started = time.monotonic()
    receive(virtual(tmp_path, speed=1, rate=1e5), 30_000)
    assert time.monotonic() - started >= 0.3


def test_doctor_tries_a_radio_and_builds_the_virtual_one(tmp_path, capsys):
    code, findings = doctor(capsys, "--build-virtual", "--device", virtual(tmp_path, channels=2))
    found = {finding["subject"]: finding for finding in findings}
    assert code == 0 and found["virtual radio"]["status"] == "ok"
    assert "numpy" in found["libraries"]["detail"] and "2 channels" in found["receive"]["detail"]
    assert "-40.0, -40.0 dBFS" in found["trial"]["detail"]


def test_doctor_says_how_to_fix_a_radio_in_trouble(tmp_path, capsys):
    device = virtual(tmp_path, faults="overflow@0.1")
    code, findings = doctor(capsys, "--device", device, "--gain", "70")
    fixes = " ".join(finding["fix"] for finding in findings if finding["status"] == "problem")
    assert code == 1 and "lower --gain" in fixes and "lower --rate" in fixes


def test_doctor_asks_network_drivers_only_when_told_to(capsys, monkeypatch):
    asked = []
    monkeypatch.setattr(binding, "drivers", lambda: {"remote": "", "lime": "", "old": "wrong ABI"})
    radio = {"label": "LimeSDR", "serial": "42"}
    monkeypatch.setattr(binding, "find_devices", lambda driver: asked.append(driver) or [radio])
    code, findings = doctor(capsys)
    assert asked == ["lime"] and code == 1
    assert "LimeSDR: --device driver=lime,serial=42" in [finding["detail"] for finding in findings]
    assert [f["subject"] for f in findings if f["status"] == "problem"] == ["driver old"]
    doctor(capsys, "--network")
    assert asked == ["lime", "remote", "lime"]


def test_doctor_sees_a_usb_radio_without_driver_or_permission(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(binding, "drivers", dict)
    folder = tmp_path / "usb" / "1-2"
    folder.mkdir(parents=True)
    for name, text in {"idVendor": "1d50", "idProduct": "6108", "busnum": 1, "devnum": 7}.items():
        (folder / name).write_text(f"{text}\n")
    code, findings = doctor(capsys)
    fixes = [finding["fix"] for finding in findings if finding["subject"] == "LimeSDR"]
    assert code == 1 and "soapysdr0.8-module-lms7" in fixes[0] and "udev" in fixes[1]
    assert all("limesuite-udev" in fix for fix in fixes)


def test_doctor_asks_for_a_b210s_images(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(checks, "UHD_IMAGES", [tmp_path / "uhd"])
    monkeypatch.delenv("UHD_IMAGES_DIR", raising=False)
    folder = tmp_path / "usb" / "1-2"
    folder.mkdir(parents=True)
    for name, text in {"idVendor": "2500", "idProduct": "0020", "busnum": 1, "devnum": 7}.items():
        (folder / name).write_text(f"{text}\n")
    assert "uhd_images_downloader" in str(doctor(capsys))
    (tmp_path / "uhd" / "images").mkdir(parents=True)
    (tmp_path / "uhd" / "images" / "usrp_b200_fw.hex").touch()
    assert "uhd_images_downloader" not in str(doctor(capsys))
