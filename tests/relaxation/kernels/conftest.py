from types import SimpleNamespace

import numpy as np
import pytest

from torsionmix.decoys.de_novo.open_chains import topology_of
from torsionmix.relaxation.energy.potential import Potential
from torsionmix.relaxation.kernels.torsion_tree import grow_tree
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.clashes import Spheres


@pytest.fixture(scope="session")
def polyserine():
    """Make a chain with its φ, ψ and χ1 as joints; ``held`` residues are fixed."""

    def make(length, phi_psi=(-1.2, 2.4), held=()):
        builder = ChainBuilder(["SER"] * length)
        angles = np.full((1, length, 7), np.nan)
        angles[..., :2] = phi_psi
        n, ca, c, _, cb, og = np.arange(6 * length).reshape(length, 6).T
        torsions = [[c[i - 1], n[i], ca[i], c[i]] for i in range(1, length)]
        torsions += [[n[i], ca[i], c[i], n[i + 1]] for i in range(length - 1)]
        torsions = np.array(sorted(torsions) + np.column_stack([n, ca, cb, og]).tolist())
        fixed = np.isin(builder.residue_index, held)
        tree = grow_tree(builder.bonds, torsions, fixed, ca)
        coords = builder.build(angles)[0]
        spheres = Spheres.from_bonds(builder.atoms["element"], builder.bonds)
        return SimpleNamespace(
            coords=coords,
            torsions=torsions,
            fixed=fixed,
            trace=ca,
            bonds=builder.bonds,
            tree=tree,
            linkage=tree.linkage(coords),
            n_joints=len(tree.parent),
            spheres=spheres,
            potential=Potential(topology_of(builder, "protein")),
        )

    return make
