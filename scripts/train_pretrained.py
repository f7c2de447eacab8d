#!/usr/bin/env python3
"""Rebuild the pretrained conformation models from the angle tables in data/training."""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import binary_opening
from tqdm import tqdm

import torsionmix as tm
from torsionmix._circle import wrap
from torsionmix._io.model_files import read_document, write_document
from torsionmix._progress import Advance, reporting_to
from torsionmix.conformation.motifs import add_motifs
from torsionmix.conformation.polymers import POLYMERS, Part
from torsionmix.conformation.pooling import pool_models
from torsionmix.conformation.secondary_structure import Region
from torsionmix.conformation.serialization import pretrained_path

TABLES = Path(__file__).resolve().parent.parent / "data" / "training"

# This limit, in Å², and the sizes in RECIPES were chosen on held-out chains of the training tables.
# Nucleic acids are so scarce that leaving out ribosomes and mobile residues gave worse models.
WORST_PROTEIN_BFACTOR = 60

# About 3% of the side chains in crystal structures are misfitted, and a model of them all finds
# those usual. So a mixture is fitted to this share of each type, the best ordered and resolved ...
TRUSTED_SHARE = 0.4
TRUSTED_COMPONENTS = {1: 10, 2: 24, 3: 40, 4: 60}
# ... and of the side chains that rank below this percentile of theirs, only this share is kept.
# On held-out training chains that costs 0.05 nat a side chain, and doubles the share of Top8000's
# rotamer outliers that are flagged.
DOUBTFUL_PERCENTILE = 2.0
DOUBTFUL_KEPT = 0.1

# The tables hold no coordinates, so a helix or a strand is a run of residues in one of these boxes.
# With runs of three, these agreed best with DSSP's H, G and I, and its E, on 62 training files:
# Matthews correlations of 0.91 and 0.76.
HELIX = Region("helix", ((-120, -30), (-80, 10)))
STRAND = Region("strand", ((-190, -80), (90, 190)))
SHORTEST_RUN = 3
# A turn is two residues in a row, each in its box. The boxes lie, by judgement, around the angles
# that define each type of β-turn. On the same files, each type brought the residues that remain
# closer to those that DSSP puts in no helix, strand or turn, to a Matthews correlation of 0.73.
LEFT_HANDED = Region("left-handed", ((30, 120), (-30, 80)))
TURNS = {
    "I and III": (HELIX, Region("helix or bridge", ((-130, -30), (-80, 30)))),
    "I′ and III′": (LEFT_HANDED, LEFT_HANDED),
    "II": (Region("polyproline", ((-100, -30), (90, 180))), LEFT_HANDED),
    "II′": (
        Region("mirrored polyproline", ((30, 120), (-170, -90))),
        Region("helix or bridge", ((-120, -30), (-80, 30))),
    ),
}

# Parameters are saved to this many significant digits, which more than halves the files.
DIGITS = 6


def read_training_table(polymer: str, folder: Path) -> pd.DataFrame:
    """The angle table, with each entry's resolution where its list gives one."""
    table = tm.read_table(folder / f"{polymer}.parquet")
    entries = pd.read_csv(folder / f"{polymer}-entries.tsv", sep="\t", dtype={"entry": str})
    resolutions = entries.reindex(columns=["entry", "resolution"]).groupby("entry")["resolution"]
    return table.assign(resolution=table["structure"].map(resolutions.first()))


def select_protein(table: pd.DataFrame) -> pd.DataFrame:
    """Blank the angles of the most mobile residues, and most of the doubtful side chains.

    The sequence stays whole.
    """
    selected, rng = table.copy(), np.random.default_rng(0)
    is_mobile = table["bfactor"] > WORST_PROTEIN_BFACTOR
    selected.loc[is_mobile, list(POLYMERS["protein"].angles)] = np.nan
    for part in POLYMERS["protein"].parts:
        # A proline's ring is left alone, as thinning it flagged many that Top8000 favours.
        if "chi1" in part.angles and part.name != "PRO":
            rows = selected[selected["parent"] == part.name].dropna(subset=list(part.angles))
            is_dropped = is_doubtful(rows, part) & (rng.random(len(rows)) > DOUBTFUL_KEPT)
            selected.loc[rows.index[is_dropped], list(part.angles)] = np.nan
    return selected


def is_doubtful(rows: pd.DataFrame, part: Part) -> np.ndarray:
    """Mark the side chains of one type that are unlike the best ordered and resolved of them."""
    chis = wrap(rows[list(part.angles)].to_numpy() * part.multipliers)
    blur = rows["bfactor"] * rows["resolution"].fillna(rows["resolution"].max()).fillna(1) ** 2
    is_trusted = (blur <= blur.quantile(TRUSTED_SHARE)).to_numpy()
    size = min(TRUSTED_COMPONENTS[len(part.angles)], isqrt(is_trusted.sum()))
    if not size:
        return np.zeros(len(rows), dtype=bool)
    scores = tm.VonMisesMixture(size, random_state=0).fit(chis[is_trusted]).score_samples(chis)
    return scores < np.percentile(scores[is_trusted], DOUBTFUL_PERCENTILE)


def is_in_secondary_structure(backbone: np.ndarray) -> np.ndarray:
    """Mark the residues of helices, strands and turns, given φ and ψ in chain order (n, 2)."""
    # A residue at a break lacks φ or ψ, so no run or turn goes across one.
    is_whole = ~np.isnan(backbone).any(axis=1)
    marked = np.zeros(len(backbone), dtype=bool)
    for region in HELIX, STRAND:
        marked |= binary_opening(region.contains(backbone) & is_whole, [1] * SHORTEST_RUN)
    for first, second in TURNS.values():
        is_turn = (first.contains(backbone) & is_whole)[:-1]
        is_turn &= (second.contains(backbone) & is_whole)[1:]
        marked[:-1] |= is_turn
        marked[1:] |= is_turn
    return marked


def select_coil(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the stretches between helices, turns and strands, each as a chain of its own."""
    is_regular = is_in_secondary_structure(table[["phi", "psi"]].to_numpy())
    segments = np.cumsum(is_regular | (table["segment"].diff() != 0))
    return select_protein(table.assign(segment=segments)[~is_regular])


@dataclass(frozen=True)
class Recipe:
    """The table that a model is trained on, the choice of its rows, its size, and when EM stops.

    Several fits, each of ``n_states`` and from a seed of its own, are pooled into one model.
    Recurring motifs may then get states of their own.
    """

    polymer: str
    n_states: int
    tol: float
    select: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy
    n_fits: int = 1
    has_motifs: bool = False


RECIPES = {
    "protein": Recipe("protein", n_states=400, tol=1.5e-3, select=select_protein),
    "coil": Recipe("protein", n_states=120, tol=1.5e-3, select=select_coil),
    "rna": Recipe("rna", n_states=70, tol=4e-3, n_fits=3, has_motifs=True),
    "dna": Recipe("dna", n_states=36, tol=2e-3, n_fits=3),
}


def train(recipe: Recipe, table: pd.DataFrame, n_jobs: int) -> tm.ConformationModel:
    fits = [
        tm.ConformationModel(
            recipe.n_states,
            polymer=recipe.polymer,
            tol=recipe.tol,
            random_state=seed,
            n_jobs=n_jobs,
        ).fit(table)
        for seed in range(recipe.n_fits)
    ]
    model = pool_models(fits, table) if len(fits) > 1 else fits[0]
    return add_motifs(model, table) if recipe.has_motifs else model


def shorten(value: Any) -> Any:
    """Round every number in a part of a model's document to ``DIGITS`` digits."""
    if isinstance(value, dict):
        return {key: shorten(item) for key, item in value.items()}
    if isinstance(value, list):
        return [shorten(item) for item in value]
    return float(f"{value:.{DIGITS}g}") if isinstance(value, float) else value


def save_short(model: tm.ConformationModel, path: Path) -> None:
    """Save a model with its large tables rounded. The components keep every digit."""
    model.save(path)
    document = read_document(path)
    body = document.body
    body["transitions"] = shorten(body["transitions"])
    for part in body["parts"].values():
        part |= {name: shorten(part[name]) for name in ("weights", "backbone_factors")}
    write_document(path, document.kind, document.version, body)


@contextmanager
def progress_bar(label: str, total: int | None, unit: str) -> Iterator[Advance]:
    with tqdm(desc=label, total=total, unit=f" {unit}", leave=False, delay=1, disable=None) as bar:
        yield bar.update


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", "--polymer", choices=RECIPES, help="rebuild only this model")
    parser.add_argument("--tables", type=Path, default=TABLES, help="folder to read from")
    parser.add_argument("-o", "--output", type=Path, help="folder to write to, not the package")
    parser.add_argument("-j", "--jobs", type=int, default=-1, help="cores to use (default: all)")
    arguments = parser.parse_args()
    for name in [arguments.model] if arguments.model else RECIPES:
        recipe, path = RECIPES[name], pretrained_path(name)
        if arguments.output:
            path = arguments.output / path.name
        path.parent.mkdir(parents=True, exist_ok=True)
        start, start_cpu = time.perf_counter(), time.process_time()
        table = recipe.select(read_training_table(recipe.polymer, arguments.tables))
        with reporting_to(progress_bar):
            model = train(recipe, table, arguments.jobs)
        save_short(model, path)
        print(
            f"{path}: {model.n_states_} states from {len(table):,} residues, "
            f"{model.n_iter_} iterations, {time.perf_counter() - start:.0f} s, "
            f"{time.process_time() - start_cpu:.0f} s of CPU"
        )


if __name__ == "__main__":
    main()
