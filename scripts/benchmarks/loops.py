"""Loops: the Rosetta set of 12 residues from its pruned inputs, and loops of held-out RNA."""

import os
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import training_loops
from derive_geometry import entries

import torsionmix as tm
from torsionmix.modeling.loops.ranking import RIGHT_RMSD
from torsionmix.structure.measures import deviation
from torsionmix.structure.preparation.native import read_native
from torsionmix.structure.residues import MAIN_CHAIN, NUCLEOTIDE_BACKBONE

#: Set this to rosetta or rna to run one set. The first takes half an hour of processor time.
PART = os.environ.get("LOOPS_PART")
N_MODELS = int(os.environ.get("LOOPS_MODELS", "5"))
#: The entries of the Rosetta set that the pretrained model or the energy was trained on.
SEEN = "1a8d 1bhe 1c5e 1cb0 1cnv 1cyo 1dqz 1eco 1ezm 1f46 1m3s 1msc 1my7 1onc 1t1d 2cpl 2ebn 2rn2"
LABELS = ["chain", "resseq", "icode", "name"]
#: So many of RNA's hairpin loops and of its other loops are built, at most one of each in a file.
N_RNA_LOOPS = 8
NUCLEOTIDES = range(3, 8)


def build(path: Path, **options: Any) -> tuple[tm.Completion, dict[str, float]]:
    start, cpu_start = time.perf_counter(), time.process_time()
    models = tm.complete(path, N_MODELS, random_state=0, tails=False, n_jobs=-1, **options)
    return models, {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu_start}


def rmsd(models: tm.Ensemble, crystal: tm.Ensemble, chosen: pd.Series) -> np.ndarray:
    """Of each model from the chosen atoms of the crystal, without superposition."""
    pairs = crystal.atoms[chosen].reset_index().merge(models.atoms.reset_index(), on=LABELS)
    if len(pairs) < chosen.sum():
        return np.full(len(models), np.inf)
    return deviation(models.coords[:, pairs["index_y"]], crystal.coords[0, pairs["index_x"]])


def confidence(models: tm.Completion, chain: str, number: int) -> float:
    """That of the first model's loop which has this residue, even if it was widened."""
    for column in models.scores.filter(like=f"confidence_{chain}:"):
        first, _, last = column.split(":")[1].partition("-")
        if int(first) <= number <= int(last or first):
            return float(models.scores[column][0])
    return np.nan


def rosetta(folder: Path) -> Iterator[dict[str, Any]]:
    for case in pd.read_csv(folder / "loops.tsv", sep="\t").itertuples():
        models, times = build(folder / f"{case.code}.pruned.pdb.gz")
        crystal = tm.read_ensemble(folder / f"{case.code}.native.pdb.gz")
        atoms = crystal.atoms
        chosen = (atoms["chain"] == case.chain) & atoms["resseq"].between(case.first, case.last)
        found = rmsd(models, crystal, chosen & atoms["name"].isin(["N", "CA", "C", "O"]))
        yield {
            "entry": case.code,
            "group": "seen" if case.code in SEEN else "unseen",
            "first": found[0],
            "best": found.min(),
            "confidence": confidence(models, case.chain, case.first),
            "clashes": models.scores["clashes"][0],
            "kic": case.refactored_kic_first,
            "kic_top5": case.refactored_kic_top5,
            "ngk": case.ngk_first,
            "ngk_top5": case.ngk_top5,
        } | times


def rna(folder: Path, gap: Path) -> Iterator[dict[str, Any]]:
    rng, counts = np.random.default_rng(0), {"hairpin": 0, "other": 0}
    for path, chains, _ in entries([folder]):
        native = read_native(path, chains and [chains[0] or "_"], keep_ligands=False)
        loops = list(training_loops.unpaired_loops(native, NUCLEOTIDES))
        for group in [name for name, count in counts.items() if count < N_RNA_LOOPS]:
            if not (own := [one for one in loops if one[2] == (group == "hairpin")]):
                continue
            first, end, _ = own[rng.integers(len(own))]
            counts[group] += 1
            topology, crystal = native.topology, native.ensemble(native.coords[None])
            is_inside = (topology.row >= first) & (topology.row < end)
            rest = native.subset(~is_inside)
            rest.ensemble(rest.coords[None]).write(gap)
            letters = "".join(name[-1] for name in topology.residues["parent"])
            models, times = build(gap, sequence=letters)
            names, start = crystal.atoms["name"], crystal.atoms[is_inside].iloc[0]
            found = rmsd(models, crystal, is_inside & names.isin(MAIN_CHAIN["rna"]))
            bases = rmsd(models, crystal, is_inside & ~names.isin(NUCLEOTIDE_BACKBONE))
            yield {
                "entry": f"{native.name} {native.span(first, end)}",
                "group": group,
                "first": found[0],
                "best": found.min(),
                "bases": bases[0],
                "confidence": confidence(models, start["chain"], start["resseq"]),
            } | times
        if min(counts.values()) == N_RNA_LOOPS:
            return


def report(title: str, rows: Iterator[dict[str, Any]]) -> None:
    print(f"\n{title}")
    done = []
    for row in rows:
        done.append(row)
        print(*(f"{k} {v:.2f}" if isinstance(v, float) else v for k, v in row.items()), flush=True)
    table = pd.DataFrame(done).set_index("entry")
    table["right"] = table["first"] < RIGHT_RMSD
    both = pd.concat([table, table.assign(group="all")]).groupby("group")
    medians = both.median().assign(right=both["right"].sum(), loops=both.size())
    print(f"\nMedians, and the first models within {RIGHT_RMSD} Å\n{medians.round(2).to_string()}")
    bins = table.groupby(pd.cut(table["confidence"], [0, 0.5, 0.8, 1]), observed=True)
    calibration = bins[["confidence", "right"]].mean().assign(loops=bins.size())
    print(f"\nBy confidence\n{calibration.round(2).to_string()}", flush=True)


def run(shared: Path) -> None:
    warnings.simplefilter("ignore", tm.TorsionmixWarning)
    if PART != "rna":
        report("The Rosetta loops", rosetta(shared / "benchmarks" / "loops12"))
    if PART != "rosetta":
        with tempfile.TemporaryDirectory() as scratch:
            report("RNA", rna(shared / "corpus" / "rna" / "test", Path(scratch) / "gap.cif"))
