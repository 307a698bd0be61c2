"""The examples in the docs run, and the links between pages lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Blocks fenced as `py`, not `python`, need hardware or libraries that may be absent."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    names = {"__name__": "example"}
    with jax.enable_x64(False):
        for example in examples(page):
            exec(compile(example, page.name, "exec"), names)
    plt.close("all")


CACHED_FIT = """
import jax, numpy as np, robust_xp as rxp
{settings}
jax.monitoring.register_event_listener(lambda event, **_: print(event))
X, y = jax.device_put((np.cos(np.arange(50.0))[:, None], np.sin(np.arange(50.0))))
rxp.fit_m(X, y, loss="huber", scale=1.0)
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
