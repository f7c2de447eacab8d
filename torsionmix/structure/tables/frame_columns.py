"""Name the columns of a table that has one row a frame, and choose among them."""

import re
from collections.abc import Sequence

from torsionmix._errors import InputError
from torsionmix.structure.tables.angle_patterns import (
    expand_patterns,
    inclusions,
    is_pattern,
    leave_out,
)
from torsionmix.structure.tables.column_names import (
    is_angle_name,
    numbered_angle,
    standard_name,
    standard_names,
)

_COPY = re.compile(r"(?<=\w)(\.\d+)$")
# Messages name every angle up to this many, which fit on a line.
_MOST_NAMED = 8


def column_suffix(chain: str, resseq: int, icode: str, n_earlier: int) -> str:
    """The end of a column's name. ``n_earlier`` residues of the frame have the same address.

    >>> column_suffix("", 12, "", 0), column_suffix("B", 52, "A", 0), column_suffix("", 3, "", 1)
    ('12', 'B_52A', '3.2')
    """
    suffix = f"{chain}_{resseq}{icode}" if chain else f"{resseq}{icode}"
    return f"{suffix}.{n_earlier + 1}" if n_earlier else suffix


def kind_of(name: str) -> str:
    """The angle that a column holds, whatever its residue.

    >>> [kind_of(name) for name in ("chi1_B_12", "phi:2", "Phi", "tor_5")]
    ['chi1', 'phi', 'phi', 'tor']
    """
    if angle := numbered_angle(name):
        return angle.angle
    return standard if is_angle_name(standard := standard_name(name)) else name.partition("_")[0]


def describe_angles(angles: Sequence[str]) -> str:
    """Name a few angles, or count many.

    >>> describe_angles([f"{kind}_{i}" for kind in ("phi", "psi") for i in range(1, 21)])
    'phi_1, phi_2, … psi_20 (40 in all)'
    """
    if len(angles) <= _MOST_NAMED:
        return ", ".join(angles)
    return f"{angles[0]}, {angles[1]}, … {angles[-1]} ({len(angles):,} in all)"


def choose_columns(asked: Sequence[str], columns: Sequence[str], where: str) -> dict[str, str]:
    """Map the name that each chosen angle takes to its column.

    Parameters
    ----------
    asked : sequence of str
        Kinds of angle, single angles and patterns; none stands for all.
    columns : sequence of str
        The angles that have a value. A single angle that is not among them is mapped to itself,
        as a model integrates it out, provided that some other is there.
    where : str
        The input, for messages.
    """
    if not columns:
        raise InputError(f"{where}: no angle was found; name the columns with angles= (--angles)")
    spellings = {_identity(name): name for name in columns} | {name: name for name in columns}
    chosen: dict[str, str] = {}
    included = inclusions(asked)
    for given, item in zip(included, standard_names(included), strict=True):
        # Alone, chi_1 would be read as χ₁; a table of nucleotides has it as a column.
        item = given if given in columns else item
        if item in columns or numbered_angle(item):
            chosen[item] = spellings.get(item) or spellings.get(_identity(item), item)
        else:
            chosen |= {name: name for name in _matching(item, columns, where)}
    chosen = {name: chosen[name] for name in leave_out(list(chosen), asked)}
    if not chosen:
        raise InputError(f"{where}: angles= (--angles) leaves out every angle; drop a name with !")
    if not set(chosen.values()) & set(columns):
        raise InputError(
            f"{where}: has none of {describe_angles(list(chosen))}, but "
            f"{describe_angles(columns)}; check the residue numbers, and choose one chain with "
            "--chain if the names have none"
        )
    return chosen


def copy_suffix(name: str) -> str:
    """What marks the column of a further residue with the same address.

    >>> copy_suffix("phi_12.2"), copy_suffix("phi_12")
    ('.2', '')
    """
    copy = _COPY.search(name) if "_" in name else None
    return copy[1] if copy else ""


def _identity(name: str) -> object:
    """What the spellings of one angle share, such as phi_2 and phi:2."""
    angle = numbered_angle(name)
    return (angle, copy_suffix(name)) if angle else name


def _matching(item: str, columns: Sequence[str], where: str) -> list[str]:
    kinds = [kind_of(name) for name in columns]
    wanted = [item]
    if is_pattern(item):
        try:
            return expand_patterns([item], columns, [], where)
        except InputError as error:
            # A pattern may be one for kinds, as chi? is.
            try:
                wanted = expand_patterns([item], list(dict.fromkeys(kinds)), [], where)
            except InputError:
                raise error from None
    if not set(wanted) & set(kinds):
        raise InputError(
            f"{where}: no residue has {item}; choose among {', '.join(dict.fromkeys(kinds))}"
        )
    return [name for name, kind in zip(columns, kinds, strict=True) if kind in wanted]
