"""Every code block in the README and the manual runs. The blocks of a page share their names."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import kst
from kst.cli.main import main
from manual import BLOCK, DOCS, ROOT, SECTIONS, api_page, with_fresh_copies

PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
# The README's example has a quick test of its own, and `tox -e install` runs its command.
SLOW = "README.md", "risk.md", "calibration.md", "filtering.md"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in SLOW else [])
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, file, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        if file:
            Path(file).write_text(code)
        elif language == "sh":  # `tox -e install` covers the installation itself
            for command in re.findall(r"(?:^|&& )kst ([^#\n]+)", code, re.MULTILINE):
                assert main(shlex.split(command)) == 0
    plt.close("all")


def test_what_the_manual_repeats_is_true():
    """If not, run `python tests/manual.py`."""
    assert (DOCS / "api.md").read_text() == api_page()
    plugins = (DOCS / "plugins.md").read_text()
    assert plugins == with_fresh_copies(plugins) and plugins.count("<!-- copy of") == 3
    listed = {name for section in SECTIONS.values() for name in section}
    assert {f"kst.{name}" for name in kst.__all__} - listed == {"kst.examples"}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^#):]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.+)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles], anchor


def test_the_first_example_needs_no_extra():
    code = next(x for kind, _, x in BLOCK.findall(PAGES[0].read_text()) if kind == "python")
    hidden = "dict.fromkeys(['matplotlib', 'dask', 'netCDF4', 'zarr'])"
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.modules |= {hidden}\n{code}"], check=True
    )


def test_the_map_of_the_paper_names_real_tests():
    defined = "".join(path.read_text() for path in Path(__file__).parent.rglob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "paper.md").read_text())
    assert len(named) > 10
    assert [name for name in named if f"def {name}(" not in defined] == []
