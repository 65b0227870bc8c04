"""Data as people hold it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, dense_twin, random_points, shortened, wave

from gpsparse import SparseGrid, SparseGridGP

GRID = SparseGrid(2, 2, lower=0, upper=8)
Y = (100 * wave(GRID, GRID.points)).round() + 200


def held_as(dtype):
    return lambda values: pd.DataFrame(values).astype(dtype)


HOLDERS = {
    **{
        name: held_as(name) for name in ("Float64", "Float32", "Int64", "UInt16", "int16", "object")
    },
    "category": held_as("category"),
    "sparse": held_as(pd.SparseDtype(float, 4)),
    "mixed": lambda values: pd.DataFrame(values).astype({0: "Int32"}),
    "decimal": lambda values: pd.DataFrame(values).map(Decimal),
    "big-endian": lambda values: values.astype(">f8"),
    "long double": lambda values: values.astype(np.longdouble),
    "unmasked": np.ma.array,
    "rows": list,
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_any_numeric_holder_gives_the_tensor_answer(holder, fast_path_only):
    hold, x = HOLDERS[holder], torch.tensor([[1, 3], [7, 2], [0, 8]]).double()
    grid = SparseGrid.from_points(hold(GRID.points.numpy()))
    model = shortened(SparseGridGP(grid, hold(Y[:, None].numpy()))).eval()
    close(model.train_targets, Y)
    close(model(hold(x.numpy())).mean, dense_twin(model, x)[0], rtol=1e-10)


def test_a_row_of_a_table_with_text():
    model, row = (
        SparseGridGP(GRID, Y).eval(),
        pd.DataFrame({"a": [1.5], "b": [2], "id": ["x"]}).iloc[0],
    )
    close(model(row[["a", "b"]]).mean, model([[1.5, 2.0]]).mean)
    with pytest.raises(ValueError, match=r"holds 'x'.*numeric columns"):
        model(row)


def with_gap(fill):
    return [*Y[:5].tolist(), fill, *Y[6:].tolist()]


@pytest.mark.parametrize(
    "y",
    [
        np.ma.masked_equal(with_gap(-9999.0), -9999),
        np.ma.masked_equal(np.array(with_gap(-1), dtype=np.int16), -1),
        with_gap(np.ma.masked),
        list(np.ma.masked_equal(with_gap(-1.0), -1)[:, None]),
        pd.Series(with_gap(pd.NA), dtype="Int64"),
        pd.DataFrame({"y": with_gap(pd.NA)}),
    ],
)
def test_masked_means_absent(y, fast_path_only):
    model, x = shortened(SparseGridGP(GRID, y, missing="ignore")).eval(), random_points(GRID, 4)
    assert model.train_targets.isnan().nonzero().tolist() == [[5]]
    close(model(x).mean, dense_twin(model, x)[0], rtol=1e-10)
    with pytest.raises(ValueError, match=r"masked.*missing=\"ignore\""):
        SparseGridGP(GRID, y)


def test_masked_points_and_dates_are_refused():
    model = SparseGridGP(GRID, Y).eval()
    with pytest.raises(ValueError, match="masked"):
        model(np.ma.masked_less([[1.0, 2.0]], 2))
    with pytest.raises(ValueError, match="datetime64"):
        model(np.array([["2020", "2021"]], dtype="datetime64[D]"))
