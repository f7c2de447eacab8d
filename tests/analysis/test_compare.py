"""Divergences and entropies against closed forms, the test of scatter, and pairing residues."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torsionmix as tm
from torsionmix.analysis.significance import SIGNIFICANCE, Side, p_value


def test_values_agree_with_closed_forms(rng, frames_at):
    n = 6000
    a = frames_at(psi_1=np.zeros(n), psi_2=0, psi_3=170 * (rng.random(n) < 0.2), phi_3=-60)
    b = frames_at(psi_1=np.zeros(n), psi_2=170, psi_3=170 * (rng.random(n) < 0.8), phi_3=-60)
    table = tm.compare(a, b, random_state=0).table
    well, choice = stats.vonmises(25).entropy(), stats.entropy([0.2, 0.8])
    assert table["divergence"].tolist() == pytest.approx(
        [0, np.log(2), np.log(2) - choice], abs=0.01
    )
    for side in "entropy_a", "entropy_b":
        assert table[side].tolist() == pytest.approx([well, well, 2 * well + choice], abs=0.04)
    assert table["differs"].tolist() == [False, True, True]
    pd.testing.assert_frame_equal(tm.compare(a, b, random_state=0, n_jobs=2).table, table)


def test_a_change_of_coupling_alone_is_seen():
    laws = [tm.MultivariateVonMises([0, 0], [20, 20], [[0, lam], [lam, 0]]) for lam in (15, -15)]
    a, b = (pd.DataFrame(law.rvs(4000, 0), columns=["phi_1", "psi_1"]) for law in laws)
    row = tm.compare(a, b, random_state=0).table.iloc[0]
    grid = np.stack(np.meshgrid(*[np.linspace(-np.pi, np.pi, 100)] * 2), -1).reshape(-1, 2)
    p, q = (law.pdf(grid) / law.pdf(grid).sum() for law in laws)
    exact = stats.entropy((p + q) / 2) - (stats.entropy(p) + stats.entropy(q)) / 2
    assert row["divergence"] == pytest.approx(exact, abs=0.015)
    assert row["differs"]


def is_flagged(rng, first, second, n_runs=1):
    runs = np.arange(len(first)) * n_runs // len(first)
    sides = [
        Side(rng.normal(2.5 * s[:, None], 0.2), np.ones(len(s)), runs) for s in (first, second)
    ]
    return p_value(*sides) < SIGNIFICANCE


@pytest.mark.parametrize("stay", [3, 40, 200, 600])
def test_two_halves_of_a_run_are_seldom_flagged(rng, hops, stay):
    assert np.mean([is_flagged(rng, *hops(800, stay).reshape(2, -1)) for _ in range(200)]) <= 0.05


def test_the_spread_between_runs_counts_as_scatter(rng):
    first, second = np.repeat([0, 0, 0, 1], 100), np.repeat([1, 0, 1, 1], 100)
    assert not is_flagged(rng, first, second, n_runs=4)
    assert is_flagged(rng, np.tile(first[::10], 10), np.tile(second[::10], 10), n_runs=4)


def test_weights_undo_a_bias(rng, frames_at):
    is_other = rng.random((2, 3000)) < [[0.5], [0.1]]
    a, b = (frames_at(psi_1=170 * side) for side in is_other)
    assert tm.compare(a, b).table["differs"].item()
    row = tm.compare(a, b, weights_a=np.where(is_other[0], 1, 9), random_state=0).table.iloc[0]
    assert row["divergence"] < 0.005
    assert not row["differs"]


@pytest.fixture
def chain(frames_at):
    def chain(names, first=1, chain="A", chi2=60):
        names = names.split()
        table = frames_at(phi=np.full(40 * len(names), -63), psi=-42, chi1=-60, chi2=chi2)
        return table.assign(
            model=np.repeat(np.arange(40), len(names)),
            chain=chain,
            resseq=np.tile(first + np.arange(len(names)), 40),
            resname=names * 40,
        )

    return chain


def test_other_numbering_is_aligned_and_a_mutant_compared_on_its_backbone(chain):
    a, b = chain("LEU LYS GLU MET ARG"), chain("HIS LEU LYS GLN MET ARG", first=3, chain="B")
    with pytest.warns(tm.TorsionmixWarning, match="only side B has: HIS 3"):
        table = tm.compare(a, b, chi=True).table
    assert table["resseq_b"].tolist() == [4, 5, 6, 7, 8]
    assert table["angles"][1:3].tolist() == ["phi psi chi1 chi2", "phi psi"]


def test_a_flipped_ring_is_no_difference(chain):
    comparison = tm.compare(chain("PHE LEU"), chain("PHE LEU", chi2=-120), "chi2", random_state=0)
    assert comparison.table["differs"].tolist() == [False, True]
    assert comparison.mixtures(0)[1].score([[np.radians(60)]]) > 0


def test_tables_of_frames_that_show_no_shift_are_paired_by_number(frames_at):
    a = frames_at(psi_1=np.zeros(20), psi_2=0)
    with pytest.raises(tm.InputError, match="no residue number in common"):
        tm.compare(a, a.set_axis(["psi_8", "psi_9"], axis=1))
    with pytest.warns(tm.TorsionmixWarning) as caught:
        tm.compare(a, a.set_axis(["psi_2", "psi_3"], axis=1))
    assert "numbered differently" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:left out")
@pytest.mark.parametrize("first", [1, 4, 101])
def test_the_angles_show_that_tables_of_frames_are_numbered_differently(frames_at, first):
    centers = np.array([-40, -40, 140, -40, 140, 140, 60, -40, 140, 60, -40])
    a = frames_at(**{f"psi_{1 + i}": np.full(30, c) for i, c in enumerate(centers)})
    b = frames_at(**{f"psi_{first + i}": np.full(30, c) for i, c in enumerate(centers[2:])})
    with pytest.warns(tm.TorsionmixWarning, match=f"paired in order, from 3 with {first};"):
        table = tm.compare(a, b, random_state=0).table
    assert (table["resseq_b"] - table["resseq"]).tolist() == [first - 3] * 9


def test_an_empty_column_does_not_cost_its_residue(frames_at):
    frames = frames_at(psi_1=np.zeros(30), phi_2=-60).assign(phi_1=np.nan)
    assert tm.compare(frames, frames).table["angles"].tolist() == ["psi", "phi"]
