import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

from torsionmix.relaxation.energy.atom_types import TYPES
from torsionmix.relaxation.energy.potential import Potential, TermTargets, Weights, _interact
from torsionmix.relaxation.kernels.contacts import TERMS, allocate_lists
from torsionmix.structure.preparation.native import read_native

pytestmark = pytest.mark.filterwarnings("ignore:.*left out ligands")


@pytest.fixture(scope="module", params=["1ubq.pdb.gz", "1ehz.pdb.gz"])
def native(request, data):
    return read_native(data / request.param, None, keep_ligands=False)


def test_the_gradient_is_that_of_the_energy(native):
    potential, n = Potential(native.topology), len(native.coords)
    energy = potential.weighted(Weights(), TermTargets(np.full(6, -50.0), np.full(6, 1e-3)))

    def evaluate(coords):
        atom_gradient, lists = np.zeros((n, 3)), allocate_lists(n, has_contacts=True)
        return _interact(
            coords, np.arange(n), potential.sterics, 5.0, energy, *lists, atom_gradient
        ), atom_gradient

    rng = np.random.default_rng(0)
    coords = native.coords + 0.1 * rng.normal(size=(n, 3))
    for step in 1e-5 * rng.normal(size=(4, n, 3)):
        change = (evaluate(coords + step)[0] - evaluate(coords - step)[0]) / 2
        assert (evaluate(coords)[1] * step).sum() == pytest.approx(change, rel=1e-3)


def test_attraction_and_burial_are_those_of_all_pairs(native):
    potential = Potential(native.topology)
    found, p = dict(zip(TERMS, potential.terms(native.coords), strict=True)), potential.parameters

    def step(x, start, end):
        t = np.clip((x - start) / (end - start), 0, 1)
        return 1 - 3 * t**2 + 2 * t**3

    share = step(squareform(pdist(native.coords)) ** 2, 3.9**2, 6.0**2) - np.eye(len(p.types))
    apart = np.abs(p.position[:, None] - p.position)
    counts = apart > (p.is_backbone[:, None] | p.is_backbone)
    attraction = -(p.depth[p.types][:, p.types] * share * counts).sum() / 2
    burial = p.burial[p.types] @ (1 - step(share.sum(axis=1), p.exposed, p.buried))
    assert found["attraction"] == pytest.approx(attraction, rel=1e-5)
    assert found["burial"] == pytest.approx(burial, abs=0.1)


def test_each_polymer_has_its_own_bonds(native):
    terms = dict(zip(TERMS, Potential(native.topology).terms(native.coords), strict=True))
    is_rna = native.name.startswith("1ehz")
    assert terms["hydrogen_bonds"] < -30
    assert (terms["base_pairing"] < -100) == (terms["stacking"] < -100) == is_rna
    assert (terms["burial"] < -10) != is_rna


def test_a_crystal_is_better_than_a_swollen_or_a_squeezed_copy(native):
    energy = Potential(native.topology).energy
    residue = native.topology.row
    centres = np.array([native.coords[residue == row].mean(axis=0) for row in np.unique(residue)])
    shrunk, own, swollen = (energy(native.coords + s * centres[residue]) for s in (-0.1, 0, 0.1))
    assert own < min(shrunk, swollen) - 20


def test_holding_atoms_fixed_changes_the_energy_by_a_constant(native):
    potential = Potential(native.topology)
    energy, moving = potential.energy, (native.topology.row < 5) & ~potential.parameters.is_backbone
    moved = native.coords + 0.3 * moving[:, None]
    change = energy(moved) - energy(native.coords)
    assert energy(moved, moving) - energy(native.coords, moving) == pytest.approx(change, abs=1e-3)


def test_every_standard_and_modified_atom_has_a_type(native):
    assert TYPES.index("inert") not in Potential(native.topology).parameters.types


def test_a_list_in_use_misses_no_overlap(native):
    potential, n = Potential(native.topology), len(native.coords)
    no_contacts, rng = potential.weighted(None), np.random.default_rng(0)

    def overlaps(coords, lists):
        atom_gradient = np.zeros((n, 3))
        return _interact(
            coords, np.arange(n), potential.sterics, 1.0, no_contacts, *lists, atom_gradient
        )

    coords, in_use = native.coords.copy(), allocate_lists(n, has_contacts=True)
    for _ in range(12):
        coords[rng.choice(n, 40)] += 0.4 * rng.normal(size=(40, 3))
        fresh = overlaps(coords, allocate_lists(n, has_contacts=False))
        assert overlaps(coords, in_use) == pytest.approx(fresh, rel=1e-9)
