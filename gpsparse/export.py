"""ONNX files: a graph that a surrogate describes itself on, and the file around that graph.

A surrogate gives `write_onnx` a function from a `Value` of points to `Value`s of means and
variances. Everything is float64, with one column per point, and uses standard operators only.
Functions that ONNX lacks, such as normal scores, become `Piecewise` Chebyshev series.
"""

import itertools
import json
import math
import os
from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial import chebyshev

from gpsparse._callers import warn_caller
from gpsparse.inputs.distributions import REACH, Floats, Score
from gpsparse.inputs.space import Inputs

#: The most numbers that a file may hold. ONNX cannot store more than 2 GB in one.
MOST_NUMBERS = 150_000_000
#: The number of terms in each piece of a `Piecewise` function.
TERMS = 12
# Opset 17 dates from 2022, so every maintained runtime reads it.
_OPSET, _IR_VERSION = 17, 8
# Points pass through the graph in chunks whose widest array has about this many numbers.
_CHUNK_NUMBERS = 2**18
# A piece is halved while its last two terms exceed this, and halving lowers them by this factor.
_LAST_TERMS, _LEAST_GAIN, _MOST_HALVINGS = 1e-13, 1.3, 40
# The file's means and variances must agree with the model's to these parts of the output's spread
# and of the variance, on this many points.
_MEAN_ERROR, _VARIANCE_ERROR, _CHECKED_POINTS = 1e-8, 1e-2, 64
# Up to this, a difference in the means can be the model's own rounding, and only gets a warning.
_ROUNDED_MEAN_ERROR = 1e-6


def refusal(what: str, remedy: str = "") -> NotImplementedError:
    """The error for a part of a model that cannot be exported."""
    remedy = remedy or "Use `model.save`, or `model.predictor()` from Python."
    return NotImplementedError(f"ONNX export does not support {what}. {remedy}")


def require_room(numbers: float, what: str) -> None:
    """Refuse, before they are computed, tables that would not fit in a file."""
    if numbers > MOST_NUMBERS:
        raise refusal(f"{what}, which would take {8 * numbers / 1e9:.1f} GB")


class Value:
    """An array that a `Graph` computes. Arithmetic with it, and with constants, adds nodes.

    Its methods are named as NumPy's, so that a short formula can serve arrays and graphs alike.
    """

    __array_ufunc__ = None  # An array on the left then leaves the operation to this class.

    def __init__(self, graph: "Graph", name: str) -> None:
        self.graph, self.name = graph, name

    def apply(self, operator: str, *others: Any, **attributes: Any) -> "Value":
        """An ONNX operator, with this as its first input."""
        return self.graph.apply(operator, self, *others, **attributes)

    def __add__(self, other: Any) -> "Value":
        return self.apply("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self.apply("Sub", other)

    def __rsub__(self, other: Any) -> "Value":
        return self.graph.apply("Sub", other, self)

    def __mul__(self, other: Any) -> "Value":
        return self.apply("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self.apply("Div", other)

    def __rmatmul__(self, other: Any) -> "Value":
        return self.graph.apply("MatMul", other, self)

    def __pow__(self, power: float) -> "Value":
        if power == 0.5:
            return self.apply("Sqrt")
        return self * self if power == 2 else self.apply("Pow", power)

    def __neg__(self) -> "Value":
        return self.apply("Neg")

    def __abs__(self) -> "Value":
        return self.apply("Abs")

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, rows: Any) -> "Value":
        """Rows, by an array or a `Value` of integers."""
        return self.apply("Gather", rows if isinstance(rows, Value) else np.array(rows, np.int64))

    def exp(self) -> "Value":
        return self.apply("Exp")

    def clip(self, min: Any = None, max: Any = None) -> "Value":
        raised = self if min is None else self.apply("Max", min)
        return raised if max is None else raised.apply("Min", max)

    def sum(self, axis: int, keep: bool = False) -> "Value":
        return self.apply("ReduceSum", [axis], keepdims=int(keep))

    def transpose(self, *order: int) -> "Value":
        return self.apply("Transpose", perm=order or (1, 0))


class Graph:
    """A list of ONNX nodes, and the constants that they read.

    Attributes:
        width: The most numbers for each point in any array. A description raises it by `holds`.
    """

    def __init__(self, parent: "Graph | None" = None) -> None:
        self.nodes: list[tuple[str, list[str], list[str], dict[str, Any]]] = []
        self.constants: dict[str, Any] = parent.constants if parent else {}
        self.names: Iterator[str] = parent.names if parent else map("v{}".format, itertools.count())
        self.width = 1

    def holds(self, numbers: int) -> None:
        """Note that some array has this many numbers for each point."""
        self.width = max(self.width, int(numbers))

    def constant(self, values: Any) -> Value:
        """Lists and arrays of integers stay integers. A Python number is a float64, (1, 1)."""
        # ONNX Runtime would fold a true scalar into a neighbouring MatMul, as a float32.
        array = np.full((1, 1), values, np.float64) if np.isscalar(values) else np.asarray(values)
        name = next(self.names)
        self.constants[name] = array.astype(np.int64 if array.dtype.kind in "iu" else np.float64)
        return Value(self, name)

    def apply(self, operator: str, *inputs: Any, **attributes: Any) -> Value:
        """Add a node with one output."""
        return self.apply_for(1, operator, *inputs, **attributes)[0]

    def apply_for(self, count: int, operator: str, *inputs: Any, **attributes: Any) -> list[Value]:
        """Add a node with this many outputs."""
        given = [(each if isinstance(each, Value) else self.constant(each)).name for each in inputs]
        outputs = [next(self.names) for _ in range(count)]
        self.nodes.append((operator, given, outputs, attributes))
        return [Value(self, name) for name in outputs]

    def join(self, parts: Sequence[Any], axis: int = 0) -> Value:
        return self.apply("Concat", *parts, axis=axis)


class Piecewise(NamedTuple):
    """C functions of one variable, each a Chebyshev series on every piece between two edges.

    Attributes:
        edges: (P + 1,) increasing. Beyond them, the functions keep their last values.
        coefficients: (C, P, `TERMS`).
    """

    edges: Floats
    coefficients: Floats

    @classmethod
    def of(cls, function: Callable[[Floats], Floats], edges: Floats) -> "Piecewise":
        """Resolve a function from (M,) to (C, M) to 13 digits, or else as far as its own rounding.

        Errors count relative to the larger of 1 and the function's size on the piece. The function
        should be smooth between the given `edges`, and is never evaluated on them.
        """
        points = chebyshev.chebpts1(TERMS)
        to_series = np.linalg.inv(chebyshev.chebvander(points, TERMS - 1)).T

        def series(left: Floats, right: Floats) -> tuple[Floats, Floats]:
            x = left[:, None] + (right - left)[:, None] * (points + 1) / 2
            found = function(x.ravel()).reshape(-1, *x.shape) @ to_series
            sizes = np.abs(found).max(-1).clip(min=1)
            return found, (np.abs(found[..., -2:]).max(-1) / sizes).max(0)

        left, right = edges[:-1], edges[1:]
        coefficients, errors = series(left, right)
        pending = np.flatnonzero(errors > _LAST_TERMS)
        for _ in range(_MOST_HALVINGS):
            if not len(pending):
                break
            middle = (left[pending] + right[pending]) / 2
            first, first_errors = series(left[pending], middle)
            second, second_errors = series(middle, right[pending])
            gained = _LEAST_GAIN * np.maximum(first_errors, second_errors) < errors[pending]
            halved, added = pending[gained], len(left) + np.arange(gained.sum())
            left, right = np.append(left, middle[gained]), np.append(right, right[halved])
            right[halved], errors[halved] = middle[gained], first_errors[gained]
            coefficients[:, halved] = first[:, gained]
            coefficients = np.concatenate([coefficients, second[:, gained]], 1)
            errors, pending = np.append(errors, second_errors[gained]), np.append(halved, added)
            pending = pending[errors[pending] > _LAST_TERMS]
        order = np.argsort(left)
        return cls(np.append(left[order], edges[-1]), coefficients[:, order])


def evaluate(tables: Sequence[Piecewise], x: Value) -> Value:
    """Each table's functions at its own row of x, stacked: (Σ C, M). O(Σ C) a point."""
    graph, edges = x.graph, np.concatenate([table.edges for table in tables])
    counts, pieces = np.array([table.coefficients.shape[:2] for table in tables]).T
    first = (np.cumsum(pieces + 1) - pieces - 1)[:, None]
    last = first + pieces[:, None] - 1
    x, all_edges = x.clip(edges[first], edges[last + 1]), graph.constant(edges)
    piece = graph.constant(first)
    for power in reversed(range(int(pieces.max()).bit_length())):  # A binary search.
        further = (piece + np.array([2**power])).apply("Min", last)
        piece = all_edges[further].apply("LessOrEqual", x).apply("Where", further, piece)
    left, right = all_edges[piece], all_edges[piece + np.array([1])]
    local = ((x - left) / (right - left) * 2 - 1).apply("Unsqueeze", [2])
    terms, doubled = [local * 0 + 1, local], local * 2
    while len(terms) < TERMS:
        terms.append(doubled * terms[-1] - terms[-2])

    owner = np.repeat(np.arange(len(tables)), counts)
    starts = (np.cumsum(pieces[owner]) - pieces[owner])[:, None] - first[owner]
    rows = np.concatenate([table.coefficients.reshape(-1, TERMS) for table in tables])
    graph.holds(len(owner) * TERMS)
    return (graph.constant(rows)[piece[owner] + starts] * graph.join(terms, 2)[owner]).sum(2)


def _score_table(score: Score, support: Sequence[float]) -> Piecewise:
    """A score, on pieces that double away from the bulk and halve towards a finite end."""
    bulk, powers = score.values(np.linspace(-REACH, REACH, 161)), 2.0 ** np.arange(900)
    edges = [bulk]
    for end, start, inner in zip(support, bulk[[0, -1]], bulk[[1, -2]]):
        with np.errstate(all="ignore"):
            steps = np.append(start + (start - inner) * powers, end + (start - end) / powers)
        steps = np.unique(steps[(support[0] < steps) & (steps < support[1]) & (steps != start)])
        steps = steps if inner < start else steps[::-1]
        # The score levels off where the tail's probability leaves the range of float64.
        changing = np.abs(np.diff(score(np.append(start, steps)))) > 0
        edges.append(steps[: np.flatnonzero(np.append(True, changing))[-1]])
    return Piecewise.of(lambda x: score(x)[None], np.unique(np.concatenate(edges)))


def coordinates(inputs: Inputs, x: Value) -> Value:
    """`Inputs.coordinates`, for points (d, M)."""
    linear = (x - (inputs.lower + inputs.upper)[:, None] / 2) / inputs.width[:, None]
    if not inputs.scores:
        return linear
    given, axes = list((inputs.distributions or {}).values()), [each[0] for each in inputs.scores]
    tables = [_score_table(score, given[axis].support()) for axis, score, _ in inputs.scores]
    rows = np.arange(inputs.dim)
    rows[axes] = inputs.dim + np.arange(len(axes))
    return x.graph.join([linear, evaluate(tables, x[axes]) / (2 * REACH)])[rows]


def features(inputs: Inputs, x: Value) -> Value:
    """`Inputs.features`, from points (d, M) to (p, M)."""
    axes, levels, centres, scales = (part[:, None] for part in inputs.feature_table)
    values = coordinates(inputs, x)[axes[:, 0]]
    if inputs.categories:
        indicators = x[axes[:, 0]].apply("Equal", levels).apply("Where", 1, 0)
        values = values * (levels < 0) + indicators * (levels >= 0)
    return (values - centres) / scales


Description = Callable[[Value], tuple[Value, Value]]


def write_onnx(model: Any, describe: Description, path: str | PathLike[str]) -> None:
    """Write a surrogate, once ONNX Runtime has been seen to reproduce its predictions.

    Args:
        describe: Maps points (d, M), in the user's units, to means and variances (outputs, M).
    """
    try:
        import onnx
        import onnxruntime
    except ImportError as error:
        raise ImportError(
            "Export needs gpsparse's `onnx` extra. Run `pip install onnx onnxruntime`."
        ) from error

    with torch.no_grad():
        file = _assembled(onnx, model, describe).SerializeToString()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    _require_agreement(model, lambda x: session.run(["mean", "variance"], {"x": x}))
    partial = Path(f"{os.fspath(path)}.partial")
    partial.write_bytes(file)
    partial.replace(path)


def _assembled(onnx: Any, model: Any, describe: Description) -> Any:
    """The description as the body of a loop over chunks of x, so that memory stays bounded."""
    helper, inputs, shape = onnx.helper, model.inputs, list(model.runs[1].shape[1:])
    outer = Graph()
    body = Graph(outer)
    chunk = Value(body, "chunk")
    results = _where_valid(inputs, chunk.transpose(), describe)
    require_room(sum(array.size for array in outer.constants.values()), "a model of this size")

    def typed(name: str, dimensions: list[Any] | None) -> Any:
        return helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, dimensions)

    def nodes(graph: Graph) -> list[Any]:
        return [helper.make_node(*node, **attributes) for *node, attributes in graph.nodes]

    by_point = [typed(result.transpose().name, None) for result in results]
    loop = helper.make_graph(
        nodes(body), "chunk", [typed(chunk.name, [None, inputs.dim])], by_point
    )
    x, one = Value(outer, "x"), np.array([1])
    count, most = x.apply("Shape", end=1), np.array([max(_CHUNK_NUMBERS // body.width, 4)])
    chunks = ((count + most - one) / most).clip(one)
    size = ((count + chunks - one) / chunks).clip(one)
    padding = outer.join([[0, 0], chunks * size - count, [0]])
    padded = x.apply("Pad", padding).apply("Reshape", outer.join([chunks, size, [inputs.dim]]))
    scanned = outer.apply_for(2, "Scan", padded, body=loop, num_scan_inputs=1)
    for name, result in zip(("mean", "variance"), scanned):
        rows = result.apply("Reshape", [-1, *shape]).apply("Slice", [0], count, [0])
        outer.nodes.append(("Identity", [rows.name], [name], {}))

    graph = helper.make_graph(
        nodes(outer),
        type(model).__name__,
        [typed("x", ["n", inputs.dim])],
        [typed(name, ["n", *shape]) for name in ("mean", "variance")],
        [onnx.numpy_helper.from_array(array, name) for name, array in outer.constants.items()],
    )
    file = helper.make_model(
        graph,
        producer_name="gpsparse",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )
    labels = _labels(model)
    helper.set_model_props(file, {key: json.dumps(value) for key, value in labels.items()})
    return file


def _labels(model: Any) -> dict[str, Any]:
    inputs = model.inputs
    return {
        "inputs": inputs.names,
        "outputs": model.outputs.names,
        "bounds": inputs.bounds.tolist(),
        "levels": {inputs.names[axis]: each.levels for axis, each in inputs.categories.items()},
    }


def _where_valid(inputs: Inputs, x: Value, describe: Description) -> list[Value]:
    """A graph cannot raise, so points that the model would refuse give NaN."""
    largest = np.finfo(np.float64).max
    lower, upper = inputs.limits.clip(-largest, largest)[..., None]
    valid = x.apply("GreaterOrEqual", lower).apply("And", x.apply("LessOrEqual", upper))
    if inputs.categories:
        is_choice = np.isin(range(inputs.dim), list(inputs.categories))[:, None]
        valid = valid.apply("And", ((x - x.apply("Round")) * is_choice).apply("Equal", 0))
    centre = inputs.quantiles(torch.full((inputs.dim,), 0.5, dtype=torch.float64)).numpy()
    results = describe(valid.apply("Where", x, centre[:, None]))
    spoiler = valid.apply("Where", 0, math.nan).sum(0, keep=True)
    return [result + spoiler for result in results]


def _require_agreement(model: Any, exported: Callable[[Floats], list[Floats]]) -> None:
    fractions = np.random.default_rng(0).random((_CHECKED_POINTS, model.inputs.dim))
    x = model.inputs.from_uniform(torch.from_numpy(fractions))
    prediction, (means, variances) = model.predict(x), exported(x.numpy())
    mean, variance = prediction.mean.numpy(force=True), prediction.variance.numpy(force=True)
    spread = np.maximum(np.nanstd(model.runs[1].numpy(force=True), axis=0), mean.std(0))
    # An output that is nearly constant is known only as well as it can be rounded.
    unit = spread + 1e-13 / _MEAN_ERROR * np.abs(mean).max(0) + 1e-300
    error = (np.abs(means - mean) / unit).max()
    if not error <= _ROUNDED_MEAN_ERROR:
        raise refusal(f"this model: the file's means would be off by {error:.1e} of their spread")
    if error > _MEAN_ERROR:
        warn_caller(
            f"The file's means differ from the model's by up to {error:.1e} of the output's "
            f"spread, and not the usual {_MEAN_ERROR:g}. The model's own rounding is that large."
        )
    allowed = _VARIANCE_ERROR * (variance + 1e-6 * np.median(variance, axis=0)) + 1e-300
    if not (np.abs(variances - variance) <= allowed).all():
        raise refusal(
            f"this model: the file's variances would be off by more than {_VARIANCE_ERROR:.0%}"
        )
