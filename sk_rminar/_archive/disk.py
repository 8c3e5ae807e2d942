"""Replacing a file or a model's folder so that no failure, kill or other process sees half of it.

Savers and readers hold a shared lock on the folder. What a killed save left behind is deleted only
under the exclusive lock, and so only when nobody is using it.
"""

import os
import re
import shutil
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import IO
from uuid import uuid4
from zipfile import BadZipFile, ZipFile

if sys.platform != "win32":
    import fcntl

HEAD = "model.zip"  # in the folder of a model that is saved in parts; it names the others
PART = re.compile(r"part-[0-9a-f]{32}-\d+\.zip")
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.tmp")


@contextmanager
def locked(folder: Path, exclusive: bool = False) -> Iterator[None]:
    """A shared lock is waited for. An exclusive one raises ``BlockingIOError`` if it is not free."""
    with ExitStack() as stack:
        # Windows, some network file systems and folders that cannot be listed have no such locks.
        try:
            if sys.platform != "win32":
                descriptor = os.open(folder, os.O_RDONLY)
                # Ctrl-C can skip the end of a with block; the collector then releases the lock.
                stack.callback(weakref.finalize(stack, os.close, descriptor))
                mode = fcntl.LOCK_EX | fcntl.LOCK_NB if exclusive else fcntl.LOCK_SH
                fcntl.flock(descriptor, mode)
        except OSError as error:
            if isinstance(error, BlockingIOError):
                raise
        yield


def _sweep(folder: Path, is_litter: Callable[[str], object]) -> None:
    with suppress(OSError), locked(folder, exclusive=True):
        for name in filter(is_litter, os.listdir(folder)):
            (folder / name).unlink()


def replace_file(path: Path, write: Callable[[IO[bytes]], None]) -> None:
    """Write the file beside its place, and then move it there."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r}. Make it first.")
    if path.exists() and not path.is_file():
        raise OSError(f"{str(path)!r} is a folder or a device. Give the name of a file.")
    _sweep(path.parent, _DRAFT.fullmatch)
    draft = path.with_name(f".{uuid4().hex}.tmp")
    try:
        with locked(path.parent):
            with draft.open("xb") as file:
                if path.exists():
                    shutil.copymode(path, draft)
                write(file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_folder(folder: Path, n_parts: int) -> Iterator[list[str]]:
    """Give new names for the parts, which the caller writes before it replaces the head.

    However that ends, the parts that the head then names are kept, and all others are deleted.
    """
    names = os.listdir(folder) if folder.is_dir() else []
    is_ours = HEAD in names or all(PART.fullmatch(n) or _DRAFT.fullmatch(n) for n in names)
    if folder.is_file() or not is_ours:
        raise OSError(
            f"A model that was fitted on Dask is saved as a folder, and {str(folder)!r} holds "
            "something else. Give the name of a new folder, or of one that it was saved to."
        )
    folder.mkdir(exist_ok=True)
    stamp = uuid4().hex
    try:
        with locked(folder):
            yield [f"part-{stamp}-{k}.zip" for k in range(n_parts)]
    finally:
        in_use = cache(partial(_named_parts, folder / HEAD))  # read once the lock is held
        _sweep(
            folder,
            lambda name: _DRAFT.fullmatch(name) or (PART.fullmatch(name) and name not in in_use()),
        )


def _named_parts(head: Path) -> list[str]:
    if not head.exists():
        return []
    try:
        with ZipFile(head) as archive:
            return PART.findall(archive.read(archive.namelist()[0]).decode())
    except (BadZipFile, IndexError, ValueError) as error:  # what a damaged head needs is not known
        raise OSError(error) from error
