import argparse
import json
import os
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from comma_sdr.errors import InputError, RunError
from sim import sweep
from sim.studies import provenance, runners
from sim.sweep import Sweep
from tests.support import sweep_tasks as tasks
from tests.support.paths import ROOT
from tests.support.processes import PATIENCE_S, is_gone, wait_for

POINTS = [{"seed": 7, "index": index} for index in range(6)]
GOLDEN = Path(__file__).parent
INDICES = [{"index": index} for index in range(4)]


@contextmanager
def python(*arguments):
    process = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=ROOT)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def expected():
    return Sweep(jobs=1).map(tasks.draw, POINTS)


def test_results_follow_the_seed(expected):
    assert [result["index"] for result in expected] == list(range(6))
    assert len({result["top"] for result in expected}) == 6
    assert Sweep(jobs=1).map(tasks.draw, POINTS[::-1]) == expected[::-1]
    assert Sweep(jobs=1).map(tasks.draw, [{"seed": 8, "index": 0}]) != expected[:1]


def test_local_workers(expected, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.setattr(runners, "_IN_FLIGHT", 3)
    seen = []
    with Sweep(jobs=2) as local:
        assert local.map(tasks.draw, POINTS, lambda *counts: seen.append(counts)) == expected
        places = local.map(tasks.whereabouts, INDICES)
        with pytest.raises(InputError, match="no such point"):
            local.map(tasks.refuse, INDICES)
    assert seen == [(count, 6) for count in range(1, 7)]
    assert all(place["pid"] != os.getpid() and set(place["threads"]) == {1} for place in places)
    wait_for(lambda: all(is_gone(place["pid"]) for place in places))


def test_a_dead_worker_is_reported():
    with Sweep(jobs=2) as local, pytest.raises(RunError, match="worker died"):
        local.map(tasks.crash, INDICES)


def test_only_missing_and_damaged_points_are_computed(tmp_path, expected, caplog):
    Sweep(tmp_path, jobs=1).map(tasks.draw, POINTS[1:5])
    next(tmp_path.iterdir()).write_text('{"version": 1, "res')
    again = Sweep(tmp_path, jobs=1)
    assert again.map(tasks.draw, POINTS) == expected
    assert (again.resumed, again.computed) == (3, 3)
    assert "damaged" in caplog.text


def test_a_killed_sweep_leaves_no_workers_and_resumes(tmp_path):
    store = tmp_path / "store"
    points = [point | {"folder": str(tmp_path)} for point in INDICES]
    script = (
        "from sim.sweep import Sweep; from tests.support.sweep_tasks import gated;"
        f"Sweep({str(store)!r}, jobs=2).map(gated, {points!r})"
    )
    with python("-c", script):
        wait_for(lambda: len([*store.glob("*.json"), *tmp_path.glob("pid-*")]) == 4)
    wait_for(lambda: all(is_gone(int(path.name[4:])) for path in tmp_path.glob("pid-*")))
    (tmp_path / "open").touch()
    again = Sweep(store, jobs=1)
    assert again.map(tasks.gated, points) == [0, 1, 2, 3]
    assert (again.resumed, again.computed) == (2, 2)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def restore(golden, folder):
    records = json.loads((GOLDEN / golden).read_text())
    for name, record in records.items():
        (folder / name).write_text(json.dumps(record))
    return contents(folder)


def squares(store, *values, **options):
    """How many points were (resumed, computed)."""
    one = Sweep(store, jobs=1, **options)
    assert one.map(tasks.square, [{"x": x} for x in values]) == [x * x for x in values]
    return one.resumed, one.computed


def test_golden_store(tmp_path, monkeypatch):
    golden = json.loads((GOLDEN / "golden_sweep_store_with_code.json").read_text())
    monkeypatch.setattr(sweep, "__version__", "0.1.0")
    monkeypatch.setattr(sweep, "code_of", lambda _: "0123456789ab-cdef01234567")
    squares(tmp_path, 3)
    assert {name: json.loads(text) for name, text in contents(tmp_path).items()} == golden
    next(tmp_path.iterdir()).write_text('{"version": 2}')
    with pytest.raises(InputError, match="store version 2"):
        squares(tmp_path, 3)


@pytest.mark.parametrize("golden", ["golden_sweep_store.json", "golden_sweep_store_with_code.json"])
def test_a_later_release_keeps_old_points_and_uses_them_if_asked(golden, tmp_path, monkeypatch):
    old = restore(golden, tmp_path)
    monkeypatch.setattr(sweep, "__version__", "99")
    assert squares(tmp_path, 3, reuse_old=True) == (1, 0)
    assert contents(tmp_path) == old
    assert squares(tmp_path, 3) == (0, 1)
    assert squares(tmp_path, 3) == (1, 0)
    assert old.items() < contents(tmp_path).items()


@pytest.mark.parametrize(
    ("reuse_old", "counts", "action"), [(False, (0, 3), "afresh"), (True, (2, 1), "reusing")]
)
def test_points_from_other_code_get_one_line(
    reuse_old, counts, action, tmp_path, monkeypatch, caplog
):
    squares(tmp_path, 1, 2, 7)
    monkeypatch.setattr(provenance, "PROJECT", "edited")
    assert squares(tmp_path, 1, 2, 3, reuse_old=reuse_old) == counts
    [line] = caplog.messages
    assert "2 points from another version" in line and action in line


def test_reuse_takes_the_present_code_and_else_the_newest_whole_point(tmp_path):
    store = sweep.Store(tmp_path)
    task = {"function": "tests.support.sweep_tasks.square", "point": {"x": 3}}
    for age, code in enumerate(["damaged", "newer", "older"]):
        store.save(task | {"code": code}, code)
        [path] = tmp_path.glob(f"*.{code}.json")
        if code == "damaged":
            path.write_text("{")
        os.utime(path, (0, 4e9 - age))
    assert Sweep(tmp_path, reuse_old=True).map(tasks.square, [{"x": 3}]) == ["newer"]
    squares(tmp_path, 3)
    assert squares(tmp_path, 3, reuse_old=True) == (1, 0)


def test_the_flag_reuses_and_older_parsers_still_serve(tmp_path):
    restore("golden_sweep_store.json", tmp_path)
    parser = argparse.ArgumentParser()
    sweep.add_sweep_arguments(parser)
    older = argparse.Namespace(store=None, jobs=1, scheduler=None)
    for args, resumed in ((parser.parse_args(["--reuse-old"]), 1), (older, 0)):
        one = sweep.sweep_from(args, store=tmp_path)
        assert (one.map(tasks.square, [{"x": 3}]), one.resumed) == ([9], resumed)


def test_the_digest_follows_the_sources_and_not_their_place(tmp_path):
    for package in ("comma_sdr", "receiver", "sim", "transmitter"):
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / package, tmp_path / package, ignore=skipped)
    (tmp_path / "sim" / ".#sweep.py").symlink_to("an editor's lock")
    assert provenance.digest_project(tmp_path) == provenance.digest_project(ROOT)
    (tmp_path / "receiver" / "dsp" / "chain.py").write_text("raise SystemExit")
    assert provenance.digest_project(tmp_path) != provenance.digest_project(ROOT)


@pytest.mark.parametrize("in_a_file", [True, False])
def test_a_script_resumes_until_its_function_changes(in_a_file, tmp_path):
    def run(factor, count):
        text = (
            "from sim.sweep import Sweep\n"
            f"def scale(x):\n    return {factor} * x\n"
            'if __name__ == "__main__":\n'
            f"    one = Sweep({str(tmp_path / 'store')!r}, jobs=1)\n"
            f"    print(one.map(scale, [dict(x=x) for x in range({count})]), one.resumed)\n"
        )
        (tmp_path / "study.py").write_text(text)
        command = [sys.executable, *([tmp_path / "study.py"] if in_a_file else ["-c", text])]
        env = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.check_output(command, env=env, text=True).strip()

    assert [run(2, 2), run(2, 3), run(3, 3)] == ["[0, 2] 0", "[0, 2, 4] 2", "[0, 3, 6] 0"]


def test_a_worker_with_another_version_of_the_function_refuses(monkeypatch):
    monkeypatch.setattr(runners, "code_of", lambda _: f"{provenance.PROJECT}-edited")
    with Sweep(jobs=2) as local, pytest.raises(RunError, match="other code"):
        local.map(tasks.square, [{"x": 1}, {"x": 2}])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jobs": 0}, "--jobs"),
        ({"reuse_old": True}, "--store"),
        ({"jobs": 2, "scheduler": "tcp://127.0.0.1:{port}"}, "only one"),
        ({"scheduler": "127.0.0.1"}, "no address"),
        ({"scheduler": "smoke://127.0.0.1:{port}"}, "no address"),
        ({"store": __file__}, "writable folder"),
    ],
)
def test_bad_options(options, message, own_port, no_connections):
    if "scheduler" in options:
        options = options | {"scheduler": options["scheduler"].format(port=own_port)}
    with pytest.raises(InputError, match=message):
        Sweep(**options)


def test_dask_is_optional(monkeypatch, own_port):
    monkeypatch.setitem(sys.modules, "distributed.comm.addressing", None)
    with pytest.raises(InputError, match=r"comma-sdr\[dask\]"):
        Sweep(scheduler=f"tcp://127.0.0.1:{own_port}")


def test_an_absent_scheduler_is_reported(monkeypatch, own_port):
    monkeypatch.setattr(runners, "CONNECT_TIMEOUT_S", 0.3)
    address = f"tcp://127.0.0.1:{own_port}"
    with Sweep(scheduler=address) as absent, pytest.raises(RunError, match="no Dask scheduler"):
        absent.map(tasks.draw, POINTS)


def test_a_dask_cluster_gives_the_same_results(tmp_path, expected, monkeypatch):
    def kill_in_mid_point(process):
        wait_for(lambda: any(tmp_path.glob("pid-*")))
        process.kill()

    monkeypatch.setattr(runners, "CONNECT_TIMEOUT_S", PATIENCE_S)
    contact = tmp_path / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    shared += ["--scheduler-file", contact]
    worker = ["-m", "dask", "worker", "--no-nanny", "--nthreads", 1, *shared]
    worker += ["--local-directory", tmp_path]
    with (
        python("-m", "dask", "scheduler", "--port", 0, *shared) as scheduler,
        python(*worker) as first,
        python(*worker) as second,
    ):
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        with Sweep(tmp_path / "store", scheduler=json.loads(contact.read_text())["address"]) as far:
            assert far.map(tasks.draw, POINTS) == expected
            places = far.map(tasks.whereabouts, INDICES)
            assert {place["pid"] for place in places} <= {first.pid, second.pid}
            with pytest.raises(InputError, match="no such point"):
                far.map(tasks.refuse, INDICES)
            assert far.map(lambda x: -x, [{"x": 3}]) == [-3]
            with monkeypatch.context() as edited, pytest.raises(RunError, match="other code"):
                edited.setattr(provenance, "PROJECT", "edited")
                far.map(tasks.draw, POINTS)
            monkeypatch.setattr(far._runner._client, "_timeout", 0.5)
            threading.Thread(target=kill_in_mid_point, args=[scheduler], daemon=True).start()
            with pytest.raises(RunError, match="lost the Dask scheduler"):
                far.map(tasks.gated, [{"index": 2, "folder": str(tmp_path)}])
    local = Sweep(tmp_path / "store", jobs=1)
    assert local.map(tasks.draw, POINTS) == expected
    assert local.computed == 0
