"""What the names in a table's header mean: labels, angles, and angles of numbered residues."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import NamedTuple

from torsionmix._errors import InputError
from torsionmix._wording import first_few
from torsionmix.structure.tables.columns import ANGLES, LABEL_COLUMNS, TEXT_COLUMNS

#: The column, or the Parquet metadata key, by which a file of ours lists its angle columns.
DECLARATION = "angles_in_degrees"
#: In that list, this marks a column that has the name of an angle but is none.
NO_ANGLE = "!"

#: The most columns in a text file or an array: ten times the angles that a mixture can have.
MAX_COLUMNS = 10_000

GREEK_LETTERS = dict(
    zip(
        ("phi", "psi", "omega", "chi", "alpha", "beta", "gamma", "delta", "epsilon", "zeta"),
        "φψωχαβγδεζ",
        strict=True,
    ),
    eta="η",
    theta="θ",
)

_SPELLED_OUT = str.maketrans(
    {form: name for name, letter in GREEK_LETTERS.items() for form in (letter, letter.upper())}
)
_ANGLE = re.compile(rf"({'|'.join(ANGLES)}|chi5)(_(prev|next)\d*)?")
_UNIT = re.compile(
    r"(?:^|[\s_/.,(\[-]+(?:in )?|(?=[°º˚]))(?:(?P<degrees>deg(?:ree)?s?|[°º˚])|rad(?:ian)?s?)"
    r"[\s.)\]]*$",
    re.IGNORECASE,
)
# Either χ1 to χ5, or χ of nucleotides 1 to 5.
_CHI_OR_NUCLEOTIDE = re.compile(r"chi[_. -][1-5]", re.IGNORECASE)
# These may stand in a table with one row a frame, where chi1 is often χ of residue 1.
_SIDE_CHAIN_ANGLES = frozenset(f"chi{number}" for number in range(1, 6))
# Besides our own: cpptraj's names for χ of proteins and nucleotides, and the sugar's ring torsions.
_KIND = "|".join(["chi[1-5]", *ANGLES, "chip", "chin", "nu[0-4]"])
# A word in small letters is no chain id, so that phi_bin2 and psi_err_1 are not taken for angles.
_CHAIN = r"(?:[A-Z0-9][A-Za-z0-9]{0,3}|(?!s[de])[a-z][A-Za-z0-9]?)[_:.]|[A-Z][A-Za-z]{0,3}|[a-z]"
_NUMBERED = re.compile(
    rf"(?P<angle>(?i:{_KIND})(?:_(?:prev|next)[0-9]*)?)[_:. -](?P<chain>{_CHAIN})??"
    # A last ".2" marks the second residue of a frame with the same chain and number.
    r"(?P<resseq>-?[0-9]{1,9})(?P<icode>[A-Za-z]?)(?:\.[0-9]+)?"
)
_JOINED = re.compile(rf"(?P<angle>(?i:{_KIND}))(?<![0-9])(?P<resseq>[0-9]{{1,9}})")
# Messages list this many of a table's columns.
_MOST_LISTED = 40
# A unit is looked for no further into a cell, which keeps the search short in prose.
_LONGEST_NAME = 200

# A table of frames has thousands of names, and each is looked at for every batch.
_remembered = lru_cache(maxsize=1 << 14)


@dataclass(frozen=True)
class Header:
    """The names that a file's columns take, and the stated unit, if any, of each angle."""

    names: tuple[str, ...]
    angles: dict[str, str | None]


class NumberedAngle(NamedTuple):
    """An angle of one residue. The chain and the insertion code are "" if the name has none."""

    angle: str
    chain: str
    resseq: int
    icode: str


def is_angle_name(name: object) -> bool:
    """Whether this is exactly a standard angle, or a neighbour's, such as ``delta_prev``."""
    return isinstance(name, str) and _ANGLE.fullmatch(name) is not None


@_remembered
def is_plain_angle(name: str) -> bool:
    """Whether this is a standard angle in any spelling, with no unit that makes it the user's."""
    return is_angle_name(standard_name(name)) and not split_unit(name)[1]


def is_text_column(name: str) -> bool:
    """Whether a column is a label that is always text, such as chain or typical_chain."""
    return name.removeprefix("typical_") in TEXT_COLUMNS


def declaration(names: Sequence[str], angles: Sequence[str]) -> list[str]:
    """What a file with these columns lists under `DECLARATION`.

    >>> declaration(["time", "phi", "alpha"], ["phi"])
    ['phi', '!alpha']
    """
    others = [name for name in names if name not in angles and is_plain_angle(name)]
    return [*angles, *(NO_ANGLE + name for name in others)]


def is_standard_name(name: str) -> bool:
    """Whether this is exactly the name of a standard angle or label."""
    return is_angle_name(name) or name in LABEL_COLUMNS


@_remembered
def split_unit(name: str) -> tuple[str, str | None]:
    """Part a name from the unit at its end.

    >>> split_unit("tor1 [rad]")
    ('tor1', 'radians')
    """
    match = _UNIT.search(name[:_LONGEST_NAME])
    if not match:
        return name, None
    return name[: match.start()], "degrees" if match["degrees"] else "radians"


@_remembered
def standard_name(name: str) -> str:
    """The standard column that a name stands for, or else the name itself.

    >>> [standard_name(name) for name in ("Φ (deg)", "χ₁", "Chain", "Tor1")]
    ['phi', 'chi1', 'chain', 'Tor1']
    """
    key = _key(name)
    return key if is_standard_name(key) else name


def standard_names(names: Sequence[str]) -> list[str]:
    """The `standard_name` of names that stand together.

    Beside other numbered angles, ``chi_1`` is χ of residue 1 and not ``chi1``.

    >>> standard_names(["Phi", "chi_1"]), standard_names(["alpha_2", "chi_1"])
    (['phi', 'chi1'], ['alpha_2', 'chi_1'])
    """
    doubtful = {name for name in names if _CHI_OR_NUCLEOTIDE.fullmatch(name)}
    if doubtful and (has_unnumbered_angles(names) or set(numbered_among(names)) <= doubtful):
        doubtful.clear()
    return [name if name in doubtful else standard_name(name) for name in names]


def has_unnumbered_angles(names: Sequence[str], own: Collection[str] = ()) -> bool:
    """Whether a table has a backbone angle such as ``phi``, or one of its ``own`` such as ``x``."""
    return not _unnumbered_angles(names, own) <= _SIDE_CHAIN_ANGLES


def numbered_among(names: Sequence[str], own: Collection[str] = ()) -> list[str]:
    """The names that stand for numbered angles in this company. ``own`` are known to be angles.

    >>> numbered_among(["alpha2", "beta1"]), numbered_among(["phi", "phi2", "beta1"])
    (['alpha2', 'beta1'], ['phi2'])
    >>> numbered_among(["resseq", "phi", "phi2"])
    []
    """
    kinds = {name: angle.angle for name in names if (angle := numbered_angle(name))}
    unnumbered = _unnumbered_angles(names, own) if kinds else set()
    if unnumbered and {"resseq", "resname"} & set(map(standard_name, names)):
        return []
    if unnumbered <= _SIDE_CHAIN_ANGLES:
        return list(kinds)
    return [name for name in kinds if kinds[name] in unnumbered or is_surely_torsion(name)]


def is_surely_torsion(name: str) -> bool:
    """Whether a name is one of φ, ψ, ω or χ; alpha, beta1 or delta_13C may be anything."""
    angle = numbered_angle(name)
    kind = angle.angle if angle else standard_name(name)
    return bool(angle or is_angle_name(kind)) and kind.startswith(("phi", "psi", "omega", "chi"))


def names_on_reading(cells: Sequence[str], own: Collection[str] = ()) -> list[str]:
    """The `standard_names` of a header, with numbered angles spelled out in small letters.

    >>> names_on_reading(["Chain", "PSI B_2", "φ:3 (deg)"])
    ['chain', 'psi_B_2', 'phi:3']
    """
    names = standard_names(cells)
    angles = set(numbered_among(names, own))
    for position, name in enumerate(names):
        if name in angles and (numbered := numbered_angle(name)):
            residue = _spelled_out(name)[len(numbered.angle) :]
            names[position] = numbered.angle + residue.replace(" ", "_")
    return names


def split_numbered(name: object) -> NumberedAngle | None:
    """The angle and residue that a name stands for, or None if it is no such name.

    >>> split_numbered("chi1_A_52B")
    NumberedAngle(angle='chi1', chain='A', resseq=52, icode='B')
    >>> split_numbered("phi:2") == split_numbered("phi_2") == split_numbered("Phi2")
    True
    >>> split_numbered("chi2"), split_numbered("phi_prev2")
    (None, None)
    """
    if not isinstance(name, str) or name.lower() in _SIDE_CHAIN_ANGLES:
        return None
    match = _NUMBERED.fullmatch(name) or _JOINED.fullmatch(name)
    if not match:
        return None
    parts = match.groupdict("")
    chain = parts.get("chain", "").rstrip("_:.")
    return NumberedAngle(
        parts["angle"].lower(), chain, int(parts["resseq"]), parts.get("icode", "")
    )


@_remembered
def numbered_angle(name: str) -> NumberedAngle | None:
    """What a name such as ``phi_12``, ``phi:12`` or ``φ12 (deg)`` stands for, or None."""
    return split_numbered(_spelled_out(name))


def listed(names: Sequence[str]) -> str:
    """The first of some column names, for a message."""
    return first_few([repr(name) for name in names], _MOST_LISTED)


def has_column(name: str, cells: Sequence[str]) -> bool:
    """Whether a header has this column, in any spelling."""
    return _key(name) in map(_key, cells)


def find_column(name: str, cells: Sequence[str]) -> int | None:
    """The position of the column with this name, or else of the only one in another spelling."""
    if name in cells:
        return cells.index(name)
    alike = [position for position, cell in enumerate(cells) if _key(cell) == _key(name)]
    return alike[0] if len(alike) == 1 else None


def count_known(cells: Sequence[str], wanted: Collection[str]) -> int:
    """How many cells are names that we know or that the caller expects."""
    keys = {_key(cell) for cell in cells}
    expected = {_key(name) for name in wanted} | {DECLARATION}
    return sum(
        is_standard_name(key) or key in expected or bool(split_numbered(key)) for key in keys if key
    )


def interpret_header(
    cells: Sequence[str],
    wanted: Sequence[str],
    declared: Collection[str] | None,
    where: str,
    stated: Mapping[str, str | None] = MappingProxyType({}),
) -> Header:
    """Name the columns and find the angles among them.

    Parameters
    ----------
    cells : sequence of str
        The header as it stands in the file.
    wanted : sequence of str
        Angles that the caller needs. They come out spelled as given here.
    declared : collection of str or None
        The angles that a file of ours lists as being in degrees. Its names are kept as they are.
    where : str
        The file, for messages.
    stated : mapping
        Cells that the file's format shows to be angles, with their units or None.
    """
    own = [*wanted, *stated]
    names = list(cells) if declared is not None else _standardize(cells, own)
    for name in wanted:
        names[_position(name, names, cells, where)] = name
    counts = Counter(names)
    if len(counts) < len(names):
        name = counts.most_common(1)[0][0]
        first, second = [i for i, other in enumerate(names, start=1) if other == name][:2]
        raise InputError(
            f"{where}: columns {first} and {second} are both {name!r}; rename or remove one"
        )
    numbered = set(numbered_among(names, own)) if declared is None else set()
    angles: dict[str, str | None] = {}
    for name, cell in zip(names, cells, strict=True):
        if declared is not None and (cell in declared or is_angle_name(cell)):
            angles[name] = "degrees"
        elif cell in stated:
            angles[name] = stated[cell]
        elif name in wanted or is_angle_name(name) or name in numbered:
            angles[name] = split_unit(cell)[1]
    return Header(tuple(names), angles)


def _unnumbered_angles(names: Sequence[str], own: Collection[str]) -> set[str]:
    standard = set(filter(is_angle_name, map(standard_name, names)))
    return standard.union(standard_name(name) for name in own if not numbered_angle(name))


def _spelled_out(name: str) -> str:
    """A name without its unit, its subscripts and its Greek letters."""
    return unicodedata.normalize("NFKC", split_unit(name.strip())[0]).translate(_SPELLED_OUT)


@_remembered
def _key(name: str) -> str:
    """A spelling that ignores letter case, Greek letters, subscripts and a unit."""
    text = _spelled_out(name)
    if (numbered := split_numbered(text)) and not _CHI_OR_NUCLEOTIDE.fullmatch(text):
        parts = (numbered.angle, numbered.chain, f"{numbered.resseq}{numbered.icode}")
        return ":".join(filter(None, parts))
    text = text.casefold()
    text = re.sub(r"[\s_.-]+", "_", text.translate(_SPELLED_OUT)).strip("_")
    text = re.sub(r"^chi_(?=\d)", "chi", text).removesuffix("_angle")
    if text.replace("_", "") in LABEL_COLUMNS:
        return text.replace("_", "")
    return "epsilon" if text == "eps" else text


def _standardize(cells: Sequence[str], own: Collection[str]) -> list[str]:
    """Beside a column ``phi``, one called ``phi_deg`` is the user's own and keeps its name."""
    pairs = enumerate(zip(cells, names_on_reading(cells, own), strict=True), start=1)
    return [(cell if name in cells else name) or f"column{i}" for i, (cell, name) in pairs]


def _position(name: str, names: Sequence[str], cells: Sequence[str], where: str) -> int:
    if name in names and name not in cells:
        return names.index(name)
    if (position := find_column(name, cells)) is None:
        raise missing_column(name, cells, where)
    return position


def missing_column(name: str, cells: Sequence[str], where: str) -> InputError:
    """The error for an angle that a header lacks."""
    key = _key(name)
    remedy = "rename a column, or name them all with columns= (--columns)"
    if any((angle := numbered_angle(cell)) and angle.angle == key for cell in cells):
        remedy = f"the pattern '{key}*' stands for that of every residue"
    return InputError(f"{where}: has no column {name!r}, only {listed(cells)}; {remedy}")
