"""The public benchmark of densities on the torus, and the ³J couplings of the coil model."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import torsionmix as tm

N_SPLITS = 5
# These were chosen on a random split of the project's own RNA table. There, large quick fits
# predicted as well as searched ones, and pooled better.
POOLED = {"n_components": 240, "n_average": 4, "max_iter": 40, "tol": 2e-3}
RNA_TARGET = -4.9
# Vögeli, Ying, Grishaev and Bax (2007): ³J = A cos²θ + B cos θ + C in Hz, with θ = φ − 60°.
KARPLUS = (7.97, -1.26, 0.63)
N_CHAINS = 2000


def split(X: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A random 80% of the rows, in their order, and another 10%. The last tenth is not used."""
    order = np.random.default_rng(seed).permutation(len(X))
    return X[np.sort(order[: len(X) * 8 // 10])], X[order[len(X) * 9 // 10 :]]


def loss(X: np.ndarray, seed: int, settings: dict[str, Any]) -> tuple[float, int, float]:
    """Return one split's negative log-likelihood, components, and processor time to fit."""
    train, test = split(X, seed)
    start = time.process_time()
    model = tm.VonMisesMixture(random_state=seed, n_jobs=1, **settings).fit(train, check=False)
    seconds = time.process_time() - start
    return -model.score(test), model.n_components_, seconds


def density(name: str, X: np.ndarray, settings: dict[str, Any]) -> None:
    losses, sizes, seconds = np.transpose([loss(X, seed, settings) for seed in range(N_SPLITS)])
    print(
        f"{name}: {losses.mean():.2f} ± {losses.std(ddof=1):.2f} nats {losses.round(2)}, "
        f"{sizes.min():.0f} to {sizes.max():.0f} components, {seconds.mean():.0f} s a fit",
        flush=True,
    )


def couplings(table: pd.DataFrame) -> None:
    """Compare ³J(HN,Hα), averaged over chains that are drawn without regard to clashes."""
    for system, own in table.groupby("system", sort=False):
        predicted, measured = [], []
        for sequence, rows in own.groupby("sequence", sort=False):
            phi = tm.pretrained("coil").sample(sequence, N_CHAINS, random_state=0)["phi"]
            cosines = np.cos(phi.to_numpy().reshape(N_CHAINS, -1) - np.pi / 3)
            predicted += list(np.polyval(KARPLUS, cosines)[:, rows["position"] - 1].mean(axis=0))
            measured += list(rows["j_hz"])
        errors = np.subtract(predicted, measured)
        print(
            f"³J of {system}, {len(errors)} residues: RMS error {np.sqrt(np.mean(errors**2)):.2f} "
            f"Hz, mean {errors.mean():+.2f}; their own mean would give {np.std(measured):.2f}",
            flush=True,
        )


def read_tables(folder: Path) -> dict[str, np.ndarray]:
    protein = pd.read_csv(folder / "top500.tsv.gz", sep="\t", header=None)
    tables = {name: np.radians(rows[[1, 2]].to_numpy()) for name, rows in protein.groupby(3)}
    rna = pd.read_csv(folder / "rna_murray.tsv.gz", sep="\t", header=None)
    return tables | {"RNA": np.radians(rna.iloc[:, 2:].to_numpy())}


def run(shared: Path) -> None:
    folder = shared / "benchmarks"
    couplings(pd.read_csv(folder / "j_hnha.tsv", sep="\t"))
    tables = read_tables(folder)
    for name, X in tables.items():
        density(name, X, {"n_components": "auto"})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        density(f"RNA, pooled (target {RNA_TARGET})", tables["RNA"], POOLED)
