import numpy as np

from torsionmix._circle import wrap
from torsionmix.relaxation.kernels.kinematics import Pose, coordinates, place
from torsionmix.relaxation.kernels.lbfgs import Factors, factorize, solve
from torsionmix.relaxation.kernels.torsion_tree import GROUND
from torsionmix.structure.measures import dihedral


def test_each_joint_adds_to_its_torsion_and_keeps_lengths_and_angles(polyserine):
    chain = polyserine(8)
    values = np.random.default_rng(0).uniform(-3, 3, chain.n_joints)
    moved = coordinates(chain.linkage, values)
    turned = dihedral(*moved[chain.torsions.T]) - dihedral(*chain.coords[chain.torsions.T])
    np.testing.assert_allclose(wrap(turned - values[chain.tree.joint]), 0, atol=1e-9)
    i, j = np.nonzero(np.isin(chain.spheres.separation.toarray(), (1, 2)))
    before, after = (np.linalg.norm(x[i] - x[j], axis=1) for x in (chain.coords, moved))
    np.testing.assert_allclose(after, before, atol=1e-9)


def test_a_loop_is_cut_once_and_fixed_atoms_stay(polyserine):
    chain = polyserine(9, held=(0, 1, 7, 8))
    closure_atoms, atoms = chain.tree.closures.T
    closed = coordinates(chain.linkage, np.zeros(chain.n_joints))
    opened = coordinates(chain.linkage, np.full(chain.n_joints, 0.3))
    assert len(closure_atoms) == 3
    np.testing.assert_allclose(closed[closure_atoms], closed[atoms], atol=1e-9)
    assert np.linalg.norm(opened[closure_atoms] - opened[atoms], axis=1).min() > 1
    assert np.array_equal(opened[:-3][chain.fixed], chain.coords[chain.fixed])
    is_held = chain.fixed[chain.torsions[:, 1]]
    assert np.array_equal(chain.tree.joint == GROUND, is_held)


def test_the_articulated_solver_inverts_the_dense_matrix(polyserine):
    chain, rng = polyserine(4), np.random.default_rng(0)
    linkage, n = chain.linkage, chain.n_joints
    values, weights, stiffness = rng.normal(size=n), rng.random(24), rng.random(n) + 0.1
    steps = 1e-6 * np.eye(n)[1:]
    columns = [coordinates(linkage, values + h) - coordinates(linkage, values - h) for h in steps]
    jacobian = np.reshape(columns, (n - 1, -1)) / 2e-6
    dense = np.diag(stiffness[1:]) + jacobian * weights.repeat(3) @ jacobian.T

    pose, factors, vector = Pose.allocate(linkage), Factors.allocate(n), rng.normal(size=n)
    expected = np.linalg.solve(dense, vector[1:])
    place.py_func(linkage, values, pose)
    factorize.py_func(linkage, pose, weights, stiffness, factors)
    solve.py_func(linkage.parent, factors, vector)
    np.testing.assert_allclose(vector[1:], expected, atol=1e-6)
