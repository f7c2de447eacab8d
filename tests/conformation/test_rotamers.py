"""Side chains that follow φ and ψ: their densities, their draws, and what packing is given."""

import gzip
import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torsionmix as tm
from torsionmix.conformation.model import for_sequence

PHI, PSI, OMEGA, CHI1, CHI2 = range(5)
SEQUENCE = ["ALA", "VAL", "PHE", "GLY"]
ANGLES = np.radians(
    [
        [-70, 140, 180, np.nan, np.nan, np.nan, np.nan],
        [-120, 150, 178, -62, np.nan, np.nan, np.nan],
        [-100, 160, -175, 65, 85, np.nan, np.nan],
        [-80, -20, 180, np.nan, np.nan, np.nan, np.nan],
    ]
)


@pytest.fixture(scope="module")
def model(saved_models):
    """Four states. Valine and phenylalanine follow the backbone."""
    return tm.load(saved_models / "protein-v2.json.gz")


@pytest.fixture(scope="module")
def bound(model):
    return for_sequence(model, SEQUENCE)


def without(angles, row, columns):
    blanked = angles.copy()
    blanked[row, columns] = np.nan
    return blanked


def on_grid(bound, angles, row, columns, n):
    """The chain's density with some angles at the midpoints of n cells each; shape (n, ..., n)."""
    grid = (np.arange(n) + 0.5) * 2 * np.pi / n - np.pi
    filled = np.tile(angles, (n ** len(columns), 1, 1))
    filled[:, row, columns] = list(product(grid, repeat=len(columns)))
    return np.exp(bound.log_densities(filled).sum(axis=1)).reshape([n] * len(columns))


def ks_p_value(draws, masses):
    edges, cumulative = np.linspace(-np.pi, np.pi, len(masses) + 1), np.append(0, masses.cumsum())
    return stats.kstest(draws, lambda x: np.interp(x, edges, cumulative / cumulative[-1])).pvalue


def test_the_density_is_the_one_that_the_file_format_describes(model, saved_models):
    document = json.loads(gzip.decompress((saved_models / "protein-v2.json.gz").read_bytes()))
    phi, psi, chi1 = -2.1, 2.6, -1.0

    def densities(part, x):
        kappas = [np.diag(precision) for precision in part["precisions"]]
        parameters = zip(part["means"], kappas, part["precisions"], strict=True)
        return np.ravel(
            [tm.MultivariateVonMises(m, k, np.diag(k) - p).pdf(x) for m, k, p in parameters]
        )

    valine = document["parts"]["VAL"]
    factors = valine["backbone_factors"]
    terms = [f(a * phi + b * psi) for a, b in factors["frequencies"] for f in (np.cos, np.sin)]
    weights = valine["weights"] * np.exp(np.dot(terms, factors["coefficients"]))
    weights *= (1 - factors["floor"]) / weights.sum(axis=1, keepdims=True)
    weights += factors["floor"] / weights.shape[1]
    labels = document["labels"]["residue"][document["residues"].index("VAL")]
    prior = np.multiply(document["occupancy"], labels)
    emitted = densities(document["parts"]["core"], [phi, psi]) * (
        weights @ densities(valine, [chi1])
    )
    table = pd.DataFrame({"resname": ["VAL"], "phi": phi, "psi": psi, "chi1": chi1})
    assert model.score(table) == pytest.approx(np.log(prior @ emitted / prior.sum()), abs=1e-5)


@pytest.mark.parametrize(
    ("row", "columns", "missing"),
    [
        (1, [PHI], []),
        (1, [PSI], []),
        (1, [PHI, PSI], []),
        (1, [CHI1], []),
        (1, [CHI1], [PHI]),
        (1, [CHI1], [PHI, PSI]),
        (2, [CHI1, CHI2], []),
        (2, [PSI], [CHI1]),
        (2, [CHI2], [PSI]),
    ],
)
def test_a_missing_angle_is_integrated_out(bound, row, columns, missing):
    angles = without(ANGLES, row, missing)
    densities = on_grid(bound, angles, row, columns, 360 if len(columns) == 1 else 90)
    expected = bound.log_densities(without(angles, row, columns)[None]).sum()
    integral = densities.mean() * (2 * np.pi) ** len(columns)
    assert np.log(integral) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("row", "column", "also_drawn"),
    [
        (1, CHI1, []),
        (1, CHI1, [PHI, PSI]),
        (1, PSI, []),
        (1, PSI, [PHI]),
        (2, PHI, []),
        (2, PSI, [CHI2]),
        (2, CHI1, [PSI]),
    ],
)
def test_draws_follow_the_density_given_the_rest(bound, row, column, also_drawn):
    given = without(ANGLES, row, [column, *also_drawn])
    drawn = bound.draw(4000, np.random.default_rng(0), given=given)[:, row, column]
    assert ks_p_value(drawn, on_grid(bound, given, row, [column], 720)) > 1e-3


def test_that_check_catches_a_backbone_that_ignores_the_fixed_chi(bound):
    given = without(ANGLES, 1, [PSI])
    drawn = bound.draw(4000, np.random.default_rng(0), given=without(given, 1, [CHI1]))[:, 1, PSI]
    assert ks_p_value(drawn, on_grid(bound, given, 1, [PSI], 720)) < 1e-6


def test_a_chi_that_no_backbone_suits_still_gets_one(bound):
    given = without(ANGLES, 2, [PHI, PSI])
    given[2, [CHI1, CHI2]] = 0
    assert np.isfinite(bound.draw(20, np.random.default_rng(0), given=given)[:, 2, :5]).all()


@pytest.mark.parametrize("repeats", [1, 3, 40])
def test_each_draw_suits_its_own_given_angles(bound, repeats):
    given = np.tile(without(ANGLES, 1, [CHI1]), (2, 1, 1))
    given[0, 1, :2] = np.radians([-62, -45])
    given[1, 1, :2] = np.radians([-135, 165])
    given = np.tile(given.repeat(repeats, axis=0), (240 // repeats, 1, 1))
    drawn = bound.draw(len(given), np.random.default_rng(0), given=given)
    is_trans, is_helical = np.abs(drawn[:, 1, CHI1]) > 2.1, given[:, 1, PSI] < 0
    assert is_trans[is_helical].mean() > 0.85 > 0.2 > is_trans[~is_helical].mean()
    assert len(np.unique(drawn[:, 1, CHI1])) == len(drawn)


@pytest.mark.parametrize("missing", [[], [PHI], [PHI, PSI]])
@pytest.mark.parametrize("version", [1, 2])
def test_packing_gets_the_density_of_chi_given_the_whole_backbone(saved_models, version, missing):
    bound = for_sequence(tm.load(saved_models / f"protein-v{version}.json.gz"), SEQUENCE)
    angles = without(without(ANGLES, 1, [CHI1]), 2, missing)
    alanine, _, phenylalanine, glycine = bound.side_chains(angles)
    both = bound.log_densities([angles, without(angles, 2, [CHI1, CHI2])]).sum(axis=1)
    assert alanine is None and glycine is None
    assert phenylalanine.weights.sum() == pytest.approx(1)
    scaled, log_scales = phenylalanine.emission.component_likelihoods(angles[2:3, 3:5])
    assert np.log(scaled @ phenylalanine.weights) + log_scales == pytest.approx([both[0] - both[1]])


@pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
def test_training_finds_a_rotamer_that_follows_psi_within_one_state():
    rng = np.random.default_rng(0)
    phi, psi = rng.vonmises([-2.0, 2.3], 8, (4000, 2)).T

    def trans_share(psi):
        return 1 / (1 + np.exp(6 * np.sin(psi - 2.3)))

    chi1 = rng.vonmises(np.where(rng.random(4000) < trans_share(psi), np.pi, -1.0), 50)
    table = pd.DataFrame({"resname": "VAL", "phi": phi, "psi": psi, "chi1": chi1})
    valine = for_sequence(tm.ConformationModel(1, random_state=0).fit(table), ["VAL"])
    for value in 1.9, 2.3, 2.7:
        (side_chain,) = valine.side_chains([[-2.0, value, *[np.nan] * 5]])
        found = side_chain.weights[np.abs(side_chain.emission.components.means[:, 0]) > 2.1].sum()
        assert found == pytest.approx(trans_share(value), abs=0.05)
