import numpy as np
import pytest

from torsionmix.structure.clashes import Spheres

NO_BONDS = np.empty((0, 2), dtype=int)


@pytest.mark.parametrize(
    ("elements", "limit"),
    [("C C", 2.8), ("C O", 2.62), ("N O", 2.07), ("S S", 3.0), ("ZN S", 1.9), ("Se C", 3.0)],
)
def test_a_pair_clashes_just_inside_its_limit(elements, limit):
    spheres = Spheres.from_bonds(elements.split(), NO_BONDS)
    inside, outside = (np.array([[0, 0, 0], [limit + step, 0, 0]]) for step in (-0.01, 0.01))
    assert spheres.find_clashes(inside).tolist() == [[0, 1]]
    assert len(spheres.find_clashes(outside)) == 0


def test_only_atoms_over_three_bonds_apart_clash():
    spheres = Spheres.from_bonds("CCCCCC", np.array([[i, i + 1] for i in range(5)]))
    heap = np.random.default_rng(0).random((6, 3))
    assert sorted(spheres.find_clashes(heap).tolist()) == [[0, 4], [0, 5], [1, 5]]
