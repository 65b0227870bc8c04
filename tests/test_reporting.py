"""The report must state what the model does, and keep the user's text as text."""

import re
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import torch

from gpsparse import Categorical, Inputs, SparseGrid, SparseGridGP, fit_runs, report
from gpsparse.surrogate import History

NAME = '<script>alert("$x^$")</script>'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.words = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(" ".join(self.words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


def f(x):
    return 2 * x[:, 0] + x[:, 1]


@pytest.fixture(scope="module")
def model():
    grid = SparseGrid(3, 3, inputs={NAME: (0, 1), "b": (0, 1), "idle": (0, 1)})
    y = f(grid.points)
    y[40] = torch.nan
    model = SparseGridGP(grid, y, missing="ignore", outputs=["lift"]).eval()
    model.covar_module.base_kernel.lengthscale = 30
    model.history = History(failures={40: "mesh <b>tangled</b>"})
    return model


def test_the_page_has_the_right_figures_and_stands_alone(model, tmp_path):
    x = torch.rand(40, 3, generator=torch.Generator().manual_seed(0)).double()
    report(model, tmp_path / "r.html", test=(x, f(x) + 0.5))
    page = Page(tmp_path / "r.html")
    assert re.search(r"lift 0\.5 \d+% 0\.5 0 of 40 \(0%\) too narrow", page.text)
    assert f"{NAME} 80.0% 80.0% b 20.0% 20.0% idle 0.0% 0.0%" in page.text
    assert "mesh <b>tangled</b>" in page.text and "1 of the 111 runs failed" in page.text
    assert "bars are too narrow for lift" in page.text
    # Two plots of the errors, and a main effect for each input that has one.
    assert [address[:19] for address in page.addresses] == ["data:image/svg+xml;"] * 4
    assert not page.tags & {"script", "link"}


def test_a_learned_model_with_correlated_inputs_and_a_choice(tmp_path):
    given = {"a": (0, 1), "b": (0, 1), "metal": Categorical(["al", "钢"])}
    inputs = Inputs(given, correlation=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    x = inputs.from_uniform(torch.from_numpy(np.random.default_rng(0).random((16, 3))))
    report(fit_runs(x, x[:, 2] + x[:, 0] / 100, inputs), tmp_path / "r.html", title="Beam")
    text = Page(tmp_path / "r.html").text
    assert "Surrogate report: Beam" in text and "Shapley" in text and "cross-validation" in text
    assert re.search(r"metal (99|100)\.\d%", text) and "2 = 钢" in text
    assert "Fewer than 20 runs" in text


def test_refusals(model, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"shape \(2, 1\)"):
        report(model, tmp_path / "r.html", test=(np.full((2, 3), 0.5), [1, 2, 3]))
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        report(model, tmp_path / "r.html")
