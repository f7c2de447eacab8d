"""Real gaps: whole entries that lack residues, completed for a force field and then judged."""

import os
import re
import runpy
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gemmi
import pandas as pd

import torsionmix as tm
from benchmarks.force_fields import HAS_GROMACS, openmm_refusal, pdb2gmx_refusal

OPTIONS: dict[str, Any] = {"max_length": 30, "cap": True, "standard": True}
#: Training files with gaps inside a chain: proteins drawn at random, and the two small RNAs.
OTHERS = "1a3c 1l9x 1dqsAH 1h99 1m1f 1f9v 2garH 1qk5AH 1a8iH 1gv9 3fu2 1mfq"
#: Set this to incomplete or corpus to run one part, or to the names of some entries.
ONLY = os.environ.get("REAL_GAPS_ONLY", "").split()
#: Set this to a folder to keep the models, and the warnings beside them.
KEEP = os.environ.get("REAL_GAPS_OUTPUT")


def named_in(told: str) -> set[tuple[str, int]]:
    """The chains and numbers of the residues that warnings name, alone or in a range."""
    return {
        (chain.strip("_"), number)
        for chain, first, last in re.findall(r"(\w+):(-?\d+)[A-Za-z]?(?:-(-?\d+))?", told)
        for number in range(int(first), int(last or first) + 1)
    }


def unwarned(findings: dict[str, list[str]], told: str, paths: list[Path]) -> list[str]:
    """Those of the judge's findings of which the warnings name no residue."""
    places = {
        f"{chain.name}:{residue.name}{residue.seqid}": (chain.name, residue.seqid.num)
        for path in paths
        for chain in gemmi.read_structure(str(path))[0]
        for residue in chain
    }
    named = named_in(told)
    return [
        finding
        for found in findings.values()
        for finding in found
        if named.isdisjoint(map(places.get, finding.split()))
    ]


def measure(path: Path, judge: Callable[[Path, Path], dict], folder: Path) -> dict[str, Any]:
    name = path.name.partition(".")[0]
    output = folder / f"{name}.{'cif' if '.cif' in path.name else 'pdb'}"
    start, cpu_start = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        models = tm.complete(path, random_state=1, n_jobs=-1, **OPTIONS)
        models.write(output)
    row: dict[str, Any] = {
        "seconds": time.perf_counter() - start,
        "cpu": time.process_time() - cpu_start,
    }
    told = "\n".join(str(warning.message) for warning in caught)
    output.with_suffix(".txt").write_text(told + "\n", encoding="utf-8")

    judged = judge(path, output)
    findings = {kind: found for kind, found in judged.items() if isinstance(found, list) and found}
    surprises = unwarned(findings, told, [path, output]) + ["cell"] * bool(judged["cell"])
    refusals = {"openmm": openmm_refusal(output)}
    if HAS_GROMACS:
        refusals["pdb2gmx"] = pdb2gmx_refusal(output)
    row |= {
        "built_atoms": judged["built_atoms"],
        "widened": told.count("was built instead"),
        "left_open": int((models.open_gaps["reason"] == "max_length").sum()),
        "failed": int(models.open_gaps["failed"].sum()),
        "clashes": int(models.scores["clashes"][0]),
        "sound": not (judged["peptides"] or judged["overlaps"]),
        "passes": not (findings or judged["cell"]),
        "unwarned": len(surprises),
    }
    row |= {program: not refusal for program, refusal in refusals.items()}
    remarks = [
        *judged["peptides"],
        *judged["overlaps"],
        *surprises,
        *filter(None, refusals.values()),
    ]
    print(
        name, {key: round(value, 1) for key, value in row.items()}, *remarks, sep="; ", flush=True
    )
    return row


def run(shared: Path) -> None:
    judge = runpy.run_path(str(shared / "tools" / "judge_completion.py"))["judge"]
    parts = {
        "incomplete": sorted((shared / "incomplete").glob("*.gz")),
        "corpus": [next(shared.glob(f"corpus/*/train/{name}.*")) for name in OTHERS.split()],
    }
    # This compiles the kernels and loads the model, which the times leave out.
    with warnings.catch_warnings(action="ignore"):
        ubiquitin = Path(__file__).parents[2] / "data" / "1ubq.pdb.gz"
        tm.decoys_from_structure(ubiquitin, 1, residues="7-12", random_state=0)
    with tempfile.TemporaryDirectory() as scratch:
        for part, paths in parts.items():
            if ONLY and part not in ONLY:
                paths = [path for path in paths if path.name.partition(".")[0] in ONLY]
            if rows := {path.name: measure(path, judge, Path(KEEP or scratch)) for path in paths}:
                table = pd.DataFrame.from_dict(rows, orient="index")
                print(f"\n{part}\n{table.round(1).to_string()}\n{table.sum().round(1).to_dict()}")
