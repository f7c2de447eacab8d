"""Real gaps: whole entries that lack residues, completed for a force field and then judged."""

import os
import re
import runpy
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torsionmix as tm
from torsionmix.completion.preparation import prepare

OPTIONS: dict[str, Any] = {"max_length": 30, "cap": True, "standard": True}
#: How many files with a loop to build are taken from each polymer's training corpus.
N_OTHERS = {"protein": 12, "rna": 4}
#: Set this to incomplete or corpus to run one part, or to the names of some entries.
ONLY = os.environ.get("REAL_GAPS_ONLY", "").split()
#: Set this to a folder to keep the models.
KEEP = os.environ.get("REAL_GAPS_OUTPUT")


def with_loops(folder: Path) -> Iterator[Path]:
    """The files that lack residues inside a chain, in a fixed random order."""
    paths = sorted(folder.iterdir())
    for index in np.random.default_rng(0).permutation(len(paths)):
        with warnings.catch_warnings(action="ignore"):
            try:
                runs = prepare(paths[index], max_length=OPTIONS["max_length"]).runs
            except tm.InputError as error:
                print(f"refused: {error}")
                continue
        if any(run.is_loop for run in runs):
            yield paths[index]


def is_named(kind: str, finding: str, told: str) -> bool:
    """Whether the warnings name each residue of one of the judge's findings, as "A:SER12".

    A link is lost with either of its residues, so one of them will do.
    """
    places = re.findall(r"(\w*):\w{1,3}?(-?\d+[A-Za-z]?)(?: |$)", finding)
    labels = set(re.findall(r"(\w+):(?:[A-Z]{3})?(-?\d+[A-Za-z]?)", told))
    enough = any if kind == "lost_links" else all
    return bool(places) and enough(
        any(own == chain and place.endswith(number) for own, number in labels)
        for chain, place in places
    )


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
    unwarned = [
        one for kind, found in findings.items() for one in found if not is_named(kind, one, told)
    ]
    row |= {
        "built_atoms": judged["built_atoms"],
        "widened": told.count("was built instead"),
        "left_open": int((models.open_gaps["reason"] == "max_length").sum()),
        "failed": int(models.open_gaps["failed"].sum()),
        "clashes": int(models.scores["clashes"][0]),
        "sound": not (judged["peptides"] or judged["overlaps"]),
        "passes": not (findings or judged["cell"]),
        "unwarned": len(unwarned) + bool(judged["cell"]),
    }
    print(name, {key: round(value, 1) for key, value in row.items()}, findings, flush=True)
    return row


def run(shared: Path) -> None:
    judge = runpy.run_path(str(shared / "tools" / "judge_completion.py"))["judge"]
    parts = {
        "incomplete": sorted((shared / "incomplete").glob("*.gz")),
        "corpus": (
            path
            for polymer, count in N_OTHERS.items()
            for path in islice(with_loops(shared / "corpus" / polymer / "train"), count)
        ),
    }
    if names := [word for word in ONLY if word not in parts]:
        parts = {"some": [next((shared / "incomplete").glob(f"{name}.*")) for name in names]}
    elif ONLY:
        parts = {part: parts[part] for part in ONLY}
    # This compiles the kernels and loads the model, which the times leave out.
    ubiquitin = Path(__file__).parents[2] / "data" / "1ubq.pdb.gz"
    tm.decoys_from_structure(ubiquitin, 1, residues="7-12", random_state=0)
    with tempfile.TemporaryDirectory() as scratch:
        for part, paths in parts.items():
            rows = {path.name: measure(path, judge, Path(KEEP or scratch)) for path in paths}
            table = pd.DataFrame.from_dict(rows, orient="index")
            print(f"\n{part}\n{table.round(1).to_string()}\n{table.sum().round(1).to_dict()}")
