"""Turn ``all`` and patterns such as ``phi_*`` into the names of a table's angles."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from torsionmix._errors import InputError
from torsionmix.structure.tables.column_names import listed, numbered_angle, standard_name
from torsionmix.structure.tables.columns import LABEL_COLUMNS

ALL = "all"
_EXCEPT = "!"

# A unit in square brackets, as in "tor1 [rad]", is part of a name.
_WILDCARD = re.compile(r"[*?]|(?<! )\[(?!deg|rad).+\]")
# Numbers that come with angles, but count, time or weigh the rows.
_BOOKKEEPING = re.compile(
    r"(time|t|frames?|step|index|id|row|column1|(log_?)?weights?|.*bias|energy)(\W.*|_[a-z]s)?",
    re.IGNORECASE,
)


def is_pattern(name: str) -> bool:
    """Whether a name stands for any number of columns.

    >>> [is_pattern(name) for name in ("all", "chi[12]_*", "phi", "tor1 [rad]")]
    [True, True, False, False]
    """
    return name.lower() == ALL or name.startswith(_EXCEPT) or _WILDCARD.search(name) is not None


def is_matched(angle: str, asked: Sequence[str]) -> bool:
    """Whether ``all`` or a pattern among ``asked`` stands for this angle."""
    is_named = any(item.lower() == ALL or _matching(item, [angle]) for item in asked)
    return is_named and bool(leave_out([angle], asked))


def inclusions(asked: Iterable[str]) -> list[str]:
    """The names and patterns without ``!``, or ``all`` if every one has it."""
    return [item for item in asked if not item.startswith(_EXCEPT)] or [ALL]


def leave_out(names: Sequence[str], asked: Iterable[str]) -> list[str]:
    """The names that no item with ``!`` matches. A plain ``!omega`` matches that of any residue.

    >>> leave_out(["phi:2", "psi:2", "omega:2", "psi:3"], ["all", "!omega", "!PSI_3"])
    ['phi:2', 'psi:2']
    """
    matched: set[str] = set()
    for item in [item[1:] for item in asked if item.startswith(_EXCEPT)]:
        matched.update(_matching(item, names))
        kind = standard_name(item)
        matched.update(name for name in names if (n := numbered_angle(name)) and n.angle == kind)
    return [name for name in names if name not in matched]


def expand_patterns(
    asked: Iterable[str],
    angles: Sequence[str],
    numeric: Sequence[str],
    where: str,
    *,
    must_match: bool = True,
) -> list[str]:
    """Replace each pattern by the columns that it matches, in the table's order.

    Parameters
    ----------
    asked : iterable of str
        Names, which are kept; ``all``; and patterns with the shell's ``*``, ``?`` and ``[]``.
        A name or a pattern after ``!`` leaves its matches out.
    angles : sequence of str
        The columns known to be angles. Patterns look among these first.
    numeric : sequence of str
        The columns of numbers, among which a pattern looks if it matches no known angle.
    where : str
        The table, for messages.
    must_match : bool
        Whether a pattern that matches nothing is an error.

    Examples
    --------
    >>> expand_patterns(["phi*", "t?"], ["phi_2", "psi_2"], ["time", "t1", "phi_sd"], "COLVAR")
    ['phi_2', 't1']
    """
    others = [name for name in numeric if standard_name(name) not in LABEL_COLUMNS]
    names: list[str] = []
    asked = list(asked)
    for item in inclusions(asked):
        if not is_pattern(item) or item in others:
            names.append(item)
            continue
        if item.lower() in (ALL, "*"):
            found = list(angles) or [name for name in others if not _BOOKKEEPING.fullmatch(name)]
        else:
            found = _matching(item, angles) or _matching(item, others)
        if not found and must_match:
            raise InputError(
                f"{where}: {item!r} in angles= (--angles) matches no column with angles; "
                f"the columns of numbers are {listed(list(dict.fromkeys([*angles, *others])))}"
            )
        names += found
    if not (kept := leave_out(list(dict.fromkeys(names)), asked)) and must_match:
        raise InputError(f"{where}: angles= (--angles) leaves out every angle; drop a name with !")
    return kept


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    """Letter case and separators count only where that leaves a match, as for chain ids."""
    exact = [name for name in names if fnmatchcase(name, pattern)]
    return exact or [name for name in names if fnmatchcase(_loose(name), _loose(pattern))]


def _loose(name: str) -> str:
    return name.lower().replace(":", "_")
