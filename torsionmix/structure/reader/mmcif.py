"""mmCIF files, through Biopython's parser, which is given only the categories that we use."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from Bio.PDB.MMCIF2Dict import MMCIF2Dict

from torsionmix._errors import InputError
from torsionmix.structure.reader.atom_site import HEADER_CATEGORIES, Items, make_entry
from torsionmix.structure.reader.atoms import Entry

_LANDMARK = re.compile(r"\n(?:;|[ \t]*(?:(data_)|(?:loop_\s+(?:#.*\s+)*)?(_\w+)\.))", re.IGNORECASE)
_ATOM_SITE = re.compile(r"_atom_site\.", re.IGNORECASE)
_ROW = re.compile(r"\n(?=ATOM |HETATM )")
_NEEDS_CARE = re.compile(r"""['"#]""").search
_ONLY_PRIMES = re.compile(r"""[^'"#]*(?: "[^\s"]+"(?= )[^'"#]*)+""").fullmatch
_PIECE_CHARACTERS = 1 << 21


class _Tokens(MMCIF2Dict):
    """Biopython's parser, spared its walk over each character of a plain line."""

    def _splitline(self, line: str) -> Iterable[str]:
        if not _NEEDS_CARE(line):
            return line.split()
        if _ONLY_PRIMES(line):
            return line.replace('"', "").split()
        return super()._splitline(line)


def has_atom_site(text: str) -> bool:
    """Whether a line begins an item of the _atom_site category."""
    line_starts = (
        text[max(0, item.start() - 80) : item.start()] for item in _ATOM_SITE.finditer(text)
    )
    return any(line.rpartition("\n")[2].strip().lower() in ("", "loop_") for line in line_starts)


def parse_mmcif(text: str) -> Entry:
    """Parse an mmCIF file. Data blocks after the first become further models."""
    if "\0" in text:
        # A stray NUL either took the place of a blank or was pushed in between two characters.
        with suppress(InputError):
            return parse_mmcif(text.replace("\0", " "))
        text = text.replace("\0", "")
    blocks = [block for block in _blocks(f"\n{text}") if "_atom_site" in block]
    header: dict[str, list[str]] = {}
    notes = []
    for name in sorted(HEADER_CATEGORIES.intersection(blocks[0] if blocks else ())):
        try:
            header |= _parse(blocks[0][name])
        except InputError:
            notes.append(f"{name} is not valid mmCIF and was passed over")
    entry = make_entry(header.get, (_pieces(block["_atom_site"]) for block in blocks))
    return replace(entry, notes=notes)


def _blocks(text: str) -> list[dict[str, str]]:
    """Cut each data block into the text of its categories."""
    blocks: list[dict[str, str]] = [{}]
    category, start, in_text_field = "", 0, False

    def close(end: int) -> None:
        if category == "_atom_site" or category in HEADER_CATEGORIES:
            blocks[-1][category] = blocks[-1].get(category, "") + text[start:end]

    for landmark in _LANDMARK.finditer(text):
        if landmark[0] == "\n;":
            in_text_field = not in_text_field
        elif not in_text_field and (name := (landmark[1] or landmark[2]).lower()) != category:
            close(landmark.start())
            category, start = name, landmark.start()
            if landmark[1]:
                blocks.append({})
    close(len(text))
    return blocks


def _pieces(loop: str) -> Iterator[Items]:
    """Parse a long loop some rows at a time, as its tokens take twenty times the text's memory."""
    names_end = loop.find("\n", max(item.end() for item in _ATOM_SITE.finditer(loop)))
    names, start = loop[: max(names_end, 0)], max(names_end, 0)
    while start < len(loop):
        row = _ROW.search(loop, start + _PIECE_CHARACTERS)
        end = row.start() if row else len(loop)
        yield _parse(names + loop[start:end]).get
        start = end


def _parse(categories: str) -> dict[str, list[str]]:
    try:
        items = _Tokens(io.StringIO(f"data_\n{categories}"))
    except (ValueError, ZeroDivisionError) as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(f"not valid mmCIF ({cause}); mend the file or get it again") from None
    return {name.lower(): values for name, values in items.items()}
