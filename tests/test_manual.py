"""The examples in the README and the manual run, and their links and paths lead somewhere."""

import glob
import logging
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import torsionmix as tm
from torsionmix.cli.main import main

ROOT = Path(__file__).resolve().parent.parent
TUTORIALS = [ROOT / "README.md", *sorted(ROOT.glob("docs/tutorials/*.md"))]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "data" / "README.md"]
PACKAGE = ROOT / "torsionmix"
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


def test_the_readme_or_the_overview_of_benchmarks_lists_every_page():
    listed = {
        (index.parent / path).resolve()
        for index in (ROOT / "README.md", ROOT / "docs" / "benchmarks" / "README.md")
        for path in re.findall(r"\]\(([^)#]*)\)", prose(index))
    }
    assert [name_of(page) for page in PAGES[1:] if page not in listed] == []


def test_the_site_lists_every_page():
    listed = re.findall(r"(\S+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(name_of(page).removeprefix("docs/") for page in PAGES)


@pytest.mark.parametrize(("module", "page"), [(tm, "python.md"), (tm.plot, "plots.md")])
def test_the_guide_names_every_public_name(module, page):
    named = re.findall(r"`(?:tm\.)?(?:plot\.)?(\w+)", prose(ROOT / "docs" / page))
    assert set(module.__all__) - set(named) == set()


def missing_sources(text):
    """The source paths that the text names and that do not exist.

    A path starts at the root or in the package. That of a module may start at any folder.
    """
    modules = [path.as_posix() for path in PACKAGE.rglob("*.py")]
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    folders |= {".ci", "data", "docs", "scripts", "tests", "torsionmix"}
    missing = []
    for name in re.findall(r"`([\w./-]+)[` ]", text):
        is_source = name.endswith(".py") or ("/" in name and name.split("/")[0] in folders)
        exists = (ROOT / name).exists() or (PACKAGE / name).exists()
        if is_source and not exists and not any(path.endswith(f"/{name}") for path in modules):
            missing.append(name)
    return missing


def test_the_check_sees_stale_paths():
    stale = ["gone.py", "decoys/em.py", "decoys/loops/", "scripts/gone"]
    sound = ["em.py", "search/moves.py", "mixture/search/", "scripts/test -q", "out/", "a.csv"]
    assert missing_sources(" ".join(f"`{name}`" for name in stale + sound)) == stale


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_source_paths_that_a_page_names_exist(page):
    assert missing_sources(prose(page)) == []


def test_the_architecture_names_every_package():
    text = prose(ROOT / "docs" / "architecture.md")
    packages = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    assert [name for name in packages if f"| `{name}/` |" not in text] == []
