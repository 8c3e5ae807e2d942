"""Saving a catalogue: its records, and on Dask its folder, with a file for each part."""

from copy import copy, deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from sk_rminar._archive import disk, files
from sk_rminar._archive.kind import require
from sk_rminar._archive.record import check_range, record
from sk_rminar._archive.versioned import Versioned
from sk_rminar._atomic import LOCKS
from sk_rminar._data.regressors import Encoder
from sk_rminar._data.time.calendar import Calendar
from sk_rminar._fit.fitted_panel import FittedPanel
from sk_rminar._fit.part import Part
from sk_rminar._models.inputs.model import InputModel
from sk_rminar._sktime.base import BaseCountForecaster
from sk_rminar.panel._alerts import COLUMNS
from sk_rminar.panel._catalogue import Catalogue
from sk_rminar.panel._config import PanelConfig, SharedState
from sk_rminar.panel._frames import backend_for
from sk_rminar.panel._groups import SCORES, TRAITS, Groups
from sk_rminar.panel._hierarchy import Hierarchy
from sk_rminar.panel._peers import LEVELS, Peers


def _check_catalogue(catalogue: Catalogue) -> None:
    require(all(map(disk.PART.fullmatch, catalogue.part_files or ())), "a part has a wrong name")
    if catalogue.alerts is not None:
        require(list(catalogue.alerts.columns) == COLUMNS, "the alerts have wrong columns")
    groups = catalogue.shared.groups
    if groups and groups.inputs:
        columns = np.array([source.column for source in groups.inputs.basis.sources])
        check_range("a source's column", columns, 0, len(catalogue.shared.encoder.names) - 1)
    for part in filter(None, catalogue.fitted.parts):
        panel = part.panel
        is_long = panel.keys is not None and len(panel.columns) == 1
        require(is_long, "a history is not of a long frame")
        require(np.array_equal(panel.known, np.diff(panel.offsets)), "a history has a cutoff")


def _check_groups(groups: Groups) -> None:
    require(len(groups.labels) == groups.attributes.shape[1], "labels is not by attribute")
    require(len(groups.traits) == len(groups.like_traits) == len(TRAITS), "a trait is missing")
    n_labels = 1 + sum(map(len, groups.labels))
    widths = 1, 1, 1, len(groups.inputs.directions) if groups.inputs else 0
    for trait, likes, width in zip(groups.traits, groups.like_traits, widths, strict=True):
        require(
            trait.effects.shape[::2] == (n_labels, width)
            and trait.between_labels.shape[0] == 1 + len(groups.labels)
            and likes.shape == (len(groups.likes), *trait.effects.shape[1:]),
            "a trait has a wrong shape",
        )


record(
    "Hierarchy",
    Hierarchy,
    {"effects": "float64[label, replicate, coef]", "between_labels": "float64[attribute, coef]"}
    | {"between_items": "float64[coef]"},
)
record(
    "ItemGroups",
    Groups,
    {"attributes": pd.DataFrame, "likes": dict, "labels": list[pd.Index]}
    | {"traits": list[Hierarchy], "like_traits": list[np.ndarray], "inputs": InputModel | None}
    | {"usual_level": float, "top_level": float, "density": f"float64[{len(SCORES)}]"},
    check=_check_groups,
)
record(
    "Peers",
    Peers,
    {"classes": f"float64[3, {len(LEVELS)}]", "phases": "float64[2, phase]"}
    | {"exposure": str | None, "exposures": f"float64[{len(LEVELS)}]?"}
    | {"groups": Groups | None},
    check=lambda peers: require(peers.phases.size, "phases is empty"),
)
record(
    "PanelConfig",
    PanelConfig,
    dict.fromkeys(["id_col", "time_col", "target_col", "freq", "available_col"], Any)
    | {"forecaster": BaseCountForecaster, "regressors": list[Any], "errors": str, "returns": str}
    | {"ids": pd.Index, "library": dict | None, "on_dask": bool, "static_cols": list[Any]},
)
record(
    "SharedState",
    SharedState,
    {"calendar": Calendar, "encoder": Encoder, "earliest": int, "latest": int}
    | {"supports": tuple[int, ...], "peers": Peers | None, "dormant": dict},
)
record(
    "Catalogue",
    Catalogue,
    {"config": PanelConfig, "shared": SharedState, "fitted": FittedPanel, "skipped": dict}
    | {"part_files": tuple[str, ...] | None, "alerts": pd.DataFrame | None},
    check=_check_catalogue,
)


class CatalogueStorageMixin(Versioned):
    """An estimator that holds a ``Catalogue``, whose parts may be on Dask's workers."""

    _catalogue: Catalogue

    @property
    def _fitted(self) -> Catalogue:
        if "_catalogue" not in vars(self):
            raise NotFittedError("This PanelForecaster has not been fitted yet. Call fit first.")
        return self._catalogue

    def _with_parts(self, parts: Any, part_files: Any = None, folder: Path | None = None) -> Self:
        model = copy(self)
        fitted = replace(self._fitted.fitted, parts=list(parts))
        model._catalogue = replace(
            self._fitted, fitted=fitted, part_files=part_files, folder=folder
        )
        return model

    def __getstate__(self) -> dict[str, Any]:
        """A pickle is one object, so it gathers the parts."""
        model = copy(self)
        if catalogue := vars(model).get("_catalogue"):
            parts = catalogue.backend.compute(*catalogue.fitted.parts)
            model = model._with_parts(parts, catalogue.part_files)
        return Versioned.__getstate__(model)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A catalogue is replaced and never edited, so a copy can share it."""
        model = copy(self)
        others = {name: value for name, value in vars(model).items() if name != "_catalogue"}
        vars(model).update(deepcopy(others, memo))
        return model


@files.write_model.register
def _write_model(model: CatalogueStorageMixin, path: Path) -> None:
    """Save a model to one file or, on Dask, to a folder in which the workers write the parts."""
    with LOCKS.of(model):
        catalogue = vars(model).get("_catalogue")
        if catalogue is None or not catalogue.config.on_dask:
            return files.write_file(model, path)
        folder = path.resolve()
        backend = catalogue.backend
        with disk.replacing_folder(folder, backend.n_parts) as names:
            template = model._with_parts([], ())
            paths = [folder / name for name in names]
            pairs = zip(catalogue.fitted.parts, paths, strict=True)
            backend.compute([backend.submit(_write_part, template, *pair) for pair in pairs])
            if not all(map(Path.is_file, paths)):
                raise OSError(
                    f"The workers do not share the folder {str(folder)!r}. Use one that they do."
                )
            head = model._with_parts([], tuple(names))
            files.write_file(head, folder / disk.HEAD)
            if catalogue.folder == folder:  # a lost worker would look for the files that now go
                model._catalogue = _read_parts(head, folder)._catalogue


def _write_part(template: CatalogueStorageMixin, part: Part | None, path: Path) -> None:
    files.write_file(template._with_parts([part], ()), path)


def _read_part(path: Path) -> Part | None:
    if not path.is_file():
        raise ValueError(f"Cannot load {str(path.parent)!r}. Its part {path.name} is missing.")
    return files.read_file(path)._catalogue.fitted.parts[0]


@files.read_parts.register
def _read_parts(head: CatalogueStorageMixin, folder: Path) -> CatalogueStorageMixin:
    """Have the workers read a saved folder's parts. A lost worker's part is read again."""
    names = head._catalogue.part_files if "_catalogue" in vars(head) else None
    if names is None:
        return head
    if not names:
        raise ValueError("This is one file of a model that was saved in parts. Load its folder.")
    backend = backend_for(True, len(names))
    parts = backend.persist(*(backend.submit(_read_part, folder / name) for name in names))
    backend.compute(*backend.map(bool, parts))  # so that damage shows now
    return head._with_parts(parts, None, folder)
