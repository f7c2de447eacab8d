"""Tell the residues of polymers from caps and ligands, and order them along their chains."""

import numpy as np

from torsionmix._types import BoolArray, IntArray
from torsionmix.structure.reader.conformers import Conformer
from torsionmix.structure.reader.links import Links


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
    is_known = links.is_standard | is_listed
    members = (has_before & has_after) | ((has_before | has_after) & (is_known | has_core))

    # A residue with no bonded neighbour is a free ligand, unless it stands within a chain.
    chain = conformer.atoms.chain[conformer.starts]
    is_plain = links.is_standard & has_main_chain & ~conformer.atoms.hetero[conformer.starts]
    is_free = is_plain & ~members & (conformer.find("OXT") >= 0)
    members |= is_plain & ~is_free
    if len(conformer.starts) == 1:
        return is_known & has_main_chain
    placed = np.flatnonzero(members)
    number = conformer.atoms.resseq[conformer.starts]
    for residue in np.flatnonzero(is_known & has_main_chain & ~members):
        place = np.searchsorted(placed, residue)
        near = [i for i in placed[max(place - 1, 0) : place + 1] if chain[i] == chain[residue]]
        is_between = len(near) == 2 and number[near[0]] <= number[residue] <= number[near[1]]
        is_first = len(near) == 1 and residue + 1 == near[0] and number[residue] < number[near[0]]
        members[residue] = is_between or (is_first and has_core[residue] and is_listed[residue])
    return members


def order_along_chains(members: BoolArray, after: IntArray) -> tuple[IntArray, BoolArray]:
    """List the members so that each unbroken run is consecutive, and mark where runs begin.

    Runs come in the order in which the file first mentions them. A cycle opens there too.
    """
    residues = np.flatnonzero(members).tolist()
    following = np.where((after >= 0) & members[after], after, -1).tolist()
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
    return np.array(order, dtype=np.int64), begins
