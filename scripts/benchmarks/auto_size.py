"""The size that n_components="auto" chooses, its held-out log density and its time."""

import time
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import torsionmix as tm
from benchmarks.held_out import SEEDS, read_split

TARGETS = {"phipsi": -1.263, "lysine": -4.28, "rna": 0.95}
# Components, angles and rows of the synthetic cases.
SYNTHETIC = [(1, 2, 500), (3, 2, 600), (5, 2, 5000), (4, 7, 2000), (8, 3, 3000), (17, 4, 4000)]


def fit_auto(rows: np.ndarray | pd.DataFrame, seed: int = 0) -> tm.VonMisesMixture:
    return tm.VonMisesMixture("auto", random_state=seed).fit(rows)


def separated_clusters(size: int, n_angles: int, n_rows: int) -> np.ndarray:
    """Draw rows about centres that are at least 1.5 radians apart."""
    rng = np.random.default_rng(size)
    centers = rng.uniform(-np.pi, np.pi, (1, n_angles))
    while len(centers) < size:
        center = rng.uniform(-np.pi, np.pi, n_angles)
        if np.linalg.norm(np.angle(np.exp(1j * (centers - center))), axis=1).min() > 1.5:
            centers = np.vstack([centers, center])
    labels = rng.choice(size, n_rows, p=rng.dirichlet(np.full(size, 5)))
    return rng.vonmises(centers[labels], rng.uniform(15, 80, centers.shape)[labels])


@threadpool_limits.wrap(1)
def run(shared: Path) -> None:
    for (name, target), seed in product(TARGETS.items(), SEEDS):
        train, test = read_split(shared, name)
        start = time.process_time()
        model = fit_auto(train, seed)
        print(
            f"{name}, seed {seed}: {model.n_components_} components "
            f"in {time.process_time() - start:.0f} s of processor time (target 300 s), "
            f"{model.score(test):.4f} nats per test row (target {target})",
            flush=True,
        )
    tim8 = pd.read_csv(shared / "published" / "tim8.csv")
    sizes = [fit_auto(tim8, seed).n_components_ for seed in range(8)]
    print(f"tim8, by seed: {sizes} components (target: a handful)")
    for size, n_angles, n_rows in SYNTHETIC:
        chosen = fit_auto(separated_clusters(size, n_angles, n_rows)).n_components_
        print(f"{size} separate clusters in {n_angles} angles, {n_rows} rows: chose {chosen}")
