"""The `gpsparse` command: a thin layer over the library, for tables and external programs.

Each subcommand reads and checks its files first, and only then imports the library, so that help
and most mistakes are answered at once. Results go to stdout, and everything else to stderr.
"""

import argparse
import contextlib
import csv
import io
import math
import os
import re
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import gpsparse
from gpsparse.study import Study
from gpsparse.tables import Table, folded, listed, read_table, write_table

# What the library raises for something that a user can put right.
_MISTAKES = (ValueError, OSError, ImportError, RuntimeError, subprocess.SubprocessError)
# The library's messages name Python's arguments. These are the command's words for them.
_IN_OUR_WORDS = {
    r"`model\.history\.failures` lists": "`gpsparse report` lists",
    r"repeat the call with retry_failed=True": "add --retry-failed",
    r"repeat the call": "repeat the command",
    r"`max_points`": "`budget`",
    r"With batch_size=None, `f` receives.*?\)\.": "",
    r"a file from `model\.save`": "a surrogate that gpsparse has saved",
    r"Choose another path, or repeat the original arguments": "Undo that, or rename the study",
    r"`f`": "the program",
}
_ROWS_AT_ONCE = 10_000
# A point counts as among the runs up to this share of their range beyond it.
_MARGIN = 0.05


def fit(arguments: argparse.Namespace) -> None:
    """Fit a surrogate to a table of runs."""
    outputs, chosen = arguments.outputs, arguments.inputs
    path = arguments.save or Path(arguments.table).with_suffix(".pt")
    _require_writable(path, arguments.table)
    table = _table(arguments.table, [*outputs, *(chosen or [])], arguments)
    taken = [table.column(name) for name in (*outputs, *(chosen or []))]
    if len(set(taken)) < len(taken):
        raise ValueError("--outputs and --inputs name a column twice. Name each once.")
    y = [table.numbers(name, complete=False) for name in outputs]
    names = chosen or _input_columns(table, taken)
    choices = [table.column(name) for name in arguments.categorical or []]
    x: dict[str, Any] = {}
    # Training draws its random numbers column by column, so it gets the columns in a fixed order.
    for name in sorted(names, key=folded):
        is_choice = table.holds_labels(name) or table.column(name) in choices
        x[name] = table.labels(name) if is_choice else table.numbers(name)
    if failed := sum(any(map(math.isnan, run)) for run in zip(*y)):
        _say(f"{failed:,} of the {len(table.rows):,} runs lack an output, which is left out.")
    _say(f"Fitting {listed(outputs)} to {len(table.rows):,} runs of {listed(names)}.")
    model = gpsparse.fit_runs(x, list(zip(*y)), _inputs_of(x), outputs, arguments.seed)
    from gpsparse.learned.model import reorder_inputs

    reorder_inputs(model, [list(x).index(name) for name in names])
    _finish(model, path)


def _inputs_of(x: dict[str, Any]) -> dict[str, Any] | None:
    """None, unless some column holds labels. `fit_runs` then needs to be told all the inputs."""
    if not any(isinstance(column[0], str) for column in x.values()):
        return None
    inputs: dict[str, Any] = {}
    for name, column in x.items():
        if len(levels := sorted(set(column))) == 1:
            raise ValueError(f"Input {name!r} never varies. Leave it out of --inputs.")
        if isinstance(column[0], str):
            _say(f"Input {name!r} is a choice among {listed(levels)}.")
            inputs[name] = gpsparse.Categorical(
                levels, [column.count(v) / len(column) for v in levels]
            )
        else:
            lower, upper = levels[0], levels[-1]
            margin = _MARGIN * (upper - lower)
            inputs[name] = max(lower - margin, 0 if lower >= 0 else -math.inf), upper + margin
    return inputs


def _input_columns(table: Table, taken: list[int]) -> list[str]:
    names = []
    for name in (name for at, name in enumerate(table.header) if name and at not in taken):
        if reason := table.why_not_an_input(name):
            _say(f"Column {name!r} is not taken as an input, as {reason}. See --inputs.")
        else:
            names.append(name)
    if not names:
        raise ValueError(
            f"{table.source} has no column left for an input. Name them with --inputs."
        )
    return names


def predict(arguments: argparse.Namespace) -> None:
    """Print predictions, with intervals, for a table of points."""
    model = _load(arguments.model, arguments.table)
    table = _table(arguments.table, model.inputs.names, arguments)
    x, tail = _points(table, model.inputs), (1 - arguments.level) / 2
    _note_extrapolation(table, x, model)
    rows: list[Sequence[Any]] = []
    for part in x.split(_ROWS_AT_ONCE):
        prediction = model.predict(part)
        columns = prediction.mean, *prediction.quantile([tail, 1 - tail])
        by_output = zip(*(column.reshape(len(part), -1).T.tolist() for column in columns))
        results = [column for triple in by_output for column in triple]
        rows += zip(*model.inputs.labelled(part).values(), *results)
    names = [name + end for name in model.outputs.names for end in ("", "_low", "_high")]
    write_table(sys.stdout, [*model.inputs.names, *names], rows)


def _note_extrapolation(table: Table, x: Any, model: Any) -> None:
    lower, upper = model.inputs.bounds
    margin = _MARGIN * (upper - lower)
    if len(outside := ((x < lower - margin) | (x > upper + margin)).nonzero()):
        row, axis = outside[0].tolist()
        _say(
            f"warning: {table.place(row, model.inputs.names[axis])} is well outside the "
            f"surrogate's range, {lower[axis]:g} to {upper[axis]:g}. In all, "
            f"{len(outside[:, 0].unique()):,} of the {len(x):,} rows extrapolate."
        )


def report(arguments: argparse.Namespace) -> None:
    """Write one HTML page on a surrogate's accuracy and its inputs' effects."""
    _require_writable(arguments.page, arguments.model, arguments.test)
    model, test = _load(arguments.model, arguments.test), None
    if arguments.test:
        table = _table(arguments.test, [*model.inputs.names, *model.outputs.names], arguments)
        test = _points(table, model.inputs), _values(table, model.outputs.names)
    gpsparse.report(model, arguments.page, test=test, title=Path(arguments.model).stem)
    _say(f"Wrote {arguments.page}.")


def export(arguments: argparse.Namespace) -> None:
    """Write a surrogate as ONNX, for use without Python or PyTorch."""
    _require_writable(arguments.file, arguments.model)
    _load(arguments.model).export(arguments.file)
    _say(f"Wrote {arguments.file}.")


def run(arguments: argparse.Namespace) -> None:
    """Run a study's program, and fit a surrogate. Repeat it to resume."""
    study = Study(arguments.study)
    program = study.program()
    model = gpsparse.emulate(
        program,
        **_campaign_options(study, arguments),
        workers=arguments.workers or study.workers,
        timeout=study.timeout,
        batch_size=None,
    )
    _finish_study(model, study)


def ask(arguments: argparse.Namespace) -> None:
    """Print the points that a study needs next, for you to run."""
    study = Study(arguments.study)
    options = _campaign_options(study, arguments)
    with gpsparse.Campaign(**options) as campaign:
        x = campaign.ask()
        columns = options["inputs"].labelled(x)
        write_table(sys.stdout, list(columns), zip(*columns.values()))
        if len(x):
            _say(f"{len(x):,} runs are wanted. Add a column for each of {listed(study.outputs)}.")
        else:
            campaign.model.save(study.model)
            _say(f"The study is finished, and its surrogate is in {study.model}.")


def tell(arguments: argparse.Namespace) -> None:
    """Record the results of points from `ask`."""
    study = Study(arguments.study)
    options = _campaign_options(study, arguments)
    table = _table(arguments.table, [*options["inputs"].names, *study.outputs], arguments)
    x, y = _points(table, options["inputs"]), _values(table, study.outputs)
    with gpsparse.Campaign(**options) as campaign:
        try:
            campaign.tell(x, y)
        except ValueError as error:
            raise ValueError(f"{table.source}: {_by_line(str(error), table)}") from error
        failed = int(y.isnan().any(1).sum())
        _say(f"Recorded {len(x):,} runs" + f", of which {failed:,} failed" * bool(failed) + ".")
        if wanted := len(campaign.ask()):
            _say(f"{wanted:,} runs are wanted now. `gpsparse ask` lists them.")
        else:
            _finish_study(campaign.model, study)


def _by_line(message: str, table: Table) -> str:
    """A message of `Campaign.tell`, which counts rows from 0, with the table's own line numbers."""
    message = re.sub(
        r"[Rr]ow (\d+)( of `x`)?", lambda m: f"line {table.rows[int(m[1])].line}", message
    )
    message = message.replace("Check that `x` and `y` are in the same order. ", "")
    return message.replace("`x` needs points from `ask`; ", "")


def _campaign_options(study: Study, arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        "inputs": study.inputs(),
        "outputs": study.outputs,
        "max_points": study.budget,
        "tol": study.tol,
        "method": study.method,
        "checkpoint": study.checkpoint,
        "retry_failed": getattr(arguments, "retry_failed", False),
    }


def _finish_study(model: Any, study: Study) -> None:
    """Save the surrogate, and all the runs as a table."""
    x, y = model.runs
    x = [*x.tolist(), *model.history.validation_points]
    y = y.new_tensor([*y.tolist(), *model.history.validation_values]).reshape(len(x), -1)
    with open(study.table, "w", encoding="utf-8", newline="") as file:
        columns = model.inputs.labelled(x)
        write_table(file, [*columns, *study.outputs], zip(*columns.values(), *y.T.tolist()))
    _say(f"The {len(x):,} runs are in {study.table}.")
    _finish(model, study.model)


def _finish(model: Any, path: Path | str) -> None:
    from gpsparse.reporting import accuracy_of

    model.save(path)
    _say(f"Saved the surrogate as {path}. Its errors on runs that it had not seen:")
    rows = [
        [name, *(f"{figure:.3g}" for figure in (each.error, each.relative_error, each.coverage))]
        for name, each in zip(model.outputs.names, accuracy_of(model)[1])
    ]
    write_table(sys.stdout, ["output", "rms_error", "error_over_std", "within_95_interval"], rows)


def _load(path: str, *other_files: str | None) -> Any:
    for each in (path, *other_files):
        if each not in (None, "-"):
            open(str(each), "rb").close()  # A wrong path is reported before the library loads.
    return gpsparse.load(path)


def _require_writable(path: Path | str, *sources: str | None) -> None:
    """Refuse now what would otherwise lose the work, or overwrite what it is made from."""
    if Path(path).is_dir() or not os.access(Path(path).absolute().parent, os.W_OK):
        raise ValueError(f"{path} cannot be written. It needs to be a file in an existing folder.")
    if any(each and os.path.realpath(each) == os.path.realpath(path) for each in sources):
        raise ValueError(f"{path} would be overwritten. Choose another name for the result.")


def _table(path: str, names: Sequence[str], arguments: argparse.Namespace) -> Table:
    mark = {"point": ".", "comma": ","}.get(arguments.decimal)
    return read_table(path, names, mark, arguments.sheet)


def _points(table: Table, inputs: Any) -> Any:
    """A table's points, (n, d), with each level as its index."""
    columns: list[Sequence[float]] = []
    for axis, (name, (lower, upper)) in enumerate(zip(inputs.names, inputs.limits.T)):
        if axis in inputs.categories:
            columns.append(table.levels(name, inputs.categories[axis].levels))
            continue
        columns.append(table.numbers(name))
        for row, value in enumerate(columns[-1]):
            if not lower <= value <= upper:
                raise ValueError(
                    f"{table.place(row, name)} needs a value from {round(lower, 12):g} to "
                    f"{round(upper, 12):g}; got {value:.9g}. Check its unit."
                )
    return inputs.read(list(zip(*columns)))


def _values(table: Table, names: Sequence[str]) -> Any:
    """A table's outputs, (n, m), with NaN where a run failed."""
    import torch

    columns = [table.numbers(name, complete=False) for name in names]
    return torch.tensor(columns, dtype=torch.float64).T


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def _names(text: str) -> list[str]:
    names = [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]
    if not (names and all(names)):
        raise argparse.ArgumentTypeError(f"needs names with commas between them; got {text!r}")
    return names


def _within(kind: type, lower: float, upper: float, need: str) -> Callable[[str], Any]:
    def checked(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if lower < kind(text) < upper:
                return kind(text)
        raise argparse.ArgumentTypeError(f"needs {need}; got {text!r}")

    return checked


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="gpsparse", description="Surrogates of simulators, with error bars.")
    parser.add_argument("--traceback", action="store_true", help="show where an error arose")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(function: Callable[..., None], **files: str) -> Callable[..., Any]:
        text = function.__doc__
        own = commands.add_parser(function.__name__, help=text, description=text)
        own.set_defaults(function=function)
        for name, meaning in files.items():
            own.add_argument(name, help=meaning)
        if "table" in files or function is report:
            own.add_argument(
                "--decimal", choices=["point", "comma"], help="the decimal mark, if it is ambiguous"
            )
            own.add_argument("--sheet", help="the workbook's sheet, if several would fit")
        return own.add_argument

    model, study, names = "a saved surrogate, such as m.pt", "a TOML file", {"type": _names}
    add = command(fit, table="CSV or xlsx, with one run in each row")
    add("--outputs", **names, required=True, metavar="A,B", help="the columns to predict")
    add("--inputs", **names, metavar="A,B", help="default: the others, less run numbers and notes")
    add("--categorical", **names, metavar="A,B", help="inputs whose numbers are only labels")
    add("--save", metavar="FILE", help="default: the table's name, ending in .pt")
    add("--seed", type=int, default=0, help="the same seed gives the same surrogate")
    add = command(predict, model=model, table="CSV or xlsx, with a column for each input; or -")
    level = _within(float, 0, 1, "a probability, such as 0.95")
    add("--level", type=level, default=0.95, help="of the intervals (default: 0.95)")
    add = command(report, model=model, page="the file to write, such as report.html")
    add("--test", metavar="TABLE", help="new runs, on which to measure the error")
    command(export, model=model, file="the file to write, such as m.onnx")
    add = command(run, study=study)
    workers = _within(int, 0, math.inf, "a positive whole number")
    add("--workers", type=workers, help="how many runs to make at once (default: the study's)")
    add("--retry-failed", action="store_true", help="make the failed runs again")
    add = command(ask, study=study)
    add("--retry-failed", action="store_true", help="list the failed runs again")
    command(tell, study=study, table="the inputs and outputs of finished runs; NaN if one failed")
    return parser


def _say(message: str) -> None:
    """Print one line to stderr, without any control codes of a program's output."""
    for pattern, words in _IN_OUR_WORDS.items():
        message = re.sub(pattern, words, message)
    print(re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", message).strip(), file=sys.stderr)


def _explanation(error: BaseException) -> str:
    message = str(error)
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}."
    elif isinstance(error, subprocess.CalledProcessError):
        last = (error.stderr or "").strip().rpartition("\n")[2]
        message = f"{error.cmd} ended with status {error.returncode}{f': {last}' * bool(last)}."
    notes = [note for note in getattr(error, "__notes__", []) if "\n" not in note]
    return " ".join([message, *notes])


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status: 1 after an error, and 2 after wrong usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    arguments = _parser().parse_args(words)
    try:
        with warnings.catch_warnings():
            for category in (UserWarning, RuntimeWarning):
                warnings.simplefilter("default", category)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            arguments.function(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # A reader such as `head` has had enough. Python must not try to write more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        resumes = arguments.function is run
        _say("Interrupted." + " The same command goes on from the finished runs." * resumes)
        return 130
    except _MISTAKES as error:
        if arguments.traceback:
            raise
        _say(f"gpsparse: error: {_explanation(error)}")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
