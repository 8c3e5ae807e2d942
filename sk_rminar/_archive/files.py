"""``save`` and ``load``."""

import os
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

import sk_rminar
from sk_rminar._archive import container
from sk_rminar._archive.checks import check
from sk_rminar._archive.codec import Reader, Writer
from sk_rminar._archive.estimators import is_public
from sk_rminar._archive.kind import Unreadable, Unstorable, require
from sk_rminar._archive.versioned import check_format, format_of

HEAD = "model.zip"  # in the folder of a model that is saved in parts
_MARK = "sk-rminar"
_ZIP_START = b"PK\x03\x04"


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a forecaster or the regressor to a file that holds only data.

    The file is a zip of one JSON document and ``.npy`` arrays. It opens in later releases, and
    under other versions of pandas. A forecaster's file includes its history.

    Parameters
    ----------
    model : forecaster, RMINARRegressor or PanelForecaster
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
    if getattr(model, "_is_in_parts", False):
        return model._save_parts(Path(path))
    try:
        state = Writer(for_pickle=False).write(model)
    except Unstorable as error:
        place = ".".join(error.path[1:]) or "it"
        raise Unstorable(
            f"This {cls.__name__} cannot be saved: {place} holds {error}. "
            "Use numbers, text or dates in its place, or use pickle."
        ) from None
    header = {"package": _MARK, "format": format_of(model), "release": sk_rminar.__version__}
    container.write(header | {"model": state}, Path(path))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that :func:`save` wrote.

    No code from the file is run, and its sizes are checked before they are used.

    Parameters
    ----------
    path : str or os.PathLike
        The file's whole name.

    Returns
    -------
    forecaster or RMINARRegressor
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
    if Path(path, HEAD).is_file():
        return load(Path(path, HEAD))._load_parts(Path(path))
    with Path(path).open("rb") as file:
        try:
            return _read(file)
        except Unreadable as error:
            raise ValueError(f"Cannot load {os.fspath(path)!r}. {error}") from None
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and pandas raise many kinds
            fault = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise ValueError(
                f"Cannot load {os.fspath(path)!r}. The file is damaged or cut short ({fault}). "
                "Copy it again, or save the model again."
            ) from error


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
        require(check_format(document["format"]) > 1, "format 1 had no such files")
        model = Reader(check).read(container.with_arrays(archive, document["model"]))
    require(is_public(type(model)), "it holds no estimator")
    return model
