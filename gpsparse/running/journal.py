"""A text file of lines that one process at a time appends to, and that survives a kill."""

import codecs
import errno
import os
import re
import shutil
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

from filelock import FileLock, Timeout

# What Windows editors and shells write. These codecs leave the mark in the text.
_MARKED = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


class Journal:
    """Holds `path`.lock until closed. The system frees that lock if the process dies.

    Raises:
        RuntimeError: If another journal is open on this file.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        # A simulator may change directory, and a link is the same file under another name.
        self.path = Path(path).resolve()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._encoding, self._unwanted = "utf-8", b""
        self._lock = FileLock(f"{self.path}.lock", timeout=0, thread_local=False)
        try:
            self._lock.acquire()
        except Timeout:
            raise RuntimeError(
                f"The checkpoint {self.path} is locked: it is in use by another process, or by a "
                "`Campaign` in this one. Wait for that to end, `close()` it, or use another path."
            ) from None
        except OSError as error:
            # An archived campaign can still be read.
            if error.errno not in (errno.EACCES, errno.EROFS):
                raise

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
        with self.path.open("a+b", buffering=0) as file:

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
        with partial.open("w", encoding="utf-8") as file:
            file.writelines(f"{line}\n" for line in lines)
            file.flush()
            os.fsync(file.fileno())
        shutil.copymode(self.path, partial)
        partial.replace(self.path)
        self._encoding, self._unwanted = "utf-8", b""
