"""Mend the ATOM and HETATM lines that Biopython's parser would refuse or misread."""

import re

import numpy as np

from torsionmix._errors import InputError

_PLACED = r"(?:ATOM  |HETATM).{16}[ \d-]{3}\d.{8}\..{7}\..{7}\..\d\d"

# What a line that needs no mending has in each column from the 23rd: the residue's number, x, y, z,
# occupancy and B-factor. "n" is a digit, a blank or a minus, "9" is a digit, and "?" is anything.
_REGULAR_START = 22
_REGULAR = "nnn9????????.???????.???????.?99nnn.99nnn.99"
_ALLOWED = {"n": b"0123456789 -", "9": b"0123456789", ".": b"."}
_CHECKED = [(_REGULAR_START + i, mark) for i, mark in enumerate(_REGULAR) if mark in _ALLOWED]
_IS_ALLOWED = {mark: np.isin(np.arange(256), list(allowed)) for mark, allowed in _ALLOWED.items()}
_is_placed = re.compile(_PLACED, re.ASCII).match
_is_cut = re.compile(r".{34}\..{7}\..{7}\.\d{0,2}", re.ASCII).fullmatch
_is_charge_and_radius = re.compile(r" *-?\d\.\d{4} +\d\.\d{3,4}(?!\S)", re.ASCII).match
_is_field = re.compile(r" *[+-]?\d*\.\d+", re.ASCII).fullmatch
_STRAY = re.compile(r"[^\t -~′’]")
_NUMBER = r"(-?\d+\.\d+)"
_FREE_FORMAT = re.compile(
    r"(ATOM|HETATM)\s*\S+\s+(\S{1,4})\s+(\S{1,4})\s+(?:([A-Za-z]|\d(?=\s))\s*)?(-?\d{1,4})([A-Za-z]?)"
    rf"\s+{_NUMBER}\s*{_NUMBER}\s*{_NUMBER}(?![\d.])(?:\s+{_NUMBER}\s*{_NUMBER})?",
    re.ASCII,
)
# A residue name of five characters and a chain id of four, the most that mmCIF entries use.
_LONGEST_PUSH = 5
#: Sets off labels that are too long for their columns. `align` leaves no other in a line.
LONG_LABELS = "\0"
_FIRST_HYBRID_36 = int("A000", 36)


class UnreadableLine(InputError):
    """An atom's line that cannot be mended; its one argument is the line."""


def irregular_lines(lines: list[str]) -> list[int]:
    """The positions of the lines that `align` has to look at."""
    joined = "".join(lines)
    if not joined.isascii() or "\0" in joined:
        return list(range(len(lines)))
    width = _REGULAR_START + len(_REGULAR)
    text = np.array(lines, dtype=f"S{width}")
    records = text.astype("S6")
    is_regular = (records == b"ATOM  ") | (records == b"HETATM")
    characters = text.view(np.uint8).reshape(-1, width)
    for mark, is_allowed in _IS_ALLOWED.items():
        columns = [column for column, own in _CHECKED if own == mark]
        is_regular &= is_allowed.take(characters.T[columns]).all(axis=0)
    return list(np.flatnonzero(~is_regular).tolist())


def align(line: str) -> str:
    """Put a line's fields in their columns, with "nan" for a missing occupancy or B-factor.

    The residue number is left as it was written.
    """
    if not (_is_placed(line) and line.isascii() and line.isprintable()):
        line = _find_columns(line)
    # A PQR file has other quantities in the place of these two.
    if len(line) == 54 or _is_charge_and_radius(line[54:]):
        return f"{line[:54]}   nan   nan"
    return f"{line[:54]}{_occupancy_and_bfactor(line)}{line[66:]}"


def check_last(lines: list[str]) -> None:
    """Refuse a last line that was cut inside z, where the digits left still make a number."""
    if len(lines) > 1 and _is_placed(lines[-2]) and _is_cut(lines[-1].rstrip()):
        raise UnreadableLine(lines[-1])


def residue_number(line: str) -> tuple[int | None, str]:
    """The residue number (None if it is blank or starred out) and the insertion code.

    Past 9999, programs write hybrid-36, hexadecimal, or a fifth digit over the insertion code.

    >>> [residue_number(" " * 22 + field) for field in ("  52A", "A000 ", "271a ", "10001")]
    [(52, 'A'), (10000, ''), (10010, ''), (10001, '')]
    """
    field, icode = line[22:26].strip(), line[26].strip()
    if icode.isdigit() and field.isdigit() and len(field) == 4:
        field, icode = field + icode, ""
    if field.removeprefix("-").isdigit():
        return int(field), icode
    if len(field) == 4 and field.isalnum() and field[0].isalpha():
        lower_case_start = 26 * 36**3 if field[0].islower() else 0
        return int(field, 36) - _FIRST_HYBRID_36 + 10_000 + lower_case_start, icode
    if re.fullmatch(r"[0-9a-fA-F]{4}", field):
        return int(field, 16), icode
    return None, icode


def _find_columns(line: str) -> str:
    # A stray byte either took the place of a blank or was pushed in between two characters.
    for filler in (" ", ""):
        text = _STRAY.sub(filler, line).lstrip()
        record = "ATOM  " if text.startswith("ATOM") else "HETATM"
        # A serial number past 99999 may push the rest of the line to the right.
        pushed = len(re.split(r"\D", text[11:13])[0]) if text[6:11].isdigit() else 0
        for shift in {0, pushed}:
            moved = f"{record}     {text[11 + shift :]}"
            if len(moved) >= 54 and all(_is_field(moved[i : i + 8]) for i in (30, 38, 46)):
                return moved
    match = _FREE_FORMAT.match(text)
    if not match:
        return _move_long_labels(line)
    record, name, resname, chain, resseq, icode, x, y, z, occupancy, bfactor = match.groups("")
    coordinates = "".join(f"{value[:8]:>8}" for value in (x, y, z))
    if _is_charge_and_radius(f"{occupancy} {bfactor}"):
        occupancy = bfactor = ""
    return (
        f"{record:<12}{name:^4} {resname:<4}{chain:1}{resseq:>4}{icode:1}   "
        f"{coordinates}{occupancy[:6]:>6}{bfactor[:6]:>6}"
    )


def _move_long_labels(line: str) -> str:
    """Mend a line that a long residue name or chain id pushed right; they go to its end."""
    for shift in range(1, _LONGEST_PUSH + 1):
        labels, rest = line[17 : 22 + shift].split(), line[22 + shift :]
        if not 1 <= len(labels) <= 2:
            continue
        resname, chain = (*labels, "")[:2]
        moved = f"{line[:17]}{resname[:3]:>3} {chain[-1:]:1}{rest}"
        # A digit on both sides of the cut may as well belong to a long residue number.
        is_clear = not line[21 + shift : 23 + shift].isdigit()
        if is_clear and _is_placed(moved) and moved.isascii() and moved.isprintable():
            return f"{moved[:80]:<80}{LONG_LABELS}{resname}{LONG_LABELS}{chain}"
    raise UnreadableLine(line)


def residue_labels(line: str, chain_start: int) -> tuple[str, str]:
    """The residue name and the chain id of an aligned line."""
    _, *long = line.split(LONG_LABELS)
    if long:
        return long[0], long[1]
    return line[17:chain_start].strip(), line[chain_start:22].strip()


def _occupancy_and_bfactor(line: str) -> str:
    fields = [line[54:60], line[60:66]]
    if not all(_is_field(field) or not field.strip() for field in fields):
        # A B-factor of 1000 or more, or other widths.
        loose = re.match(r" *(-?\d+\.\d\d(?:\d*(?= ))?) *(-?\d+\.\d+)", line[54:])
        fields = list(loose.groups()) if loose else fields
    return "".join(f"{field[:6]:>6}" if _is_number(field) else "   nan" for field in fields)


def _is_number(field: str) -> bool:
    return re.fullmatch(r" *[+-]?(\d+\.?\d*|\.\d+) *", field, re.ASCII) is not None
