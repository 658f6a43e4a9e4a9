"""The life of any stage: join a supervisor, work until the run ends, say goodbye."""

import contextlib
import gc
import importlib
import logging
import os
import socket
from collections.abc import Callable, Iterator

import zmq

from comma_sdr import __version__
from comma_sdr.errors import InputError, RunError
from comma_sdr.machine import keep_heap
from comma_sdr.wire.codec import Packet, VersionError, WireError
from receiver.options import LOOP
from receiver.stages.alive import signs_of_life
from receiver.stages.link import Finished, HubLink, LinkLost
from receiver.stages.spec import STATE_LAYOUT, StageSpec

log = logging.getLogger(__name__)

_START_UP_OBJECTS = 500_000  # more than a warm start makes; a compiler's garbage is still collected


def run_stage(spec: StageSpec, leaving: Callable[[], bool]) -> None:
    """Serve one run, or until `leaving()`. A stage that was started alone outlasts a lost link."""
    keep_heap()
    while not leaving():
        context = zmq.Context()
        try:
            _session(context, spec, leaving)
            return
        except LinkLost:
            if spec.token:
                return
            log.warning("lost the receiver")
        except VersionError as error:
            raise InputError(
                f"{spec.hub} refused this stage: {error}; install the same version on both"
            ) from None
        except WireError as error:
            raise RunError(f"{spec.hub} sent a bad message: {error}") from None
        finally:
            context.destroy()


def _session(context: zmq.Context, spec: StageSpec, leaving: Callable[[], bool]) -> None:
    hub = HubLink(context, spec.hub, spec.security)
    hub.leaving = leaving
    try:
        # The greeting comes before the slow imports, so that a refusal is quick.
        hub.send(hello(spec))
        if not spec.token:
            log.info("waiting for the receiver at %s", spec.hub)
        peer = hub.expect("welcome").get("peer", bytes)
        if not spec.token:
            log.info("joined as %s", spec.stage)
        module = "worker" if spec.stage in LOOP else spec.stage
        with signs_of_life(context, spec, peer):
            with starting_up():
                stage = importlib.import_module(f"receiver.stages.{module}")
            stage.run(hub, spec)
    except Finished:
        hub.part(hub.report("leave"))
    except (InputError, RunError, OSError) as error:
        hub.part(error_packet("error", error))
        raise
    finally:
        hub.close()


@contextlib.contextmanager
def starting_up() -> Iterator[None]:
    """Loading numba and its kernels makes many objects and little garbage, so collect seldom."""
    usual = gc.get_threshold()
    gc.set_threshold(_START_UP_OBJECTS, *usual[1:])
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(*usual)


def hello(spec: StageSpec) -> Packet:
    """What a supervisor needs to admit a stage, or to refuse it by name."""
    fields = {
        "stage": spec.stage,
        "name": f"{socket.gethostname()}:{os.getpid()}",
        "software": __version__,
        "layout": STATE_LAYOUT,
        "profile": spec.profile.to_dict(),
        "token": spec.token,
    }
    return Packet("hello", fields)


def error_packet(kind: str, error: Exception) -> Packet:
    """An error that the supervisor's command is to exit with."""
    text = str(error).encode(errors="replace").decode()  # a file's name may not be UTF-8
    return Packet(kind, {"text": text, "input": isinstance(error, InputError)})
