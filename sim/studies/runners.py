"""Where a sweep's points run: in this process, on local cores, or on a Dask cluster."""

import json
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any

from comma_sdr import __version__
from comma_sdr.errors import InputError, RunError
from comma_sdr.machine import ONE_THREAD, usable_cores
from sim.studies.provenance import Function, code_of, runs_here

Points = Mapping[int, Mapping[str, Any]]

CONNECT_TIMEOUT_S = 10
# Points handed out and not yet back, so that a long sweep does not fill the memory with futures.
_IN_FLIGHT = 4096
_AGAIN = "run the command again; with a store it resumes"

log = logging.getLogger(__name__)


def _evaluate(function: Function, point: Mapping[str, Any], code: str, worker: bool) -> str:
    """One point's result as JSON. One BLAS thread: more would reorder sums and fight for cores."""
    from threadpoolctl import threadpool_limits

    if worker and not runs_here(function, code):
        raise RunError(
            f"a worker runs other code (comma-sdr {__version__}, {code_of(function)}) than this "
            f"process ({code}); give every node the same sources, and start all of them again"
        )
    # The function gets its own copy, in the types that the store would give back.
    point = json.loads(json.dumps(point))
    limits = threadpool_limits(1)
    try:
        # `tolist` turns NumPy's scalars and arrays into JSON's.
        return json.dumps(function(**point), default=lambda value: value.tolist())
    finally:
        # A Dask worker may be running another point in another thread.
        if not worker:
            limits.restore_original_limits()


def _start_worker(lifeline: Any) -> None:
    """End this worker when the parent closes the lifeline or dies, even in mid-point."""

    def watch() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(ONE_THREAD)
    threading.Thread(target=watch, daemon=True).start()


def _as_finished(
    submit: Callable[[Mapping[str, Any]], Any],
    wait: Callable[..., Any],
    points: Points,
    abandon: Callable[[Any], None],
) -> Iterator[tuple[int, Any]]:
    """Feed points to an executor. A failed point is raised after those that finished with it."""
    unsent = iter(points.items())
    running: dict[Any, int] = {}
    try:
        while True:
            running |= {submit(p): index for index, p in islice(unsent, _IN_FLIGHT - len(running))}
            if not running:
                return
            finished = wait(list(running), return_when="FIRST_COMPLETED").done
            for future in sorted(finished, key=lambda f: f.exception() is not None):
                yield running.pop(future), json.loads(future.result())
    finally:
        for future in running:
            abandon(future)


class LocalRunner:
    """Worker processes on this machine."""

    def __init__(self, jobs: int | None) -> None:
        self.jobs = jobs or usable_cores()
        self._pool: Any = None
        self._lifeline: Any = ()

    def run(self, function: Function, points: Points) -> Iterator[tuple[int, Any]]:
        """Each point's index and result, as they finish."""
        code = code_of(function)
        if self.jobs == 1 or len(points) == 1:
            for index, point in points.items():
                yield index, json.loads(_evaluate(function, point, code, False))
            return
        import multiprocessing
        from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, wait

        if self._pool is None:
            context = multiprocessing.get_context("spawn")
            self._lifeline = context.Pipe(duplex=False)
            self._pool = ProcessPoolExecutor(self.jobs, context, _start_worker, self._lifeline[:1])
        try:
            # Python 3.11 prints a traceback if a pool with cancelled futures loses its workers.
            yield from _as_finished(
                lambda p: self._pool.submit(_evaluate, function, p, code, True),
                wait,
                points,
                lambda _: self.close(),
            )
        except BrokenExecutor:
            self.close()
            raise RunError(
                f"a worker died, perhaps out of memory; lower --jobs and {_AGAIN}"
            ) from None

    def close(self) -> None:
        """End the workers now."""
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)
            for end in self._lifeline:
                end.close()
            self._pool = None


class DaskRunner:
    """The workers of a Dask cluster, which need the same sources as this process."""

    def __init__(self, address: str) -> None:
        try:
            from distributed.comm.addressing import get_address_host_port
        except ImportError:
            raise InputError("--scheduler needs Dask; pip install 'comma-sdr[dask]'") from None
        try:
            valid = 0 < get_address_host_port(address)[1] < 65536
        except ValueError:
            valid = False
        if not valid:
            raise InputError(f"--scheduler {address!r:.80} is no address; write tcp://HOST:PORT")
        self.address = address
        self._client: Any = None

    def _connect(self) -> Any:
        from distributed import Client

        try:
            client = Client(self.address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, RuntimeError, TypeError) as error:
            raise RunError(
                f"no Dask scheduler answers at {self.address} ({error}); "
                "start one with `dask scheduler`, or check the address"
            ) from None
        if not client.nthreads():
            log.warning("waiting for workers; start some with `dask worker %s`", self.address)
        return client

    def run(self, function: Function, points: Points) -> Iterator[tuple[int, Any]]:
        """Each point's index and result, as they finish."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker, wait
        from distributed.client import ClosedClientError
        from distributed.comm import CommClosedError

        self._client = client = self._client or self._connect()

        def submit(point: Mapping[str, Any]) -> Any:
            return client.submit(_evaluate, function, point, code_of(function), True, pure=False)

        try:
            with client.as_current():
                yield from _as_finished(submit, wait, points, lambda future: future.cancel())
        except KilledWorker:
            raise RunError(
                f"a point killed its Dask workers; see their logs and {_AGAIN}"
            ) from None
        except (CancelledError, ClosedClientError, CommClosedError):
            raise RunError(f"lost the Dask scheduler at {self.address}; {_AGAIN}") from None
        except ModuleNotFoundError as error:
            raise RunError(f"{error} on the cluster; install comma-sdr on every node") from None

    def close(self) -> None:
        """Leave the cluster, which keeps running."""
        if self._client is not None:
            self._client.close()
            self._client = None
