"""Default fits of whole proteins: simulated frames with known states, trypsin, adenylate kinase."""

import time
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.metrics import adjusted_rand_score

import torsionmix as tm


@dataclass(frozen=True)
class Case:
    """A made-up simulation. Each state but the first turns some angles of the first."""

    n_residues: int
    n_frames: int
    populations: tuple[float, ...]
    n_turned: int = 2
    least_turn: float = 90.0  # degrees; the most is twice that


CASES = [
    Case(50, 500, (0.68, 0.3, 0.02)),
    Case(50, 50_000, (0.5, 0.28, 0.1, 0.1, 0.02)),
    Case(100, 2000, (0.4, 0.2, 0.2, 0.1, 0.05, 0.03, 0.02), n_turned=1),
    Case(100, 2000, (0.6, 0.38, 0.02), n_turned=6, least_turn=35),
    Case(100, 1000, (0.6, 0.4), n_turned=120, least_turn=10),
    Case(100, 2000, (1.0,)),
    Case(300, 500, (0.68, 0.3, 0.02)),
    Case(300, 10_000, (0.6, 0.28, 0.1, 0.02)),
]


def simulate(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return frames and their states.

    The noise has a width of 7° to 15°, lasts some frames, couples each ψ to the next φ, and has
    two collective motions.
    """
    rng, n, p = np.random.default_rng(seed), case.n_frames, 2 * case.n_residues
    centers = np.tile(rng.uniform(-np.pi, np.pi, p), (len(case.populations), 1))
    turned = rng.permutation(p)
    for state, center in enumerate(centers[1:]):
        own = turned[state * case.n_turned : (state + 1) * case.n_turned]
        turns = rng.uniform(1, 2, len(own)) * rng.choice([-1, 1], len(own))
        center[own] += np.radians(case.least_turn) * turns
    # Each state comes in stays of five frames.
    stays = np.repeat(
        np.arange(len(centers)), np.rint(np.array(case.populations) * n / 5).astype(int)
    )
    states = rng.permutation(stays).repeat(5)
    noise = rng.normal(size=(len(states), p))
    noise[:, 2::2] = 0.8 * noise[:, 2::2] - 0.6 * noise[:, 1:-1:2]
    noise += rng.normal(size=(len(states), 2)) @ rng.normal(0, 0.2, (2, p))
    noise = lfilter([0.8], [1, -0.6], noise, axis=0)
    X = centers[states] + np.radians(rng.uniform(7, 15, p)) * noise
    return np.angle(np.exp(1j * X)), states


def timed_fit(X: Any, size: Any, **settings: Any) -> tuple[tm.VonMisesMixture, float, int]:
    """Return the model, the processor time, and the number of warnings."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = tm.VonMisesMixture(size, n_jobs=1, **{"random_state": 0, **settings}).fit(X)
    return model, time.process_time() - start, len(caught)


def known_states(name: str, X: Any, states: np.ndarray) -> None:
    size = len(set(states))
    (auto, seconds, n_warnings), given = timed_fit(X, "auto"), timed_fit(X, size)[1]
    agreement = adjusted_rand_score(states, auto.predict_basin(X))
    print(
        f"{name}: {auto.n_components_} of {size} states, adjusted Rand index {agreement:.4f}, "
        f"{n_warnings} warnings, {seconds:.1f} s; {given:.1f} s with the size given (target 3×)",
        flush=True,
    )


def two_components(name: str, X: np.ndarray) -> None:
    held = np.arange(len(X)) % 4 == 3
    model, seconds, _ = timed_fit(X[~held], 2)
    print(
        f"{name}, {(~held).sum()} frames, 2 components: {seconds:.1f} s (target 12), "
        f"{model.n_iter_} iterations, {model.score(X[held]):.1f} nats a held-out frame",
        flush=True,
    )


def adenylate_kinase() -> np.ndarray:
    """φ and ψ of the two runs in MDAnalysisTests, in which the enzyme opens."""
    from MDAnalysisTests.datafiles import DCD, DCD2, PSF

    runs = (tm.read_angles(PSF, "all", trajectory=path) for path in (DCD, DCD2))
    return np.vstack([tm.frame_table(run, ["phi", "psi"]) for run in runs])


def run(shared: Path) -> None:
    warnings.simplefilter("ignore")
    folder = shared / "faults" / "simulations"
    truth = pd.read_csv(folder / "three_loops_truth.csv")["state"].to_numpy()
    frames = tm.frame_table(tm.read_table(folder / "three_loops.parquet"))
    known_states("three loops", frames, truth)
    for seed, case in enumerate(CASES):
        name = f"{case.n_residues} residues, {case.n_frames:,} frames, {case.n_turned} turned"
        known_states(name, *simulate(case, seed))

    trypsin = tm.frame_table(tm.read_table(shared / "ensembles" / "trypsin.parquet")).to_numpy()
    two_components("trypsin", trypsin[::50])
    if find_spec("MDAnalysisTests"):
        two_components("adenylate kinase", adenylate_kinase())
    else:
        print("adenylate kinase: left out; pip install MDAnalysisTests")
    for stride, coupling in ((1, "full"), (5, "full"), (1, "none")):
        model, seconds, n_warnings = timed_fit(trypsin[::stride], "auto", coupling=coupling)
        print(
            f"trypsin, stride {stride}, coupling {coupling}: {model.n_components_} components, "
            f"{seconds:.1f} s, {n_warnings} warnings",
            flush=True,
        )
