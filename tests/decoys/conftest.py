import gzip
import logging
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import KDTree

import torsionmix as tm
from torsionmix.structure.reading.molecules import read_molecule

LABELS = ["chain", "resseq", "icode", "resname", "name"]


@pytest.fixture
def make(caplog):
    """Make decoys of a file, and return them with their native and all that the user was told."""

    def make(path, n, **options):
        caplog.clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with caplog.at_level(logging.INFO, logger="torsionmix"):
                decoys = tm.decoys_from_structure(path, n, random_state=0, **options)
            molecule = read_molecule(path)
        index = decoys.atoms[LABELS].merge(molecule.atoms.reset_index(), "left", LABELS)["index"]
        is_native = index.notna().to_numpy()
        return SimpleNamespace(
            decoys=decoys,
            scores=decoys.scores,
            atoms=decoys.atoms[is_native],
            coords=decoys.coords[:, is_native],
            native=molecule.coords[index.dropna().astype(int)],
            built=decoys.atoms[~is_native],
            told="\n".join([*caplog.messages, *(str(warning.message) for warning in caught)]),
        )

    return make


@pytest.fixture(scope="session")
def assert_native_geometry():
    """Check every bond, and every distance across a bond angle, against the native's."""

    def check(made, tolerance=0.05):
        n = len(made.native)
        bonds = KDTree(made.native).query_pairs(2.1, output_type="ndarray")
        bonds = bonds[made.atoms["element"].isin(list("CNOSP")).to_numpy()[bonds].all(axis=1)]
        bonded = np.eye(n, dtype=np.float32)
        bonded[*bonds.T] = bonded[*bonds.T[::-1]] = 1
        i, j = np.nonzero(bonded @ bonded)
        before = np.linalg.norm(made.native[i] - made.native[j], axis=-1)
        after = np.linalg.norm(made.coords[:, i] - made.coords[:, j], axis=-1)
        assert np.abs(after - before).max() < tolerance

    return check


@pytest.fixture
def angles_of(tmp_path):
    """The angle table of an ensemble, in degrees, as read back from its file."""

    def angles_of(ensemble):
        ensemble.write(tmp_path / "measured.cif")
        table = tm.read_angles(tmp_path / "measured.cif", models="all")
        angles = table.loc[:, "phi":].columns
        return table.assign(**np.degrees(table[angles]))

    return angles_of


@pytest.fixture
def edited(data, tmp_path):
    """Write ubiquitin with each atom's line replaced by what a function returns for it."""

    def edited(change):
        lines = gzip.decompress((data / "1ubq.pdb.gz").read_bytes()).decode().splitlines(True)
        atoms = [line for line in lines if line.startswith("ATOM")]
        text = "".join(change(line, int(line[22:26]), line[12:16].strip()) for line in atoms)
        (tmp_path / "edited.pdb").write_text(text)
        return tmp_path / "edited.pdb"

    return edited
