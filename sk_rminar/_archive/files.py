"""``save`` and ``load``."""

import os
from copy import copy
from functools import cache, partial, singledispatch
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import sk_rminar
from sk_rminar._archive import container, disk
from sk_rminar._archive.codec import Reader, Writer, link
from sk_rminar._archive.estimators import is_public, public_class
from sk_rminar._archive.kind import Unreadable, Unstorable, reporting_damage, require
from sk_rminar._archive.versioned import check_format, format_of, upgrade

_MARK = "sk-rminar"
_ZIP_START = b"PK\x03\x04"


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a forecaster or the regressor to a file that holds only data.

    The file is a zip of one JSON document and ``.npy`` arrays. It opens in later releases, and
    under other versions of pandas. A forecaster's file includes its history.

    Parameters
    ----------
    model : forecaster, regressor or PanelForecaster
        One of this package's estimators: fitted, pretrained or new.
    path : str or os.PathLike
        The file's whole name; no suffix is added. A file that is there is replaced, and is left
        as it was if saving fails. A ``PanelForecaster`` that was fitted on Dask becomes a folder.

    Raises
    ------
    TypeError
        If the model is a pipeline or a subclass, or holds an object that the format cannot
        store. ``pickle`` takes those.

    See Also
    --------
    load

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import sk_rminar
    >>> y = pd.Series([3, 5, 4, 6, 8, 7, 5, 4, 6, 7, 9, 8])
    >>> model = sk_rminar.RMINARForecaster().fit(y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.zip")
    ...     sk_rminar.save(model, path)
    ...     again = sk_rminar.load(path)
    >>> again.predict([1, 2]).equals(model.predict([1, 2]))
    True
    """
    if not is_public(cls := type(model)):
        raise TypeError(
            f"save takes a forecaster or regressor of sk_rminar, and then a path; got a "
            f"{cls.__module__}.{cls.__qualname__}. Use pickle for a pipeline or a subclass."
        )
    write_model(model, Path(path))


@singledispatch
def write_model(model: Any, path: Path) -> None:
    """A model that is saved as a folder registers its own way."""
    write_file(model, path)


def write_file(model: Any, path: Path) -> None:
    try:
        state = Writer(for_pickle=False).write(copy(model))  # as it is between other threads' calls
    except Unstorable as error:
        place = ".".join(error.path[1:]) or "it"
        raise Unstorable(
            f"This {type(model).__name__} cannot be saved: {place} holds {error}. "
            "Use numbers, text or dates in its place, or use pickle."
        ) from None
    header = {"package": _MARK, "format": format_of(model), "release": sk_rminar.__version__}
    disk.replace_file(path, partial(container.write, header | {"model": state}))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that :func:`save` wrote.

    No code from the file is run, and its sizes are checked before they are used.

    Parameters
    ----------
    path : str or os.PathLike
        The file's whole name.

    Returns
    -------
    forecaster or regressor
        The model as it was saved, ready to predict and to be updated.

    Raises
    ------
    ValueError
        If the file is damaged, was written by something else, or needs a newer release.

    See Also
    --------
    save

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import sk_rminar
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.zip")
    ...     sk_rminar.save(sk_rminar.INARForecaster(p=2), path)
    ...     sk_rminar.load(path)
    INARForecaster(p=2)
    """
    file = Path(path, disk.HEAD) if Path(path, disk.HEAD).is_file() else Path(path)
    with disk.locked(file.parent):
        return read_parts(read_file(file), file.parent.resolve())


@singledispatch
def read_parts(model: Any, folder: Path) -> Any:
    """Complete a model that is only the head of a folder. Such a model registers how."""
    return model


def read_file(path: Path) -> Any:
    with path.open("rb") as file, reporting_damage(repr(str(path))):
        return _read(file)


def _foreign() -> Unreadable:
    return Unreadable(
        "It was not written by sk_rminar.save. If you trust it, open a pickle with pickle.load or "
        "joblib.load, and the zip of a model's own save method with sktime.base.load."
    )


def _read(file: IO[bytes]) -> Any:
    if not _ZIP_START.startswith(file.read(len(_ZIP_START))):
        raise _foreign()
    with ZipFile(file) as archive:
        if container.DOCUMENT not in archive.namelist():
            raise _foreign()
        container.check_sizes(archive, os.fstat(file.fileno()).st_size)
        document = container.read_document(archive)
        if not isinstance(document, dict) or document.get("package") != _MARK:
            raise _foreign()
        require((version := check_format(document["format"])) > 1, "format 1 had no such files")
        saved = link(document["model"], cache(partial(container.read_array, archive)))
    public_class(saved["name"])  # whose module may have records of its own
    model = Reader().read(upgrade(saved, version))
    require(is_public(type(model)), "it holds no estimator")
    return model
