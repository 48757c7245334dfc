"""Claiming a place for a sketch, without harming what is there, and completing it."""

import contextlib
import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from streamjl.errors import InputError, RunError
from streamjl.files.base import Files
from streamjl.files.folder import PARTIAL, Folder
from streamjl.files.locate import Options, locate
from streamjl.sources.labels import Labels
from streamjl.store import layout, ledger
from streamjl.store.layout import Manifest, Rows

_NEXT = ".next"


@dataclass(frozen=True)
class Target:
    """What a task needs to write its share."""

    files: Files
    checksum: int
    """Of the unfinished sketch's metadata."""

    def check(self) -> None:
        """Raise unless the output is in sight and still belongs to this job."""
        data = self.files.read("zarr.json")
        if data is None:
            raise RunError(f"the output {self.files.address} is not there")
        if zlib.crc32(data) != self.checksum:
            raise RunError(f"another run has taken over the output {self.files.name}")


def locate_output(place: Any, options: Options, inputs: Iterable[Files | None] = ()) -> Files:
    """The files at `place`, which must be fit to hold a sketch."""
    files = locate(place, options)
    parts = files.address.replace(os.sep, "/").split("/")
    if files.name.rstrip("/").lower().endswith(".zip") or type(place).__name__ == "ZipStore":
        raise InputError(f"cannot write to the zip {files.name}. Write a folder, then zip it")
    if files.address.startswith(("http://", "https://")):
        raise InputError(f"cannot write to the web server {files.name}. Use a folder, s3 or gs")
    if isinstance(files, Folder):
        for depth in range(2, len(parts) + 1):
            if os.path.isfile(path := "/".join(parts[:depth])):
                raise InputError(f"cannot write to {files.name}: {path} is a file, not a folder")
    for source in inputs:
        if source is not None and (isinstance(source, Folder) or "://" in source.address):
            theirs = source.address.replace(os.sep, "/").split("/")
            if all(a == b for a, b in zip(parts, theirs, strict=False)):
                raise InputError(
                    f"the output {files.name} and the input {source.name} lie one inside the "
                    "other. Choose another output"
                )
    return files


class Output:
    """A claimed place. A complete local sketch that is to be overwritten stays whole, with the new
    one growing in a folder inside it, until that is complete too."""

    def __init__(self, root: Files, overwrite: bool) -> None:
        self.root = self.files = root
        self.overwrite = overwrite
        self._swap_in_next()  # in case a run was stopped in the middle of that
        self.prior = layout.read_manifest(root)
        """The sketch, finished or not, that is in `files`."""
        if self.prior is None and any(not name.endswith(PARTIAL) for name in root.names()):
            raise InputError(
                f"{root.name} exists and is not a sketch, so it is never overwritten. "
                "Choose another output"
            )
        if self.prior and self.prior.complete and overwrite and isinstance(root, Folder):
            self.files = root.child(_NEXT)
            self.prior = layout.read_manifest(self.files)
        self._target: Target | None = None

    def check_free(self, why: str = "") -> None:
        """Refuse to replace a sketch, or finished work, unasked."""
        prior = self.prior
        if prior and not self.overwrite and (prior.complete or ledger.finished(self.files)):
            raise InputError(
                f"{self.root.name} already holds {'a' if prior.complete else 'an unfinished'} "
                f"sketch{why}. Choose another output, or replace it with overwrite=True "
                "(--overwrite)"
            )

    def begin(self, manifest: Manifest, *, resume: bool = False) -> Target:
        """Mark the sketch as unfinished and, unless resuming, clear what was there."""
        if self.prior and not resume:
            # Old work must never stand under the new job's name, nor old arrays under no name.
            self.files.write(
                "zarr.json", layout.group_document(replace(self.prior, complete=False))
            )
            self._clear()
        document = layout.group_document(replace(manifest, complete=False))
        self.files.write("zarr.json", document)
        self._target = Target(self.files, zlib.crc32(document))
        return self._target

    def _clear(self) -> None:
        for name in ledger.WORK, *layout.ARRAYS, _NEXT:
            self.files.clear(name)

    def commit(
        self, manifest: Manifest, names: Iterable[str], chunk_rows: int, labels: Labels | None
    ) -> None:
        """Describe the arrays whose chunks were written, then mark the sketch complete."""
        assert self._target is not None
        self._target.check()
        arrays = layout.describe_arrays(self.files, manifest, names, chunk_rows, labels)
        self._target = None
        self.files.write(
            "zarr.json", layout.group_document(replace(manifest, complete=True), arrays)
        )
        self._swap_in_next()
        self.tidy()

    def _swap_in_next(self) -> None:
        """Replace the sketch by a complete one that waits inside it. Each step can be repeated."""
        root = self.root
        if not isinstance(root, Folder):
            return
        manifest = layout.read_manifest(waiting := root.child(_NEXT))
        if manifest is None or not manifest.complete:
            return
        root.write("zarr.json", layout.group_document(replace(manifest, complete=False)))
        wanted, unmoved = layout.array_names(waiting), set(waiting.names())
        for name in layout.ARRAYS:
            if name in unmoved or name not in wanted:
                root.clear(name)
            if name in unmoved:
                root.move(f"{_NEXT}/{name}", name)
        root.move(f"{_NEXT}/zarr.json", "zarr.json")
        root.clear(_NEXT)

    def tidy(self) -> None:
        """Remove what a complete sketch no longer needs, and files that a kill cut short."""
        self.root.clear(ledger.WORK)
        self.root.clear(_NEXT)
        if isinstance(self.root, Folder):
            for folder in "", *layout.ARRAYS:
                for name in [n for n in self.root.names(folder) if n.endswith(PARTIAL)]:
                    self.root.delete(f"{folder}/{name}")

    def write_all(self, manifest: Manifest, blocks: Iterable[Rows], labels: Labels | None) -> None:
        """Store rows that the caller supplies in order."""
        self.check_free()
        self.begin(manifest)
        names: set[str] = set()

        def noted() -> Iterator[Rows]:
            for block in blocks:
                names.update(block)
                yield block

        count, chunk_rows = layout.write_stream(self.files, noted(), manifest.embedding.m)
        self.commit(replace(manifest, vectors=count), names, chunk_rows, labels)

    def abandon(self) -> None:
        """After a failure, remove a sketch that was begun if there is nothing in it to resume."""
        if self._target is not None and not ledger.finished(self.files):
            self._target.check()
            self._clear()
            self.files.delete("zarr.json")
            self.root.clear(_NEXT)


@contextlib.contextmanager
def claim(files: Files, overwrite: bool, remove_if_empty: bool = True) -> Iterator[Output]:
    """Hold a place for a sketch. Leave it marked as one if a stray task may yet write there."""
    new = isinstance(files, Folder) and not os.path.exists(files.address)
    with files.locked() if isinstance(files, Folder) else contextlib.nullcontext():
        output = Output(files, overwrite)
        try:
            yield output
        except BaseException:
            with contextlib.suppress(RunError, OSError):
                if remove_if_empty:
                    output.abandon()
                if new:
                    os.rmdir(files.address)  # which fails, as it should, if anything was kept
            raise
