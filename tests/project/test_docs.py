"""The examples of the README and the manual run, in order, as they are printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from obikmer_dask import Collection
from obikmer_dask.cli import commands

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", ["README.md", "docs/guide.md", "docs/changes.md", "docs/recipes.md"]
)
def test_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "notebooks").symlink_to(ROOT / "notebooks")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    examples, names = [block for block in blocks if not block[1].startswith("make ")], {}
    for language, code in examples:
        if language == "python":
            exec(code, names)
        else:
            subprocess.run(["bash", "-euo", "pipefail", "-c", code], check=True)
    assert examples
    assert all(path.stat().st_size for path in tmp_path.iterdir()), "an example wrote nothing"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_lists_every_method_and_command():
    text = (ROOT / "docs" / "reference.md").read_text()
    names = [*commands.commands, *(name for name in dir(Collection) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"`{name}[`( ]", text)] == []
