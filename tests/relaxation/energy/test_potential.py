import numpy as np
import pytest
from scipy.spatial.distance import pdist

from torsionmix.relaxation.energy.atom_types import TYPES, backbone_positions
from torsionmix.relaxation.energy.pair_table import packing_table
from torsionmix.relaxation.energy.potential import FITTED_WEIGHTS, Potential, parameters
from torsionmix.relaxation.kernels.interactions import TERMS
from torsionmix.relaxation.kernels.rotamer_sweep import TABLE_DISTANCES
from torsionmix.structure.preparation.native import read_native

pytestmark = pytest.mark.filterwarnings("ignore:.*left out ligands")


@pytest.fixture(scope="module", params=["1ubq.pdb.gz", "1ehz.pdb.gz"])
def native(request, data):
    """The first 40 residues, so that all pairs of points can be held at once."""
    whole = read_native(data / request.param, None, keep_ligands=False)
    return whole.subset(whole.topology.row < 40)


def terms_of(potential, coords, body=None):
    return dict(zip(TERMS, potential.terms(coords, body), strict=True))


def all_pairs(chosen):
    return chosen[np.transpose(np.triu_indices(len(chosen), 1))]


def test_the_contacts_are_those_of_all_pairs(native):
    t = np.clip((pdist(native.coords) ** 2 - 3.9**2) / (6.0**2 - 3.9**2), 0, 1)
    found = terms_of(Potential(native.topology), native.coords)
    assert found["contacts"] == pytest.approx((1 - 3 * t**2 + 2 * t**3).sum(), rel=1e-6)


def test_the_minimiser_and_the_packer_read_the_same_table(native):
    potential = Potential(native.topology)
    points = potential.points
    pairs = all_pairs(np.arange(len(points.types)))
    distances = pdist(points.place_typed(native.coords))
    pairs, distances = pairs[distances < 6], distances[distances < 6]
    is_apart = np.ptp(backbone_positions(native.topology)[points.atom[pairs]], axis=1) > 1
    counts = is_apart & (points.separations(pairs) > 4)
    steps = np.abs(distances[counts, None] - TABLE_DISTANCES).argmin(axis=1)
    expected = packing_table()[*points.types[pairs[counts].T], steps].sum()
    assert terms_of(potential, native.coords)["pairs"] == pytest.approx(expected, rel=0.03)


def test_the_repulsion_is_that_of_all_spheres_with_their_hydrogens(native):
    potential = Potential(native.topology)
    points, coords = potential.points, 0.95 * native.coords
    pairs = all_pairs(np.flatnonzero(points.is_sphere))
    distances = pdist(points.place(coords)[points.is_sphere])
    pairs, distances = pairs[distances < 4], distances[distances < 4]
    touch = points.radius[pairs].sum(axis=1) - parameters().allowance[*points.kind[pairs.T]]
    separations, is_heavy = points.separations(pairs), (pairs < points.n_atoms).all(axis=1)
    overlaps = np.maximum(touch - 0.2 * (separations == 4) - distances, 0)
    overlaps[separations <= np.where(is_heavy, 3, 4)] = 0
    assert overlaps[~is_heavy].max() > 0.3
    assert terms_of(potential, coords)["repulsion"] == pytest.approx((overlaps**2).sum() / 2)


def test_each_polymer_has_its_own_bonds(native):
    terms, is_rna = terms_of(Potential(native.topology), native.coords), "1ehz" in native.name
    assert terms["hydrogen_bonds"] < -5
    assert (terms["base_pairing"] < -30) == (terms["stacking"] < -100) == is_rna
    assert (terms["burial"] < -2) != is_rna


def test_a_buried_donor_that_loses_its_partner_costs_more(data):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    topology = native.topology
    # The O of Leu 15 takes the hydrogen of Ile 3. As a carbon it buries that as much.
    atoms = topology.atoms.copy()
    atoms.loc[topology.atom_of_rows("O")[14], "element"] = "C"
    changed = type(topology)(atoms, topology.residues, topology.torsion_atoms, topology.bonds)
    before, after = (terms_of(Potential(own), native.coords) for own in (topology, changed))
    assert after["unsatisfied"] - before["unsatisfied"] > 1.5


def test_a_crystal_is_better_than_a_swollen_or_a_squeezed_copy(native):
    potential, residue = Potential(native.topology), native.topology.row
    centres = np.array([native.coords[residue == row].mean(axis=0) for row in np.unique(residue)])
    shrunk, own, swollen = (
        potential.terms(native.coords + s * centres[residue]) @ [*FITTED_WEIGHTS, 10.0]
        for s in (-0.1, 0, 0.1)
    )
    assert own < min(shrunk, swollen) - 20


def test_holding_atoms_fixed_changes_the_terms_by_constants(native):
    potential, moving = Potential(native.topology), native.topology.row == 39
    body = np.where(moving, 1 + np.arange(len(moving)), 0)
    # No rider of another atom depends on the last atom.
    moved = native.coords + 0.3 * (np.arange(len(moving)) == len(moving) - 1)[:, None]
    change = potential.terms(moved) - potential.terms(native.coords)
    held = potential.terms(moved, body) - potential.terms(native.coords, body)
    assert np.abs(change).max() > 0.01
    np.testing.assert_allclose(held, change, atol=1e-4)


def test_every_standard_and_modified_atom_has_a_type(native):
    assert TYPES.index("inert") not in Potential(native.topology).points.types
