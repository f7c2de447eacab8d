"""Tell the residues of polymers from caps and ligands, and order them along their chains."""

from dataclasses import dataclass

import numpy as np

from torsionmix._types import BoolArray, IntArray
from torsionmix.structure.reader.conformers import Conformer
from torsionmix.structure.reader.links import Links

# A residue with no bonded neighbour is part of a chain if it is numbered within this of it.
_LONGEST_GAP = 30


@dataclass(frozen=True)
class Rows:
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
    # Of the residues with no bonded neighbour, most are free ligands. Some stand between gaps.
    chain, number = (
        label[conformer.starts] for label in (conformer.atoms.chain, conformer.atoms.resseq)
    )
    placed = np.flatnonzero(members)
    for residue in np.flatnonzero(is_known & ~members):
        place = np.searchsorted(placed, residue)
        follows, precedes = (
            0 <= i < len(placed)
            and chain[placed[i]] == chain[residue]
            and 0 <= side * (number[placed[i]] - number[residue]) <= _LONGEST_GAP
            for i, side in ((place - 1, -1), (place, 1))
        )
        is_last = follows and not is_acid[placed[place - 1]] and is_plain[residue]
        resname = conformer.atoms.resname[conformer.starts[residue]]
        is_modified = (resname == "MSE" or resname in conformer.modified) and not is_acid[residue]
        members[residue] = (
            (follows and precedes) or is_last or ((follows or precedes) and is_modified)
        )
    return members


def order_along_chains(protein: tuple[Links, BoolArray], nucleic: tuple[Links, BoolArray]) -> Rows:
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
    return Rows(ordered, protein[1][ordered], begins)
