"""The examples in the docs and docstrings run, and the links between pages lead somewhere."""

import doctest
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import robust_xp as rxp
from robust_xp._backends.jax.versions import enable_x64
from robust_xp._inference.goodness import Statistics
from robust_xp._inference.hypotheses import TestResult
from robust_xp._interface.draws import Bootstrap
from robust_xp._interface.predictor import LinearPredictor
from robust_xp._report.summary import Summary

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Each block's code, and the output that the page shows for it, if any.

    Blocks fenced as `py`, not `python`, need hardware or libraries that may be absent.
    """
    block = r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(block, page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def printed(capsys):
    return [line.rstrip() for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run_and_print_what_is_shown(page, capsys):
    names = {"__name__": "example"}
    with enable_x64(False):
        for example, shown in examples(page):
            exec(compile(example, page.name, "exec"), names)
            assert printed(capsys) == shown.splitlines() or not shown


def test_the_bootstrap_study_on_cupy(gpu, capsys):
    ((example, _),) = examples(ROOT / "docs" / "devices.md")
    small = example.replace("sets, n = 5, 100,", "sets, n = 1, 4,")  # Emulation is slow.
    exec(small, {})
    expected = printed(capsys)
    Path("chunk-0.txt").unlink()
    exec(small.replace("import numpy as xp", "import cupy as xp"), names := {})
    assert printed(capsys) == expected and names["xp"].__name__ == "cupy"


@pytest.mark.filterwarnings("ignore::robust_xp.FitWarning")
def test_the_bootstrap_study_goes_on_where_it_stopped(capsys):
    ((example, _),) = examples(ROOT / "docs" / "devices.md")
    small = example.replace("sets, n = 5, 100,", "sets, n = 3, 10,")
    exec(small, {})
    expected, first = printed(capsys), Path("chunk-0.txt").stat().st_mtime_ns
    Path("chunk-2.txt").unlink()
    exec(small, {})
    assert printed(capsys) == expected and Path("chunk-0.txt").stat().st_mtime_ns == first


def public():
    """Functions, classes and modules, by name."""
    found = {name: getattr(rxp, name) for name in (*rxp.__all__, "plot", "sklearn")}
    for module in "datasets", "plot", "sklearn":
        found |= {f"{module}.{own}": getattr(found[module], own) for own in found[module].__all__}
    return found


RESULTS = {
    own.__name__: own for own in (Bootstrap, LinearPredictor, Statistics, Summary, TestResult)
}
METHODS = {
    f"Fit.{name}": own
    for name, own in vars(rxp.Fit).items()
    if name in ("params", "bse") or (inspect.isfunction(own) and name[0] != "_")
}
WITH_HELP = {"robust_xp": rxp} | public() | RESULTS | METHODS


@pytest.mark.parametrize("name", WITH_HELP)
def test_help_has_an_example_that_runs_by_itself(name):
    test = doctest.DocTestParser().get_doctest(WITH_HELP[name].__doc__, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = set(map(pkgutil.resolve_name, re.findall(r"^::: (.*)", page, re.M)))
    assert listed == {own for own in (public() | RESULTS).values() if not inspect.ismodule(own)}


CACHED_FIT = """
import jax, numpy as np, robust_xp as rxp
{settings}
jax.monitoring.register_event_listener(lambda event, **_: print(event))
X, y = jax.device_put((np.cos(np.arange(50.0))[:, None], np.sin(np.arange(50.0))))
rxp.fit_m(X, y, loss="huber", scale=1.0, engine="xla")
"""


def test_the_persistent_cache_spares_a_second_process_all_compilation(tmp_path):
    page = (ROOT / "docs" / "backends.md").read_text(encoding="utf-8")
    (settings,) = re.findall(r"^```py\n(jax.config.update.*?)^```", page, re.S | re.M)
    command = [sys.executable, "-c", CACHED_FIT.format(settings=settings)]
    first, second = (subprocess.check_output(command, cwd=tmp_path, text=True) for _ in range(2))
    assert "cache_misses" in first
    assert "cache_hits" in second
    assert "cache_misses" not in second


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
