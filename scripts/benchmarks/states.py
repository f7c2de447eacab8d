"""States and comparisons: known answers, the coverage of errors, false flags, and times."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import integrate, signal, stats
from sklearn.metrics import adjusted_rand_score

import torsionmix as tm
from torsionmix.analysis.significance import SIGNIFICANCE, Side, p_value
from torsionmix.mixture.basins.occupancy import Occupancy

Result = TypeVar("Result")

# The angles that lead trypsin's slowest tICA processes, as the data's manifest gives them.
SLOW_ANGLES = ("psi_200", "psi_59", "phi_198", "phi_196", "psi_94", "psi_42", "phi_156")
# φ and ψ of the two states of a made-up residue.
WELLS = np.radians([[-63, -42], [-100, 135]])


def timed(label: str, work: Callable[[], Result]) -> Result:
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    print(f"{label}: {time.perf_counter() - wall:.1f} s, {time.process_time() - cpu:.1f} s of CPU")
    return result


def switches(
    rng: np.random.Generator, shape: tuple[int, int], relaxation: float, share: float, start: bool
) -> np.ndarray:
    """Two-state Markov chains (n_series, n_frames): in equilibrium, or all from state 0."""
    is_redrawn = rng.random(shape) < -np.expm1(-1 / relaxation)
    draws = rng.random(shape) < share
    draws[:, 0] &= not start
    last = np.maximum.accumulate(is_redrawn * np.arange(shape[1]), axis=1)
    return np.take_along_axis(draws, last, axis=1).astype(int)


def as_frames(rng: np.random.Generator, states: np.ndarray, n_runs: int = 1) -> pd.DataFrame:
    """A residue for each series, far enough from the next to be a region of its own."""
    angles = rng.vonmises(WELLS[states], 25)
    columns = {
        f"{kind}_{5 * residue + 1}": angles[residue, :, column]
        for residue in range(len(states))
        for column, kind in enumerate(("phi", "psi"))
    }
    return pd.DataFrame(columns).assign(
        structure=np.arange(states.shape[1]) * n_runs // states.shape[1]
    )


def known_answers(shared: Path) -> None:
    folder = shared / "faults" / "simulations"
    states = timed("three loops", lambda: tm.find_states(folder / "three_loops.parquet"))
    found = states.labels.groupby(list(states.labels)).ngroup()
    truth = pd.read_csv(folder / "three_loops_truth.csv")["state"]
    print(f"  {states}; adjusted Rand index {adjusted_rand_score(truth, found):.4f}")

    path = shared / "ensembles" / "pentapeptide.parquet"
    reference = pd.read_parquet(path)
    for scale in None, 10, 35:
        states = timed(
            f"pentapeptide, timescale {scale}", lambda s=scale: tm.find_states(path, timescale=s)
        )
        labels = states.labels["region_1"]
        scores = [
            f"{n} {adjusted_rand_score(reference[n], labels):.3f}" for n in ("pcca4", "pcca5")
        ]
        print(f"  {states}; adjusted Rand index against {', '.join(scores)}")

    path = shared / "ensembles" / "trypsin.parquet"
    states = timed("trypsin", lambda: tm.find_states(path))
    rank = {name: region for region, names in states.regions["angles"].items() for name in names}
    print(f"  {states}; regions of the slow angles: {[(n, rank.get(n)) for n in SLOW_ANGLES]}")
    table = tm.read_table(path)
    is_a = table["structure"].str.startswith("a")
    found = timed(
        "trypsin's two families", lambda: tm.compare(table[is_a], table[~is_a], random_state=0)
    )
    print(f"  {found}")


def flagged(a: pd.DataFrame, b: pd.DataFrame) -> np.ndarray:
    """The column ``differs`` of `compare`, without the fits that it does not depend on."""
    residues = pd.Series({name: name[4:] for name in a if name[:4] in ("phi_", "psi_")})
    runs = [pd.factorize(side["structure"])[0] for side in (a, b)]
    flags = []
    for names in residues.groupby(residues).groups.values():
        sides = zip((a[names].to_numpy(), b[names].to_numpy()), runs, strict=True)
        flags.append(p_value(*(Side(X, np.ones(len(X)), own) for X, own in sides)) < SIGNIFICANCE)
    return np.array(flags)


def real_flags(shared: Path) -> None:
    """Between parts of real simulations that ought to be alike."""
    folder = shared / "ensembles"
    table = tm.read_table(folder / "trypsin.parquet")
    is_odd = table["structure"].str[1:].astype(int) % 2 == 1
    found = {"trypsin, odd and even runs": flagged(table[is_odd], table[~is_odd])}
    for name in "pentapeptide.parquet", "glu7.csv.gz", "asp7.csv.gz":
        table = tm.read_table(folder / name)
        runs = (table if "structure" in table else table.assign(structure=0)).groupby("structure")
        halves = [flagged(run[: len(run) // 2], run[len(run) // 2 :]) for _, run in runs]
        found[f"{name}, halves of each run"] = np.concatenate(halves)
    for label, flags in found.items():
        print(f"{label}: {flags.sum()} of {len(flags)} residues flagged")


def closed_forms() -> None:
    """Von Mises pairs: SciPy has their entropy in closed form, and integrates the divergence."""
    rng, misses = np.random.default_rng(0), []
    for shift, kappa_a, kappa_b in (
        (0, 20, 20),
        (0.1, 20, 20),
        (0.5, 20, 10),
        (0, 2, 50),
        (3, 20, 20),
    ):
        a, b = stats.vonmises(kappa_a), stats.vonmises(kappa_b, shift)

        def integrand(x: float, a=a, b=b) -> float:  # noqa: ANN001
            pair = np.array([a.pdf(x), b.pdf(x)])
            return pair @ np.log(pair / pair.mean()) / 2

        exact = [integrate.quad(integrand, -np.pi, np.pi, limit=200)[0], a.entropy(), b.entropy()]
        found = tm.compare(a.rvs((10_000, 1), rng), b.rvs((10_000, 1), rng), random_state=0).table
        misses.append(
            found.loc[0, ["divergence", "entropy_a", "entropy_b"]].to_numpy(float) - exact
        )
    worst = np.abs(misses).max(axis=0)
    print(
        f"largest miss on 10,000 frames: divergence {worst[0]:.4f}, entropy {worst[1:].max():.4f}"
    )


def coverage(n_trials: int = 200, n_frames: int = 4000) -> None:
    """How often two errors cover the true population, or else the result warns."""
    rng = np.random.default_rng(0)
    print("runs  start  share  relaxation  trusted  covered if trusted  covered or warned")
    for n_runs, start in (1, False), (4, False), (4, True), (20, True):
        joins = np.arange(n_frames) % (n_frames // n_runs) == 0
        for share in 0.5, 0.1:
            for relaxation in 5, 20, 60, 200:
                outcomes = []
                for _ in range(n_trials):
                    states = switches(rng, (n_runs, n_frames // n_runs), relaxation, share, start)
                    occupancy = Occupancy(2)
                    occupancy.add(states.ravel(), joins)
                    row = occupancy.table().loc[1]
                    outcomes.append(
                        (row["reliable"], abs(row["population"] - share) <= 2 * row["error"])
                    )
                trusted, covered = np.array(outcomes).T
                among = f"{covered[trusted].mean():.0%}" if trusted.sum() >= 30 else "-"
                print(
                    f"{n_runs:4}  {'same' if start else 'any':>5}  {share:5}  {relaxation:10}  "
                    f"{trusted.mean():7.0%}  {among:>18}  {(covered | ~trusted).mean():17.0%}",
                    flush=True,
                )


def made_up_flags(n_residues: int = 200, n_frames: int = 1000) -> None:
    """The share of residues flagged between two halves of a run, and between two populations."""
    rng = np.random.default_rng(0)
    print("relaxation  halves at 50%  halves at 10%  4 runs a side  20% against 80%  drift")
    for relaxation in 10, 50, 250, 1000, 4000:
        sides = []
        for share in 0.5, 0.1:
            whole = as_frames(
                rng, switches(rng, (n_residues, 2 * n_frames), relaxation, share, False)
            )
            sides.append((whole[:n_frames], whole[n_frames:]))
        for n_runs, shares in (4, (0.5, 0.5)), (1, (0.2, 0.8)):
            shape = n_residues * n_runs, n_frames // n_runs
            series = (switches(rng, shape, relaxation, share, False) for share in shares)
            sides.append([as_frames(rng, s.reshape(n_residues, -1), n_runs) for s in series])
        # One well whose centre wanders by 9°, as an Ornstein–Uhlenbeck process.
        whole = as_frames(rng, np.zeros((n_residues, 2 * n_frames), dtype=int))
        memory, kicks = np.exp(-1 / relaxation), rng.normal(0, 0.15, (2 * n_frames, 2 * n_residues))
        kicks[1:] *= np.sqrt(1 - memory**2)
        whole.iloc[:, :-1] += signal.lfilter([1], [1, -memory], kicks, axis=0)
        sides.append((whole[:n_frames], whole[n_frames:]))
        rates = [flagged(a, b).mean() for a, b in sides]
        print(f"{relaxation:10}", *(f"{rate:13.1%}" for rate in rates), sep="  ", flush=True)


def false_couplings(n_trials: int = 10) -> None:
    rng = np.random.default_rng(0)
    for relaxation in 20, 400:
        n_wrong = 0
        for _ in range(n_trials):
            states = tm.find_states(
                as_frames(rng, switches(rng, (12, 4000), relaxation, 0.3, False))
            )
            n_wrong += (
                len(states.couplings) > 0 or states.regions["residues"].str.contains(",").any()
            )
        print(f"12 lone switches, relaxation {relaxation}: {n_wrong}/{n_trials} joined or coupled")


def scaling() -> None:
    rng = np.random.default_rng(0)
    for n_frames in 20_000, 80_000:
        states = switches(rng, (50, n_frames), 50, 0.3, False)
        states[10:] = 0
        frames = as_frames(rng, states)
        timed(f"states of 50 residues by {n_frames:,} frames", lambda f=frames: tm.find_states(f))
        tracemalloc.start()
        tm.find_states(frames)
        print(f"  peak of {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MB")
        tracemalloc.stop()
    a, b = (as_frames(rng, switches(rng, (200, 10_000), 50, 0.3, False)) for _ in range(2))
    timed("compare 200 residues by 10,000 frames", lambda: tm.compare(a, b, random_state=0))


def run(shared: Path) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tm.TorsionmixWarning)  # of short runs, which are the point
        known_answers(shared)
        closed_forms()
        coverage()
        made_up_flags()
        real_flags(shared)
        false_couplings()
        scaling()
