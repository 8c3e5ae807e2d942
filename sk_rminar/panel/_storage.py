"""A model in parts, and its folder: a file for each part, and a head that names them."""

import re
from collections.abc import Callable
from copy import copy, deepcopy
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from sklearn.exceptions import NotFittedError

from sk_rminar._archive.files import HEAD, load, save
from sk_rminar._archive.versioned import Versioned
from sk_rminar.panel._site import Site, dask_site

_PART = re.compile(r"part-[0-9a-f]{32}-\d+\.zip")


class HeldInParts(Versioned):
    """Where a fitted catalogue is held, and how it is copied, pickled and saved from there."""

    _form: dict[str, Any]
    _shards: list[Any]
    get_params: Callable[..., dict[str, Any]]

    def _check_fitted(self) -> None:
        if "_form" not in vars(self):
            raise NotFittedError("This PanelForecaster has not been fitted yet. Call fit first.")
        if "_part_names" in vars(self):
            raise ValueError(
                "This is one file of a model that was saved in parts. Load its folder."
            )

    @property
    def _site(self) -> Site:
        self._check_fitted()
        return dask_site(len(self._shards)) if self._form["on_dask"] else Site()

    @property
    def _is_in_parts(self) -> bool:
        held = vars(self)
        return "_form" in held and self._form["on_dask"] and "_part_names" not in held

    def __getstate__(self) -> dict[str, Any]:
        """A pickle is one object, so it gathers the parts."""
        model = copy(self)
        if self._is_in_parts:
            model.__dict__.update(_shards=self._site.get(self._shards)[0], _folder=None)
        return Versioned.__getstate__(model)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Shards are replaced and never edited, so a copy can share them."""
        model = copy(self)
        model.__dict__.update(deepcopy(self.get_params(deep=False), memo))
        return model

    def _holding(self, shards: list[Any], names: list[str] | None = None) -> Self:
        model = copy(self)
        model.__dict__.update(_shards=shards, _part_names=names, _folder=None)
        return model

    def _only_shard(self) -> Any:
        return self._shards[0]

    def _save_parts(self, folder: Path) -> None:
        site = self._site
        names = _write_parts(site, self._holding([])._holding, self._shards, folder)
        if vars(self).get("_folder") == str(folder.resolve()):  # the files it rested on are gone
            self._shards = _read_parts(site, names, folder)

    def _load_parts(self, folder: Path) -> Self:
        names = self.__dict__.pop("_part_names", None) or []
        self._shards = _read_parts(dask_site(len(names)), names, folder)
        self._folder = str(folder.resolve())
        return self


def _write(holding: Callable[..., Any], shard: Any, path: Path) -> None:
    save(holding([shard]), path)


def _write_parts(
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
    stamp = uuid4().hex
    before = [path for path in folder.iterdir() if _PART.fullmatch(path.name)]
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


def _read(path: Path) -> Any:
    if not path.is_file():
        raise ValueError(f"Cannot load {str(path.parent)!r}. Its part {path.name} is missing.")
    return load(path)._only_shard()


def _read_parts(site: Site, names: list[str], folder: Path) -> list[Any]:
    """Each is read by a worker, and read again if that one is lost."""
    if not names or not all(isinstance(name, str) and _PART.fullmatch(name) for name in names):
        raise ValueError(f"Cannot load {str(folder)!r}. Its {HEAD} does not name its parts.")
    shards = site.keep([site.defer(_read)(folder.resolve() / name) for name in names])[0]
    site.get([site.defer(bool)(shard) for shard in shards])  # so that damage shows now
    return shards
