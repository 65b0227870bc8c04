"""A text file of lines that one process at a time appends to, and that survives a kill."""

import codecs
import contextlib
import json
import os
import re
import shutil
import socket
import threading
import time
import uuid
import weakref
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

# Byte-order marks that Windows editors and shells write. These codecs leave the mark in the text.
_MARKED = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}

#: An owner that cannot be seen from here is taken for dead after so many seconds of silence.
LEASE = 10.0


class Lock:
    """The sole right to write a file. It ends with `release`, or with the process.

    The system's lock on `path`.lock is used where it works, but many network file systems have
    none, and the file may be another user's. So the owner also signs `path`.owner. Without the
    system's lock it touches that file regularly, to show other machines that it is alive. A silent
    owner is replaced, and should it come back, `writing` stops it from writing.

    Raises:
        RuntimeError: If the file has a living owner.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._file = path, Path(f"{path}.owner")
        self._obstacle: OSError | None = None
        system = FileLock(f"{path}.lock", timeout=0, thread_local=False, fallback_to_soft=False)
        try:
            system.acquire()
        except Timeout:
            raise self._in_use() from None
        except OSError:
            pass  # The signature has to do alone.
        self._has_system_lock = system.is_locked
        owner = {"host": socket.gethostname(), "pid": os.getpid(), "flock": system.is_locked}
        self._signature = json.dumps(owner | {"token": uuid.uuid4().hex}).encode()
        released = threading.Event()
        self.release = weakref.finalize(
            self, _release, self._file, self._signature, system, released
        )
        try:
            self._sign()
        except OSError as error:
            # An archived campaign, or one on a full disk, can still be read.
            self._obstacle = error
        except BaseException:
            self.release()
            raise
        self._last_size = self._size()
        if not (system.is_locked or self._obstacle):
            arguments = self._file, self._signature, released
            threading.Thread(target=_show_life, args=arguments, daemon=True).start()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Surrounds each write. Raises unless this is still the owner."""
        if error := self._obstacle:
            raise OSError(
                error.errno,
                f"The checkpoint {self._path} can only be read, as it could not be locked "
                f"({error.strerror}: {self._file}). Copy it to a folder that you can write to.",
            )
        if self.release.alive and not self._file.exists() and self._size() == self._last_size:
            # Someone has tidied the folder, and no other owner has written meanwhile.
            self._sign()
        if not (self._file.exists() and self._file.read_bytes() == self._signature):
            raise RuntimeError(
                f"The checkpoint {self._path} is no longer locked by this campaign: another has "
                "taken over. Nothing more was written. Open it again once that one has ended."
            )
        yield
        self._last_size = self._size()

    def _size(self) -> int:
        return self._path.stat().st_size if self._path.exists() else 0

    def _sign(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            earlier = self._file.read_bytes()
            if self._is_alive(earlier) or self._file.read_bytes() != earlier:
                raise self._in_use()
            self._file.unlink()
        try:
            with self._file.open("xb") as file:
                file.write(self._signature)
        except FileExistsError:
            raise self._in_use() from None

    def _is_alive(self, signature: bytes) -> bool:
        """Whether the process that left this signature still owns the file."""
        with contextlib.suppress(ValueError, KeyError, TypeError, psutil.AccessDenied):
            owner = json.loads(signature)
            if owner["flock"] and self._has_system_lock:
                return False
            if owner["host"] == socket.gethostname():
                return _was_running(owner["pid"], self._touched())
        touched, deadline = self._touched(), time.monotonic() + LEASE
        while time.monotonic() < deadline and self._touched() == touched:
            time.sleep(LEASE / 50)
        return self._touched() != touched

    def _touched(self) -> float:
        # Opening a file makes NFS fetch its times afresh.
        with self._file.open("rb") as file:
            return os.fstat(file.fileno()).st_mtime

    def _in_use(self) -> RuntimeError:
        return RuntimeError(
            f"The checkpoint {self._path} is locked: it is in use by another process, or by a "
            "`Campaign` in this one. Wait for that to end, `close()` it, or use another path."
        )


def _was_running(pid: int, since: float) -> bool:
    """Whether a process lives, and is not a later one that was given the same id."""
    try:
        process = psutil.Process(pid)
        return bool(
            process.status() != psutil.STATUS_ZOMBIE and process.create_time() < since + LEASE
        )
    except psutil.NoSuchProcess:
        return False


def _show_life(file: Path, signature: bytes, released: threading.Event) -> None:
    while not released.wait(LEASE / 5):
        with contextlib.suppress(OSError):
            if file.read_bytes() == signature:
                os.utime(file)


def _release(file: Path, signature: bytes, system: FileLock, released: threading.Event) -> None:
    # A forked child has a copy of the lock, which is not its to release.
    if json.loads(signature)["pid"] == os.getpid():
        released.set()
        with contextlib.suppress(OSError):
            if file.read_bytes() == signature:
                file.unlink()
        system.release()


class Journal:
    """Holds the file's `Lock` until closed. Without the right to write, it can still be read.

    Raises:
        RuntimeError: If another journal is open on this file.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        # A simulator may change directory, and a link is the same file under another name.
        self.path = Path(path).resolve()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._encoding, self._unwanted = "utf-8", b""
        self._lock = Lock(self.path)

    def close(self) -> None:
        self._lock.release()

    def read(self) -> list[str]:
        """The lines, with any ending. The last is empty if the file ends with a newline."""
        data = self.path.read_bytes() if self.path.exists() else b""
        self._encoding = _MARKED.get(data[:2], "utf-8")
        text = data.decode(self._encoding, "surrogateescape")
        return re.split("\r\n|\r|\n", text.removeprefix("\ufeff"))

    def discard_end(self, text: str) -> None:
        """Have the next `append` overwrite this end of the file."""
        self._unwanted = self._encoded(text)

    def _encoded(self, text: str) -> bytes:
        return text.encode(self._encoding, "surrogateescape")

    def append(self, lines: Iterable[str]) -> None:
        """Add whole lines, and wait until they are on the disk."""
        data, newline = self._encoded("".join(f"{line}\n" for line in lines)), self._encoded("\n")
        with self._lock.writing(), self.path.open("a+b", buffering=0) as file:

            def ends_with(end: bytes) -> bool:
                file.seek(max(file.seek(0, os.SEEK_END) - len(end), 0))
                return file.read() == end

            if self._unwanted and ends_with(self._unwanted):
                file.truncate(file.tell() - len(self._unwanted))
            self._unwanted, size = b"", file.seek(0, os.SEEK_END)
            data = newline + data if size and not ends_with(newline) else data
            try:
                while data:
                    data = data[file.write(data) :]
            except OSError:
                # A full disk must not leave half a line in front of later ones.
                file.truncate(size)
                raise
            os.fsync(file.fileno())

    def replace(self, lines: Iterable[str]) -> None:
        """Change the whole file, in one step that a kill cannot split."""
        partial = Path(f"{self.path}.partial")
        with self._lock.writing():
            try:
                with partial.open("w", encoding="utf-8") as file:
                    file.writelines(f"{line}\n" for line in lines)
                    file.flush()
                    os.fsync(file.fileno())
                shutil.copymode(self.path, partial)
                partial.replace(self.path)
            finally:
                partial.unlink(missing_ok=True)
        self._encoding, self._unwanted = "utf-8", b""
