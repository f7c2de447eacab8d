"""Pull buried donors and acceptors that have no hydrogen bond towards a partner.

The energy makes such an atom costly, but a bond attracts only when it has nearly formed. So
relaxation alone leaves the atom unsatisfied, even where a small motion would bring it a partner.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from torsionmix._types import FloatArray
from torsionmix.relaxation.energy import atom_types as chemistry
from torsionmix.relaxation.energy.points import SITE_DISTANCE
from torsionmix.relaxation.energy.potential import parameters
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.interactions import CUTOFF, FULL_CONTACT
from torsionmix.relaxation.kernels.restraints import DistanceRestraint
from torsionmix.structure.clashes import BONDED_SEPARATION

# Within this distance, in Å, two atoms are more than half a contact.
_HALF_CONTACT = np.sqrt((FULL_CONTACT**2 + CUTOFF**2) / 2)


@dataclass(frozen=True)
class PartnerSettings:
    """The settings of `PolarPartners`, chosen by trial on training files."""

    #: An atom needs a partner from this burial on, on the energy's scale from 0 to 1.
    burial: float = 0.15
    #: A pair's miss is how far it is beyond a bond's length, plus bend · (1 − cos), in Å. The
    #: cosine is that between N–H and the direction from the hydrogen to the acceptor.
    bend: float = 1.0
    #: An atom is satisfied by a pair that misses by less than this.
    satisfied: float = 0.6
    #: The stiffness of the pull, per Å².
    stiffness: float = 25.0


class PolarPartners:
    """The donors and acceptors of a molecule's amino acids. Pulls would unstack nucleotides."""

    def __init__(self, free_torsions: FreeTorsions, settings: PartnerSettings) -> None:
        self._settings, self._points = settings, free_torsions.potential.points
        types, constants = self._points.types, parameters()
        is_donor = chemistry.IS_POLAR_HYDROGEN | chemistry.IS_LOOSE_DONOR
        topology, atom = free_torsions.topology, self._points.atom[: len(types)]
        is_protein = topology.per_atom(topology.residues["polymer"] == "protein")[atom]
        self._donors = np.flatnonzero(is_donor[types] & is_protein)
        self._acceptors = np.flatnonzero(chemistry.IS_ACCEPTOR[types] & is_protein)
        self._body = free_torsions.tree.body
        self._position = chemistry.backbone_positions(topology)
        limits = constants.exposed + settings.burial * (constants.buried - constants.exposed)
        self._least_contacts = limits[types]

    def restraint(self, coords: FloatArray, most_miss: float) -> DistanceRestraint:
        """Tie each such atom to its best partner, if that misses by less than so many Å.

        The restraint names riding hydrogens, so it serves only stages with a repulsion.
        """
        points, lengths = self._points, parameters().bonds.length
        typed = points.place_typed(coords)
        near = KDTree(typed[self._donors]).sparse_distance_matrix(
            KDTree(typed[self._acceptors]), _HALF_CONTACT, output_type="ndarray"
        )
        pairs = np.column_stack([self._donors[near["i"]], self._acceptors[near["j"]]])
        atoms, length = points.atom[pairs], lengths[*points.types[pairs].T]
        offset = typed[pairs[:, 1]] - typed[pairs[:, 0]]
        direction = (typed[pairs[:, 0]] - typed[atoms[:, 0]]) / SITE_DISTANCE
        # A donor whose hydrogen can turn has no direction.
        cosine = np.einsum("nk,nk->n", offset, direction) / near["v"].clip(1e-9)
        bend = np.where(pairs[:, 0] >= points.n_atoms, 1 - cosine, 0.0)
        miss = near["v"] - length + self._settings.bend * bend

        possible = np.flatnonzero((miss < most_miss) & (length > 0))
        is_apart = points.separations(pairs[possible]) > BONDED_SEPARATION + 1
        is_apart &= np.ptp(self._position[atoms[possible]], axis=1) > 1
        possible = possible[is_apart][np.argsort(miss[possible[is_apart]], kind="stable")]
        polar, first = np.unique(atoms[possible], return_index=True)
        best = possible[first // 2]
        contacts = KDTree(coords).query_ball_point(coords[polar], _HALF_CONTACT, return_length=True)
        is_wanted = (contacts > self._least_contacts[polar]) & (
            miss[best] > self._settings.satisfied
        )
        chosen = np.unique(best[is_wanted & np.not_equal(*self._body[atoms[best].T])])
        return DistanceRestraint.between(
            pairs[chosen], 0.0, length[chosen], self._settings.stiffness
        )
