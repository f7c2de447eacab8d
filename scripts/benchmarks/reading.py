"""Time per residue of reading angles, beside biotite and Biopython, and the gain from n_jobs."""

import gzip
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import biotite.structure as biotite
from Bio.PDB import PDBParser, PPBuilder
from biotite.structure.io.pdb import PDBFile

import torsionmix as tm

EVERY = 6
REPEATS = 3


def with_biotite(path: Path, polymer: str, side_chains: bool = True) -> None:
    with gzip.open(path, "rt", encoding="latin-1") as stream:
        atoms = PDBFile.read(stream).get_structure(model=1)
    if polymer == "protein":
        atoms = atoms[biotite.filter_amino_acids(atoms)]
        biotite.dihedral_backbone(atoms)
        if side_chains:
            biotite.dihedral_side_chain(atoms)
    else:
        # biotite has no function for nucleotides: these are α to ζ, gaps and all.
        chain = atoms.coord[biotite.filter_phosphate_backbone(atoms)]
        biotite.dihedral(chain[:-3], chain[1:-2], chain[2:-1], chain[3:])


def with_biopython(path: Path) -> None:
    with gzip.open(path, "rt", encoding="latin-1") as stream:
        model = PDBParser(QUIET=True).get_structure("", stream)[0]
    for peptide in PPBuilder().build_peptides(model):
        peptide.get_phi_psi_list()


def processor_time(read: Callable[[Path], object], path: Path) -> float:
    """The best of a few runs, in seconds."""
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        read(path)
        times.append(time.process_time() - start)
    return min(times)


def compare(files: list[Path], polymer: str) -> None:
    """Time every reader on each file in turn, over the files that all of them can read."""
    readers: dict[str, Callable[[Path], object]] = {
        "torsionmix, all angles": tm.read_angles,
        "biotite, backbone only": lambda path: with_biotite(path, polymer, side_chains=False),
    }
    if polymer == "protein":
        readers["biotite, all angles"] = lambda path: with_biotite(path, polymer)
        readers["Biopython's PPBuilder, φ and ψ"] = with_biopython
    rows, n_residues = [], 0
    for path in files:
        n_rows = len(tm.read_angles(path))
        try:
            rows.append([processor_time(read, path) for read in readers.values()])
        except Exception:  # The peers fail in many ways on ordinary files.
            continue
        n_residues += n_rows
    print(
        f"{polymer}: {n_residues:,} residues in the {len(rows)} of {len(files)} files all can read"
    )
    totals = [sum(column) for column in zip(*rows, strict=True)]
    for name, total in zip(readers, totals, strict=True):
        target = "  (target: 2.5×)" if name == "biotite, all angles" else ""
        cost = total / n_residues * 1e6
        print(f"  {name:32} {cost:5.0f} µs a residue  {total / totals[0]:4.2f}× ours{target}")


def compare_jobs(files: list[Path]) -> None:
    """Wall time on one process and on all cores, with the workers already started."""
    n_jobs = os.cpu_count() or 1
    tm.read_angles(files[: 4 * n_jobs], n_jobs=n_jobs)
    times = []
    for jobs in (1, n_jobs):
        start = time.perf_counter()
        tm.read_angles(files, n_jobs=jobs)
        times.append(time.perf_counter() - start)
    print(
        f"{len(files)} files: {times[0]:.1f} s on 1 process, {times[1]:.1f} s on {n_jobs}: "
        f"{times[0] / times[1]:.2f}× (target: near {n_jobs}×)"
    )


def run(shared: Path) -> None:
    warnings.simplefilter("ignore")
    for polymer in ("protein", "rna"):
        compare(sorted(shared.glob(f"corpus/{polymer}/train/*.pdb.gz"))[::EVERY], polymer)
    compare_jobs(sorted(shared.glob("corpus/protein/train/*.pdb.gz")))
