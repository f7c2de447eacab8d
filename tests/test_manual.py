"""The examples in the README and the manual run, and their links lead somewhere."""

import glob
import logging
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from torsionmix.cli.main import main

ROOT = Path(__file__).resolve().parent.parent
TUTORIALS = [ROOT / "README.md", *sorted(ROOT.glob("docs/tutorials/*.md"))]
PAGES = [*TUTORIALS, *sorted(ROOT.glob("docs/*.md")), ROOT / "data" / "README.md"]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [code for kind, code in FENCED.findall(page.read_text("utf-8")) if kind == language]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.fixture
def checkout(tmp_path, monkeypatch, data):
    """A scratch folder that holds data/, as a checkout does."""
    (tmp_path / "data").symlink_to(data)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")
    logging.getLogger("torsionmix").setLevel(logging.NOTSET)


@pytest.mark.parametrize("page", TUTORIALS, ids=name_of)
def test_commands_succeed_and_write_their_output(page, checkout):
    lines = [shlex.split(line, True) for code in blocks(page, "sh") for line in code.splitlines()]
    commands = [words[1:] for words in lines if words[:1] == ["torsionmix"]]
    assert commands
    for words in commands:
        expanded = [path for word in words for path in sorted(glob.glob(word)) or [word]]
        assert main(expanded) == 0, words
        assert "-o" not in words or (checkout / words[words.index("-o") + 1]).exists()


@pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=name_of)
def test_python_examples_run(page, checkout):
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, name_of(page), "exec"), names)
    assert "tm" in names


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_reach_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = prose(ROOT / "README.md")
    assert [page.name for page in PAGES[1:] if f"({name_of(page)})" not in readme] == []
