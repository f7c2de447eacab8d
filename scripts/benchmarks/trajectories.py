"""φ and ψ of trajectories, from the files to a CSV file, as whole processes beside mdtraj."""

import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import MDAnalysis
import numpy as np

DATA = Path(__file__).parents[2] / "data"
REPEATS = 3
TARGET = 1.5

# The least that does the work: no labels, no check of the bonds, and no pandas.
WITH_MDTRAJ = """
import sys, mdtraj, numpy
frames = mdtraj.load(sys.argv[2], top=sys.argv[1])
angles = numpy.hstack([mdtraj.compute_phi(frames)[1], mdtraj.compute_psi(frames)[1]])
numpy.savetxt(sys.argv[3], numpy.degrees(angles), delimiter=",")
"""
# What to make trajectories of: an entry, its atoms, the number of frames, and whether in a box.
# mdtraj is much faster without a box.
MADE = {
    "5 residues, 100 frames": ("2sdf", "resid 10-14", 100, True),
    "5 residues, 5,000 frames": ("2sdf", "resid 10-14", 5_000, True),
    "The same with no box": ("2sdf", "resid 10-14", 5_000, False),
    "100,000 frames, no box": ("2sdf", "resid 10-14", 100_000, False),
    "712 residues, 1,000 frames": ("1tii", "protein", 1_000, True),
}


def make_trajectory(
    entry: str, selection: str, n_frames: int, has_box: bool, stem: Path
) -> tuple[Path, Path]:
    """A PDB file, and an XTC file of its atoms with noise."""
    whole = MDAnalysis.Universe(str(DATA / f"{entry}.pdb.gz"))
    atoms = MDAnalysis.Merge(whole.select_atoms(selection)).atoms
    atoms.universe.dimensions = [120, 120, 120, 90, 90, 90] if has_box else None
    topology, frames = stem.with_suffix(".pdb"), stem.with_suffix(".xtc")
    atoms.write(str(topology))
    start, rng = atoms.positions, np.random.default_rng(0)
    with MDAnalysis.Writer(str(frames), len(atoms)) as writer:
        for _ in range(100):
            atoms.positions = start + rng.normal(0, 0.05, start.shape)
            writer.write(atoms)
    # An XTC file is its frames end to end.
    frames.write_bytes(frames.read_bytes() * (n_frames // 100))
    return topology, frames


def seconds(command: list[str | Path]) -> float:
    """The processor time of a new interpreter, over all its threads."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *command], check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def compare(name: str, files: tuple[Path, Path], folder: Path) -> None:
    """The best of a few runs of each in turn, and the largest difference between their angles."""
    ours, theirs = folder / "ours.csv", folder / "theirs.csv"
    options = ["--per-frame", "--angles", "phi,psi", "-o", ours]
    commands: list[list[str | Path]] = [
        ["-m", "torsionmix", "angles", *files, *options],
        ["-c", WITH_MDTRAJ, *files, theirs],
    ]
    mine, peer = np.min([list(map(seconds, commands)) for _ in range(REPEATS)], axis=0)
    found = np.loadtxt(ours, delimiter=",", skiprows=1, converters={0: len})[:, 2:]
    expected = np.loadtxt(theirs, delimiter=",")
    if found.shape == expected.shape:
        agreement = (
            f"angles differ by at most {abs((found - expected + 180) % 360 - 180).max():.1g}°"
        )
    else:
        # mdtraj also measures across a gap in a chain.
        agreement = f"{found.shape[1]} angles against {expected.shape[1]}"
    print(
        f"{name:28} {mine:5.2f} s, mdtraj {peer:5.2f} s: {mine / peer:.2f} times its time "
        f"(target: {TARGET}); {agreement}",
        flush=True,
    )


def run(shared: Path) -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name, recipe in MADE.items():
            compare(name, make_trajectory(*recipe, folder / "run"), folder)
        glu7 = shared / "ensembles/glu7.pdb", shared / "ensembles/glu7.xtc"
        compare("Glu7, 10,001 frames", glu7, folder)
    floor = min(seconds(["-c", "import pandas, Bio.PDB"]) for _ in range(REPEATS))
    print(f"Importing pandas and Bio.PDB, and nothing else: {floor:.2f} s")
