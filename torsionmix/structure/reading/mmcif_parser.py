"""mmCIF files, through Biopython's parser, which is given only the categories that we use."""

import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from Bio.PDB.MMCIF2Dict import MMCIF2Dict

from torsionmix._errors import InputError
from torsionmix.structure.reading.atom_site import HEADER_CATEGORIES, Items, NoNumber, make_entry
from torsionmix.structure.reading.atoms import Entry
from torsionmix.structure.reading.chain_sequences import SEQUENCE_CATEGORIES
from torsionmix.structure.reading.entry_records import RECORD_CATEGORIES

_LANDMARK = re.compile(r"\n(?:;|[ \t]*(?:(data_)|(?:loop_\s+(?:#.*\s+)*)?(_\w+)\.))", re.IGNORECASE)
_ATOM_SITE = re.compile(r"_atom_site\.", re.IGNORECASE)
_ROW = re.compile(r"\n(?=ATOM |HETATM )")
_NO_ROW = re.compile(r"\s*($|[#_]|loop_)", re.IGNORECASE).match
_NEEDS_CARE = re.compile(r"""['"#]""").search
_ONLY_PRIMES = re.compile(r"""[^'"#]*(?: "[^\s"]+"(?= )[^'"#]*)+""").fullmatch
_STRAY = re.compile(r"[^\x01-\x7f′’]")
# So much of _atom_site is parsed at once, which takes about 40 MB. By judgement.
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


def parse_mmcif(text: str, *, all_atoms: bool = False) -> Entry:
    """Parse an mmCIF file. Data blocks after the first become further models."""
    if ("\0" in text or not text.isascii()) and _STRAY.search(text):
        # A stray byte either took the place of a blank or was pushed in between two characters.
        with suppress(InputError):
            return parse_mmcif(_STRAY.sub(" ", text), all_atoms=all_atoms)
        text = _STRAY.sub("", text)
    categories = HEADER_CATEGORIES
    if all_atoms:
        categories |= SEQUENCE_CATEGORIES | RECORD_CATEGORIES
    blocks = [block for block in _blocks(f"\n{text}", categories) if "_atom_site" in block]
    if not blocks and text.count("\n;") % 2:
        raise InputError("a text field (;) above _atom_site is never closed; mend the file")
    header: dict[str, list[str]] = {}
    notes = []
    for name in sorted(categories.intersection(blocks[0] if blocks else ())):
        try:
            header |= _parse(blocks[0][name])
        except InputError:
            notes.append(f"{name} is not valid mmCIF and was passed over")
    loops = [block["_atom_site"] for block in blocks]
    try:
        entry = make_entry(header.get, map(_pieces, loops), all_atoms=all_atoms)
    except InputError as error:
        for line, cause in _bad_lines(loops, error):
            number = text.count("\n", 0, f"{text}\n".rfind(f"\n{line}\n")) + 2
            raise InputError(f"line {number}: {cause}") from None
        raise
    return replace(entry, notes=notes + entry.notes)


def _bad_lines(loops: list[str], error: InputError) -> Iterator[tuple[str, str]]:
    """Find the cause of an error, which the parser meets only as values in the wrong columns."""
    for loop in loops:
        n_items = len(_ATOM_SITE.findall(loop))
        lines = [line for line in loop.split("\n") if not _NO_ROW(line)]
        # Rows may rightly run over several lines, and then their lengths tell nothing.
        is_row_a_line = any(len(line.split()) == n_items for line in lines[:10])
        for line in lines:
            if is_row_a_line and len(values := line.split()) != n_items:
                remedy = "the file seems truncated, so get it again"
                remedy = remedy if line is lines[-1] else "mend or remove it"
                yield line, f"{len(values)} values for the {n_items} items of _atom_site; {remedy}"
        if isinstance(error, NoNumber):
            yield from ((line, str(error)) for line in lines if error.args[1] in line.split())


def _blocks(text: str, categories: frozenset[str]) -> list[dict[str, str]]:
    """Cut each data block into the text of _atom_site and of some other categories."""
    blocks: list[dict[str, str]] = [{}]
    category, start, in_text_field = "", 0, False

    def close(end: int) -> None:
        if category == "_atom_site" or category in categories:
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
