"""Labelled data are matched by label, or refused, and never misread."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import torch

from gpsparse import Campaign, Inputs, SparseGrid, SparseGridGP, analysis, design_for, load
from gpsparse.inputs.labels import by_label, labels_of

INPUTS = Inputs({"Load": (0, 9), "span": (0, 9)})
WANTED = [[1.0, 2.0], [3.0, 4.0]]
COLUMNS = {" SPAN": [2, 4], "load ": [1, 3]}
Row = namedtuple("Row", "span load")


class Frame:
    """The little that polars' tables have in common with others."""

    columns = tuple(COLUMNS)

    def __getitem__(self, label):
        return COLUMNS[label]


class Arrow(Frame):
    column_names, columns = tuple(COLUMNS), tuple(COLUMNS.values())


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        COLUMNS | {"note": ["a", "b"]},
        {"span": torch.tensor([2, 4]), "\ufeffLoad": [1, 3]},
        {"\uff53pan": [2, 4], "load": [1, 3]},  # With a full-width letter.
        pd.DataFrame(COLUMNS).assign(note="a"),
        pd.DataFrame(COLUMNS).convert_dtypes(),
        pd.DataFrame(COLUMNS).to_records(),
        pd.DataFrame(COLUMNS).to_dict("records"),
        [pd.Series({"span": 2, "load": 1}), pd.Series({"load": 3, "span": 4})],
        [Row(2, 1), Row(4, 3)],
        Frame(),
        Arrow(),
    ],
    ids=lambda data: type(data).__name__,
)
def test_columns_are_found_whatever_their_order_case_and_spaces(data):
    assert INPUTS.read(data).tolist() == WANTED


def test_one_point_and_values_shared_by_all_rows():
    record = pd.DataFrame(COLUMNS).to_records()[0]
    for point in ({"span": 2, "load": 1}, pd.Series({"span": 2, "load": 1}), Row(2, 1), record):
        assert INPUTS.read(point).tolist() == WANTED[:1]
    load = torch.tensor([1.0, 3.0], requires_grad=True)
    x = INPUTS.read({"span": 5, "load": load})
    assert x.tolist() == [[1, 5], [3, 5]] and x.requires_grad


def test_case_counts_where_it_is_all_that_tells_names_apart():
    assert by_label({"t": 1, "T": 2}, ["T", "t"], "y").tolist() == [2, 1]
    with pytest.raises(ValueError, match="none called 'T'"):
        by_label({"t": 1}, ["T", "t"], "y")
    with pytest.raises(ValueError, match="could be either"):
        by_label({"t ": 1, "u": 2}, ["T", "t"], "y")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame(WANTED, columns=["SPAN", "force"]), "none called 'Load'"),
        (pd.DataFrame([[1, 2, 3]], columns=["a", "b", "c"]), "none called 'Load'"),
        (pd.DataFrame([[1, 2, 3]], columns=["load", "LOAD", "span"]), "one column called 'Load'"),
        ({"a": 1, "b": 2}, "none called 'Load'"),
        ({"load": [1, 2], "span": [1, 2, 3]}, "one length"),
    ],
)
def test_what_cannot_be_matched_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        INPUTS.read(data)


def test_unrelated_labels_are_read_by_position_with_a_warning():
    for columns in (["a", "b"], ["load", "b"]):
        with pytest.warns(UserWarning, match="read by position") as caught:
            assert INPUTS.read(pd.DataFrame(WANTED, columns=columns)).tolist() == WANTED
        assert caught[0].filename == __file__
    assert labels_of(pd.DataFrame(WANTED)) is None
    assert INPUTS.read(pd.DataFrame(WANTED)).tolist() == WANTED
    assert Inputs({"a": (0, 9)}).read(pd.Series([1, 2], ["first", "second"])).shape == (2, 1)


def test_a_box_matches_only_its_own_names():
    box = SparseGrid(2, 0).layout.inputs
    assert box.read(pd.DataFrame(WANTED, columns=["x1", "x2"])).tolist() == WANTED
    assert box.read(pd.DataFrame(WANTED, columns=["x1", "x0"])).flip(1).tolist() == WANTED


def test_missing_values_stay_missing():
    masked = np.ma.masked_equal([1, -9], -9)
    y = by_label({"drag": masked, "lift": pd.array([None, 2]), "n": 0}, ["lift", "drag"], "y")
    assert np.array_equal(np.isnan(y), [[True, False], [False, True]])


def test_a_grid_read_from_a_table_keeps_its_labels(tmp_path):
    table = pd.DataFrame(SparseGrid(2, 2, upper=[1, 9]).points.numpy(), columns=["a", "b"])
    model = SparseGridGP(SparseGrid.from_points(table), table.a * table.b).eval()
    model.save(tmp_path / "model.pt")
    for each in (model, load(tmp_path / "model.pt")):
        assert np.allclose(each.predict(table[["b", "a"]]).mean, table.a * table.b)
        assert each.inputs.index("b") == each.inputs.index("x1") == 1


def test_arguments_with_a_value_for_each_input_are_matched_too():
    grid = SparseGrid(level=3, inputs=INPUTS, penalties=pd.Series({"span": 2, "load": 0}))
    assert grid.levels.amax(0).tolist() == [3, 1]
    ends = {"lower": pd.Series({"a": 0, "b": 1}), "upper": pd.Series({"b": 9, "a": 2})}
    assert SparseGrid(2, 0, **ends).bounds.tolist() == [[0, 1], [2, 9]]


def test_labels_on_the_candidates_for_nu_are_not_passed_over():
    with pytest.warns(UserWarning, match="labels are ignored"):
        Campaign(inputs=INPUTS, nu=pd.Series({"span": 1.5, "load": 2.5}))
    with pytest.raises(ValueError, match="`nu` needs"):
        Campaign(inputs=INPUTS, nu={"span": 1.5, "load": 2.5})


@pytest.mark.parametrize("labelled", [dict, pd.Series])
def test_nu_is_matched_by_label(labelled):
    grid, nu = SparseGrid(level=2, inputs=INPUTS), labelled({"span": 2.5, "load": 1.5})
    assert SparseGridGP(grid, grid.points.sum(1), nu=nu).covar_module.base_kernel.nu == (1.5, 2.5)
    for function in (
        lambda nu: analysis.expected_error(grid, [3, 9], nu),
        lambda nu: analysis.error_bound(grid, nu, penalties=[0, 2]),
        lambda nu: design_for([3, 9], nu, max_points=30, inputs=INPUTS).levels.tolist(),
    ):
        assert function(nu) == function([1.5, 2.5]) != function([2.5, 1.5])
