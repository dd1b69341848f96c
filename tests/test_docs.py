"""The manual's Python examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SAMPLE_FILE = re.compile(r"""["'](?:sample-|inner_skull|outer_sk|small-src|T1\.mgz)""")


def examples_of(page):
    """Return the page as a script, with all else blanked so that a traceback gives the page's lines."""
    parts = EXAMPLE.split(page.read_text(encoding="utf-8"))
    return "".join("\n" + part if index % 2 else "\n" * part.count("\n") for index, part in enumerate(parts))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples_of(page).strip()], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, request):
    """A page runs top to bottom in an empty folder, beside the sample subject's files if it names one."""
    script = tmp_path / f"{page.name}.py"
    script.write_text(source := examples_of(page), encoding="utf-8")
    if SAMPLE_FILE.search(source):
        for file in (request.getfixturevalue("data_dir") / "sample_subject").iterdir():
            (tmp_path / file.name).write_bytes(file.read_bytes())
    environment = os.environ | {"MPLBACKEND": "agg"}
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=240
    )
    assert run.returncode == 0, run.stderr[-4000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), f"{page.name} links to {name}, which does not exist"
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
