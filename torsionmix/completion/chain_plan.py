"""The residues that a chain will have, both those that are there and those to be built."""

from dataclasses import dataclass
from itertools import count, islice
from string import ascii_lowercase, ascii_uppercase
from typing import TypeAlias

import numpy as np

from torsionmix._types import BoolArray
from torsionmix.structure.connectivity import bond_lengths
from torsionmix.structure.preparation.native import Native
from torsionmix.structure.residue_names import residue_label
from torsionmix.structure.residues import MAIN_CHAIN

#: A residue's number and insertion code.
Label: TypeAlias = tuple[int, str]
#: The row of a residue that has no coordinates to keep.
ABSENT = -1
#: How many places a message lists.
N_LISTED = 5

_CODES = ascii_uppercase + ascii_lowercase
# A C and an N that are nearer than this, in Å, can only be bonded.
_LONGEST_PEPTIDE = 1.8
# A nucleotide at the end of a segment may lack these, which can be added to it.
_DISPENSABLE = {"P", "O5'", "O3'"}


@dataclass
class PlannedResidue:
    """One residue of the completed structure."""

    chain: str
    label: Label
    resname: str
    parent: str
    polymer: str
    follows: bool  #: whether it will be bonded to the one before it
    row: int = ABSENT  #: in the native's residues
    is_mutated: bool = False
    is_fragment: bool = False  #: whether it is absent though a few of its atoms were seen
    stands_for: str = ""  #: the modified residue that the sequence has in place of an absent one
    position: int | None = None  #: in the full sequence, if there is one

    @property
    def place(self) -> str:
        return residue_label(self.chain, *self.label)

    def __str__(self) -> str:
        return f"{self.resname} {self.place}"


def name_range(first: PlannedResidue, last: PlannedResidue) -> str:
    """Name consecutive residues, as in "A:10-20"."""
    return first.place if last is first else f"{first.place}-{last.label[0]}{last.label[1]}"


def present_chains(native: Native) -> dict[str, list[PlannedResidue]]:
    """The polymer residues that are there, by chain id."""
    residues = native.topology.residues
    chains: dict[str, list[PlannedResidue]] = {}
    follows = (np.diff(residues["segment"], prepend=-1) == 0) | _is_mended(native)
    columns = residues[["chain", "resseq", "icode", "resname", "parent", "polymer"]]
    for row, (chain, number, code, *names) in enumerate(columns.itertuples(index=False)):
        resname, parent, polymer = names
        residue = PlannedResidue(
            chain, (int(number), code), resname, parent, polymer, bool(follows[row]), row
        )
        chains.setdefault(chain, []).append(residue)
    return chains


def _is_mended(native: Native) -> BoolArray:
    """The residues that an N or C which was built has joined to the residue before them."""
    topology = native.topology
    pairs = np.column_stack([np.roll(topology.atom_of_rows("C"), 1), topology.atom_of_rows("N")])
    chains, is_built = topology.atoms["chain"].to_numpy(), topology.atoms["built"].to_numpy()
    is_mended = (pairs >= 0).all(axis=1) & is_built[pairs].any(axis=1) & np.equal(*chains[pairs.T])
    is_mended[0] = False
    return is_mended & (bond_lengths(native.coords, pairs) < _LONGEST_PEPTIDE)


def rows_without_main_chain(native: Native) -> set[int]:
    """The standard residues that lack too much of their main chain to be built upon."""
    topology, found = native.topology, set()
    is_standard = np.isin(
        np.arange(len(topology.residues)), topology.row[topology.atoms["standard"] != ""]
    )
    for polymer in topology.residues["polymer"].unique():
        needed = set(MAIN_CHAIN[polymer]) - _DISPENSABLE
        lacks = np.any([topology.atom_of_rows(name) < 0 for name in needed], axis=0)
        lacks &= is_standard & (topology.residues["polymer"] == polymer).to_numpy()
        found |= set(np.flatnonzero(lacks).tolist())
    return found


def new_labels(
    before: PlannedResidue | None, after: PlannedResidue | None, n: int, used: set[Label]
) -> list[Label] | None:
    """Number n residues that come between two others, with none of the ``used`` labels.

    They take the numbers of the gap, and then insertion codes on the last of those. None if
    there are too few.
    """
    if before is None:
        assert after is not None
        numbers = (k for k in count(after.label[0] - 1, -1) if (k, "") not in used)
        return [(number, "") for number in islice(numbers, n)][::-1]
    start = before.label[0] + 1
    free = count(start) if after is None else range(start, after.label[0] + bool(after.label[1]))
    labels = [(number, "") for number in islice((k for k in free if (k, "") not in used), n)]
    number, code = (labels or [before.label])[-1]
    codes = _CODES[_CODES.find(code) + 1 :] if code else _CODES
    labels += [(number, letter) for letter in codes if (number, letter) not in used]
    return labels[:n] if len(labels) >= n else None
