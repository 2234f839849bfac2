"""Every example in the README, the docs and the docstrings runs, and prints just what it shows."""

import doctest
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxcontract as jc
from tests.helpers import FIGURES, ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
NAMES = [name for name in jc.__all__ if name != "__version__"]
WITH_THE_USUAL_COMPILER = ("gradients.md",)
"""Pages of traced calls, which other tests compile with little optimisation."""
BLOCK = re.compile(
    r"(?:^<!-- (?P<remark>[a-z ]+) -->\n)?^```(?P<language>python|sh|toml)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```)?",
    re.DOTALL | re.MULTILINE,
)
_READER = """
import gc, json, pathlib, subprocess, sys
gc.set_threshold(50_000)
names = {}
for language, code in json.load(sys.stdin):
    if language == "toml":
        pathlib.Path("example.toml").write_text(code, encoding="utf-8")
        code = "jaxcontract sweep example.toml > example.csv"
    if language == "python":
        exec(code, names)
    else:
        subprocess.run(["bash", "-eo", "pipefail", "-c", code], check=True)
    print(end="\\0", flush=True)
"""


def examples(page):
    blocks = BLOCK.finditer(page.read_text(encoding="utf-8"))
    runnable = (block for block in blocks if block["remark"] != "not run")
    return [block for block in runnable if block["code"].strip() != FIGURES]


def printed_by(page, blocks, folder):
    """What each prints for a reader who goes down the page, at JAX's default precision."""
    environment = dict(os.environ)
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if page.name in WITH_THE_USUAL_COMPILER:
        del environment["XLA_FLAGS"]
    for name in ("sweeps", "examples"):
        shutil.copytree(ROOT / name, folder / name)
    done = subprocess.run(
        [sys.executable, "-c", _READER],
        input=json.dumps([(block["language"], block["code"]) for block in blocks]),
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    return done.stdout.split("\0")[:-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    # The smallest groups are dealt out last, so pages that are each a group fill the workers up.
    [
        pytest.param(page, id=page.name, marks=pytest.mark.kernels(page.name))
        for page in filter(examples, PAGES)
    ],
)
def test_a_page(page, tmp_path):
    blocks = examples(page)
    for block, printed in zip(blocks, printed_by(page, blocks, tmp_path), strict=True):
        if block["remark"] == "output varies":
            assert printed
        else:
            assert printed == (block["output"] or ""), block["code"]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_docstring(name, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(getattr(jc, name).__doc__, {"jc": jc}, name, None, 0)
    with jax.enable_x64(False):
        failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


@pytest.mark.parametrize("name", NAMES)
def test_the_reference_has_each_name_with_its_arguments(name):
    assert re.search(rf":: jaxcontract\.{name}\b", (ROOT / "docs" / "api.md").read_text("utf-8"))
    if inspect.isfunction(function := getattr(jc, name)):
        for part in (*inspect.signature(function).parameters, "Returns", "Raises", "Example"):
            assert re.search(rf"^ *\**{part}:", function.__doc__, re.MULTILINE), part


def test_links_lead_somewhere():
    """`make docs` checks those within the site, with their headings."""
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []


@pytest.mark.parametrize("name", NAMES)
def test_no_description_of_a_field_is_taken_for_its_type(name):
    """Sphinx reads all before a colon in the first line of a field's docstring as its type."""
    owners = getattr(getattr(jc, name), "__mro__", ())
    for owner in (each for each in owners if each.__module__.startswith("jaxcontract")):
        first_lines = re.findall(r'^    \w+: .*\n    """(.*)', inspect.getsource(owner), re.M)
        assert [line for line in first_lines if ": " in line] == []
