"""The public benchmark of densities on the torus, and the ³J couplings of the coil model."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import torsionmix as tm

N_SPLITS = 5
# The fits that are pooled for RNA. It was chosen on the project's own RNA table.
N_AVERAGE = 8
RNA_TARGET = -4.9
# Vögeli, Ying, Grishaev and Bax (2007): ³J = A cos²θ + B cos θ + C in Hz, with θ = φ − 60°.
KARPLUS = (7.97, -1.26, 0.63)
N_CHAINS = 2000


def split(X: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A random 80% of the rows, in their order, and another 10%. The last tenth is not used."""
    order = np.random.default_rng(seed).permutation(len(X))
    return X[np.sort(order[: len(X) * 8 // 10])], X[order[len(X) * 9 // 10 :]]


def density(name: str, X: np.ndarray, n_average: int) -> None:
    losses, sizes, start = [], [], time.process_time()
    for seed in range(N_SPLITS):
        train, test = split(X, seed)
        model = tm.VonMisesMixture("auto", random_state=seed, n_jobs=1, n_average=n_average)
        losses.append(-model.fit(train, check=False).score(test))
        sizes.append(model.n_components_)
    print(
        f"{name}, n_average={n_average}: {np.mean(losses):.2f} ± {np.std(losses, ddof=1):.2f} nats "
        f"({' '.join(f'{loss:.2f}' for loss in losses)}), {min(sizes)} to {max(sizes)} components, "
        f"{(time.process_time() - start) / N_SPLITS:.0f} s a split",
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
        density(name, X, 1)
    print(f"target for RNA: {RNA_TARGET}")
    density("RNA", tables["RNA"], N_AVERAGE)
