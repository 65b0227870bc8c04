"""A study file, and the external program that it makes into a simulator.

docs/command.md lists the keys. Reading one checks all that can be checked before a run. This module
imports no torch until `Study.inputs` is asked for.
"""

import contextlib
import difflib
import itertools
import math
import os
import re
import shlex
import shutil
import subprocess
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpsparse import tables
from gpsparse.tables import folded, listed, position_of

_SIZE_LIMIT = 1_000_000
# Of a program's output, only this many bytes at the end are searched for results.
_TAIL = 4_000_000
_CAMPAIGN_KEYS = ("inputs", "correlation", "outputs", "budget", "tol", "method")
_PROGRAM_KEYS = ("command", "template", "files", "stdin", "results", "workers", "timeout")
_PLACEHOLDER = re.compile(r"\{\{[ \t]*([^{}:\n]+?)[ \t]*(?::([^{}\n]*?))?[ \t]*\}\}")
_SHELL_WORD = re.compile(r"&&|\|\|?|;|\d?[<>].*")
# What follows an output's name: any unit in brackets, a sign of equality, and one whole word.
_AFTER_NAME = r"""["']?(?:[ \t]*[(\[][^)\]\n]*[)\]])?(?:[ \t]*[=:]|[ \t](?=[ \t]*[-+.\d]|\s*nan))"""
_WORD = r"""[ \t]*["']?([^\s,;"'}\]]+(?:,\d[^\s,;"'}\]]*)*)"""


@dataclass(frozen=True)
class Template:
    """Text in which `{{name}}` or `{{name:format}}` stands for an input's value.

    Attributes:
        parts: Literal text, alternating with pairs of a name and a format.
    """

    parts: tuple[str | tuple[str, str], ...]

    @classmethod
    def parse(cls, text: str, source: str, examples: Mapping[str, Any]) -> "Template":
        """Check each placeholder against a value of every name that it may hold."""
        pieces, names = _PLACEHOLDER.split(text), list(examples)
        parts: list[str | tuple[str, str]] = [pieces[0]]
        for name, style, following in zip(pieces[1::3], pieces[2::3], pieces[3::3]):
            if not (found := position_of(name, names)):
                raise ValueError(
                    f"{source} has the placeholder {{{{{name}}}}}, but no such input. It may "
                    f"use {listed(names)}."
                )
            try:
                format(examples[names[found[0]]], style or "")
            except ValueError:
                raise ValueError(
                    f"{source} has the format {style!r} for {name!r}. It needs one that suits that "
                    "input, such as 12.6f for a number."
                ) from None
            parts += [(names[found[0]], style or ""), following]
        return cls(tuple(parts))

    @property
    def names(self) -> set[str]:
        return {part[0] for part in self.parts if not isinstance(part, str)}

    def filled(self, values: Mapping[str, Any]) -> str:
        return "".join(
            part if isinstance(part, str) else format(values[part[0]], part[1])
            for part in self.parts
        )


@dataclass(frozen=True)
class Program:
    """A simulator of one point, (d,), that runs a command in a new folder. No shell is involved.

    Attributes:
        home: The folder of the study file.
        runs: The folder in which each run gets its own.
        levels: By input, in order: a categorical one's levels, or else None.
        templates: By file name: the template, and its encoding.
        files: Relative to `home`. They are copied into each run's folder.
        outputs: By name: a pattern whose first group is its value, or else None.
    """

    home: Path
    runs: Path
    levels: dict[str, list[Any] | None]
    command: tuple[Template, ...]
    templates: dict[str, tuple[Template, str]]
    files: tuple[str, ...]
    stdin: str | None
    results: str | None
    outputs: dict[str, str | None]

    def __call__(self, x: Any) -> list[float]:
        point = {
            name: levels[int(value)] if levels else value
            for (name, levels), value in zip(self.levels.items(), x.tolist())
        }
        folder, values = self._prepared(point), {"study": str(self.home)} | point
        for name, (template, encoding) in self.templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(template.filled(values).encode(encoding, "surrogateescape"))
        with (
            open(folder / self.stdin if self.stdin else os.devnull, "rb") as stdin,
            open(folder / "stdout.txt", "wb") as stdout,
            open(folder / "stderr.txt", "wb") as stderr,
        ):
            words = [word.filled(values) for word in self.command]
            status = subprocess.call(words, cwd=folder, stdin=stdin, stdout=stdout, stderr=stderr)
        place = f"{self.runs.name}/{folder.name}"
        if status:
            said = _tail(folder / "stderr.txt", 2000).strip() or _tail(folder / "stdout.txt", 2000)
            raise subprocess.CalledProcessError(
                status, f"{Path(words[0]).name} in {place}", "", said
            )
        name = self.results or "stdout.txt"
        if not (folder / name).is_file():
            raise FileNotFoundError(f"The program wrote no {name} in {place}.")
        return read_results(_tail(folder / name, _TAIL), f"{place}/{name}", self.outputs)

    def _prepared(self, point: dict[str, Any]) -> Path:
        """A folder that no run has used, so that no stale result can be read."""
        self.runs.mkdir(exist_ok=True)
        for count in itertools.count(len(os.listdir(self.runs)) + 1):
            with contextlib.suppress(FileExistsError):
                (folder := self.runs / f"{count:05}").mkdir()
                break
        with open(folder / "point.csv", "w", encoding="utf-8", newline="") as file:
            tables.write_table(file, list(point), [list(point.values())])
        for name in self.files:
            source, copy = self.home / name, folder / _inside(name)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, copy, dirs_exist_ok=True)
            else:
                shutil.copy(source, copy)
        if self.results and self.results not in self.templates:
            (folder / self.results).unlink(missing_ok=True)
        return folder


def _inside(name: str) -> str:
    """Where a file goes in a run's folder. One from outside the study's keeps only its name."""
    path = Path(name)
    return path.name if path.is_absolute() or ".." in path.parts else path.as_posix()


def _tail(path: Path, size: int) -> str:
    with open(path, "rb") as file:
        encoding = tables.encoding_of(file.read(4096))
        start = max(file.seek(0, os.SEEK_END) - size, 0) // 4 * 4
        file.seek(start)
        text = "\n".join(file.read().decode(encoding, "replace").splitlines())
    return text.partition("\n")[2] if start else text


def read_results(text: str, source: str, outputs: Mapping[str, str | None]) -> list[float]:
    """The outputs in what a program wrote. The last value of each counts, as a solver iterates.

    They are found by their patterns, or by their names as in `lift = 0.5`, or in the last row of a
    table that has their names. Failing those, the last line may hold just their values, in order.
    """
    words = {name: _last_word(text, source, name, outputs) for name in outputs}
    if not any(words.values()) and not any(outputs.values()):
        with contextlib.suppress(ValueError):
            table = tables.parse_table(text, source, list(outputs), ".")
            table.rows = table.rows[-1:]
            return [table.numbers(name, complete=False)[0] for name in outputs]
        for bare in (text.strip(), text.strip().rpartition("\n")[2]):
            found = re.split(
                r"[\s;]+|,\s+" if " " in bare or len(outputs) == 1 else r"[\s;,]+", bare
            )
            if len(found) == len(outputs) and all(map(tables.is_number, found)):
                words = dict(zip(outputs, found))
    values = []
    for name, word in words.items():
        if word is None:
            how = "matches its pattern" if outputs[name] else f"says `{name} = <number>`"
            raise ValueError(f"{source} has no value of {name!r}: no line {how}.")
        # A program does not set thousands apart, so a lone comma is its decimal mark.
        value = tables.number(word, "," if "." not in word else ".")
        if value is None or not math.isfinite(value):
            raise ValueError(f"{source} gives {word[:40]!r} for {name!r}, which is no number.")
        values.append(value)
    return values


def _last_word(text: str, source: str, name: str, outputs: Mapping[str, str | None]) -> str | None:
    if pattern := outputs[name]:
        matches = list(re.finditer(pattern, text, re.MULTILINE))
        return (matches[-1][1] or "").strip() if matches else None
    for other in outputs:
        if other.casefold().endswith(f" {name.casefold()}"):
            text = re.sub(re.escape(other), "_", text, flags=re.IGNORECASE)
    named = re.escape(name) + _AFTER_NAME + _WORD
    found = re.findall(rf"(\b[^\W\d]+ )?(?<![\w./-]){named}", text, re.IGNORECASE)
    if not found:
        return None
    # After "lift = 1", the line "final lift = 2" would be the result, and "max lift = 2" would not.
    (before, word), plain = found[-1], re.findall(rf"(?im)^[ \t]*{named}", text)
    if before and plain and plain[-1] != word:
        raise ValueError(
            f"{source} has both `{name} = {plain[-1]}` and `{before}{name} = {word}`. Give the "
            "output a pattern that picks one, in [outputs]."
        )
    return word


class Study:
    """A study file's settings. All that the study writes goes beside the file, under its name."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        text = tables.decoded(tables.read_bytes(self.path, _SIZE_LIMIT))
        try:
            # Text from a web page has no-break spaces where its author typed spaces.
            given = tomllib.loads(text.replace("\u00a0", " "))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f"{path} is not TOML: {error}. Text needs straight quotes, single ones around a "
                "Windows path, and numbers need a decimal point."
            ) from None
        self._settings = self._keyed(given, _CAMPAIGN_KEYS + _PROGRAM_KEYS, "the key")
        ends = ".jsonl", ".pt", ".runs.csv"
        self.checkpoint, self.model, self.table = map(self.path.with_suffix, ends)
        self._inputs = self._get("inputs", dict, "a table, [inputs]", required=True)
        for name in self._inputs:
            if folded(name) in _CAMPAIGN_KEYS + _PROGRAM_KEYS and not _is_input(self._inputs[name]):
                raise self._fault(f"has `{name}` among its inputs", "Move it above [inputs].")
        self._patterns = self._read_outputs()
        self.outputs = list(self._patterns)
        names = [folded(name) for name in (*self._inputs, *self.outputs)]
        if twice := [name for name in names if names.count(name) > 1]:
            raise self._fault(f"uses the name {twice[0]!r} twice", "Rename one.")
        self.budget = self._positive("budget", int, required=True)
        self.tol, self.timeout = (self._positive(key, float) for key in ("tol", "timeout"))
        self.workers = self._positive("workers", int)
        self.method = folded(self._get("method", str, '"auto", "grid" or "learned"') or "auto")

    def _fault(self, what: str, remedy: str = "") -> ValueError:
        return ValueError(f"{self.path} {what}. {remedy}".strip())

    def _keyed(self, given: dict[str, Any], known: Collection[str], what: str) -> dict[str, Any]:
        """A table with its keys in lower case. A misspelt one must not be ignored."""
        keyed = {folded(key): value for key, value in given.items()}
        for key in keyed.keys() - set(known):
            close = difflib.get_close_matches(key, known, 1)
            remedy = f"Did you mean `{close[0]}`?" if close else f"It may have {', '.join(known)}."
            raise self._fault(f"has {what} {key!r}, which is not known", remedy)
        if len(keyed) < len(given):
            raise self._fault(f"has one of {listed(list(given))} twice", "Remove one.")
        return keyed

    def _get(self, key: str, kind: Any, need: str, required: bool = False) -> Any:
        value = self._settings.get(key)
        if value is None and not required:
            return None
        if value is None:
            misplaced = [name for name, table in self._settings.items() if _holds(table, key)]
            remedy = f"Move it above [{misplaced[0]}]." if misplaced else ""
            raise self._fault(f"needs `{key}`: {need}", remedy)
        if not isinstance(value, kind) or isinstance(value, bool) or not value:
            raise self._fault(f"needs `{key}` to be {need}; got {value!r}")
        return value

    def _positive(self, key: str, kind: type, required: bool = False) -> Any:
        need = f"a positive {'whole ' * (kind is int)}number, without quotes"
        value = self._get(key, int | float, need, required)
        if value is not None and not (0 < value < math.inf and kind(value) == value):
            raise self._fault(f"needs `{key}` to be {need}; got {value!r}")
        return value and kind(value)

    def _texts(self, key: str, need: str, required: bool = False) -> list[str]:
        given = self._get(key, str | list, need, required) or []
        texts = [given] if isinstance(given, str) else given
        if not all(isinstance(text, str) and text.strip() for text in texts):
            raise self._fault(f"needs `{key}` to be {need}; got {given!r}")
        return texts

    def _read_outputs(self) -> dict[str, str | None]:
        given = self._settings.get("outputs")
        if not (isinstance(given, dict) and given):
            names = self._texts("outputs", 'a list of names, such as ["lift", "drag"]', True)
            if len(set(names)) < len(names):
                raise self._fault("names an output twice", "Remove one.")
            return dict.fromkeys(names)
        for name, pattern in given.items():
            with contextlib.suppress(re.error, TypeError):
                if re.compile(pattern).groups:
                    continue
            raise self._fault(
                f"needs output {name!r} to be a regular expression with its value in brackets; got "
                f"{pattern!r}",
                r"For example: 'CL\s*=\s*(\S+)'.",
            )
        return given

    def inputs(self) -> Any:
        """The `Inputs`."""
        from gpsparse.inputs.space import Inputs

        try:
            given = {name: _distribution(name, value) for name, value in self._inputs.items()}
            return Inputs(given, correlation=self._correlation())
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None

    def _correlation(self) -> list[list[float]] | None:
        need = 'a list of entries such as ["load", "span", 0.6]'
        if (entries := self._get("correlation", list, need)) is None:
            return None
        names = list(self._inputs)
        matrix: list[list[Any]] = [[float(row == column) for column in names] for row in names]
        for entry in entries:
            *pair, value = entry if isinstance(entry, list) and entry else [None]
            axes = [at for name in pair for at in position_of(str(name), names)]
            if not (len(pair) == len(set(axes)) == 2 and _is_number(value)):
                raise ValueError(f"`correlation` needs {need}, with inputs' names; got {entry!r}.")
            matrix[axes[0]][axes[1]] = matrix[axes[1]][axes[0]] = value
        return matrix

    def program(self) -> Program:
        """The simulator. Its command, files and placeholders are checked here."""
        home, levels = self.path.absolute().parent, {n: _levels(v) for n, v in self._inputs.items()}
        examples = {"study": ""} | {name: each[0] if each else 0.0 for name, each in levels.items()}
        templates = {}
        for name in self._texts("template", "a file's name, or a list of them"):
            data = tables.read_bytes(self._existing("template", name))
            encoding = tables.encoding_of(data)
            text = data.decode(encoding, "surrogateescape")
            templates[_inside(name)] = Template.parse(text, name, examples), encoding
        words, files = self._words(), self._texts("files", "a list of files and folders")
        for name in files:
            if self.path.absolute().is_relative_to(self._existing("files", name).resolve()):
                raise self._fault(f"cannot copy {name!r}, as the runs are in it", "List its files.")
        stdin, results = (self._get(key, str, "a file's name") for key in ("stdin", "results"))
        if results and _inside(results) != Path(results).as_posix():
            raise self._fault(f"needs `results` to be in the run's own folder; got {results!r}")
        if "{{" not in words[0] and _inside(words[0]) not in templates:
            words[0] = self._executable(words[0])
        # A file beside the study that the command names is copied, so no two runs write to one.
        for word in [*words[1:], *filter(None, [stdin])]:
            if _inside(word) == Path(word).as_posix() and os.path.isfile(home / word):
                files.append(word)
        if stdin and _inside(stdin) not in {*templates, *map(_inside, files)}:
            raise self._fault(f"needs `stdin` to be a template or a file beside it; got {stdin!r}")
        command = [Template.parse(word, f"The command of {self.path}", examples) for word in words]
        used = [each.names for each in (*command, *(pair[0] for pair in templates.values()))]
        if unused := [name for name in levels if name not in set().union(*used)]:
            raise self._fault(
                f"never passes input {unused[0]!r} to the program",
                f"Put {{{{{unused[0]}}}}} in the command or in a template.",
            )
        runs = home / f"{self.path.stem}.runs"
        parts = tuple(command), templates, tuple(files), stdin and _inside(stdin), results
        return Program(home, runs, levels, *parts, self._patterns)

    def _existing(self, key: str, name: str) -> Path:
        if not (path := self.path.parent / name).exists():
            raise self._fault(f"has {name!r} as `{key}`, but there is no {path}")
        return path

    def _words(self) -> list[str]:
        words = self._texts("command", "text, or a list of words", required=True)
        if isinstance(self._settings["command"], list):
            return list(words)
        # Placeholders may hold spaces, and a backslash separates folders on Windows.
        hidden = _PLACEHOLDER.sub(lambda match: match[0].replace(" ", "\0"), words[0])
        splitter = shlex.shlex(hidden, posix=True)
        splitter.whitespace_split, splitter.commenters, splitter.escape = True, "", ""
        try:
            words = [word.replace("\0", " ") for word in splitter]
        except ValueError:
            raise self._fault("has a quote in `command` that is never closed") from None
        if shell := [word for word in words if _SHELL_WORD.fullmatch(word)]:
            raise self._fault(
                f"has {shell[0]!r} in `command`, but no shell runs it",
                "Use the keys `stdin` and `results`, or put the steps in a script.",
            )
        return words

    def _executable(self, word: str) -> str:
        beside = self.path.absolute().parent / word
        if found := shutil.which(beside) or (
            shutil.which(word) if Path(word).name == word else None
        ):
            return os.path.abspath(found)
        if beside.is_file():
            raise self._fault(
                f"runs {word!r}, which is not executable",
                "Put its interpreter first, or chmod +x it.",
            )
        raise self._fault(f"runs {word!r}, which is neither beside it nor on the PATH")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_input(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and all(map(_is_number, value)))


def _holds(table: Any, key: str) -> bool:
    return isinstance(table, dict) and key in map(folded, table)


def _levels(given: Any) -> list[Any] | None:
    if isinstance(given, dict):
        given = {folded(key): value for key, value in given.items()}.get("levels")
        return given if isinstance(given, list) else None
    is_choice = isinstance(given, list) and all(isinstance(each, str) for each in given)
    return given if is_choice and not all(map(tables.is_number, given)) else None


def _distribution(name: str, given: Any) -> Any:
    """One entry of [inputs], as `Inputs` takes it."""
    from scipy import stats

    from gpsparse.inputs.distributions import Categorical

    def fault(need: str) -> ValueError:
        return ValueError(f"Input {name!r} needs {need}; got {given!r}.")

    table = {folded(key): value for key, value in given.items()} if isinstance(given, dict) else {}
    if levels := _levels(given):
        if table.keys() - {"levels", "probabilities"}:
            raise fault("only `levels` and `probabilities`")
        return Categorical(levels, table.get("probabilities"))
    if not table:
        if not (_is_input(given) and len(given) == 2):
            raise fault(
                "a range such as [0, 1.5], a list of labels, or a table with `distribution`"
            )
        return tuple(given)
    family = re.sub(r"[- ]", "", folded(str(table.pop("distribution", "uniform"))))
    if not all(map(_is_number, table.values())):
        raise fault("numbers, without quotes, as its parameters")

    def lognormal(mean: float, std: float) -> Any:
        ratio = 1 + (std / mean) ** 2
        return stats.lognorm(math.sqrt(math.log(ratio)), scale=mean / math.sqrt(ratio))

    plain: dict[str, tuple[Any, tuple[str, str]]] = {
        "uniform": (lambda *ends: ends, ("lower", "upper")),
        "loguniform": (stats.loguniform, ("lower", "upper")),
        "normal": (stats.norm, ("mean", "std")),
        "lognormal": (lognormal, ("mean", "std")),
    }
    if family in plain:
        build, keys = plain[family]
        if table.keys() != set(keys):
            raise fault(f"`{keys[0]}` and `{keys[1]}`, to be {family}")
        if table.get("std", 1) <= 0 or (family.startswith("log") and table[keys[0]] <= 0):
            raise fault("a positive `std`" if family == "normal" else "positive parameters")
        return build(*(table[key] for key in keys))
    if not isinstance(known := getattr(stats, family, None), stats.rv_continuous):
        raise fault(f"one of {', '.join(plain)}, or a continuous distribution of scipy.stats")
    try:
        return known(**table)
    except TypeError:
        shapes = f"{known.shapes}, and " if known.shapes else ""
        raise fault(f"the parameters of scipy.stats.{family}: {shapes}loc and scale") from None
