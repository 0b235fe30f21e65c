"""Every Python block of a page runs, in order, with the page's ``$ dqjax`` lines among them."""

import enum
import inspect
import re
import shlex
import shutil
from pathlib import Path

import jax
import pytest

import dqjax as dq
from dqjax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    jax.config.update("jax_enable_x64", False)  # JAX's default, which a reader starts from
    try:
        for language, code in blocks(page):
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            elif language == "console":
                for line in re.findall(r"^\$ (.*)", code, re.M):
                    program, *arguments = shlex.split(line)
                    assert (program, main(arguments)) == ("dqjax", 0), line
            else:  # the make targets, which CI itself runs
                assert language == "sh"
                for line in code.splitlines():
                    target = re.match(r"make (\w+)", line)[1]
                    assert f"\n{target}:" in (ROOT / "Makefile").read_text()
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for module in dq, dq.linalg, dq.random, dq.rigid, dq.plot:
        assert not [name for name in module.__all__ if not re.search(rf"`(dq\.)?{name}\b", text)]


@pytest.mark.parametrize("module", [dq, dq.linalg, dq.random, dq.rigid, dq.plot])
def test_help_shows_short_types_and_an_example(module):
    for name in module.__all__:
        value = getattr(module, name)
        if callable(value) and not isinstance(value, enum.EnumType):
            assert not re.search(r"\b(numpy|jax)\.", str(inspect.signature(value))), name
            assert ">>>" in inspect.getdoc(value), name
