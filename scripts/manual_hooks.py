"""MkDocs hooks: bring in the pages from outside docs/, and generate the reference.

The pages link to each other by their paths in the repository, so that they can be read there too.
"""

import posixpath
import re
from argparse import SUPPRESS, Action, ArgumentParser, _SubParsersAction
from html import escape
from importlib import import_module
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from torsionmix.cli.parser import build_parser

ROOT = Path(__file__).resolve().parent.parent
# These have the same paths in the site as in the repository.
OUTSIDE_DOCS = ["README.md", "data/README.md", "data/training/*.tsv"]

RELATIVE_LINK = re.compile(r"(?<=\]\()[\w./-]+\.\w+(?=[#)])")
TYPED_NAMES = re.compile(r"^(\w[\w, ]*) : (.+?)(?:, (?:default|optional).*)?$", re.MULTILINE)
SPHINX_ROLE = re.compile(r":(?:attr|class|func|meth):(?=<code>)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for pattern in OUTSIDE_DOCS:
        for path in sorted(ROOT.glob(pattern)):
            name = path.relative_to(ROOT).as_posix()
            files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    markdown = RELATIVE_LINK.sub(lambda link: link_in_site(link[0], page.file), markdown)
    # GitHub needs a bar escaped in a table's code, where Python-Markdown would show the backslash.
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
    markdown = markdown.replace("<!-- commands -->", command_reference())
    return re.sub(r"<!-- names of ([\w.]+) -->", lambda mark: name_reference(mark[1]), markdown)


def on_page_content(html: str, **_: Any) -> str:
    return SPHINX_ROLE.sub("", html)


def link_in_site(link: str, source: File) -> str:
    """Turn a link between files of the repository into one in the site, whose root is docs/."""
    folder = Path(source.abs_src_path).parent.relative_to(ROOT).as_posix()
    target = posixpath.normpath(posixpath.join(folder, link)).removeprefix("docs/")
    return posixpath.relpath(target, posixpath.dirname(source.src_uri) or ".")


def name_reference(module: str) -> str:
    """Ask mkdocstrings for each public name of a module."""
    return "\n\n".join(f"::: {module}.{name}" for name in import_module(module).__all__)


class TypesAsWritten(griffe.Extension):
    """Keep the type of a parameter or an attribute as its docstring words it.

    Griffe reads it as Python, which would show `{"full", "none"}` as `(full, none)`.
    """

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is None:
            return
        types = {
            name: written
            for names, written in TYPED_NAMES.findall(obj.docstring.value)
            for name in names.split(", ")
        }
        for section in obj.docstring.parsed:
            if section.kind.value in ("parameters", "attributes"):
                for item in section.value:
                    if item.name in types:
                        item.annotation = escape(types[item.name], quote=False)


def command_reference() -> str:
    """A section for each command, from its parser."""
    commands = next(a for a in build_parser()._actions if isinstance(a, _SubParsersAction))
    return "\n".join(command_section(name, parser) for name, parser in commands.choices.items())


def command_section(name: str, parser: ArgumentParser) -> str:
    rows = [
        argument_row(action, parser)
        for group in parser._action_groups
        for action in group._group_actions
        if action.help != SUPPRESS and action.dest != "help"
    ]
    examples = [line.removeprefix("  ") for line in parser.epilog.splitlines()[1:]]
    lines = [f"## {name}", "", parser.description, "", "```sh", *examples, "```", ""]
    return "\n".join([*lines, "| Argument | Meaning |", "|---|---|", *rows, ""])


def argument_row(action: Action, parser: ArgumentParser) -> str:
    formatter = parser._get_formatter()
    meaning = formatter._expand_help(action) if action.help else ""
    meaning = re.sub(r"[*|\[]", r"\\\g<0>", escape(meaning, quote=False))
    return f"| `{formatter._format_action_invocation(action)}` | {meaning} |"
