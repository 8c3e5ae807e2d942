"""Labels and other values of every kind, and models that hold them. Any pandas can build these."""

import pickle
import sys
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from sk_rminar import RMINARForecaster, load, save
from tests.saved import make

DAYS = pd.date_range("2021-03-26", periods=3)
LABELS = {
    "str": pd.Index(["a", "$kind", "é\u200b"], name="shop"),
    "int": pd.Index([3, -1, 2**62], name=0),
    "uint": pd.Index(np.array([1, 2, 2**63 + 1], np.uint64)),
    "range": pd.RangeIndex(2, 8, 2, name=("a", 1)),
    "float": pd.Index([0.1, -np.inf, 2.0]),
    "float32": pd.Index([0.1, 0.2, 2.0], dtype="float32"),
    "tuples": pd.Index([("a", 1), ("b",), ("a", (2, 3))], tupleize_cols=False),
    "multi": pd.MultiIndex.from_arrays([["b", "a", "a"], DAYS], names=["id", None]),
    "categorical": pd.CategoricalIndex(["b", "a", "c"], ["c", "z", "b", "a"], ordered=True),
    "periods": pd.period_range("2020Q1", periods=3, freq="Q-NOV"),
    "timestamps": DAYS.as_unit("s"),
    "backward": DAYS.as_unit("ns")[::-1],
    "zoned": DAYS.as_unit("ms").tz_localize("Europe/Lisbon"),
    "durations": pd.timedelta_range("1h", periods=3, freq="h").as_unit("us"),
    "intervals": pd.interval_range(0, 3),
    "Int64": pd.Index([2**62 + 1, None, 3], dtype="Int64"),
    "Float32": pd.Index([0.5, 1.5, None], dtype="Float32"),
    "boolean": pd.Index([True, False, None], dtype="boolean"),
    "string": pd.Index(["a", None, "c"], dtype="string[python]"),
    "mixed": pd.Index([1, "1", 2.5], dtype=object),
    "none": pd.Index([None, "a", date(2020, 1, 1)], dtype=object),
}
if find_spec("pyarrow"):
    import pyarrow as pa

    ARROW = {
        pa.string(): ["a", None, "c"],
        pa.int32(): [1, None, 3],
        pa.float64(): [0.5, None, 3.0],
        pa.bool_(): [True, None, False],
        pa.date32(): [date(2020, 1, 1), None, date(2020, 1, 3)],
        pa.timestamp("ns", "CET"): [1, 2, 3],
        pa.decimal128(5, 2): [Decimal("1.25"), None, Decimal(3)],
        pa.dictionary(pa.int8(), pa.string()): ["b", "a", "c"],
    }
    LABELS["string[pyarrow]"] = pd.Index(["a", None, "c"], dtype="string[pyarrow]")
    for kind, items in ARROW.items():
        LABELS[f"arrow {kind}"] = pd.Index(pd.arrays.ArrowExtensionArray(pa.array(items, kind)))

SCALARS = [
    *(None, True, 2**80, -0.0, np.nan, -np.inf, 1j, "\ud800", b"\x00\xff", Decimal("1.10")),
    *(UUID(int=7), range(1, 9, 2), (1, (2, [3])), {1}, frozenset([2]), Path("a")),
    *({1: "a", None: 2}, {"$kind": "tuple"}, [{"a": (1,)}]),
    *(date(2020, 2, 29), time(1, 2), timedelta(-1, 2, 3), datetime(2020, 1, 1, 1, 1, 1, 1)),
    datetime(2021, 10, 31, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin")),
    datetime(2021, 1, 1, tzinfo=timezone(timedelta(hours=5.5))),
    *(np.int8(3), np.uint64(2**64 - 1), np.float32(0.1), np.float64("nan"), np.True_),
    *(np.str_("ab"), np.datetime64("2020-01"), np.timedelta64(3, "h"), np.datetime64("NaT", "s")),
    *(pd.NA, pd.NaT, pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Asia/Kolkata")),
    *(pd.Timedelta(1, "ns"), pd.Period("2020-03", "2M"), pd.Interval(0.5, 1, "left")),
    *(pd.offsets.MonthEnd(-2), pd.DateOffset(months=2), np.array([["a"], [1]], dtype=object)),
]
FRAME = pd.DataFrame({name: index.array for name, index in LABELS.items() if name != "multi"})


def labelled(labels):
    values = np.random.RandomState(0).poisson(5, (20, 3))
    months = pd.period_range("2020-01", periods=20, freq="M")
    return RMINARForecaster(p=0).fit(pd.DataFrame(values, months, labels))


def holding(value):
    model = RMINARForecaster()
    model._held = value
    return model


def assert_same_labels(found, expected):
    """Text is "str" in pandas 3 and objects in pandas 2."""
    assert type(found) is type(expected) and found.names == expected.names
    assert repr(list(found)) == repr(list(expected))
    assert getattr(found, "freq", None) == getattr(expected, "freq", None)
    if not isinstance(expected, pd.MultiIndex):
        text = {"str", "object"}
        assert (
            str(found.dtype) == str(expected.dtype)
            or {str(found.dtype), str(expected.dtype)} == text
        )


def write(folder):
    make.write(folder)
    model = holding([LABELS, SCALARS, FRAME, labelled(LABELS["str"])])
    save(model, folder / "values.zip")
    (folder / "values.pkl").write_bytes(pickle.dumps(model))
    (folder / "pandas").write_text(pd.__version__)


def verify(folder):
    assert (folder / "pandas").read_text() != pd.__version__, "both are the same pandas"
    make.verify(folder)
    for model in (load(folder / "values.zip"), pickle.loads((folder / "values.pkl").read_bytes())):
        labels, scalars, frame, fitted = model._held
        for name, expected in LABELS.items():
            assert_same_labels(labels[name], expected)
        assert repr(scalars) == repr(SCALARS)
        assert all(repr(list(frame[name])) == repr(list(FRAME[name])) for name in FRAME)
        new = labelled(LABELS["str"]).predict([1]).round()
        expected = labelled(LABELS["str"]).update(new).predict([1]).to_numpy()
        assert np.allclose(fitted.update(new).predict([1]).to_numpy(), expected)


if __name__ == "__main__":
    {"write": write, "verify": verify}[sys.argv[1]](Path(sys.argv[2]))
