"""Sweeps of pure, seeded tasks that keep their finished points and resume.

    with Sweep(store="results", jobs=4) as sweep:
        results = sweep.map(function, [{"users": 100, "seed": 1}, {"users": 200, "seed": 1}])

`function(**point)` is defined at the top of an importable module, takes and returns JSON values,
and draws its random numbers from its arguments alone. Its result is then the same in this process,
on local cores, on a Dask cluster and from the store. This module imports nothing heavy.
"""

import argparse
import hashlib
import json
import logging
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from comma_sdr import __version__
from comma_sdr.console.words import counted
from comma_sdr.errors import InputError
from sim.studies.provenance import Function, code_of
from sim.studies.runners import DaskRunner, LocalRunner

if TYPE_CHECKING:
    from numpy.random import Generator

STORE_VERSION = 1
MAX_JOBS = 1024
_UNMARKED_RELEASE = "0.1.0"  # the only one that stored points without their `code`

log = logging.getLogger(__name__)


def task_rng(*keys: Any) -> "Generator":
    """A generator that depends on `keys` (JSON values, the seed among them) and nothing else."""
    import numpy as np

    return np.random.default_rng(int(_digest(keys), 16))


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def _key(task: Mapping[str, Any]) -> str:
    """What is computed, by whichever code. It is the whole name of a point with no `code`."""
    return _digest(
        {"function": task["function"], "release": _UNMARKED_RELEASE, "point": task["point"]}
    )


class Store:
    """A folder with one JSON file per finished point. A file appears whole or not at all.

    Its name holds the task's `code`, so no code replaces the points of another.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise InputError(
                f"cannot keep finished points in {folder}: {error.strerror}; name a writable folder"
            ) from None

    def _path(self, task: Mapping[str, Any]) -> Path:
        name = f"{_key(task)}.{task['code']}" if "code" in task else _digest(task)
        return self.folder / f"{name}.json"

    def load(self, task: Mapping[str, Any]) -> dict[str, Any] | None:
        """The record of a finished task, or None if it is missing or damaged."""
        return self._read(self._path(task))

    def others(self, tasks: Mapping[int, Mapping[str, Any]]) -> dict[int, list[Path]]:
        """For those of `tasks` that other code has finished, its files."""
        files: dict[str, list[str]] = {_key(task): [] for task in tasks.values()}
        for name in os.listdir(self.folder) if tasks else ():
            if name.endswith(".json") and (key := name.partition(".")[0]) in files:
                files[key].append(name)
        others = {
            index: [self.folder / name for name in names if name != self._path(task).name]
            for index, task in tasks.items()
            if (names := files[_key(task)])
        }
        return {index: paths for index, paths in others.items() if paths}

    def newest(self, paths: Iterable[Path]) -> dict[str, Any] | None:
        """The record in the last of these files to be written, or None if all are damaged."""
        ordered = sorted(paths, key=lambda path: (path.stat().st_mtime_ns, path), reverse=True)
        return next(filter(None, map(self._read, ordered)), None)

    def _read(self, path: Path) -> dict[str, Any] | None:
        try:
            record = json.loads(path.read_bytes())
            if record["version"] != STORE_VERSION:
                raise InputError(
                    f"{path} has store version {record['version']!r:.20} and this release reads "
                    f"{STORE_VERSION}; upgrade comma-sdr or name another folder"
                )
            return {"result": record["result"]}
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            log.warning("%s is damaged, and is not used", path)
            return None

    def save(self, task: Mapping[str, Any], result: Any) -> None:
        """Keep a result. Several sweeps may share the folder."""
        path = self._path(task)
        partial = path.with_suffix(f".{os.getpid()}.part")
        try:
            with partial.open("w", encoding="utf-8") as file:
                json.dump({"version": STORE_VERSION, "task": task, "result": result}, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


class Sweep:
    """Runs points on `jobs` local cores (default: all), or on the Dask cluster at `scheduler`.

    With a `store`, each point is kept there as it finishes and is never computed twice by the
    same code. Points from other code stay in the store, and are used only with `reuse_old`.
    Worker processes start when first needed; `jobs=1` needs none. A script that uses them needs
    the usual `if __name__ == "__main__":` guard.
    """

    def __init__(
        self,
        store: str | os.PathLike[str] | None = None,
        jobs: int | None = None,
        scheduler: str | None = None,
        *,
        reuse_old: bool = False,
    ) -> None:
        if reuse_old and store is None:
            raise InputError("--reuse-old takes points from a store; name it with --store")
        if jobs is not None and not 1 <= jobs <= MAX_JOBS:
            raise InputError(f"--jobs must be 1 to {MAX_JOBS}, not {jobs}")
        if jobs is not None and scheduler is not None:
            raise InputError("--jobs counts local cores and --scheduler uses none; give only one")
        self._runner = LocalRunner(jobs) if scheduler is None else DaskRunner(scheduler)
        self._store = None if store is None else Store(store)
        self._reuse_old = reuse_old
        self.computed = 0
        self.resumed = 0

    def __enter__(self) -> "Sweep":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the local workers or leave the cluster. Unfinished points are dropped."""
        self._runner.close()

    def map(
        self,
        function: Function,
        points: Iterable[Mapping[str, Any]],
        progress: Callable[[int, int], None] | None = None,
    ) -> list[Any]:
        """`function(**point)` for each point, in order. `progress` gets (finished, total)."""
        return list(self.imap(function, points, progress))

    def imap(
        self,
        function: Function,
        points: Iterable[Mapping[str, Any]],
        progress: Callable[[int, int], None] | None = None,
    ) -> Iterator[Any]:
        """As `map`, but yields each result as soon as all earlier ones are there."""
        name = f"{function.__module__}.{function.__qualname__}"
        origin = {"function": name, "release": __version__, "code": code_of(function)}
        tasks = [origin | {"point": dict(point)} for point in points]
        waiting: dict[int, Any] = {}
        wanted = 0
        for count, (index, result) in enumerate(self._finish(function, tasks), 1):
            if progress is not None:
                progress(count, len(tasks))
            waiting[index] = result
            while wanted in waiting:
                yield waiting.pop(wanted)
                wanted += 1

    def _finish(self, function: Function, tasks: list[dict[str, Any]]) -> Iterator[tuple[int, Any]]:
        """Each task's index and result: the stored ones, then the others as they finish."""
        stored = self._stored(tasks)
        for index, result in stored.items():
            self.resumed += 1
            yield index, result
        missing = {index: task["point"] for index, task in enumerate(tasks) if index not in stored}
        if not missing:
            return
        for index, result in self._runner.run(function, missing):
            if self._store is not None:
                self._store.save(tasks[index], result)
            self.computed += 1
            yield index, result

    def _stored(self, tasks: list[dict[str, Any]]) -> dict[int, Any]:
        """The results that need no computing, by index. Logs what other code has left."""
        if (store := self._store) is None:
            return {}
        records = {index: store.load(task) for index, task in enumerate(tasks)}
        old = store.others({i: tasks[i] for i, record in records.items() if record is None})
        if self._reuse_old:
            records |= {index: store.newest(paths) for index, paths in old.items()}
            count, action = sum(records[index] is not None for index in old), "reusing as asked"
        else:
            count, action = len(old), "computing afresh (to resume instead, use --reuse-old)"
        if count:
            log.warning(
                "%s has %s from another version of comma-sdr or of %s; %s",
                store.folder, counted(count, "points"), tasks[0]["function"], action,
            )  # fmt: skip
        return {index: record["result"] for index, record in records.items() if record}


def add_sweep_arguments(parser: argparse.ArgumentParser, store_default: str = "none") -> None:
    """Add `--store`, `--reuse-old`, `--jobs` and `--scheduler`. `store_default` is for the help."""
    group = parser.add_argument_group("where the work runs")
    group.add_argument(
        "--store",
        metavar="FOLDER",
        help=f"keep finished points here, and resume from them (default: {store_default})",
    )
    group.add_argument(
        "--reuse-old",
        action="store_true",
        help="also resume from points that another version of the code stored",
    )
    group.add_argument("--jobs", type=int, metavar="N", help="local processes (default: all cores)")
    group.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run on the Dask cluster at this address, such as tcp://127.0.0.1:8786",
    )


def sweep_from(args: argparse.Namespace, store: str | os.PathLike[str] | None = None) -> Sweep:
    """The sweep that the flags describe. `store` serves when `--store` is not given."""
    reuse_old = getattr(args, "reuse_old", False)  # a caller's own parser may lack the flag
    return Sweep(args.store or store, args.jobs, args.scheduler, reuse_old=reuse_old)
