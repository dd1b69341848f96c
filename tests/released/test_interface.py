"""What was released keeps working. Each release has a folder of records here, which never change.

An example that an earlier folder holds is not repeated.
"""

import json
import re
from pathlib import Path

import pytest
from doc_examples import ROOT, examples_of, run_example
from public_interface import flags, signatures

HERE = Path(__file__).parent
RELEASES = {file.parent.name: json.loads(file.read_text()) for file in sorted(HERE.glob("*/interface.json"))}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """List why a call that fits the parameters `old` might not fit `new`, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = [
        f"{name} is new and required"
        for name, kind, default in new
        if default is None and not kind.startswith("VAR") and name not in [each[0] for each in old]
    ]
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            faults.append(f"{name} is gone")
        elif kind in BY_POSITION and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default not in (None, now[name][2]):
            faults.append(f"{name} has another default")
    return faults


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_and_arguments_stay(release):
    then, now = RELEASES[release]["signatures"], signatures()
    assert not then.keys() - now.keys()
    faults = {name: breaks(old, now[name]) for name, old in then.items() if old is not None}
    assert not {name: found for name, found in faults.items() if found}


def test_each_kind_of_break_is_caught():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not breaks([a, b], [[*a[:2], "0"], b, ["c", "KEYWORD_ONLY", "2"]])
    for new in ([a], [b, a], [a, [*b[:2], "2"]], [a, [*b[:2], None]], [a, b, ["c", "KEYWORD_ONLY", None]]):
        assert breaks([a, b], new)


@pytest.mark.parametrize(
    ("release", "command"), [(name, command) for name in RELEASES for command in RELEASES[name]["flags"]]
)
def test_released_flags_stay(release, command):
    old, now = RELEASES[release]["flags"][command], flags()[command]
    assert not old.keys() - now.keys()
    for flag, (required, values, default) in now.items():
        was_required, old_values, old_default = old.get(flag, (False, values, default))
        assert required <= was_required, flag
        assert values == old_values, flag
        assert old_default in (None, default), flag


def differs_from_its_page(example):
    """An example that the manual still shows runs with the manual's tests."""
    page = ROOT / "docs" / f"{example.stem}.md"
    shown = examples_of(page) if page.exists() else ""
    return re.sub(r"\n+", "\n", example.read_text()).strip() not in re.sub(r"\n+", "\n", shown)


@pytest.mark.parametrize(
    "example",
    list(filter(differs_from_its_page, sorted(HERE.glob("*/*.txt")))),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_the_released_manuals_examples_run(example, tmp_path, request):
    run_example(example.read_text(), tmp_path, request)
