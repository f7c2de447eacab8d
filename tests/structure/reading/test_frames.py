"""Small periodic boxes, cut files, and AMBER's files under any name."""

import gzip
import sys

import numpy as np
import pytest
from scipy.io import netcdf_file
from scipy.spatial.transform import Rotation

import torsionmix as tm
from torsionmix.structure.reading.frame_files import ReaderFrames

mda = pytest.importorskip("MDAnalysis")
pytestmark = pytest.mark.filterwarnings("ignore:::MDAnalysis")
N_FRAMES = 4


def write_run(atoms, path, box=None, **options):
    """Frames of the atoms turned at random, and wrapped one by one into any box."""
    start, step = atoms.positions, atoms.universe.trajectory.ts
    with mda.Writer(str(path), len(atoms), **options) as writer:
        for seed in range(N_FRAMES):
            atoms.positions = Rotation.random(random_state=seed).apply(start)
            step.dimensions = box
            if box:
                atoms.wrap(compound="atoms")
            writer.write(atoms)
    atoms.positions = start
    return path


@pytest.fixture(scope="module")
def peptide_file(data, tmp_path_factory):
    atoms = mda.Universe(str(data / "2sdf.pdb.gz")).select_atoms("resid 6-15")
    atoms.write(str(path := tmp_path_factory.mktemp("peptide") / "start.pdb"))
    return path


@pytest.fixture
def peptide(peptide_file, tmp_path):
    """Ten residues with their hydrogens, and their file."""
    path = tmp_path / "start.pdb"
    path.write_bytes(peptide_file.read_bytes())
    return mda.Universe(str(path)).atoms, path


def assert_frames(table, structure, n_frames=N_FRAMES):
    expected = tm.read_angles(structure).loc[:, "phi":].to_numpy()
    difference = table.loc[:, "phi":].to_numpy() - np.tile(expected, (n_frames, 1))
    is_measured = table.loc[:, "phi":].notna().to_numpy()
    assert (is_measured == np.tile(np.isfinite(expected), (n_frames, 1))).all()
    assert np.nanmin(np.cos(difference)) > np.cos(0.03)


@pytest.mark.parametrize(
    "box",
    [[20, 20, 20, 60, 60, 90], [14, 14, 14, 109.47, 109.47, 109.47], [14, 30, 13, 90, 90, 90]],
)
@pytest.mark.parametrize(
    ("entry", "selection"),
    [("2sdf", "all"), ("1ehz", "resid 1-20"), ("3al1", "not resname HOH and not altloc B C")],
)
def test_molecules_larger_than_their_box(data, tmp_path, box, entry, selection):
    atoms = mda.Universe(str(data / f"{entry}.pdb.gz")).select_atoms(selection)
    atoms.write(str(start := tmp_path / "start.pdb"))
    run = write_run(atoms, tmp_path / "run.dcd", box)
    assert_frames(tm.read_angles([start, run]), start)


def test_frames_come_whole_and_together(data, tmp_path):
    atoms = mda.Universe(str(data / "1hpv.pdb.gz")).select_atoms("not resname HOH")
    atoms.write(str(start := tmp_path / "start.pdb"))
    run = write_run(atoms, tmp_path / "run.dcd", [70, 70, 70, 60, 60, 90])
    frames = tm.read_ensemble(start, [2, 3], trajectory=run)
    assert frames.scores.model.tolist() == [2, 3]
    for coords in frames.coords:
        radii = (np.linalg.norm(x - x.mean(0), axis=1) for x in (coords, atoms.positions))
        np.testing.assert_allclose(*radii, atol=1e-3)


def test_the_first_frame_alone(peptide, tmp_path):
    atoms, start = peptide
    files = [start, write_run(atoms, tmp_path / "run.dcd", [70, 70, 70, 90, 90, 90])]
    assert tm.read_angles(files, "first").model.max() > 1
    assert set(tm.read_angles(files, "first only", stride=2).model) == {1}
    assert len(tm.read_ensemble(files, "first")) == 1


def test_a_frame_torn_by_a_box_that_the_file_lacks(peptide, tmp_path):
    atoms, start = peptide
    with mda.Writer(str(run := tmp_path / "run.dcd"), len(atoms)) as writer:
        writer.write(atoms)
        atoms.residues[5:].atoms.translate([30, 0, 0])
        writer.write(atoms)
    with pytest.warns(tm.TorsionmixWarning, match="left empty in 1 frame, first frame 2"):
        assert tm.read_angles([start, run]).groupby("model").omega.count().tolist() == [9, 8]


def mdcrd(frames, box=()):
    lines = ["title"]
    for values in (block for frame in frames for block in (frame.ravel(), box)):
        lines += [
            "".join(f"{x:8.3f}" for x in values[i : i + 10]) for i in range(0, len(values), 10)
        ]
    return "".join(f"{line}\n" for line in lines).encode()


@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr", "ncdf", "mdcrd"])
@pytest.mark.parametrize("frames_left", [2.005, 2.5, 3.95])
def test_cut_trajectories(peptide, tmp_path, save, suffix, frames_left):
    atoms, start = peptide
    if suffix == "mdcrd":
        whole = mdcrd([atoms.positions] * N_FRAMES)
    else:
        whole = write_run(atoms, tmp_path / f"whole.{suffix}").read_bytes()
    header = {"dcd": 356, "ncdf": len(whole) - N_FRAMES * (12 * len(atoms) + 4)}.get(suffix, 0)
    size = header + (len(whole) - header) * frames_left / N_FRAMES
    cut = save(whole[: int(size) + 8], f"cut.{suffix}")
    with pytest.warns(tm.TorsionmixWarning, match=f"cut.{suffix} is cut short after"):
        table = tm.read_angles([start, cut, save(whole, f"next.{suffix}")])
    assert_frames(table, start, int(frames_left) + N_FRAMES)


def test_a_cut_xyz_file(peptide, tmp_path, save):
    atoms, start = peptide
    cut = save(write_run(atoms, tmp_path / "whole.xyz").read_bytes()[:-200], "cut.xyz")
    with pytest.warns(tm.TorsionmixWarning, match="cut.xyz is cut short after"):
        assert_frames(tm.read_angles(start, trajectory=cut), start, N_FRAMES - 1)


@pytest.mark.filterwarnings("error::torsionmix.TorsionmixWarning")
@pytest.mark.parametrize("suffix", ["dcd", "xtc", "trr", "ncdf", "h5md"])
def test_whole_trajectories_draw_no_warning(peptide, tmp_path, suffix):
    atoms, start = peptide
    units = {"lengthunit": "nm", "timeunit": "ps"} if suffix == "h5md" else {}
    run = write_run(atoms, tmp_path / f"run.{suffix}", [25, 25, 25, 90, 90, 90], **units)
    assert_frames(tm.read_angles([start, run]), start)


def test_frames_without_positions(peptide, tmp_path):
    atoms, start = peptide
    step, positions = atoms.universe.trajectory.ts, atoms.positions
    step.velocities = np.zeros_like(positions)
    with mda.Writer(str(run := tmp_path / "run.trr"), len(atoms)) as writer:
        for has_positions in (False, True, False, True):
            step.positions = positions
            step.has_positions = has_positions
            writer.write(atoms.universe)
    with pytest.warns(tm.TorsionmixWarning, match="skipped 2 frames .* no positions"):
        table = tm.read_angles([start, run])
    assert table.model.unique().tolist() == [2, 4]
    assert_frames(table, start, 2)


def test_a_stride_decodes_only_its_frames(peptide, tmp_path, monkeypatch):
    atoms, start = peptide
    run, decoded, read = write_run(atoms, tmp_path / "run.trr"), set(), ReaderFrames.read
    monkeypatch.setattr(ReaderFrames, "read", lambda self, i: decoded.add(i) or read(self, i))
    assert tm.read_angles([start, run], stride=3).model.unique().tolist() == [1, 4]
    assert decoded == {0, 3}


@pytest.mark.parametrize("name", ["a.crd", "a.mdcrd", "a.rst7", "a.nc", "md.x", "prod"])
@pytest.mark.parametrize("kind", ["text", "one frame", "box", "gzip", "netcdf", "netcdf restart"])
def test_amber_frames_are_known_by_content(peptide, tmp_path, save, name, kind):
    (atoms, start), path = peptide, tmp_path / name
    n_frames = 1 if kind in ("one frame", "netcdf restart") else N_FRAMES
    if kind == "netcdf":
        write_run(atoms, path, format="NCDF")
    elif kind == "netcdf restart":
        with netcdf_file(path, "w", version=2) as file:
            file.createDimension("atom", len(atoms))
            file.createDimension("spatial", 3)
            file.createVariable("coordinates", "d", ("atom", "spatial"))[:] = atoms.positions
    elif kind == "box":
        save(mdcrd([atoms.positions % 18] * n_frames, [18] * 3), name)
    else:
        text = mdcrd([atoms.positions] * n_frames)
        save(gzip.compress(text) if kind == "gzip" else text, name)
    assert_frames(tm.read_angles([start, path]), start, n_frames)


def test_true_causes(peptide, save, monkeypatch):
    atoms, start = peptide
    frames = save(mdcrd([atoms.positions[:-1]] * 2), "a.mdcrd")
    with pytest.raises(tm.InputError, match=r"a\.mdcrd: .* topology's \d+ atoms"):
        tm.read_angles([start, frames])
    with pytest.raises(tm.InputError, match=r"topol\.top: .*GROMACS.*\.tpr"):
        tm.read_angles([save(['#include "a.itp"', "[ system ]"], "topol.top"), frames])
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(tm.InputError, match="pip install h5py"):
        tm.read_angles([start, save(b"\x89HDF", "a.h5md")])


@pytest.mark.parametrize("suffix", ["xtc", "dcd"])
@pytest.mark.parametrize("box", [None, [20, 20, 20, 60, 60, 90]])
@pytest.mark.parametrize("models", ["all", [1, 3, 4]])
def test_the_quick_readers_agree_with_mdanalysis(peptide, tmp_path, suffix, box, models):
    atoms, start = peptide
    run = write_run(atoms, tmp_path / f"run.{suffix}", box)
    found = tm.read_angles([start, run], models).loc[:, "phi":]
    expected = tm.read_angles(mda.Universe(str(start), str(run)), models).loc[:, "phi":]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_path_that_biotraj_refuses(peptide, tmp_path):
    atoms, start = peptide
    assert_frames(tm.read_angles([start, write_run(atoms, tmp_path / "réplica.xtc")]), start)
