"""A model in parts as a folder: a file for each part, and a head that names them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from uuid import uuid4

from sk_rminar._archive.files import HEAD, load, save
from sk_rminar.panel._site import Site

_PART = re.compile(r"part-[0-9a-f]{32}-\d+\.zip")


def _write(holding: Callable[..., Any], shard: Any, path: Path) -> None:
    save(holding([shard]), path)


def write_parts(
    site: Site, holding: Callable[..., Any], shards: list[Any], folder: Path
) -> list[str]:
    """``holding(shards, names)`` is the model with just those. A failure leaves the old one whole."""
    folder = folder.resolve()
    if folder.is_file() or (
        folder.is_dir() and any(folder.iterdir()) and not (folder / HEAD).exists()
    ):
        raise OSError(
            f"A model that was fitted on Dask is saved as a folder, and {str(folder)!r} holds "
            "something else. Give the name of a new folder, or of one that it was saved to."
        )
    folder.mkdir(exist_ok=True)
    stamp, before = uuid4().hex, [path for path in folder.iterdir() if _PART.fullmatch(path.name)]
    names = [f"part-{stamp}-{k}.zip" for k in range(len(shards))]
    try:
        pairs = zip(shards, names, strict=True)
        site.get([site.defer(_write)(holding, shard, folder / name) for shard, name in pairs])
        if not all((folder / name).is_file() for name in names):
            raise OSError(
                f"The workers do not share the folder {str(folder)!r}. Use one that they do."
            )
        save(holding([], names), folder / HEAD)
    except BaseException:
        for name in names:
            (folder / name).unlink(missing_ok=True)
        raise
    for path in before:
        path.unlink(missing_ok=True)
    return names


def _read(shard_of: Callable[[Any], Any], path: Path) -> Any:
    if not path.is_file():
        raise ValueError(f"Cannot load {str(path.parent)!r}. Its part {path.name} is missing.")
    return shard_of(load(path))


def read_parts(
    site: Site, shard_of: Callable[[Any], Any], names: list[str], folder: Path
) -> list[Any]:
    """Each is read by a worker, and read again if that one is lost."""
    if not names or not all(isinstance(name, str) and _PART.fullmatch(name) for name in names):
        raise ValueError(f"Cannot load {str(folder)!r}. Its {HEAD} does not name its parts.")
    shards = site.keep([site.defer(_read)(shard_of, folder.resolve() / name) for name in names])[0]
    site.get([site.defer(bool)(shard) for shard in shards])  # so that damage shows now
    return shards
