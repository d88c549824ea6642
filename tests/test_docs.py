"""The manual's examples, and the package's shape."""

import ast
import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, run_python

import svjax

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    "arguments",
    "numerics",
    "models",
    "inputs",
    "running",
    "forecasting",
    "fitting",
    "evaluation",
    "kinds",
    "workflow",
    "plots",
    "cli",
]


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


def check(*command, **options):
    subprocess.run(command, check=True, timeout=900, **options)


@pytest.fixture(autouse=True)
def share_programs_with_the_notebooks(monkeypatch):
    """Two of them compile what a page does, outside the driver."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", os.environ["SVJAX_CACHE"] + "-of-jax")


# On embedding.md, the NumPyro recipe must agree with the BlackJAX one.
AGREEMENT = f"""
import sys
sys.path.append({str(ROOT / "tests")!r})
from helpers import assert_mean, mcse
ours, theirs = result.posterior, mcmc.get_samples(group_by_chain=True)
for i in range(2):
    other = ours["theta"][..., i]
    assert_mean(theirs["theta"][..., i], float(other.mean()), mcse(other))
assert_mean(theirs["phi"], float(ours["phi"].mean()), mcse(ours["phi"]))
"""


@pytest.mark.docs
@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_the_notebooks_run(notebook, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    check("jupyter-execute", notebook)


@pytest.mark.docs
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    code = examples(page) + AGREEMENT * (page.name == "embedding.md")
    result = run_python("-c", code, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.docs
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_from_an_installed_copy(source, tmp_path, monkeypatch):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "__pycache__"))
    if source == "wheel":
        check(sys.executable, "-m", "build", "--no-isolation", cwd=copy)
        (package,) = copy.glob("dist/*.whl")
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init", "-q"], ["add", "."], [*author, "commit", "-qm", "test"]):
            check("git", *command, cwd=copy)
        package = f"git+{copy.as_uri()}"
    install = ["install", "-q", "--no-deps", "--no-build-isolation", "--target", site, package]
    check(sys.executable, "-m", "pip", *install)
    monkeypatch.setenv("PYTHONPATH", str(site))
    monkeypatch.setenv("MPLBACKEND", "agg")
    result = run_python("-c", examples(PAGES[0]) + "print(svjax.__file__)", cwd=tmp_path)
    assert result.returncode == 0 and str(site) in result.stdout, result.stderr
    assert (site / "svjax/py.typed").exists()
    check(site / "bin/svjax", "--version")


def test_links_lead_somewhere_and_the_reference_names_everything():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert [
        name for name in [*svjax.__all__, *svjax.plots.__all__] if f"`{name}" not in reference
    ] == []


PUBLIC = {
    f"{module.__name__}.{name}": each
    for module in (svjax, svjax.moves, svjax.plots)
    for name in module.__all__
    if inspect.isclass(each := getattr(module, name)) or inspect.isfunction(each)
}
# A user gets these, and never builds one.
GIVEN = (
    r"Fit|RunResult|Forecast|Filtered|Backtest|Simulation|State|Sweep|Warning|MarginalLikelihood"
)


def test_each_public_name_has_its_arguments_what_it_returns_and_an_example():
    for name, each in PUBLIC.items():
        assert "Example:" in each.__doc__, name
        assert inspect.isclass(each) or "Returns:" in each.__doc__, name
        if not re.search(GIVEN, name):
            listed = re.findall(r"^ +([\w,\s]+):", each.__doc__.partition("Args:")[2], re.M)
            assert set(inspect.signature(each).parameters) <= set(
                re.findall(r"\w+", str(listed))
            ), name


@pytest.mark.docs
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, names = (
        doctest.DocTestRunner(),
        {"svjax": svjax, "moves": svjax.moves, "jax": jax, "np": np},
    )
    for name, each in PUBLIC.items():
        with warnings.catch_warnings():
            runner.run(doctest.DocTestParser().get_doctest(each.__doc__, names, name, None, 0))
        plt.close("all")
    assert runner.tries > len(PUBLIC) and not runner.failures


def test_imports_point_down_the_layers():
    for height, layer in enumerate(LAYERS):
        for file in (ROOT / "svjax" / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            used = {name.split(".")[1] for name in modules if name.startswith("svjax.")}
            assert used <= set(LAYERS[: height + 1]), file


def test_only_slow_libraries_and_plots_are_imported_inside_functions():
    allowed = {"svjax"}  # `from svjax import plots`
    for file in (ROOT / "svjax").rglob("*.py"):
        tree = ast.parse(file.read_text(encoding="utf-8"))
        inner = [node for node in ast.walk(tree) if node not in tree.body]
        modules = {node.module for node in inner if isinstance(node, ast.ImportFrom)}
        assert {name for name in modules if name.startswith("svjax")} <= allowed, file
