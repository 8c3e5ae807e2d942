import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from sk_rminar import RMINARForecaster, load, save
from sk_rminar._data.neighbours import read_neighbours

LABELS = pd.Index(["a", "b", "c"])
WEIGHTS = np.array([[0, 2.0, 0], [1, 0, 3], [0, 0, 4]])
FRAME = pd.DataFrame(WEIGHTS, LABELS, LABELS).loc[["c", "a", "b"], ["b", "c", "a"]]
FORMS = {
    "array": WEIGHTS,
    "lists": WEIGHTS.tolist(),
    "frame": FRAME,
    "nullable": FRAME.astype("Int64"),
    "sparse frame": FRAME.astype(pd.SparseDtype(float, 0.0)),
    "sparse frame of ints": FRAME.astype(pd.SparseDtype(int, 0)),
    "sparse frame filled with 2": FRAME.astype(pd.SparseDtype(float, 2.0)),
    "from_spmatrix": pd.DataFrame.sparse.from_spmatrix(sparse.csr_matrix(WEIGHTS), LABELS, LABELS),
    **{
        name: getattr(sparse, name)(WEIGHTS)
        for name in ("csr_array", "csc_matrix", "coo_array", "lil_matrix", "dok_array", "dia_array")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_matrix_in_the_order_of_the_series(form):
    found = read_neighbours(FORMS[form], LABELS)
    assert (type(found), found.nnz) == (sparse.csr_array, 4)
    assert_array_equal(found.toarray(), WEIGHTS)
    found.data[:] = 9
    assert_array_equal(read_neighbours(FORMS[form], LABELS).toarray(), WEIGHTS)


def test_hierarchical_labels_are_matched_by_the_names_of_their_levels():
    labels = pd.MultiIndex.from_tuples([("n", 1), ("n", 2), ("s", 1)], names=["region", "shop"])
    frame = pd.DataFrame(WEIGHTS, labels.swaplevel(), labels.to_flat_index()).iloc[::-1]
    assert_array_equal(read_neighbours(frame, labels).toarray(), WEIGHTS)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (FRAME.rename(index={"a": "x"}), "no row for 'a', and has a row for 'x'"),
        (FRAME.rename(columns={"a": "b"}), "repeats the column 'b'"),
        (FRAME.loc[["a", "b"], ["a", "b"]], "no row for 'c'"),
        (FRAME.reindex(index=[*"abcd"], columns=[*"abcd"]), "'d', which y lacks. Keep"),
        (pd.DataFrame(WEIGHTS), "pass an array in their order"),
        (FRAME.reset_index(), r"shape \(3, 4\).*make it the index"),
        (np.ones((2, 2)), "y has 3 series"),
        (np.ones(3), "must be square"),
        (sparse.csr_array(np.ones((3, 2))), "must be square"),
        (-FRAME.replace({4: 0, 1: 0, 3: 0}), "weight -2 of 'b' on 'a'"),
        (FRAME.replace({3: np.nan}), "weight nan of 'c' on 'b'"),
        (sparse.csr_array(np.where(WEIGHTS == 1, np.inf, 0)), "weight inf of 'a' on 'b'"),
        (FRAME.astype(object).where(FRAME != 3, "near"), "must hold real numbers"),
        (WEIGHTS * 1j, "must hold real numbers"),
        ("queen", "must hold real numbers"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(ValueError, match=message):
        read_neighbours(given, LABELS)


def test_codes_read_as_numbers_are_explained():
    with pytest.raises(ValueError, match="read the codes as text"):
        read_neighbours(pd.DataFrame(np.eye(2), [1, 2], ["01", "02"]), pd.Index(["01", "02"]))


@pytest.mark.parametrize("form", FORMS)
def test_a_parameter_of_any_form_is_saved(form, tmp_path):
    given = FORMS[form]
    save(model := RMINARForecaster(holidays=given), tmp_path / "model.zip")
    for back in (load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model))):
        assert type(back.holidays) is type(given)
        assert_array_equal(read_neighbours(back.holidays, LABELS).toarray(), WEIGHTS)
        if isinstance(given, pd.DataFrame):
            pd.testing.assert_frame_equal(back.holidays, given)


def test_a_sparse_frame_is_saved_at_the_size_of_its_links(tmp_path):
    frame = pd.DataFrame.sparse.from_spmatrix(sparse.eye(400, k=1))
    assert len(pickle.dumps(RMINARForecaster(holidays=frame))) < 20_000
