"""Appending messages to a file, so that it only ever holds whole records: JSON lines and CSV."""

import codecs
import contextlib
import errno
import fcntl
import json
import logging
import os
import textwrap
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path

from comma_sdr.errors import InputError
from receiver.outputs.records import CSV_COLUMNS, Batch, Output

log = logging.getLogger(__name__)

_MAX_LINE_BYTES = 1 << 15  # a record has about 300, and at most 20,000 with every field
_NO_READER = -1  # in place of a FIFO's descriptor


class AppendedFile(Output):
    """Follows its path through log rotation, and outlasts a full disk or a FIFO's readers."""

    _header: bytes

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor = _NO_READER
        try:
            self._descriptor = self._open()
        except OSError as error:
            if not (error.errno == errno.ENXIO and path.is_fifo()):
                raise InputError(
                    f"--{self.name}: cannot write {path}: {error.strerror}; check the path"
                ) from None

    @abstractmethod
    def _data(self, batch: Batch) -> bytes: ...

    @abstractmethod
    def _mend(self, descriptor: int) -> None:
        """Make a file that was just opened fit to append to. Raises `InputError`."""

    def prepare(self) -> None:
        """Wait for a FIFO's first reader."""
        if self._descriptor == _NO_READER:
            with contextlib.suppress(OSError, InputError):  # the first write reports it
                self._descriptor = self._open(wait=True)

    def write(self, batch: Batch, can_wait: bool) -> None:
        """Append one frame whole, or count it as lost."""
        self._deliver(batch)

    def close(self) -> None:
        """Release the file."""
        old, self._descriptor = self._descriptor, _NO_READER
        if old != _NO_READER:
            os.close(old)

    def _deliver(self, batch: Batch | None) -> None:
        try:
            self._follow_rotation()
            self._append(batch)
            self.problem = None
        except (OSError, InputError) as error:
            self.lost += len(batch.rows) if batch else 0
            cause = getattr(error, "strerror", error)
            if gone := getattr(error, "errno", None) in (errno.EPIPE, errno.ENXIO):
                self.close()  # the next reader needs a header
            fix = "its reader has gone" if gone else "free some space or check the disk"
            self.problem = f"cannot write {self._path}: {cause}; {fix}"

    def _foreign(self, expected: str) -> InputError:
        return InputError(
            f"--{self.name}: {self._path} holds something other than {expected}; name a new file"
        )

    def _start(self) -> bytes:
        """What a new file begins with."""
        return self._header

    def _open(self, wait: bool = False) -> int:
        special = self._path.exists() and not self._path.is_file()
        mode = os.O_WRONLY if special else os.O_RDWR | os.O_CREAT
        descriptor = os.open(self._path, mode | os.O_APPEND | (0 if wait else os.O_NONBLOCK), 0o666)
        try:
            os.set_blocking(descriptor, True)
            if not special:
                self._lock(descriptor)
                self._mend(descriptor)
        except BaseException:
            os.close(descriptor)
            raise
        self._special, self._empty = special, True
        return descriptor

    def _lock(self, descriptor: int) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"--{self.name}: another output is writing {self._path}; give each its own file"
            ) from None

    def _follow_rotation(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            is_open = self._descriptor != _NO_READER
            if is_open and os.path.samestat(self._path.stat(), os.fstat(self._descriptor)):
                return
        descriptor = self._open()
        self.close()
        self._descriptor = descriptor

    def _append(self, batch: Batch | None) -> None:
        size = os.fstat(self._descriptor).st_size
        data = self._start() if (self._empty if self._special else size == 0) else b""
        data += self._data(batch) if batch else b""
        try:
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._descriptor, size)
            raise
        self._empty = False


class _LineFile(AppendedFile):
    _opening: bytes  # how every file of this kind begins

    @abstractmethod
    def _is_record(self, line: bytes) -> bool: ...

    def _adopt(self, first_line: bytes) -> None:
        """Learn how the file is laid out."""

    def _mend(self, descriptor: int) -> None:
        """Refuse a file of another kind, and finish or drop a last line that has no end."""
        head = os.pread(descriptor, _MAX_LINE_BYTES, 0).removeprefix(codecs.BOM_UTF8).lstrip()
        size = os.fstat(descriptor).st_size
        tail = os.pread(descriptor, _MAX_LINE_BYTES, max(size - _MAX_LINE_BYTES, 0))
        last = tail.rpartition(b"\n")[2]
        # Lines that end in a lone CR must not be taken for one line that was cut short.
        one_line = len(last) < _MAX_LINE_BYTES and b"\r" not in last.strip()
        if not (one_line and self._opening.startswith(head[: len(self._opening)])):
            raise self._foreign("this output's UTF-8 records")
        if b"\n" in head:
            self._adopt(head.partition(b"\n")[0].rstrip())
        if not head:
            os.ftruncate(descriptor, 0)
        elif last and self._is_record(last.removeprefix(codecs.BOM_UTF8)):
            os.write(descriptor, b"\n")
        elif last:
            os.ftruncate(descriptor, size - len(last))
            log.warning("%s: removed a last line that was cut short: %.300r", self._path, last)


class JsonLinesFile(_LineFile):
    """One JSON object a line."""

    name, _header, _opening = "jsonl", b"", b'{"frame":'

    def _data(self, batch: Batch) -> bytes:
        return batch.stored().encode()

    def _is_record(self, line: bytes) -> bool:
        try:
            json.loads(line)
        except (ValueError, RecursionError):
            return False
        return True


class CsvFile(_LineFile):
    """One row a message. A file that exists keeps its own columns, so that its readers work."""

    name, _opening = "csv", ",".join(CSV_COLUMNS).encode()

    def __init__(self, path: Path, more_columns: Sequence[str] = ()) -> None:
        self._columns = self._wanted = (*CSV_COLUMNS, *more_columns)
        self._header = ",".join(self._wanted).encode() + b"\n"
        super().__init__(path)

    def _start(self) -> bytes:
        self._columns = self._wanted
        return self._header

    def _adopt(self, first_line: bytes) -> None:
        self._columns = tuple(first_line.decode(errors="replace").split(","))
        if self._columns[: len(CSV_COLUMNS)] != CSV_COLUMNS:
            raise self._foreign("this output's UTF-8 records")
        if absent := [column for column in self._wanted if column not in self._columns]:
            log.warning(
                "--csv: %s keeps its columns, and has none for %s; name a new file to get them",
                self._path,
                textwrap.shorten(", ".join(absent), 200, placeholder=" and more"),
            )

    def _data(self, batch: Batch) -> bytes:
        return batch.csv(self._columns).encode()

    def _is_record(self, line: bytes) -> bool:
        cells = line.split(b",")
        whole = len(cells) == len(self._columns) and cells[len(CSV_COLUMNS) - 1].isdigit()
        if whole and len(cells) > len(CSV_COLUMNS):
            log.warning("%s: its last row had no line end, so check its last cell", self._path)
        return whole
