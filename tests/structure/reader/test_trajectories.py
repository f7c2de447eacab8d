import sys

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.structure.reader import trajectories
from torsionmix.structure.reading import iter_angles

mda = pytest.importorskip("MDAnalysis")
pytestmark = pytest.mark.filterwarnings("ignore:::MDAnalysis")


@pytest.fixture(scope="module")
def simulation(data, tmp_path_factory):
    """Five NMR models as frames, wrapped atom by atom into a triclinic box that cuts them."""
    folder = tmp_path_factory.mktemp("simulation")
    universe = mda.Universe(str(data / "2sdf.pdb.gz"))
    atoms = universe.atoms
    with mda.Writer(str(folder / "run.dcd"), len(atoms)) as writer:
        for frame in universe.trajectory[:5]:
            frame.dimensions = [60, 60, 60, 60, 60, 90]
            atoms.translate(-atoms.center_of_geometry())
            atoms.wrap(compound="atoms")
            assert np.linalg.norm(np.diff(atoms.positions, axis=0), axis=1).max() > 40
            writer.write(atoms)
        atoms.write(str(folder / "start.gro"))
    return folder / "start.gro", folder / "run.dcd"


def test_frames_match_the_models_they_came_from(data, simulation, assert_same_angles):
    topology, trajectory = simulation
    table = tm.read_angles(topology, trajectory=trajectory)
    expected = tm.read_angles(data / "2sdf.pdb.gz", range(1, 6))
    assert_same_angles(table, expected, atol=1e-4)
    labels = ["model", "resseq", "resname", "parent", "segment"]
    pd.testing.assert_frame_equal(table[labels], expected[labels])
    assert set(table.structure) == {"run"}


def test_ways_to_name_a_simulation(simulation, assert_same_angles):
    topology, trajectory = simulation
    expected = tm.read_angles(topology, trajectory=trajectory)
    pd.testing.assert_frame_equal(tm.read_angles([topology, trajectory]), expected)
    assert_same_angles(tm.read_angles(mda.Universe(str(topology), str(trajectory))), expected)
    assert tm.read_angles(topology, trajectory=[trajectory] * 2).model.max() == 10
    assert tm.read_angles(topology).segment.tolist() == [0] * 67


def test_frames_stream_in_blocks(simulation, monkeypatch):
    monkeypatch.setattr(trajectories, "_ROWS_PER_BLOCK", 140)
    blocks = list(iter_angles(simulation, range(1, 100, 2), residues="PRO"))
    assert [block.model.unique().tolist() for block in blocks] == [[1, 3], [5]]
    assert pd.concat(blocks).segment.is_unique


def test_files_that_do_not_belong_together(data, simulation):
    with pytest.raises(tm.InputError, match="belong together"):
        tm.read_angles(data / "1ubq.pdb.gz", trajectory=simulation[1])
    with pytest.raises(tm.InputError, match="needs exactly one topology"):
        tm.read_angles(simulation[1])


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", ["bad.xtc", "bad.dcd"])
def test_damaged_trajectory(simulation, save, name):
    with pytest.raises(tm.InputError, match=f"{name}: MDAnalysis cannot read this"):
        tm.read_angles(simulation[0], trajectory=save(b"no frames", name))


def test_without_the_extra(simulation, monkeypatch):
    monkeypatch.setitem(sys.modules, "MDAnalysis", None)
    with pytest.raises(tm.InputError, match=r"torsionmix\[md\]"):
        tm.read_angles(simulation)
