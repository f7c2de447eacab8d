"""Held-out log density at fixed sizes: coupled, independent and Gaussian, and the seeds' spread."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import torsionmix as tm

# Table, components, and the target where there is one.
CASES = [("phipsi", 30, -1.272), ("lysine", 50, -4.60), ("rna", 50, 0.85), ("lysine", 100, None)]
SEEDS = range(4)
REGULARIZATIONS = (1e-6, 1e-3, 1e-2)


def read_split(shared: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the training and the test rows of a table, in radians."""
    train, test = (
        np.radians(pd.read_csv(shared / "tables" / f"{name}.{part}.csv.gz").to_numpy()).copy("C")
        for part in ("train", "test")
    )
    return train, test


def tuned_gaussian(train: np.ndarray, test: np.ndarray, size: int) -> float:
    """Cut each circle at its emptiest point, and let the peer keep its best test figure."""
    edges = np.linspace(-np.pi, np.pi, 37)
    cuts = np.array([edges[np.histogram(column, edges)[0].argmin()] for column in train.T])
    train, test = ((rows - cuts - np.pi / 36) % (2 * np.pi) for rows in (train, test))
    return max(
        GaussianMixture(size, reg_covar=value, random_state=0).fit(train).score(test)
        for value in REGULARIZATIONS
    )


@threadpool_limits.wrap(1)
def run(shared: Path) -> None:
    warnings.simplefilter("ignore")
    print(f"Nats per test row; mean (lowest to highest) of {len(SEEDS)} seeds, and CPU time a fit")
    for name, size, target in CASES:
        train, test = read_split(shared, name)
        print(f"{name}, {size} components" + (f" (target {target})" if target else ""))
        for coupling in ("full", "none"):
            start = time.process_time()
            models = [
                tm.VonMisesMixture(size, coupling, random_state=seed).fit(train) for seed in SEEDS
            ]
            seconds = (time.process_time() - start) / len(SEEDS)
            scores = [model.score(test) for model in models]
            print(
                f"  coupling={coupling}  {np.mean(scores):8.4f} "
                f"({min(scores):.4f} to {max(scores):.4f})  {seconds:.1f} s"
            )
        print(f"  tuned Gaussian {tuned_gaussian(train, test, size):8.4f}", flush=True)
