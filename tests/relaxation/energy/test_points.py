import gzip

import numpy as np
import pytest
from scipy.spatial import KDTree

from torsionmix.decoys.de_novo.open_chains import topology_of
from torsionmix.relaxation.energy.points import KINDS, Points
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.preparation.native import read_native

pytestmark = pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")


def test_hydrogens_lie_where_an_nmr_structure_has_them(data):
    native = read_native(data / "2sdf.pdb.gz", None, keep_ligands=False)
    first_model = gzip.decompress((data / "2sdf.pdb.gz").read_bytes()).decode().split("ENDMDL")[0]
    lines = [line for line in first_model.splitlines() if line[:4] == "ATOM" and line[77] == "H"]
    given = np.array([[float(line[k : k + 8]) for k in (30, 38, 46)] for line in lines])
    points = Points(native.topology)
    placed = points.place(native.coords)[points.is_sphere][points.n_atoms :]
    misses = KDTree(given).query(placed)[0]
    assert len(placed) > 0.85 * len(given)
    # The file's bonds to carbon are 0.1 Å longer, and its methyls are turned at will.
    assert np.median(misses) < 0.15 and np.quantile(misses, 0.75) < 0.2


@pytest.mark.parametrize(
    "name, polymer, n_hydrogens",
    [("GLY", "protein", 3), ("LEU", "protein", 11), ("PRO", "protein", 7), ("TRP", "protein", 10),
     ("ARG", "protein", 13), ("LYS", "protein", 13), ("MET", "protein", 9), ("GLN", "protein", 8),
     ("SER", "protein", 5), ("G", "rna", 11), ("C", "rna", 11), ("DT", "dna", 12)],
)  # fmt: skip
def test_a_residue_has_the_hydrogens_of_its_formula(name, polymer, n_hydrogens):
    topology = topology_of(ChainBuilder([name] * 3), polymer)
    middle = topology.row == 1
    assert Points(topology).count_atoms(middle) - middle.sum() == n_hydrogens


def test_a_clash_of_hydrogens_is_found_where_heavy_atoms_have_none(data):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    points, coords = Points(native.topology), native.coords
    assert 5 < points.clashscore(coords) < 15
    squeezed = 0.96 * coords
    assert len(native.topology.spheres.find_clashes(squeezed)) < 8
    assert points.clashscore(squeezed) > 2 * points.clashscore(coords)


def test_a_hydrogen_bond_is_no_clash(data):
    native = read_native(data / "1ehz.pdb.gz", None, keep_ligands=False)
    points = Points(native.topology)
    kinds = np.sort(points.kind[points.find_clashes(native.coords)])
    assert (kinds == [KINDS.index("O"), KINDS.index("polar H")]).all(axis=1).sum() <= 1
