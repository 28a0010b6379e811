"""The README, the docs and the vignettes run, and show what they print."""

import re
import shlex

import pytest

import switchrr as srr
from docs import build
from switchrr.cli.main import main

SUBMODULES = {"datasets", "mechanisms"}
pages = pytest.mark.parametrize("path", build.PAGES, ids=lambda path: path.name)


@pages
def test_examples_print_what_the_page_shows(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    build.enter_scratch_folder(tmp_path)
    page = path.read_text(encoding="utf-8")
    assert build.with_outputs(page).split() == page.split(), "run make examples"
    drawn = {f"figures/{each.name}" for each in (tmp_path / "figures").iterdir()}
    assert drawn == set(re.findall(r"\]\((figures/.*?)\)", page))


@pages
def test_commands_run_and_links_lead_somewhere(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    build.enter_scratch_folder(tmp_path)
    page = path.read_text(encoding="utf-8")
    for command in re.findall(r"(?m)^switchrr ((?:trial|fit|stratify|meta|risk) .*)$", page):
        assert main(shlex.split(command)) == 0, command
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page):
        assert (path.parent / target).exists(), target


def test_the_reference_holds_every_public_name_once():
    pages = (path.read_text(encoding="utf-8") for path in build.ROOT.glob("docs/reference/*.md"))
    listed = re.findall(r"(?m)^::: switchrr\.(.*)$", "\n".join(pages))
    inner = [f"{each}.{name}" for each in SUBMODULES for name in getattr(srr, each).__all__]
    assert sorted(listed) == sorted({*srr.__all__, *inner} - SUBMODULES)


def test_every_page_is_in_the_manuals_contents():
    listed = set(re.findall(r"\S+\.md", (build.ROOT / "mkdocs.yml").read_text(encoding="utf-8")))
    written = [*build.ROOT.glob("*.md"), *build.ROOT.glob("docs/**/*.md")]
    written += build.ROOT.glob("vignettes/*.md")
    assert listed == {path.relative_to(build.ROOT).as_posix() for path in written}
