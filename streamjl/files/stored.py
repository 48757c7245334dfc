"""Files behind one of zarr's stores: an object store, a web server, a zip, or the caller's own."""

import asyncio
import copy
import functools
import re
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, TypeVar

from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, StorePath

from streamjl.files.base import Bytes, Files, Room, Span, join

T = TypeVar("T")
_AT_ONCE = 32
"""Requests that one task has under way."""
_CHANGES = "size", "ETag", "etag", "generation", "mtime", "LastModified", "Last-Modified", "created"


class Stored(Files):
    def __init__(
        self,
        open_store: Callable[[], Store],
        name: str,
        address: str,
        *,
        portable: bool = True,
        secrets: Sequence[str] = (),
    ) -> None:
        self._open_store, self._secrets, self._prefix = open_store, secrets, ""
        self.name, self.address, self.portable = name, address, portable

    @functools.cached_property
    def store(self) -> Store:
        return self._attempt("open", "", self._open_store)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "store"}

    def child(self, path: str) -> "Stored":
        child = copy.copy(self)
        child.store, child._prefix = self.store, self._key(path)
        child.name, child.address = self.describe(path), join(self.address, path)
        return child

    def zarr_path(self) -> StorePath:
        return StorePath(self.store, self._prefix)

    def _key(self, key: str) -> str:
        return join(self._prefix, key)

    def _reason(self, error: Exception) -> str:
        # Clients quote URLs in their own ways, so a query goes whole, whatever it holds.
        text = re.sub(r"""(://[^\s'"?]*)\?[^\s'"]*""", r"\1", super()._reason(error))
        text = re.sub(r"://[^\s/]*@", "://", text)
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text

    def _run(self, verb: str, key: str, call: Callable[[Store], Awaitable[T]]) -> T:
        store = self.store

        async def run() -> T:
            return await call(store)

        return self._attempt(verb, key, lambda: sync(run()))

    def _run_many(
        self, calls: Sequence[tuple[str, Callable[[Store], Awaitable[T]]]]
    ) -> Iterator[T]:
        """Reads, several at once. One that fails is then retried alone."""
        store = self.store

        async def run(batch: Sequence[tuple[str, Callable[[Store], Awaitable[T]]]]) -> list[Any]:
            return await asyncio.gather(*(call(store) for _, call in batch), return_exceptions=True)

        for start in range(0, len(calls), _AT_ONCE):
            batch = calls[start : start + _AT_ONCE]
            for (key, call), found in zip(batch, sync(run(batch)), strict=True):
                yield self._run("read", key, call) if isinstance(found, BaseException) else found

    def read_many(
        self, requests: Sequence[tuple[str, Span]], room: Room | None = None
    ) -> Iterator[Bytes | None]:
        return self._run_many(
            [(key, functools.partial(_get, self._key(key), span)) for key, span in requests]
        )

    def write(self, key: str, data: Bytes) -> None:
        buffer = default_buffer_prototype().buffer.from_bytes(bytes(data))
        self._run("write", key, lambda store: store.set(self._key(key), buffer))

    def delete(self, key: str) -> None:
        self._run("remove", key, lambda store: store.delete(self._key(key)))

    def clear(self, path: str) -> None:
        self._run("remove", path, lambda store: store.delete_dir(self._key(path)))

    def names(self, path: str = "") -> Iterator[str]:
        async def listing(store: Store) -> list[str]:
            return [name async for name in store.list_dir(self._key(path))]

        names = self._run("list", path, listing)
        return iter(dict.fromkeys(filter(None, (name.strip("/") for name in names))))

    def stamps(self, keys: Sequence[str]) -> list[Any]:
        if not isinstance(self.store, FsspecStore):
            return []  # a zip's one stamp is in its address; other stores are never resumed from
        return list(self._run_many([(k, functools.partial(_stamp, self._key(k))) for k in keys]))


async def _get(key: str, span: Span, store: Store) -> Bytes | None:
    prototype = default_buffer_prototype()
    if span is None:
        whole = await store.get(key, prototype)
        return None if whole is None else whole.as_numpy_array()
    start, length = span
    request = SuffixByteRequest(length) if start < 0 else RangeByteRequest(start, start + length)
    found = await store.get(key, prototype, request)
    if found is None:
        return None
    data = found.as_numpy_array()
    return data[start:][:length] if len(data) > length else data  # a server that ignores ranges


async def _stamp(key: str, store: Any) -> Any:
    try:
        info = await store.fs._info(join(store.path, key))
    except FileNotFoundError:
        return None
    return [str(info[name]) for name in _CHANGES if name in info]
