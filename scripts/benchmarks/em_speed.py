"""Time of an EM iteration and of a whole fit beside GaussianMixture, and of the E-step's floor."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import torsionmix as tm
from benchmarks.held_out import read_split
from benchmarks.reference import rna_mixture
from torsionmix._threads import count_threads
from torsionmix.mixture.e_step import expect_rows, exponential_type
from torsionmix.mixture.estimator import state_of
from torsionmix.mixture.input_checks import as_rows
from torsionmix.mixture.state import to_mixture

SEEDS = range(3)
# Iterations of a short and of a long fit. Their difference leaves out the start.
SHORT, LONG = 5, 25


def run(shared: Path) -> None:
    warnings.simplefilter("ignore")
    phipsi, test = read_split(shared, "phipsi")
    workloads = [
        ("phipsi", phipsi, 30, 20),
        ("rna", read_split(shared, "rna")[0], 50, 2),
        ("draws", rna_mixture(shared).sample(1_000_000, random_state=0)[0], 50, 6),
    ]
    with threadpool_limits(1):
        print("-- processor time, on one thread each")
        for name, X, size, target in workloads:
            print(f"{name}: {len(X):,} rows, {X.shape[1]} angles, {size} components")
            iterations(X, size, target)
            e_step(X, size)
        whole_fits(phipsi, test, 30, time.process_time)
    print("-- by the clock, on every core")
    whole_fits(phipsi, test, 30, time.perf_counter)
    second_thread(np.resize(phipsi, (1_000_000, 2)), 30)
    second_thread(workloads[-1][1], 50)


def second_thread(X: np.ndarray, size: int) -> None:
    """Time one pass over the rows on one thread and on two."""
    model = tm.VonMisesMixture(size, max_iter=5, random_state=0).fit(X[:10_000])
    expect = partial(expect_rows, to_mixture(state_of(model).density, True), np.float32)
    one, two = (
        seconds(partial(as_rows(X, n_jobs=n).total, expect), time.perf_counter, 5) for n in (1, 2)
    )
    print(
        f"a second thread, {len(X):,} rows of {X.shape[1]} angles: {1e3 * one:.0f} ms to "
        f"{1e3 * two:.0f} ms, {one / two:.2f}× (target 1.7×)"
    )


def seconds(work: Callable[[], object], clock: Callable[[], float], repeats: int = 1) -> float:
    """The least time of some runs."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def iterations(X: np.ndarray, size: int, target: float) -> None:
    is_large = len(X) > 500_000

    def per_iteration(estimator: Any, short: int, long: int) -> np.ndarray:
        fits = [estimator(size, tol=0, max_iter=n, random_state=0).fit for n in (short, long)]
        first, second = (
            seconds(partial(fit, X), time.process_time, 1 if is_large else 3) for fit in fits
        )
        return 1e3 * np.array([(second - first) / (long - short), second / long])

    counts = (1, 5) if is_large else (SHORT, LONG)
    ours, theirs = (per_iteration(kind, *counts) for kind in (tm.VonMisesMixture, GaussianMixture))
    labels = ("one more iteration", f"a fit of {counts[1]} iterations, per iteration")
    for label, mine, peer in zip(labels, ours, theirs, strict=True):
        print(
            f"  {label}: {mine:.1f} ms, GaussianMixture {peer:.1f} ms: "
            f"{peer / mine:.1f}× (target {target}×)",
            flush=True,
        )


def e_step(X: np.ndarray, size: int) -> None:
    """Compare the E-step with one exponential per row and component, taken in cache."""
    model = tm.VonMisesMixture(size, max_iter=5, random_state=0).fit(X[:: len(X) // 10_000])
    mixture, precision = to_mixture(state_of(model).density, True), exponential_type(len(X), size)
    step = seconds(partial(expect_rows, mixture, precision, X, None), time.process_time, 3)
    floors = []
    for dtype in (np.float64, np.float32):
        logs = np.linspace(-30, 0, 20_000, dtype=dtype)
        exponentiate = partial(np.exp, logs, out=np.empty_like(logs))
        floors.append(1e9 * seconds(exponentiate, time.perf_counter, 200) / len(logs))
    print(
        f"  E-step: {1e9 * step / (len(X) * size):.1f} ns per row and component; one exponential "
        f"takes {floors[0]:.1f} ns in float64 and {floors[1]:.1f} ns in float32"
    )


def whole_fits(train: np.ndarray, test: np.ndarray, size: int, clock: Callable[[], float]) -> None:
    def measure(estimator: Any) -> tuple[float, float]:
        models = [estimator(size, random_state=seed) for seed in SEEDS]
        times = [seconds(partial(model.fit, train), clock) for model in models]
        return float(np.mean(times)), float(np.mean([model.score(test) for model in models]))

    ours, score = measure(tm.VonMisesMixture)
    print(f"whole fit of phipsi, defaults, mean of {len(SEEDS)} seeds: {ours:.2f} s, {score:.4f}")
    theirs, score = measure(GaussianMixture)
    print(f"  GaussianMixture {theirs:.2f} s, {score:.4f}: {theirs / ours:.1f}× (target 5×)")
    if find_spec("bvvmmm") is None:
        print("  bvvmmm skipped: it is not installed (pip install bvvmmm, which brings torch)")
        return
    import torch
    from bvvmmm import SineBVvMMM

    torch.set_num_threads(count_threads(None))
    for start in ("random", "kmeans++"):
        peer = SineBVvMMM(size, device="cpu", seed=0, init_method=start)
        theirs, score = (seconds(partial(peer.fit, train), clock), float(peer.ln_pdf(test).mean()))
        print(
            f"  bvvmmm from {start} {theirs:.2f} s, {score:.4f}: {theirs / ours:.1f}× (target 1×)"
        )
