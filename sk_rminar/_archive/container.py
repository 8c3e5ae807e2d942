"""Plain state as a zip of one JSON file and ``.npy`` arrays."""

import json
import math
from typing import IO, Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

import numpy as np
from numpy.lib import format as npy

from sk_rminar._archive.codec import ARRAY
from sk_rminar._archive.kind import KIND, Fields, require
from sk_rminar._archive.values.numpy_kinds import RAW_TYPES
from sk_rminar._common import MAX_CELLS, Array

DOCUMENT = "model.json"
# We do not compress, so a file is as large as what it holds. One that was zipped anew may unpack
# to this many bytes more.
_MAX_GROWTH = 64 * 2**20
_READABLE = 0o644 << 16  # the permissions of an entry, once unzipped


def _entry(name: str) -> ZipInfo:
    """An entry without a time, so that the same model gives the same bytes."""
    entry = ZipInfo(name)
    entry.external_attr = _READABLE
    return entry


def write(document: Fields, file: IO[bytes]) -> None:
    """Write a document to an open file, with each of its arrays as an entry of its own."""
    arrays: dict[int, tuple[str, Array]] = {}

    def name_array(array: Array) -> Fields:
        name, _ = arrays.setdefault(id(array), (f"{len(arrays)}.npy", array))
        return {KIND: ARRAY, "file": name}

    with ZipFile(file, "w") as archive:
        text = json.dumps(document, default=name_array, allow_nan=False)
        archive.writestr(_entry(DOCUMENT), text)
        for name, array in arrays.values():
            # The dtype is made anew: NumPy 2.0 cannot write times that a later NumPy pickled.
            plain = np.asarray(array, order="C").view(array.dtype.str)
            with archive.open(_entry(name), "w", force_zip64=True) as entry:
                npy.write_array(entry, plain, (1, 0), allow_pickle=False)


def check_sizes(archive: ZipFile, n_bytes: int) -> None:
    """Refuse a zip of ``n_bytes`` that would unpack to far more."""
    entries = archive.infolist()
    usual = all(entry.compress_type in (ZIP_STORED, ZIP_DEFLATED) for entry in entries)
    require(usual, "it is compressed in an unusual way")
    total = sum(entry.file_size for entry in entries)
    require(total <= n_bytes + _MAX_GROWTH, f"its {n_bytes:,} bytes would unpack to {total:,}")


def read_document(archive: ZipFile) -> Any:
    """The JSON document, with its arrays still as the names of their files."""
    with archive.open(DOCUMENT) as entry:
        return json.loads(entry.read(archive.getinfo(DOCUMENT).file_size))


def read_array(archive: ZipFile, name: str) -> Array:
    """Read one array, after checking its header against the bytes that the entry holds."""
    with archive.open(name) as entry:
        require(npy.read_magic(entry) == (1, 0), f"{name} is in another version of .npy")
        shape, _, dtype = npy.read_array_header_1_0(entry)
        require(dtype.kind in RAW_TYPES and dtype.itemsize, f"{name} has the type {dtype}")
        n_bytes = archive.getinfo(name).file_size - entry.tell()
        require(
            math.prod(shape) * dtype.itemsize == n_bytes
            and all(0 <= size <= max(n_bytes, MAX_CELLS) for size in shape),
            f"{name} claims the shape {shape}, but holds {n_bytes:,} bytes",
        )
        entry.seek(0)
        array = npy.read_array(entry, allow_pickle=False)
    return np.asarray(array, dtype.newbyteorder("="), order="C")
