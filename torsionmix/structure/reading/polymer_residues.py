"""Tell the residues of polymers from caps and ligands, and order them along their chains."""

from dataclasses import dataclass

import numpy as np

from torsionmix._types import BoolArray, IntArray
from torsionmix.structure.reading.altlocs import Conformer
from torsionmix.structure.reading.backbone_links import Links

# A residue with no bonded neighbour is part of a chain if it is numbered within this of it.
# By judgement.
_LONGEST_GAP = 30


@dataclass(frozen=True)
class PolymerResidues:
    """The polymer residues in table order. Each array has one value a row.

    Attributes
    ----------
    residues : ndarray
        The conformer's residue.
    is_protein : ndarray
    begins : ndarray
        Whether an unbroken run begins here.
    """

    residues: IntArray
    is_protein: BoolArray
    begins: BoolArray


def find_members(
    conformer: Conformer, links: Links, core: tuple[str, ...], is_listed: BoolArray
) -> BoolArray:
    """Mark the residues that belong to one kind of polymer.

    Parameters
    ----------
    core : tuple of str
        The main-chain atoms that set a residue at a chain's end apart from a cap.
    is_listed : ndarray of shape (n_residues,)
        Whether the name is that of a known modified residue of this polymer.
    """
    has_before, has_after = links.before >= 0, links.after >= 0
    has_core = np.all([links.sites[name] >= 0 for name in core], axis=0)
    has_main_chain = np.any([atoms >= 0 for atoms in links.sites.values()], axis=0)
    is_known = (links.is_standard | is_listed) & has_main_chain
    is_linked = has_before | has_after
    members = (has_before & has_after) | (is_linked & (is_known | has_core))

    is_plain = links.is_standard & ~conformer.atoms.hetero[conformer.starts] & has_main_chain
    is_acid = conformer.find("OXT") >= 0
    members |= is_plain & ~is_acid
    if not members.any():
        return is_plain
    if len(lone := np.flatnonzero(is_known & ~members)):
        members[lone] = _stand_in_gaps(conformer, lone, np.flatnonzero(members), is_acid)
    return members


def _stand_in_gaps(
    conformer: Conformer, lone: IntArray, placed: IntArray, is_acid: BoolArray
) -> BoolArray:
    """Of residues with no bonded neighbour, tell those that gaps cut off from free ligands."""
    atoms, starts = conformer.atoms, conformer.starts

    def is_near(others: IntArray, side: int) -> BoolArray:
        step = side * (atoms.resseq[starts[others]] - atoms.resseq[starts[lone]])
        in_chain = atoms.chain[starts[others]] == atoms.chain[starts[lone]]
        return in_chain & (side * (others - lone) > 0) & (step >= 0) & (step <= _LONGEST_GAP)

    place = np.searchsorted(placed, lone)
    before, after = (placed.take(index, mode="clip") for index in (place - 1, place))
    follows, precedes = is_near(before, -1), is_near(after, 1)
    is_plain = (conformer.standard[lone] != "") & ~atoms.hetero[starts[lone]]
    ends_chain = follows & is_plain & ~is_acid[before]
    is_modified = np.isin(atoms.resname[starts[lone]], ["MSE", *conformer.modified])
    return (follows & precedes) | ends_chain | ((follows | precedes) & is_modified & ~is_acid[lone])


def order_along_chains(
    protein: tuple[Links, BoolArray], nucleic: tuple[Links, BoolArray]
) -> PolymerResidues:
    """List the members of both polymers so that each unbroken run is consecutive.

    Runs come in the order in which the file first mentions them. A cycle opens there too.
    """
    after = np.full(len(protein[1]), -1)
    for links, members in (protein, nucleic):
        after[members] = np.where(members[links.after], links.after, -1)[members]
    residues = np.flatnonzero(protein[1] | nucleic[1]).tolist()
    following = after.tolist()
    preceding = {following[residue]: residue for residue in residues}
    order: list[int] = []
    begins = np.zeros(len(residues), dtype=bool)
    done = {-1}
    for residue in residues:
        if residue in done:
            continue
        first = residue
        while first in preceding:
            first = preceding[first]
            if first == residue:
                break
        begins[len(order)] = True
        while first not in done:
            done.add(first)
            order.append(first)
            first = following[first]
    ordered = np.array(order, dtype=np.int64)
    return PolymerResidues(ordered, protein[1][ordered], begins)
