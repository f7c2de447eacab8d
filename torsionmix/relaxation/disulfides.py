"""The restraint that forms a disulfide."""

import numpy as np

from torsionmix._types import IntArray
from torsionmix.relaxation.kernels.restraints import DistanceRestraint
from torsionmix.structure.preparation.topology import MoleculeTopology

# The usual distance of the two sulfurs, in Å, and its stiffness per Å².
_BOND = 2.04
_BOND_STIFFNESS = 1000.0
# The same from each sulfur to the other's CB.
_ACROSS = 3.05
_ACROSS_STIFFNESS = 200.0


def disulfide_restraint(topology: MoleculeTopology, bonds: IntArray) -> DistanceRestraint:
    """Pull (n, 2) pairs of sulfurs, which are `FreeTorsions`' new bonds, to the usual geometry."""
    carbons = topology.atom_of_rows("CB")[topology.row[bonds]]
    across = np.column_stack([bonds.ravel(), carbons[:, ::-1].ravel()])
    return DistanceRestraint.between(bonds, _BOND, _BOND, _BOND_STIFFNESS).joined(
        DistanceRestraint.between(across, _ACROSS, _ACROSS, _ACROSS_STIFFNESS)
    )
