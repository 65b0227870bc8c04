"""The layers, the public names, the manual and the examples."""

import ast
import graphlib
import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import gpsparse

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"tables", "_callers", "_torch", "compiled"},
    {"_checks"},
    {"inputs"},
    {"surrogate", "running", "export"},
    {"grids"},
    {"axes"},
    {"core"},
    {"inference"},
    {"operators"},
    {"learned"},
    {"models"},
    {"fitting"},
    {"analysis", "botorch"},
    {"focus"},
    {"emulation"},
    {"plot", "_moved", "reporting", "sklearn", "study"},
    {"__init__"},
    {"__main__"},
]
# These stand beside the tower of the sparse grid, and import none of it.
WINGS, TOWER = {"running", "learned"}, {"grids", "axes", "core", "inference", "operators"}
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
EXAMPLES = {
    "quickstart.py": ([], "intervals cover"),
    "study.py": (["study.png"], "suggested design"),
    "paper_experiment.py": (["--quick"], "Wrote"),
    "diffusion.py": (["--runs", "160"], "first order"),
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from ([*alias.name.split("."), "__init__"] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    height = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "gpsparse").rglob("*.py"):
        own = path.relative_to(ROOT / "gpsparse").parts[0].removesuffix(".py")
        for package, *rest in imports_of(path):
            assert package != "gpsparse" or rest[0] == own or height[rest[0]] < height[own], path
            assert package != "gpsparse" or own not in WINGS or rest[0] not in TOWER, path
            if package == "gpytorch":
                assert own == "_callers" or height[own] >= height["learned"], path


def test_any_module_can_be_the_first_that_is_imported():
    """Imports at the top of a file form no cycle, within a layer either."""
    order = graphlib.TopologicalSorter()
    for path in (ROOT / "gpsparse").rglob("*.py"):
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom):
                needed = {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
                order.add(own, *needed - {own})
    assert "gpsparse.models.gp" in order.static_order()


def reference_of(module):
    text = (ROOT / "docs" / "reference.md").read_text()
    if module is gpsparse:
        return text.split("## `")[0]
    return text.split(f"## `{module.__name__}`")[1].split("\n## ")[0]


@pytest.mark.parametrize("module", [gpsparse, gpsparse.analysis, gpsparse.focus, gpsparse.plot])
def test_the_reference_has_every_public_name_with_its_real_arguments(module):
    text = reference_of(module)
    for name in set(module.__all__) - {"analysis", "focus"}:
        assert re.search(rf"`{name}[(`]", text), name
        call = re.search(rf"^\| (?:`[^`]*`, )?`{name}\((.*?)\)`", text, re.MULTILINE)
        if call is None:
            continue
        cut = re.sub(r", (\.\.\.|\*\*\w+)$", "", call[1])
        listed = inspect.signature(eval(f"lambda {cut}: 0")).parameters
        real = inspect.signature(getattr(module, name)).parameters
        assert list(listed) == [each for each in real if each in listed], name
        assert cut != call[1] or set(real) - set(listed) <= {"ax", "names", "output"}, name
        for each in listed.values():
            assert each.kind == real[each.name].kind, (name, each)
            assert each.default in (each.empty, real[each.name].default), (name, each)


def test_importing_changes_no_setting_and_needs_no_extra(tmp_path):
    (tmp_path / "script.py").write_text("""
import sys, gpytorch, torch

def settings():
    classes = [each for each in vars(gpytorch.settings).values() if isinstance(each, type)]
    values = [(getattr(each, "_state", 0), getattr(each, "_global_value", 0)) for each in classes]
    return values, torch.get_default_dtype(), torch.get_num_threads(), torch.initial_seed()

before = settings()
from gpsparse import *
print(settings() == before, sorted({"botorch", "matplotlib", "pandas"} & set(sys.modules)))
""")
    assert run_in_a_process("script.py", tmp_path) == "True []\n"


def test_type_checkers_see_the_names_that_are_imported_on_first_use():
    listed = {name for _, *_, name in imports_of(ROOT / "gpsparse" / "__init__.py")}
    assert set(gpsparse.__all__) <= listed & set(dir(gpsparse))
    assert not hasattr(gpsparse, "misspelt")


def test_a_process_imports_what_it_uses_and_still_opens_old_files(tmp_path):
    (tmp_path / "script.py").write_text(f"""
import gzip, pickle, sys
import gpsparse
assert "torch" not in sys.modules
import gpsparse.running.runner
assert not {{"gpytorch", "numba"}} & set(sys.modules)
folder = {str(ROOT / "tests" / "fixtures" / "c0f8cb1")!r}
print(type(pickle.load(gzip.open(folder + "/grid_inputs.pickle.gz"))).__name__)
assert "gpsparse.models.gp" not in sys.modules
print(type(gpsparse.load(folder + "/model_box.pt")).__name__)
""")
    assert run_in_a_process("script.py", tmp_path).split() == ["SparseGrid", "SparseGridGP"]


def run_in_a_process(script, directory):
    """For code that imports BoTorch, or must be the first to import gpsparse."""
    flags = ["-W", "error", "-W", "ignore:`torch.jit.script` is deprecated"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run(
        [sys.executable, *flags, script],
        cwd=directory,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_runs(page, tmp_path, monkeypatch):
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    (tmp_path / "page.py").write_text(code)
    monkeypatch.chdir(tmp_path)
    if "botorch" in code:
        run_in_a_process("page.py", tmp_path)
    else:
        assert "gpsparse" in code and runpy.run_path("page.py")


def test_links_in_the_manual_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples(name, tmp_path, monkeypatch, capsys):
    arguments, expected = EXAMPLES[name]
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_the_optimisation_example_finds_the_minimum(tmp_path):
    output = run_in_a_process(ROOT / "examples" / "bayesian_optimisation.py", tmp_path)
    assert float(output.splitlines()[-1].split()[2]) < 0.1


def test_no_example_is_left_out():
    scripts = {path.name for path in ROOT.glob("examples/*.py")}
    assert scripts == {*EXAMPLES, "bayesian_optimisation.py", "simulators.py"}
