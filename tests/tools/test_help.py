import subprocess
import sys

import pytest

from tests.support.cli import comma, refusal
from tests.support.commands import comma_calls, parse
from tools.cli import COMMANDS, main

HEAVY = {"numba", "llvmlite", "scipy", "matplotlib", "zmq", "sigmf", "pyfftw", "dask", "paho"}

ALL_HELP = """
import contextlib, sys
from tools.cli import COMMANDS, main

def report(name):
    print(name, *{module.partition(".")[0] for module in sys.modules}, file=sys.stderr)

main(["--help"])
report("comma")
for name in COMMANDS:
    with contextlib.suppress(SystemExit):
        main([name, "--help"])
    report(name)
"""


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_that_parses(name, capsys, tmp_path, monkeypatch):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    calls = list(comma_calls(capsys.readouterr().out.partition("\nexample:\n")[2]))
    assert name in [words[0] for words in calls]
    monkeypatch.chdir(tmp_path)
    for words in calls:
        if "--config" in words:
            settings = tmp_path / words[words.index("--config") + 1]
            settings.parent.mkdir(parents=True, exist_ok=True)
            settings.write_text("version = 1")
        parse(*words)


def test_help_imports_no_heavy_library():
    done = subprocess.run([sys.executable, "-c", ALL_HELP], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    imported = {name: {*rest} for name, *rest in map(str.split, done.stderr.splitlines())}
    assert list(imported) == ["comma", *COMMANDS]
    assert "numpy" not in imported["comma"]
    for name, modules in imported.items():
        assert not modules & HEAVY, f"comma {name} --help"


def test_compile_readies_a_profile_and_refuses_an_unknown_one(caplog):
    assert comma("compile", "--profile", "eu868")[:2] == (0, "")
    assert "eu868 is ready" in caplog.text
    assert "nowhere" in refusal("compile", "--profile", "nowhere")
