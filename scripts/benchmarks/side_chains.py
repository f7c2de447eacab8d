"""Side chains: those of CASP14 natives and held-out crystals, built on the bare backbone."""

import os
import runpy
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import torsionmix as tm

#: Set this to casp14 or crystals to run one set.
PART = os.environ.get("SIDE_CHAINS_PART")


def rebuild(judge: dict[str, Any], native: Path, folder: Path) -> dict[str, dict[str, float]]:
    """The figures of each program that is installed, on one structure."""
    bare, packed = folder / "bare.pdb", folder / "packed.pdb"
    judge["cut"](native, bare)
    start, cpu_start = time.perf_counter(), time.process_time()
    model = tm.complete(bare, random_state=0)
    model.write(packed)
    own = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu_start}
    own |= model.scores.loc[0, ["clashes", "clashscore"]].to_dict()
    figures = {"torsionmix": judge["judge_side_chains"](native, packed) | own}
    try:
        from pyfaspr import run_FASPR
    except ImportError:
        return figures
    # FASPR fails on a residue that lacks a main-chain atom, so it gets the mended backbone.
    judge["cut"](packed, bare)
    start = time.perf_counter()
    packed.write_text(run_FASPR(bare.read_text()))
    seconds = time.perf_counter() - start
    return figures | {"FASPR": judge["judge_side_chains"](native, packed) | {"seconds": seconds}}


def published(shared: Path, targets: list[str]) -> pd.DataFrame:
    """PackBench's figures for other packers, as means over the same targets."""
    table = pd.read_csv(shared / "benchmarks" / "packbench_casp14.tsv", sep="\t")
    means = table[table["target"].isin(targets)].groupby("tool")[["chi1", "rr"]].mean()
    return means.set_axis(["chi1_error", "recovered_pct"], axis=1).sort_values("chi1_error")


def run(shared: Path) -> None:
    warnings.simplefilter("ignore", tm.TorsionmixWarning)
    warnings.filterwarnings("ignore", ".* elements were guessed")  # FASPR writes none
    judge = runpy.run_path(str(shared / "tools" / "judge_rebuilding.py"))
    held_out = pd.read_csv(shared / "tables" / "rebuilding.tsv", sep="\t")["file"]
    sets = {
        "casp14": sorted((shared / "benchmarks" / "casp14").glob("*.pdb.gz")),
        "crystals": [shared / "corpus" / "protein" / "test" / name for name in held_out],
    }
    # This compiles the kernels and loads the model, which the times leave out.
    tm.complete(Path(__file__).parents[2] / "data" / "1ubq.pdb.gz", mutations="A:44W")
    for part in [PART] if PART else sets:
        rows = {}
        print(f"\n{part}")
        with tempfile.TemporaryDirectory() as scratch:
            for path in sets[part]:
                name = path.name.split(".")[0]
                for program, figures in rebuild(judge, path, Path(scratch)).items():
                    rows[program, name] = figures
                own = (f"{key} {value:.3g}" for key, value in rows["torsionmix", name].items())
                print(name, *own, sep="  ", flush=True)
        table = pd.DataFrame(rows).T
        print(f"\nmeans\n{table.groupby(level=0).mean().round(2).to_string()}", flush=True)
        if part == "casp14":
            peers = published(shared, table.loc["torsionmix"].index.tolist())
            print(f"\npublished by PackBench\n{peers.round(1).to_string()}", flush=True)
