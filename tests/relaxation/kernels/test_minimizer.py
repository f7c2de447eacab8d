import numpy as np
import pytest

import torsionmix as tm
from torsionmix.relaxation import candidate as candidate_module
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.energy.potential import TermTargets, Weights
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.kernels.interactions import REPULSION
from torsionmix.relaxation.kernels.lbfgs import Energy, minimize
from torsionmix.relaxation.kernels.restraints import (
    DistanceRestraint,
    RmsdRgRestraint,
    TorsionRestraint,
)
from torsionmix.relaxation.kernels.rotamer_packing import Packer, turned_rotamers
from torsionmix.relaxation.kernels.rotamer_sweep import SideChains
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.measures import fitted_rmsd
from torsionmix.structure.preparation.native import read_native


def energy_of(chain, target=0.0, repulsion=0.0, distance_restraint=(), shape=(0.0, 0.0, 0.0, 0.0)):
    stiffness = np.where(chain.tree.freedom < 0, 10.0, 1e-3)
    reference = chain.coords[chain.trace] - chain.coords[chain.trace].mean(axis=0)
    return Energy(
        chain.potential.interactions(chain.tree.body[: len(chain.coords)], repulsion),
        TorsionRestraint(np.where(chain.tree.freedom < 0, target, 0.0), stiffness),
        distance_restraint=DistanceRestraint.between(distance_restraint, 0.0, 0.0, 1e4),
        rmsd_rg=RmsdRgRestraint(chain.trace.copy(), reference, *shape),
    )


def relax(chain, energy, steps=300):
    linkage, points = chain.linkage, chain.potential.points
    if energy.interactions.weights[REPULSION]:
        linkage = linkage._replace(
            body=linkage.body[points.atom], reference=points.place(chain.coords)
        )
    weights, stiffness = np.full(len(linkage.body), 0.1), energy.torsion_restraint.stiffness
    return minimize(linkage, np.zeros(chain.n_joints), energy, weights, stiffness, steps, 1e-7)


@pytest.mark.filterwarnings("ignore:.*left out ligands")
@pytest.mark.parametrize("name, polymer", [("1ubq", "protein"), ("1ehz", "rna")])
def test_the_gradient_is_that_of_the_whole_energy(data, monkeypatch, name, polymer):
    native = read_native(data / f"{name}.pdb.gz", None, keep_ligands=False)
    topology, trace, rng = native.topology, native.topology.trace, np.random.default_rng(0)
    density, fixed = TorsionDensity(topology, tm.pretrained(polymer)), topology.row < 0
    free = FreeTorsions(topology, density, topology.can_turn, fixed, native.gap_bonds)
    candidate, calls = Candidate(free, native.coords, native.angles), []
    centred = native.coords[trace] - native.coords[trace].mean(axis=0)
    candidate.rmsd_rg_restraint = RmsdRgRestraint(trace, centred, 2.0, 0.3, 1.0, 0.1)
    candidate.distance_restraint = DistanceRestraint.between([(0, 70)], 0.0, 0.0, 1.0)
    candidate.term_targets = TermTargets(np.full(8, -50.0), np.full(8, 1e-5))
    monkeypatch.setattr(candidate_module, "minimize", lambda *a: calls.append(a) or minimize(*a))
    candidate.relax(Stage(5.0, 1.0, 1.5, 0.1, 0, 0.0, Weights(1.0, 0.1, 2.0, 3.0, 0.5, 0.6, 0.2)))
    linkage, values, *rest = calls[0]
    values = values + 0.01 * rng.normal(size=len(values)) * (np.arange(len(values)) > 0)
    gradient = minimize(linkage, values, *rest).gradient
    for step in 1e-7 * rng.normal(size=(3, len(values))) * (np.arange(len(values)) > 0):
        up, down = (minimize(linkage, values + sign * step, *rest).energy for sign in (1, -1))
        assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-4)


def test_a_tangle_is_undone(polyserine):
    chain = polyserine(40, phi_psi=np.random.default_rng(1).uniform(-3, 3, (40, 2)))
    assert len(chain.spheres.find_clashes(chain.coords)) > 30
    minimum = relax(chain, energy_of(chain, repulsion=100.0))
    coords = minimum.coords[: len(chain.coords)]
    assert len(chain.spheres.find_clashes(coords)) == 0
    assert len(chain.potential.points.find_clashes(coords)) <= 1
    # The lists that were in use have missed no overlap.
    fresh = chain.potential.terms(coords, chain.tree.body[: len(coords)])
    assert minimum.terms[REPULSION] == pytest.approx(fresh[REPULSION], abs=1e-6)


def test_a_loop_closes_onto_its_fixed_end(polyserine):
    chain = polyserine(12, phi_psi=(-1.1, -0.7), held=(0, 1, 10, 11))
    target = np.random.default_rng(0).normal(size=chain.n_joints)
    points = relax(chain, energy_of(chain, target, distance_restraint=chain.tree.closures)).coords
    before, after = (
        np.linalg.norm(np.subtract(*x[chain.bonds.T]), axis=1) for x in (chain.coords, points)
    )
    np.testing.assert_allclose(after, before, atol=0.005)
    assert np.abs(points[:-3] - chain.coords).max() > 2


@pytest.mark.parametrize("length", [30, 300])
def test_the_same_few_steps_reach_an_rmsd_at_any_length(polyserine, length):
    chain = polyserine(length)
    target = np.random.default_rng(0).normal(size=chain.n_joints) * 0.2
    points = relax(chain, energy_of(chain, target, shape=(1.5, 100.0, 0.0, 0.0)), steps=40).coords
    assert fitted_rmsd(points[chain.trace], chain.coords[chain.trace]) == pytest.approx(
        1.5, abs=0.05
    )


def test_packing_swaps_only_the_crowded_side_chain(polyserine):
    chain = polyserine(5)
    hydroxyls, joints = chain.torsions[-5:, 3], chain.tree.joint[-5:]
    coords = chain.coords.copy()
    coords[3] = coords[hydroxyls[3]] + 0.3
    proposals = np.zeros((3, chain.n_joints))
    proposals[1:, joints] = [[0.05], [-2.0]]
    groups = SideChains(np.arange(6), hydroxyls.copy())
    rotamers = turned_rotamers(chain.tree.linkage(coords), proposals, groups.atoms)
    typed = chain.potential.points.place_typed(coords)
    packer = Packer(typed, groups, rotamers, chain.potential.sterics)
    packer.sweep(np.zeros((5, 3)), [0.0], overlap=1.0, enough=0.15)
    assert packer.choice.tolist() == [0, 0, 0, 2, 0]
