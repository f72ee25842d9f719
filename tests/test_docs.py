"""Every code block in the README and the manual runs. The blocks of a page share their names."""

import re
import shlex
from pathlib import Path

import pytest

from kst.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(python|sh)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, file, code in BLOCK.findall(page.read_text()):
        code = re.sub(r'--8<-- "(.+)"', lambda found: (ROOT / found[1]).read_text(), code)
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            if file:
                Path(file).write_text(code)
        else:  # `tox -e install` covers the installation itself
            for command in re.findall(r"(?:^|&& )kst ([^#\n]+)", code, re.MULTILINE):
                assert main(shlex.split(command)) == 0


def test_the_map_of_the_paper_names_real_tests():
    defined = "".join(path.read_text() for path in Path(__file__).parent.glob("test_*.py"))
    named = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "paper.md").read_text())
    assert len(named) > 10
    assert [name for name in named if f"def {name}(" not in defined] == []
