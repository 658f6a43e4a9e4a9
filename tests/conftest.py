import os
import socket

import pytest

# The suite runs on every core already. This must come before NumPy is first imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# These hold few tests that take long. A worker that began one last would finish alone.
_SLOW = ("pipeline", "gateway", "radio", "diagnose")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.parent.name not in _SLOW)


@pytest.fixture
def own_port():
    """A loopback port that this test holds, and where nothing answers.

    Refusal tests name it, so that a broken guard can neither reach nor take another's socket.
    """
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


@pytest.fixture
def no_connections(monkeypatch):
    """For refusals of an address without a port, where a broken guard would guess one."""
    for name in ("connect", "connect_ex"):
        monkeypatch.setattr(socket.socket, name, lambda _, to: pytest.fail(f"connected to {to}"))
