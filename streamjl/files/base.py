"""The interface, and what happens when an operation fails."""

import errno
import json
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from streamjl.errors import InputError, RunError, StreamJLError

if TYPE_CHECKING:
    from zarr.storage import StorePath

T = TypeVar("T")
Bytes: TypeAlias = Any
"""`bytes`, or a uint8 array."""
Span: TypeAlias = tuple[int, int] | None
"""(start, length) in a file, where a negative start counts from its end; None is all of it."""
Room: TypeAlias = Callable[[int], Any]
"""Lends a uint8 array of the given size, until it is next called."""

PAUSES = (0.05, 0.25, 1.0)
"""Seconds before each further attempt."""
_FINAL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.ENOTDIR, errno.ENAMETOOLONG}


def retry(action: Callable[[], T], describe: Callable[[Exception], str]) -> T:
    """Do `action`, again if it fails in a way that may pass, or raise a `RunError`."""
    pauses = iter(PAUSES)
    while True:
        try:
            return action()
        except (StreamJLError, MemoryError):
            raise
        except Exception as error:
            final = isinstance(error, PermissionError) or getattr(error, "errno", None) in _FINAL
            if final or (pause := next(pauses, None)) is None:
                # No chained cause: a client library's own message may quote credentials.
                raise RunError(describe(error)) from None
        time.sleep(pause)


def reason(error: BaseException) -> str:
    return getattr(error, "strerror", None) or str(error).strip() or type(error).__name__


class Files(ABC):
    """A tree of files. Writes are atomic, and only a file that is truly absent reads as None."""

    name: str
    """As the user typed it, without credentials."""
    address: str
    """The same from any working directory, without credentials."""
    portable = True
    """Whether a pickled copy reaches the same files from another process."""

    @abstractmethod
    def child(self, path: str) -> "Files": ...

    @abstractmethod
    def zarr_path(self) -> "StorePath":
        """The same tree, for zarr-python to read."""

    @abstractmethod
    def read_many(
        self, requests: Sequence[tuple[str, Span]], room: Room | None = None
    ) -> Iterator[Bytes | None]:
        """The contents in order. With `room`, each is valid only until the next is taken."""

    @abstractmethod
    def write(self, key: str, data: Bytes) -> None: ...

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove a file, if it is there."""

    @abstractmethod
    def clear(self, path: str) -> None:
        """Remove a folder and all in it, if it is there."""

    @abstractmethod
    def names(self, path: str = "") -> Iterator[str]:
        """What is directly inside a folder."""

    @abstractmethod
    def stamps(self, keys: Sequence[str]) -> list[Any]:
        """For each file, something that changes when it does, such as its size and time."""

    def read(self, key: str, span: Span = None) -> Bytes | None:
        [data] = self.read_many([(key, span)])
        return data

    def read_json(self, key: str) -> dict[str, Any] | None:
        data = self.read(key)
        if data is None:
            return None
        try:
            document = json.loads(bytes(data))
        except ValueError as error:
            raise InputError(f"{self.describe(key)} is not valid JSON: {error}") from None
        if not isinstance(document, dict):
            raise InputError(f"{self.describe(key)} is not zarr metadata")
        return document

    def describe(self, key: str) -> str:
        return join(self.name, key)

    def _attempt(self, verb: str, key: str, action: Callable[[], T]) -> T:
        return retry(action, lambda e: f"cannot {verb} {self.describe(key)}: {self._reason(e)}")

    def _reason(self, error: Exception) -> str:
        return reason(error)

    def __repr__(self) -> str:
        return f"<{self.name}>"


def join(folder: str, key: str) -> str:
    return f"{folder.rstrip('/')}/{key}" if folder and key else folder or key
