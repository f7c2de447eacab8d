"""What an entry says beside its atoms and sequences: its cell, its links and its assemblies.

PDB records are read in the columns of the format's version 3.3, and mmCIF items by the names of the
PDBx dictionary.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from torsionmix._types import FloatArray
from torsionmix.structure.chemistry import (
    CELL_ITEMS,
    NO_CRYSTAL_REMARK,
    OPERATOR_ITEMS,
    AssemblyPart,
    BiologicalAssembly,
    UnitCell,
)
from torsionmix.structure.reading.chain_sequences import category_rows
from torsionmix.structure.residue_names import identify_atom, residue_label

#: The mmCIF categories that are read here.
RECORD_CATEGORIES = frozenset(
    (
        "_cell",
        "_symmetry",
        "_struct_conn",
        "_pdbx_struct_assembly",
        "_pdbx_struct_assembly_gen",
        "_pdbx_struct_oper_list",
    )
)

# Files without a crystal state a cube of 1 Å, or zeros. No molecule fits a cell below this, in Å.
_SHORTEST_EDGE = 2.0
# The serial numbers of BIOMT records end here.
_MOST_OPERATORS = 9_999
_PDB_RECORD = re.compile(r"\n((?:CRYST1|SSBOND|LINK[ R] |REMARK 350).*)")
_INTEGER = re.compile(r"-?[0-9]{1,18}")
_UNREADABLE_ASSEMBLIES = "left out the biological assemblies, as their operators cannot be read"


class AtomLabel(NamedTuple):
    """An atom as a record names it, with the wwPDB's spelling of its own name."""

    chain: str
    resseq: int
    icode: str
    resname: str
    name: str

    @property
    def key(self) -> tuple[str, int, str, str]:
        """What finds the atom, even once its residue has another name."""
        return self.chain, self.resseq, self.icode, self.name

    def __str__(self) -> str:
        return f"{self.name} of {residue_label(self.chain, self.resseq, self.icode, self.resname)}"


class DeclaredLink(NamedTuple):
    """A bond between two residues that an SSBOND or LINK record, or ``_struct_conn``, declares."""

    first: AtomLabel
    second: AtomLabel
    is_to_copy: bool  #: whether the second atom is that of a neighbour in the crystal

    @property
    def is_disulfide(self) -> bool:
        return self.first.name == self.second.name == "SG"

    def __str__(self) -> str:
        return f"{self.first} to {self.second}"


@dataclass(frozen=True)
class EntryRecords:
    """An entry's cell, its links (those to metals too) and its biological assemblies."""

    cell: UnitCell | None = None
    links: tuple[DeclaredLink, ...] = ()
    assemblies: tuple[BiologicalAssembly, ...] = ()


def pdb_records(header: str, notes: list[str]) -> EntryRecords:
    """Read the lines that come before a PDB file's atoms. ``notes`` gets what is unreadable."""
    lines = [f"{line:80}" for line in _PDB_RECORD.findall(header)]
    cell = next((_pdb_cell(line) for line in lines if line.startswith("CRYST1")), None)
    links = (_pdb_link(line) for line in lines if line.startswith(("SSBOND", "LINK")))
    try:
        assemblies = _pdb_assemblies(line[10:] for line in lines if line.startswith("REMARK"))
    except (ValueError, IndexError):
        assemblies = ()
        notes.append(_UNREADABLE_ASSEMBLIES)
    is_box = NO_CRYSTAL_REMARK in header
    return EntryRecords(None if is_box else cell, tuple(filter(None, links)), assemblies)


def cif_records(
    items: Callable[[str], Any],
    author_chains: Mapping[str, str],
    polymers: set[str],
    notes: list[str],
) -> EntryRecords:
    """Read mmCIF items, given the author's chain of each ``label_asym_id``, and the polymers'."""
    fields = *CELL_ITEMS, "z_pdb"
    (group,) = next(category_rows(items, "_symmetry", "space_group_name_h-m"), ("",))
    cells = (_cell(numbers, group, z) for *numbers, z in category_rows(items, "_cell", *fields))
    # An assembly is kept by whole chains, so a ligand goes with the polymer whose id it has.
    with_polymer = {author_chains[asym] for asym in polymers}
    chains = {a: c for a, c in author_chains.items() if a in polymers or c not in with_polymer}
    try:
        assemblies = _cif_assemblies(items, chains)
    except (ValueError, KeyError):
        assemblies = ()
        notes.append(_UNREADABLE_ASSEMBLIES)
    return EntryRecords(next(cells, None), _cif_links(items, author_chains), assemblies)


# The cell.


def _pdb_cell(line: str) -> UnitCell | None:
    numbers = [line[6:15], line[15:24], line[24:33], line[33:40], line[40:47], line[47:54]]
    return _cell(numbers, line[55:66], line[66:70])


def _cell(numbers: Sequence[str], space_group: str, z: str) -> UnitCell | None:
    """The cell of three lengths and three angles, unless they only stand in for one."""
    try:
        # A standard uncertainty may follow in brackets.
        a, b, c, alpha, beta, gamma = (round(float(n.partition("(")[0]), 4) for n in numbers)
    except ValueError:
        return None
    lengths, angles = (a, b, c), (alpha, beta, gamma)
    if not all(_SHORTEST_EDGE < x < np.inf for x in lengths) or not all(
        0 < angle < 180 for angle in angles
    ):
        return None
    group = " ".join(re.findall("[!-~]+", space_group))
    return UnitCell(lengths, angles, group, int(z) if _INTEGER.fullmatch(z.strip()) else None)


# Links.


def _pdb_link(line: str) -> DeclaredLink | None:
    if line.startswith("SSBOND"):
        first, second = (
            _label(own[3:5], own[6:10], own[10], own[:3], "SG")
            for own in (line[11:22], line[25:36])
        )
    else:
        first, second = (
            _label(own[8:10], own[10:14], own[14], own[5:8], own[:4])
            for own in (line[12:27], line[42:57])
        )
    return _link(first, second, line[59:65], line[66:72])


def _cif_links(
    items: Callable[[str], Any], author_chains: Mapping[str, str]
) -> tuple[DeclaredLink, ...]:
    fields = (
        "ptnr{0}_label_atom_id ptnr{0}_auth_asym_id ptnr{0}_label_asym_id ptnr{0}_auth_seq_id "
        "ptnr{0}_label_seq_id pdbx_ptnr{0}_pdb_ins_code ptnr{0}_auth_comp_id ptnr{0}_label_comp_id "
        "ptnr{0}_symmetry"
    )

    def partner(row: tuple[str, ...]) -> AtomLabel | None:
        name, chain, asym, number, position, icode, resname, component, _ = row
        chain = author_chains.get(asym, chain)
        return _label(chain, number or position, icode, resname or component, name)

    rows = zip(
        category_rows(items, "_struct_conn", "conn_type_id"),
        *(category_rows(items, "_struct_conn", *fields.format(k).split()) for k in (1, 2)),
        strict=False,
    )
    links = (
        _link(partner(first), partner(second), first[-1], second[-1])
        for (kind,), first, second in rows
        if kind.lower().startswith(("disulf", "covale", "modres", "metalc"))
    )
    return tuple(filter(None, links))


def _label(*fields: str) -> AtomLabel | None:
    chain, number, icode, resname, name = (text.strip() for text in fields)
    if not (name and _INTEGER.fullmatch(number)):
        return None
    return AtomLabel(chain, int(number), icode, resname, identify_atom(resname, name, "")[0])


def _link(
    first: AtomLabel | None, second: AtomLabel | None, *symmetries: str
) -> DeclaredLink | None:
    # Some programs put other things, such as the bond's length, in the columns of these codes.
    codes = {re.sub("[ _]", "", code) for code in symmetries}
    codes = {code if code.isdigit() and len(code) > 3 else "1555" for code in codes}
    return DeclaredLink(first, second, len(codes) > 1) if first and second else None


# Biological assemblies.


def _pdb_assemblies(remarks: Iterable[str]) -> tuple[BiologicalAssembly, ...]:
    """Read the text of REMARK 350, where each list of chains is followed by its BIOMT rows."""
    parts: dict[str, list[tuple[list[str], list[list[str]]]]] = defaultdict(list)
    sources: dict[str, list[str]] = defaultdict(list)
    name = "1"
    for remark in remarks:
        key, _, value = remark.strip().partition(":")
        if key == "BIOMOLECULE":
            name = value.split()[0]
        elif key.startswith(("AUTHOR DETERMINED", "SOFTWARE DETERMINED")):
            sources[name].append(key.split()[0].lower())
        elif key.endswith("CHAINS"):
            if not key.startswith("AND"):
                parts[name].append(([], []))
            parts[name][-1][0].extend(value.replace(",", " ").split())
        elif key.startswith("BIOMT"):
            parts[name][-1][1].append(re.findall(r"-?\d*\.\d+", key))
    return tuple(
        BiologicalAssembly(
            name,
            tuple(_part(chains, np.array(rows, dtype=float)) for chains, rows in own),
            f"{'_and_'.join(sources[name])}_defined_assembly" if sources[name] else "",
        )
        for name, own in parts.items()
    )


def _cif_assemblies(
    items: Callable[[str], Any], chains: Mapping[str, str]
) -> tuple[BiologicalAssembly, ...]:
    operators = {
        name: np.array([*numbers, 0, 0, 0, 1], dtype=float).reshape(4, 4)
        for name, *numbers in category_rows(items, "_pdbx_struct_oper_list", "id", *OPERATOR_ITEMS)
    }
    assemblies: dict[str, list[AssemblyPart]] = {}
    for name, expression, asyms in category_rows(
        items, "_pdbx_struct_assembly_gen", "assembly_id", "oper_expression", "asym_id_list"
    ):
        own = [chains[asym] for asym in re.findall(r"[^\s,]+", asyms) if asym in chains]
        part = _part(own, _operators(expression, operators))
        assemblies.setdefault((name.split() or ["1"])[0], []).append(part)
    details = {
        row[0]: row[1] for row in category_rows(items, "_pdbx_struct_assembly", "id", "details")
    }
    return tuple(
        BiologicalAssembly(name, tuple(parts), " ".join(details.get(name, "").split()))
        for name, parts in assemblies.items()
    )


def _operators(expression: str, operators: Mapping[str, FloatArray]) -> FloatArray:
    """The (n, 3, 4) operators of "1,2" or "(1-60)", or of a product such as "(X0)(1-5)"."""
    factors = []
    for group in re.findall(r"[^()]+", "".join(expression.split())):
        factor = []
        for item in group.split(","):
            first, _, last = item.partition("-")
            names = map(str, range(int(first), int(last) + 1)) if last else [item]
            factor += [operators[name] for name in names]
        factors.append(factor)
    if not factors or prod(map(len, factors)) > _MOST_OPERATORS:
        raise ValueError("no operator, or too many")
    products = [np.linalg.multi_dot([np.eye(4), *chosen]) for chosen in product(*factors)]
    return np.reshape(products, (-1, 4, 4))[:, :3]


def _part(chains: list[str], rows: FloatArray) -> AssemblyPart:
    if not rows.size or rows.shape[-1] != 4 or not np.isfinite(rows).all():
        raise ValueError("an operator's row does not have four numbers")
    return AssemblyPart(tuple(dict.fromkeys(chains)), rows.reshape(-1, 3, 4))
