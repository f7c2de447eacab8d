"""Choose the disulfides that the cysteines of a built loop or tail should form."""

import numpy as np

from torsionmix._types import FloatArray, IntArray
from torsionmix.modeling.side_chains.placement import bound_rows
from torsionmix.structure.preparation.native import Native

# Two cysteines meet if their CB are this near, in Å. In a disulfide they are 3.5 to 4.5 Å apart.
# Where most of a chain's cysteines are bridged, the others are paired from further away, since the
# loop was built without regard to them. By judgement.
_MEETING = 5.0
_MEETING_IF_OXIDIZED = 12.0


def disulfides_for(
    native: Native, coords: FloatArray, first: int, end: int, bridged: IntArray, *, is_loop: bool
) -> IntArray:
    """Pair the SG of these rows: as the file declares, or else with the nearest free ones.

    ``coords`` has a conformation of the rows, and NaN for atoms that have no place yet. The atoms
    in ``bridged`` have found a partner already. The first atom of each (n, 2) pair is of the rows.
    """
    topology, atoms = native.topology, native.topology.atoms
    is_sulfur = ((atoms["standard"] == "CYS") & (atoms["standard_name"] == "SG")).to_numpy()
    is_own = is_sulfur & (topology.row >= first) & (topology.row < end)
    if not is_own.any():
        return np.empty((0, 2), dtype=np.int64)
    is_free = is_sulfur & ~np.isnan(coords[:, 0]) & ~np.isin(topology.row, bound_rows(native))
    is_free[bridged] = False

    declared = native.declared_pairs
    offers = [pair for pair in np.vstack([declared, declared[:, ::-1]]) if is_own[pair[0]]]
    is_spare = is_free.copy()
    is_spare[declared] = False
    chains, carbons = atoms["chain"].to_numpy(), topology.atom_of_rows("CB")[topology.row]
    in_chain = chains == chains[is_own][0]
    in_disulfide = np.isin(np.arange(len(atoms)), topology.bonds[is_sulfur[topology.bonds].all(1)])
    is_oxidized = (in_disulfide & in_chain).sum() > (is_spare & in_chain & ~is_own).sum()
    meetings = []
    for own in np.flatnonzero(is_own & is_spare):
        # A tail is one draw of very many, so it says nothing that its own cysteines are near.
        others = np.setdiff1d(np.flatnonzero(is_spare & (is_loop | ~is_own)), own)
        distances = np.linalg.norm(coords[carbons[others]] - coords[carbons[own]], axis=1)
        reach = np.where(is_oxidized & in_chain[others], _MEETING_IF_OXIDIZED, _MEETING)
        # Neighbours in the chain are always near, which tells nothing.
        is_next = np.abs(topology.row[others] - topology.row[own]) < 3
        is_met = (distances < reach) & (is_oxidized | ~is_next)
        meetings += [
            (d, own, other) for d, other in zip(distances[is_met], others[is_met], strict=True)
        ]
    offers += [np.array(pair) for _, *pair in sorted(meetings)]

    pairs = []
    for pair in offers:
        if is_free[pair].all():
            pairs.append(pair)
            is_free[pair] = False
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)
