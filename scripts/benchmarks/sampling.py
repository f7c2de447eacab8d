"""Exact draws a second, beside Pyro for two angles and the paper's sampler for seven."""

import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import torsionmix as tm
from benchmarks.reference import rna_mixture

MU, KAPPA, COUPLING = [-1.1, -0.7], [5.0, 7.0], 4.0


def run(shared: Path) -> None:
    with threadpool_limits(1):
        two_angles()
        seven_angles(rna_mixture(shared))


def per_second(draw: Callable[[int], object], n: int, repeats: int = 3) -> float:
    """The best rate of a few runs, in CPU time, after one small call for the set-up."""
    draw(10)
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        draw(n)
        seconds.append(time.process_time() - start)
    return n / min(seconds)


def two_angles() -> None:
    d = tm.MultivariateVonMises(MU, KAPPA, COUPLING * (1 - np.eye(2)))
    ours = per_second(lambda n: d.rvs(n, random_state=0), 1_000_000)
    print(f"2 angles, κ = {KAPPA}, λ = {COUPLING}: {ours:,.0f} draws a second")
    if find_spec("pyro") is None:
        print("  Pyro skipped: it is not installed (pip install pyro-ppl, which brings torch)")
        return
    theirs = per_second(pyro_sampler(), 20_000)
    print(f"  Pyro's SineBivariateVonMises {theirs:,.0f}: {ours / theirs:.0f}× (target 100×)")


def pyro_sampler() -> Callable[[int], object]:
    import torch
    from pyro.distributions import SineBivariateVonMises

    torch.set_num_threads(1)
    torch.manual_seed(0)
    peer = SineBivariateVonMises(*torch.tensor([*MU, *KAPPA, COUPLING], dtype=torch.float64))
    return lambda n: peer.sample((n,))


def seven_angles(model: tm.VonMisesMixture) -> None:
    weights, parameters = model.weights_, (model.means_, model.kappas_, model.lambdas_)
    ours = per_second(lambda n: model.sample(n, random_state=0), 1_000_000)
    print(f"rna.mixture.json, 7 angles: {ours:,.0f} draws a second (target 500,000)")

    # Draws over proposals, when each draw's component is chosen by weight.
    components = [tm.MultivariateVonMises(*own) for own in zip(*parameters, strict=True)]
    chain = np.array([d.acceptance_rate("chain") for d in components])
    paper = np.array([d.acceptance_rate("mardia-voss") for d in components])
    rate, paper_rate = 1 / (weights @ (1 / chain)), 1 / (weights @ (1 / paper))
    print(f"  acceptance {rate:.2f} (target 0.5), and {chain.min():.2f} in the worst component")
    easiest = components[paper.argmax()]
    proposals = per_second(lambda n: easiest.rvs(n, 0, "mardia-voss"), 100) / paper.max()
    print(
        f"  the paper's sampler accepts {paper_rate:.1e} of {proposals:,.0f} proposals a second: "
        f"{paper_rate * proposals:.2g} draws a second"
    )

    given = model.sample(100_000, random_state=1)[0]
    given[:, 3:] = np.nan
    far = given + np.random.default_rng(0).uniform(-np.pi, np.pi, given.shape)
    for label, rows in (("drawn from the model", given), ("uniform on the torus", far)):
        speed = per_second(lambda n, rows=rows: model.sample_conditional(rows[:n], 0), len(rows), 1)
        print(f"  4 angles given 3 that are {label}: {speed:,.0f} rows a second")
