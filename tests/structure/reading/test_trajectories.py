import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.cli.main import main
from torsionmix.structure.reading import trajectories
from torsionmix.structure.reading.read_angles import iter_angles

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
    with pytest.raises(tm.InputError, match=f"{name}: cannot be read"):
        tm.read_angles(simulation[0], trajectory=save(b"no frames", name))


def test_without_the_extra(simulation, monkeypatch):
    monkeypatch.setitem(sys.modules, "MDAnalysis", None)
    with pytest.raises(tm.InputError, match="pip install MDAnalysis"):
        tm.read_angles(simulation[0])


@pytest.fixture
def psf(simulation, save):
    atoms = mda.Universe(str(simulation[0])).atoms
    rows = [
        f"{a.index + 1:8} PROA {a.resid:<4} {a.resname:<4} {a.name:<4} X      0.000000       12.0"
        for a in atoms
    ]
    return save(["PSF", "", "       1 !NTITLE", " x", "", f"{len(rows):8} !NATOM", *rows], "a.psf")


@pytest.fixture
def prmtop(simulation, save):
    universe = mda.Universe(str(simulation[0]))
    atoms, residues = universe.atoms, universe.residues
    sections = {
        "TITLE": ("20a4", ["x"]),
        "POINTERS": ("10I8", [len(atoms), *[0] * 10, len(residues), *[0] * 19]),
        "ATOM_NAME": ("20a4", atoms.names),
        "RESIDUE_LABEL": ("20a4", residues.resnames),
        "RESIDUE_POINTER": ("10I8", [residue.atoms[0].index + 1 for residue in residues]),
    }
    for term in ("BONDS", "ANGLES", "DIHEDRALS"):
        sections |= {f"{term}_{kind}_HYDROGEN": ("10I8", []) for kind in ("INC", "WITHOUT")}
    lines = ["%VERSION  VERSION_STAMP = V0001.000"]
    for flag, (layout, values) in sections.items():
        cells = [f"{value:<4}" if "a" in layout else f"{value:8}" for value in values]
        n = int(layout[:2])
        rows = ("".join(cells[i : i + n]) for i in range(0, len(cells), n))
        lines += [f"%FLAG {flag}", f"%FORMAT({layout})", *rows]
    return save([*lines, "%FLAG END"], "a.prmtop")


@pytest.mark.parametrize("kind", ["psf", "prmtop"])
def test_topologies_without_coordinates(request, simulation, assert_same_angles, kind):
    topology, (start, frames) = request.getfixturevalue(kind), simulation
    assert_same_angles(tm.read_angles([topology, frames]), tm.read_angles(simulation))
    assert_same_angles(tm.read_angles([topology, start]), tm.read_angles(start))
    with pytest.raises(tm.InputError, match=f"a.{kind}: a topology has no coordinates"):
        tm.read_angles(topology)


def test_amber_restart(data, prmtop, save, assert_same_angles):
    source = data / "2sdf.pdb.gz"
    coords = mda.Universe(str(source)).atoms.positions
    rows = ["".join(f"{x:12.7f}" for x in coords[i : i + 2].flat) for i in range(0, len(coords), 2)]
    restart = save(["x", f"{len(coords):6}", *rows], "a.rst7")
    assert_same_angles(tm.read_angles([prmtop, restart]), tm.read_angles(source), atol=1e-4)


def test_snapshots_among_structures(data, simulation):
    table = tm.read_angles([simulation[0], data / "1ubq.pdb.gz"])
    assert table.groupby("structure").phi.count().to_dict() == {"1ubq": 75, "start": 66}


def test_unread_frames_of_a_gro_file_are_reported(simulation, save):
    with pytest.warns(tm.TorsionmixWarning, match="only the first frame of two.gro"):
        tm.read_angles(save(simulation[0].read_bytes() * 2, "two.gro"))


def test_a_universe_stays_on_its_frame(simulation):
    universe = mda.Universe(*map(str, simulation))
    universe.trajectory[2]
    tm.read_angles(universe)
    assert universe.trajectory.frame == 2


def test_first_frame_from_the_command_line(simulation, tmp_path):
    output = tmp_path / "angles.csv"
    assert main(["angles", *map(str, simulation), "--models", "first", "-o", str(output)]) == 0
    assert set(tm.read_table(output).model) == {1}


def test_each_file_of_frames_is_a_run_of_its_own(simulation, tmp_path):
    topology, trajectory = simulation
    paths = [tmp_path / name / "md.dcd" for name in ("rep1", "rep2")]
    for path in paths:
        path.parent.mkdir()
        path.write_bytes(trajectory.read_bytes())
    frames = tm.frame_table(tm.read_angles([topology, *paths], "4-")).reset_index()
    labels = [[f"{name}/md", model] for name in ("rep1", "rep2") for model in (4, 5)]
    assert frames[["structure", "model"]].values.tolist() == labels
    assert (
        tm.read_ensemble(topology, frames[::-1], trajectory=paths).scores.values.tolist()
        == labels[::-1]
    )
    np.savetxt(tmp_path / "w.txt", np.arange(1, 11))
    data = tm.Dataset([topology, *paths], per_frame=True, models="4-", weights=tmp_path / "w.txt")
    np.testing.assert_allclose(data.read()[1], [0.4, 0.5, 0.9, 1])


@pytest.mark.parametrize(
    ("models", "stride", "places"),
    [
        (8, 1, [8]),
        ("4-7", 1, [4, 5, 6, 7]),
        (range(3, 100), 4, [3, 7]),
        ("all", 3, [1, 4, 7, 10]),
        ("first only", 1, [1]),
        ("-2", 1, [1, 2, 6, 7]),
        ("3-", 2, [3, 5, 9]),
        ("6,5-", 1, [5, 6, 10]),
    ],
)
def test_only_open_ranges_count_anew_in_each_file(simulation, tmp_path, models, stride, places):
    topology, trajectory = simulation
    (second := tmp_path / "next.dcd").write_bytes(trajectory.read_bytes())
    options = {"models": models, "stride": stride, "trajectory": [trajectory, second]}
    labels = [["run", place] if place <= 5 else ["next", place - 5] for place in places]
    table = tm.read_angles(topology, **options)
    assert table[["structure", "model"]].drop_duplicates().values.tolist() == labels
    assert tm.read_ensemble(topology, **options).scores.values.tolist() == labels
    np.savetxt(tmp_path / "w.txt", np.arange(1, 11))
    data = tm.Dataset(topology, per_frame=True, weights=tmp_path / "w.txt", **options)
    np.testing.assert_allclose(data.read()[1], np.array(places) / max(places))


@pytest.mark.filterwarnings("ignore:.*cut short")
def test_frames_that_several_files_lack(simulation, tmp_path):
    topology, trajectory = simulation
    content = trajectory.read_bytes()
    (short := tmp_path / "short.dcd").write_bytes(content[: len(content) // 2])
    with pytest.raises(tm.InputError, match="no model 8, only 7 models"):
        tm.read_angles([topology, trajectory, short], 8)
    with pytest.raises(tm.InputError, match="no model 6, only 5 models"):
        tm.read_angles([topology, trajectory, short], "6-")
    with pytest.warns(UserWarning, match="left out short, with too few frames"):
        assert set(tm.read_angles([topology, trajectory, short], "4-").structure) == {"run"}


def test_common_formats_are_read_without_importing_mdanalysis(simulation, tmp_path):
    topology, trajectory = map(str, simulation)
    mda.Universe(topology, trajectory).atoms.write(xtc := str(tmp_path / "a.xtc"), frames="all")
    program = f"""
import sys, torsionmix as tm
tm.read_angles([{topology!r}, {trajectory!r}, {xtc!r}])
assert not {{"MDAnalysis", "scipy.sparse", "scipy.spatial"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
