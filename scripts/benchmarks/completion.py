"""Completion: loops that were cut out of held-out crystals."""

import os
import runpy
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import torsionmix as tm

N_LOOPS = 200
#: Set this to loop8 or loop12 to run one part, as both take a quarter of an hour.
PART = os.environ.get("COMPLETION_PART")


def loop(judge: dict[str, Any], crystal: Path, residues: str, folder: Path) -> dict[str, float]:
    gap, built = folder / "gap.pdb", folder / "built.pdb"
    ends = [int(number) for number in residues.split("-")]
    sequence = judge["cut"](crystal, gap, ends)
    start, cpu_start = time.perf_counter(), time.process_time()
    models = tm.complete(gap, N_LOOPS, sequence, random_state=0, n_jobs=-1)
    times = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu_start}
    models.write(built)
    clashes = {"clashes": models.scores["clashes"].mean()}
    return judge["judge_loop"](crystal, built, ends) | clashes | times


def run(shared: Path) -> None:
    warnings.simplefilter("ignore", tm.TorsionmixWarning)
    judge = runpy.run_path(str(shared / "tools" / "judge_rebuilding.py"))
    cases = pd.read_csv(shared / "tables" / "rebuilding.tsv", sep="\t", index_col="file")
    crystals = shared / "corpus" / "protein" / "test"
    # This compiles the kernels and loads the model, which the times leave out.
    tm.complete(Path(__file__).parents[2] / "data" / "1ubq.pdb.gz", mutations="A:44W")
    with tempfile.TemporaryDirectory() as scratch:
        for part in [PART] if PART else ["loop8", "loop12"]:
            rows = {}
            for name in cases[part].dropna().index:
                rows[name] = loop(judge, crystals / name, cases[part][name], Path(scratch))
            table = pd.DataFrame(rows).T
            table.loc["mean"], table.loc["median"] = table.mean(), table.median()
            print(f"\n{part}\n{table.round(2).to_string()}", flush=True)
