"""An RNA's base pairs, from dot-bracket text or a Vienna file."""

import re
import string
from typing import Any

from torsionmix._errors import InputError, warn
from torsionmix._io.input_files import read_text
from torsionmix._wording import counted
from torsionmix.structure.reading.read_angles import is_structure_file
from torsionmix.structure.sequences import (
    Sequence,
    check_polymer,
    names_file,
    only_record,
    parse_fasta,
    parse_sequence,
)

BasePairs = tuple[tuple[int, int], ...]

# Pseudoknots take further kinds of bracket, and then letters: A opens what a closes.
_OPENER_OF = dict(
    zip(")]}>" + string.ascii_lowercase, "([{<" + string.ascii_uppercase, strict=True)
)
# The dot, and the marks of Rfam's WUSS notation.
_UNPAIRED = ".-_,:~"
_POSSIBLE = {"AU", "UA", "GC", "CG", "GU", "UG"}
#: The backbone cannot turn back in fewer nucleotides.
SHORTEST_LOOP = 3

# A line of brackets, and the energy or other remark that RNAfold puts after it.
_BRACKET_LINE = re.compile(
    r"(?P<brackets>[-_,:~]*[.()\[\]{}<]\S*?(?:\s+[.()\[\]{}<>]+)*?)(?:\s+[(\[{]?\s*[-+]?\d.*)?"
)


def parse_base_pairs(
    text: Any, chain: Sequence, where: str = "base_pairs (--base-pairs)"
) -> BasePairs:
    """Read dot-bracket text, and check it against the sequence.

    Returns
    -------
    tuple of (int, int)
        The positions of each pair, from 0, in order.

    Raises
    ------
    InputError
        With the position of an unknown symbol, an unbalanced bracket or an impossible pair.

    Examples
    --------
    >>> parse_base_pairs("((...))", parse_sequence("GGAAAUC"))
    ((0, 6), (1, 5))
    """
    if not isinstance(text, str):
        raise InputError(
            f"{where}: give dot-bracket text, such as '((...))', not {type(text).__name__}"
        )
    if chain.polymer != "rna":
        raise InputError(f"{where}: base pairs are for RNA, and this sequence is {chain.polymer}")
    line = _BRACKET_LINE.fullmatch(text.strip())
    symbols, letters = "".join((line["brackets"] if line else text).split()), str(chain)
    if len(symbols) != len(letters):
        longer = "brackets go" if len(symbols) > len(letters) else "sequence goes"
        raise InputError(
            f"{where}: has {counted(len(symbols), 'symbol')} for "
            f"{counted(len(letters), 'nucleotide')}, so the {longer} on alone from position "
            f"{min(len(symbols), len(letters)) + 1}; "
            "give one symbol for each nucleotide"
        )
    pairs = _match_brackets(symbols, where)
    for i, j in pairs:
        first, second = (f"{letters[k]} at position {k + 1}" for k in (i, j))
        pair = f"{where}: {first} cannot pair with {second}"
        if letters[i] + letters[j] not in _POSSIBLE:
            raise InputError(
                f"{pair}; only A-U, G-C and G-U are built, so write dots for these two"
            )
        if j - i <= SHORTEST_LOOP:
            raise InputError(f"{pair}; a loop needs at least {SHORTEST_LOOP} nucleotides")
    return pairs


def _match_brackets(symbols: str, where: str) -> BasePairs:
    opened: dict[str, list[int]] = {opener: [] for opener in _OPENER_OF.values()}
    pairs = []
    for position, symbol in enumerate(symbols):
        if symbol in opened:
            opened[symbol].append(position)
        elif symbol in _OPENER_OF and opened[_OPENER_OF[symbol]]:
            pairs.append((opened[_OPENER_OF[symbol]].pop(), position))
        elif symbol in _OPENER_OF:
            raise InputError(
                f"{where}: {symbol!r} at position {position + 1} closes nothing; put a "
                f"{_OPENER_OF[symbol]!r} before it, or write a dot for an unpaired base"
            )
        elif symbol not in _UNPAIRED:
            raise InputError(
                f"{where}: unknown symbol {symbol!r} at position {position + 1}; use a dot for an "
                "unpaired base, and (), [], {}, <> or Aa for a pair, all in one strand"
            )
    if left := [position for positions in opened.values() for position in positions]:
        raise InputError(
            f"{where}: {symbols[min(left)]!r} at position {min(left) + 1} is never closed; "
            "add its partner, or write a dot"
        )
    return tuple(sorted(pairs))


def read_paired_sequence(
    source: Any, polymer: str | None, base_pairs: str | None
) -> tuple[Sequence, str | None]:
    """Read a sequence as `parse_sequence` does, with the dot-bracket text that goes with it.

    That is ``base_pairs`` or else, in a Vienna file or its text, the line after the letters.
    """
    is_file = names_file(source) and not is_structure_file(source)
    if not is_file and not (isinstance(source, str) and re.search("[\r\n]", source)):
        return parse_sequence(
            source, polymer or (None if base_pairs is None else "rna")
        ), base_pairs

    where = str(source) if is_file else "sequence"
    lines = re.split(r"\r\n?|\n", read_text(source) if is_file else source)
    found = _take_bracket_lines(lines)
    polymer = check_polymer(polymer) or ("rna" if found or base_pairs is not None else None)
    chain = only_record(parse_fasta("\n".join(lines), where, polymer), where)
    if found and base_pairs is not None:
        warn(f"{where}: took base_pairs= (--base-pairs) in place of its own pairs")
    if not found or base_pairs is not None:
        return chain, base_pairs
    text, first = "", min(found)
    while found and len(text) < len(chain):  # Brackets may be wrapped, as letters are.
        text += "".join(found.pop(min(found)).split())
    if found:
        warn(f"{where}: took the first structure, and left out those from line {min(found)} on")
    parse_base_pairs(text, chain, f"{where}, line {first}")  # An error is named by its line.
    return chain, text


def _take_bracket_lines(lines: list[str]) -> dict[int, str]:
    """Blank the lines of brackets, and return their brackets by line number."""
    found = {}
    for index, line in enumerate(lines):
        if match := _BRACKET_LINE.fullmatch(line.strip()):
            found[index + 1], lines[index] = match["brackets"], ""
        elif found and line.strip().startswith("frequency of mfe"):  # RNAfold -p ends with this.
            lines[index] = ""
    return found
