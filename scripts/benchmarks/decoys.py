"""Decoys: quality by an independent judge, speed, and how both scale with the length."""

import csv
import os
import runpy
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torsionmix as tm
from torsionmix._circle import wrap
from torsionmix.conformation.secondary_structure import REGIONS
from torsionmix.decoys.near_native.resampling import TorsionResampler
from torsionmix.decoys.polymer_models import MoleculeModel
from torsionmix.relaxation.refinement import PACKING
from torsionmix.structure.ensemble import Ensemble
from torsionmix.structure.preparation.native import read_native
from torsionmix.structure.reading.molecules import read_molecule

DATA = Path(__file__).resolve().parents[2] / "data"
UBIQUITIN = "MQIFVKTLTGKTITLEVEPSDTIENVKAKIQDKEGIPPDQQRLIFAGKQLEDGRTLSDYNIQKESTLHLVLRLRGG"
TRNA = "GCGGAUUUAGCUCAGUUGGGAGAGCGCCAGACUGAAGAUCUGGAGGUCCUGUGUUCGAUCCACAGAAUUCGCACCA"
#: Decoys of each entry of data/ and of each held-out chain, and such chains for each polymer.
N_EXAMPLE, N_HELD_OUT, N_CHAINS = 7, 14, 8

FIGURES = {
    "clashes_per_1000": "clashes",
    "rama_favoured_pct": "favoured",
    "rama_outlier_pct": "outliers",
    "rotamer_outlier_pct": "rotamers",
    "suite_pct": "suites",
    "helix_pct": "helix",
    "bond_error_max": "bond",
    "wrong_centres": "centres",
    "missing_atoms": "missing",
    "rg_median": "rg",
    "rg_ratio_median": "rg_ratio",
    "rmsd_bins": "bins",
}
Figures = dict[str, Any]


class Judge:
    """The shared judge, given ensembles as mmCIF files."""

    def __init__(self, shared: Path, folder: Path) -> None:
        self._judge = runpy.run_path(str(shared / "tools" / "judge_decoys.py"))["judge"]
        self.folder = folder

    def __call__(self, ensemble: Ensemble, native: Ensemble | None = None) -> Figures:
        reference = None if native is None else self._write(native, "native.cif")
        found = self._judge([self._write(ensemble, "judged.cif")], reference)
        return {short: found[key] for key, short in FIGURES.items() if found.get(key) is not None}

    def _write(self, ensemble: Ensemble, name: str) -> Path:
        ensemble.write(self.folder / name)
        return self.folder / name


def run(shared: Path) -> None:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        judge = Judge(shared, Path(folder))
        from_sequences(judge)
        angle_shift(judge)
        from_held_out(judge, shared)
        from_examples(judge)
        scaling(Path(folder))
        commands(Path(folder))


def show(title: str, rows: dict[str, Figures]) -> None:
    print(
        f"\n{title}\n{pd.DataFrame.from_dict(rows, orient='index').fillna('').to_string()}",
        flush=True,
    )


def from_sequences(judge: Judge) -> None:
    rows = {}
    for name, sequence, n in (
        ("ubiquitin", UBIQUITIN, 200),
        ("300 residues", (UBIQUITIN * 4)[:300], 20),
        ("tRNA", TRNA, 50),
    ):
        for kind in ("open", "compact"):
            decoys = tm.decoys_from_sequence(sequence, n, random_state=0, compact=kind == "compact")
            figures = judge(decoys)
            missed = misses(
                clashes=figures["clashes"] <= (2 if "suites" in figures else 0.5),
                favoured=figures.get("favoured", 100) >= 95,
                outliers=figures.get("outliers", 0) <= 1,
                rotamers=figures.get("rotamers", 0) <= 3,
                suites=figures.get("suites", 100) >= 75,
                helix=name != "ubiquitin" or 10 <= figures["helix"] <= 40,
                built=figures["bond"] <= 0.2 and figures["centres"] == figures["missing"] == 0,
                made=len(decoys) == n,
            )
            rows[f"{name}, {kind}"] = {"n": len(decoys), **figures, "missed": missed}
    show("From a sequence", rows)


def misses(**holds: bool) -> str:
    return ", ".join(name for name, is_met in holds.items() if not is_met) or "none"


def angle_shift(judge: Judge) -> None:
    """The same figures of the model's own draws, and of decoys."""
    n, rows = 100, {}
    for name, polymer, sequence in ("ubiquitin", "protein", UBIQUITIN), ("tRNA", "rna", TRNA):
        sets = {"drawn": tm.build(tm.pretrained(polymer).sample(sequence, n, random_state=1))}
        for kind, count in ("open", n), ("compact", N_HELD_OUT):
            compact = kind == "compact"
            sets[kind] = tm.decoys_from_sequence(sequence, count, None, 1, compact=compact)
        for kind, ensemble in sets.items():
            figures = judge(ensemble)
            table = tm.read_angles(judge.folder / "judged.cif", models="all")
            row = {key: figures[key] for key in list(figures)[:-4]} | {"rg": figures["rg"]}
            row["nats_per_residue"] = round(tm.pretrained(polymer).score(table), 2)
            if polymer == "protein":
                backbone = table[["phi", "psi"]].dropna().to_numpy()
                for region in REGIONS[polymer].values():
                    row[f"{region.name}_box"] = round(100 * region.contains(backbone).mean(), 1)
                twist = wrap(2 * table["omega"].dropna()) / 2
                row["omega_sd"] = round(np.degrees(twist.std()), 1)
            rows[f"{name}, {kind}"] = row
    show("How clash removal shifts the angles", rows)


def comparable(path: Path, decoys: Ensemble) -> tuple[Ensemble, Ensemble]:
    """The decoys and their native, with the same chains and no DNA.

    The judge cannot read some old files as they are, and takes their DNA for RNA.
    """
    molecule, labels = read_molecule(path), ["chain", "resseq", "icode", "resname", "name"]
    dna = molecule.table["chain"][molecule.table["polymer"] == "dna"]
    judged = ~decoys.atoms["chain"].isin(dna).to_numpy()
    decoys = Ensemble(decoys.coords[:, judged], decoys.atoms[judged])
    kept = molecule.atoms.reset_index().merge(decoys.atoms[labels], on=labels)["index"]
    return decoys, Ensemble(molecule.coords[None, kept], molecule.atoms.loc[kept])


def against_native(judge: Judge, path: Path, n: int, **options: Any) -> Figures:
    start = time.process_time()
    decoys = tm.decoys_from_structure(path, n, random_state=0, **options)
    seconds = time.process_time() - start
    decoys, native = comparable(path, decoys)
    ours, theirs = judge(decoys, native), judge(native)
    gain = {key: ours[key] - theirs[key] for key in theirs}
    is_whole, bins = not {"residues", "side_chains"} & set(options), [*ours["bins"], *[0] * 8]
    missed = misses(
        clashes=ours["clashes"] <= (2 if "suites" in ours else 1) or not is_whole,
        favoured=not gain.get("favoured", 0) < -3,
        outliers=not gain.get("outliers", 0) > 1,
        rotamers=not gain.get("rotamers", 0) > 2,
        suites=not gain.get("suites", 0) < -10,
        bins=min(bins[1:8]) >= 0.05 * n or not is_whole,
        rg=ours["rg_ratio"] <= 1.15,
        built=gain["bond"] <= 0.03 and gain["missing"] <= 0,
        made=len(decoys) == n,
    )
    pairs = {
        key: f"{ours[key]:.1f} ({theirs[key]:.1f})"
        for key in list(FIGURES.values())[:5]
        if key in theirs
    }
    least_bin = f"{min(bins[1:8]) / n:.0%}" if is_whole else ""
    shape = {"rg_ratio": ours["rg_ratio"], "least_bin": least_bin}
    return {
        "atoms": len(decoys.atoms),
        **pairs,
        **shape,
        "s_each": round(seconds / n, 2),
        "missed": missed,
    }


def from_examples(judge: Judge) -> None:
    title = "From each entry of data/, 1 to 8 Å (the native's figure in brackets)"
    show(title, {p.name: against_native(judge, p, N_EXAMPLE) for p in sorted(DATA.glob("*.gz"))})
    decoys = tm.decoys_from_structure(DATA / "3al1.pdb.gz", N_EXAMPLE, random_state=0)
    parts = {name: (decoys.atoms["chain"] == name).to_numpy() for name in "AB"}
    show(
        "3al1 chain by chain, as the judge takes φ and ψ across the ends of chains too",
        {k: judge(Ensemble(decoys.coords[:, own], decoys.atoms[own])) for k, own in parts.items()},
    )
    requests: dict[str, tuple[str, dict[str, Any]]] = {
        "1ubq, loop 7-12": ("1ubq", {"residues": "7-12"}),
        "1ubq, terminus 70-76": ("1ubq", {"residues": "70-76"}),
        "1dpx, loop 62-78": ("1dpx", {"residues": "62-78"}),
        "1ehz, loop 32-38": ("1ehz", {"residues": "32-38"}),
        "1dpx, side chains": ("1dpx", {"side_chains": True}),
    }
    rows = {
        name: against_native(judge, DATA / f"{entry}.pdb.gz", N_HELD_OUT, **options)
        for name, (entry, options) in requests.items()
    }
    show("Parts of a structure", rows)


def from_held_out(judge: Judge, shared: Path) -> None:
    rows = {}
    for polymer in ("protein", "rna"):
        folder = shared / "corpus" / polymer
        listed = csv.DictReader((folder / "MANIFEST.tsv").read_text().splitlines(), delimiter="\t")
        files = [row for row in listed if row["split"] == "test"]
        for row in files[:: len(files) // N_CHAINS][:N_CHAINS]:
            path, chain = folder / "test" / row["file"], row["nr_chains"].split(",")[0]
            name = f"{polymer} {row['pdb_id']} {chain}"
            rows[name] = against_native(judge, path, N_HELD_OUT, chains=chain)
    show("From chains of the test set, evenly spaced in its list", rows)


def step_seconds(path: Path, n_steps: int = 5) -> float:
    """The time for one step of relaxation, as a structure is pushed 3 Å from where it is.

    These first steps are the dearest, as each moves the atoms enough to renew the neighbour list.
    """
    native = read_native(path, None, keep_ligands=False)
    model, topology = MoleculeModel(native.topology.residues, {}), native.topology
    resampler = TorsionResampler(native, model, topology.exists, native.is_loose)
    times = []
    for _ in range(7):
        candidate = resampler.start()
        candidate.rmsd_rg_restraint = resampler.rmsd_restraint(3.0)
        start = time.process_time()
        candidate.relax(PACKING[2]._replace(max_steps=n_steps, tolerance=0.0))
        times.append(time.process_time() - start)
    return min(times) / n_steps


def scaling(folder: Path, lengths: tuple[int, ...] = (75, 300, 1200), n: int = 2) -> None:
    rows = {}
    tm.decoys_from_sequence(UBIQUITIN[:20], 1, None, 0, compact=True)  # Loads what all runs share.
    for length in lengths:
        sequence, row = (UBIQUITIN * 16)[:length], {}
        for kind in ("open", "compact"):
            start = time.process_time()
            tm.decoys_from_sequence(sequence, n, None, 0, compact=kind == "compact", n_jobs=1)
            row[f"{kind}_ms"] = round(1e3 * (time.process_time() - start) / n / length, 2)
        tracemalloc.start()
        decoy = tm.decoys_from_sequence(sequence, 1, None, 0, compact=True, n_jobs=1)
        row["peak_kB"] = round(tracemalloc.get_traced_memory()[1] / 1e3 / length, 1)
        tracemalloc.stop()
        decoy.write(folder / "long.cif")
        row["step_us"] = round(1e6 * step_seconds(folder / "long.cif") / length, 1)
        rows[f"{length} residues"] = row
    show("Processor time and memory for each decoy and residue", rows)


def commands(folder: Path) -> None:
    """Time the command on two threads: with Numba's cache empty, and again."""
    requests = {
        "100 from 1ubq (target 15 s)": [str(DATA / "1ubq.pdb.gz"), "-n", "100"],
        "100 from 1ehz (target 40 s)": [str(DATA / "1ehz.pdb.gz"), "-n", "100"],
        "1,000 open (target 30 s)": ["--sequence", UBIQUITIN, "-n", "1000"],
    }
    rows: dict[str, Figures] = {name: {} for name in requests}
    for number, (name, request) in enumerate(requests.items()):
        command = [sys.executable, "-m", "torsionmix", "decoys", *request, "--seed", "0", "-q"]
        command += ["--jobs", "2", "-o", str(folder / "timed.pdb")]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / f"cache{number}")}
        for turn in ("first", "later"):
            before = os.times()
            subprocess.run(command, env=environment, check=True)
            spent = np.subtract(os.times(), before)
            rows[name] |= {
                f"{turn}_wall": spent[4].round(1),
                f"{turn}_cpu": spent[2:4].sum().round(1),
            }
    show("Seconds for the whole command", rows)
