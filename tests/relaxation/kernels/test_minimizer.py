import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

from torsionmix.relaxation.candidate import NO_RMSD_RG_RESTRAINT
from torsionmix.relaxation.kernels.kinematics import coordinates
from torsionmix.relaxation.kernels.lbfgs import (
    Energy,
    Factors,
    History,
    Workspace,
    _descend,
    minimize,
)
from torsionmix.relaxation.kernels.restraints import (
    DistanceRestraint,
    RegionRestraint,
    RmsdRgRestraint,
    TorsionRestraint,
)
from torsionmix.relaxation.kernels.rotamer_packing import SideChains, pack
from torsionmix.structure.measures import fitted_rmsd, radius_of_gyration


def energy_of(chain, target=0.0, repulsion=0.0, distance_restraint=(), shape=(0.0, 0.0, 0.0, 0.0)):
    stiffness = np.where(chain.tree.freedom < 0, 10.0, 1e-3)
    torsion_restraint = TorsionRestraint(np.where(chain.tree.freedom < 0, target, 0.0), stiffness)
    pairs = np.array(distance_restraint, dtype=np.int64).reshape(-1, 2)
    distance_restraint = DistanceRestraint.between(pairs, 0.0, 0.0, 1e4)
    reference = chain.coords[chain.trace] - chain.coords[chain.trace].mean(axis=0)
    shape = RmsdRgRestraint(chain.trace.copy(), reference, *shape)
    region_restraint = RegionRestraint(
        np.empty((0, 2), np.int64), np.empty((0, 2)), np.empty(0, np.int64), np.zeros((1, 1, 1))
    )
    return Energy(
        torsion_restraint,
        region_restraint,
        distance_restraint,
        shape,
        NO_RMSD_RG_RESTRAINT,
        chain.sterics,
        repulsion,
        chain.potential.weighted(None),
    )


def contacts_of(chain):
    radius, polar, apart = chain.spheres.radius, chain.spheres.polar, chain.spheres.separation
    contact = radius[:, None] + radius - 0.1 - 0.4 * np.outer(polar, polar)
    return contact - np.array([0, 99, 99, 99, 0.2])[apart.toarray()] - 99 * np.eye(len(radius))


def relax(chain, energy, start=0.0, steps=300):
    weights = np.full(len(chain.linkage.body), 0.1)
    return minimize(chain.linkage, np.zeros(chain.n_joints) + start, energy, weights, steps, 1e-7)


def test_the_gradient_is_that_of_the_energys_formula(polyserine):
    chain = polyserine(12)
    energy = energy_of(chain, 0.2, 5.0, [(0, 70)], (2.0, 3.0, 1.0, 4.0))
    radius, contact = chain.spheres.radius, contacts_of(chain)

    def level(values):
        x = coordinates(chain.linkage, values)
        overlaps = np.maximum(contact - squareform(pdist(x)), 0)
        assert overlaps.max() > 0.5
        return (
            energy.torsion_restraint.stiffness @ (values - energy.torsion_restraint.target) ** 2
            + 5 * (overlaps**2).sum() / 2
            + 1e4 * ((x[0] - x[70]) ** 2).sum()
            + 3 * 12 * (fitted_rmsd(x[chain.trace], chain.coords[chain.trace]) - 2) ** 2
            + 4 * 12 * (radius_of_gyration(x[chain.trace]) - 1) ** 2
        ) / 2

    n = chain.n_joints
    values, vectors = np.random.default_rng(3).normal(size=n) * 2, np.zeros((3, n))
    work = Workspace.allocate(chain.linkage, len(radius)), History.allocate(n), Factors.allocate(n)
    # With no steps to take, the descent leaves the gradient in its first vector.
    _descend(chain.linkage, values, energy, np.ones(len(radius)), 0, 0.0, *work, vectors)
    differences = [(level(values + h) - level(values - h)) / 2e-5 for h in 1e-5 * np.eye(n)[1:]]
    np.testing.assert_allclose(vectors[0, 1:], differences, rtol=1e-5, atol=1e-3)


def test_a_region_stops_a_pair_of_torsions_at_its_edge(polyserine):
    chain = polyserine(4)
    joints = chain.tree.joint[None, :2].copy()
    centres = np.angle(np.exp(2j * np.pi * np.arange(72) / 72))
    disc = np.hypot(*np.meshgrid(centres, centres))[None] - 0.5
    region_restraint = RegionRestraint(
        joints, np.array([[0.1, 2 * np.pi]]), np.zeros(1, np.int64), disc, 1e4
    )
    target = np.zeros(chain.n_joints)
    target[joints] = 0.8, -1.2
    values, _ = relax(chain, energy_of(chain, target)._replace(region_restraint=region_restraint))
    np.testing.assert_allclose(values[joints[0]], [0.3 - 0.1, -0.4], atol=0.03)


def test_a_tangle_is_undone(polyserine):
    chain = polyserine(40, phi_psi=np.random.default_rng(1).uniform(-3, 3, (40, 2)))
    assert len(chain.spheres.find_clashes(chain.coords)) > 30
    assert len(chain.spheres.find_clashes(relax(chain, energy_of(chain, repulsion=100.0))[1])) == 0


def test_a_loop_closes_onto_its_fixed_end(polyserine):
    chain = polyserine(12, phi_psi=(-1.1, -0.7), held=(0, 1, 10, 11))
    target = np.random.default_rng(0).normal(size=chain.n_joints)
    _, points = relax(chain, energy_of(chain, target, distance_restraint=chain.tree.closures))
    before, after = (
        np.linalg.norm(np.subtract(*x[chain.bonds.T]), axis=1) for x in (chain.coords, points)
    )
    np.testing.assert_allclose(after, before, atol=0.005)
    assert np.abs(points[:-3] - chain.coords).max() > 2


@pytest.mark.parametrize("length", [30, 300])
def test_the_same_few_steps_reach_an_rmsd_at_any_length(polyserine, length):
    chain = polyserine(length)
    target = np.random.default_rng(0).normal(size=chain.n_joints) * 0.2
    _, points = relax(chain, energy_of(chain, target, shape=(1.5, 100.0, 0.0, 0.0)), steps=40)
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
    choice = pack(chain.tree.linkage(coords), proposals, groups, chain.sterics)
    assert choice.tolist() == [0, 0, 0, 2, 0]


@pytest.mark.parametrize("length, spread", [(4, 3), (40, 3), (150, 0.3)])
def test_the_list_holds_each_pair_that_may_touch_once(polyserine, length, spread):
    rng = np.random.default_rng(length)
    chain = polyserine(length, phi_psi=rng.normal((-1.2, 2.4), spread, (length, 2)))
    n, body = chain.n_joints, chain.linkage.body
    work, energy = Workspace.allocate(chain.linkage, len(body)), energy_of(chain, repulsion=1.0)
    rest = History.allocate(n), Factors.allocate(n), np.zeros((3, n))
    _descend(chain.linkage, np.zeros(n), energy, np.ones(len(body)), 0, 0.0, work, *rest)
    partners, _, spans, _ = work.neighbors
    listed = [sorted([i, j]) for i, span in enumerate(spans) for j in partners[slice(*span)]]
    is_near = squareform(pdist(chain.coords)) < contacts_of(chain) + 1.2
    assert sorted(listed) == np.argwhere(np.triu(is_near & (body[:, None] != body))).tolist()
