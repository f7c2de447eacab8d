"""Regions, states and their kinetics, on simulations whose truth is known."""

import numpy as np
import pandas as pd
import pytest

import torsionmix as tm
from torsionmix.analysis.dependence import measure_dependence
from torsionmix.analysis.lumping import without_flicker

pytestmark = pytest.mark.filterwarnings("ignore:populations and errors are unreliable")


def same_partition(first, second):
    return len(set(zip(first, second, strict=True))) == len(set(first)) == len(set(second))


def test_independent_loops_are_regions_with_every_frame_right(hops, frames_at):
    slow, quick = hops(4000, 150), hops(4000, 25)
    still = {f"psi_{number}": -42 for number in range(30, 40)}
    frames = frames_at(psi_5=170 * quick, psi_20=170 * slow - 42, phi_21=120 * slow - 63, **still)
    states = tm.find_states(frames)
    assert states.regions["residues"].tolist() == ["20-21", "5"]
    assert same_partition(states.labels["region_1"], slow)
    assert same_partition(states.labels["region_2"], quick)
    assert states.couplings.empty
    state = states.labels["region_1"][slow.argmax()]
    row, n_exits = states.table.iloc[state], (np.diff(slow) == -1).sum()
    assert row["population"] == pytest.approx(slow.mean())
    assert row["lifetime"] == pytest.approx(slow.sum() / n_exits)
    assert (
        states.transitions.query(f"region == 1 and from_state == {state}")["count"].item()
        == n_exits
    )
    assert states.modes[1].loc[state, ["psi_20", "phi_21"]].tolist() == pytest.approx(
        [128, 57], abs=2
    )
    assert slow[row["typical_row"] - 1] == 1
    pd.testing.assert_frame_equal(tm.find_states(frames, n_jobs=2).table, states.table)


def test_distant_parts_are_one_region_or_coupled(hops, frames_at):
    lead, other = hops(8000, 30), hops(8000, 30)
    still = {f"psi_{number}": -42 for number in range(70, 80)}
    frames = frames_at(psi_5=170 * lead, psi_30=170 * lead, psi_60=170 * (lead & other), **still)
    states = tm.find_states(frames)
    assert sorted(states.regions["residues"]) == ["5,30", "60"]
    assert states.regions["coupled_to"].tolist() == [[2], [1]]


def test_slow_series_do_not_depend_on_each_other_by_chance(hops):
    labels = np.column_stack([hops(3000, 400) for _ in range(80)])
    found = measure_dependence(labels, np.ones(3000), np.zeros(3000, dtype=int))
    pairs = np.triu_indices(80, 1)
    # A test that took the frames for independent would find most pairs dependent.
    assert (2 * 3000 * found.information[pairs] > 10).mean() > 0.5
    assert (found.p_values[pairs] < 0.05).mean() < 0.05


def test_basins_that_exchange_quickly_are_one_state(hops, frames_at):
    slow = hops(6000, 200)
    frames = frames_at(psi_1=np.where(slow, 180, 120 * hops(6000, 6) - 60))
    assert same_partition(tm.find_states(frames).labels["region_1"], slow)
    assert len(tm.find_states(frames, timescale=1).table) == 3
    nothing = tm.find_states(frames, timescale=1000)
    assert nothing.table.empty
    assert len(nothing.labels) == 6000


def test_independent_frames_keep_their_basins(rng, frames_at):
    truth = rng.choice(3, 1500, p=[0.6, 0.39, 0.01])
    states = tm.find_states(frames_at(chi1_3=120 * truth - 60, kappa=60))
    assert same_partition(states.labels["region_1"], truth)


def test_flicker_at_a_boundary_is_no_transition(frames_at):
    frames = frames_at(psi_1=np.repeat([57, 123], [1400, 600]), kappa=16)
    with pytest.warns(tm.TorsionmixWarning, match="unreliable for region 1"):
        assert tm.find_states(frames).table["transitions"].tolist() == [1, 0]


def test_the_way_between_two_cores_is_cut_once_and_not_across_runs():
    labels = np.array([0, 1, 0, 1, 0, 1, 1, 0, 1, 0, -1, 0])
    is_core = np.isin(np.arange(12), [0, 2, 6, 9])
    runs = np.repeat([0, 1], [8, 4])
    assert without_flicker(labels, is_core, runs).tolist() == [0, 0, 0, 0, 1, 1, 1, 1, 0, 0, -1, 0]


def test_runs_keep_their_identity(frames_at):
    frames = frames_at(psi_1=np.repeat([0, 170, 0], 300)).assign(structure=np.repeat([*"abc"], 300))
    states = tm.find_states(frames)
    assert states.transitions.empty
    assert states.table["visits"].tolist() == [2, 1]
    assert states.table["error"].tolist() == pytest.approx([1 / 3, 1 / 3])
    assert [set(run) for run in states.trajectories(1)] == [{0}, {1}, {0}]


def test_weights_give_the_unbiased_populations(hops, frames_at):
    truth = hops(3000, 30)
    weights = np.where(truth, 9e-9, 1e-9)
    table = tm.find_states(frames_at(psi_1=170 * truth), sample_weight=weights).table
    assert table["population"][0] == pytest.approx(np.average(truth, weights=weights))


def test_frames_with_missing_angles_are_judged_by_the_others(hops, frames_at):
    truth = hops(1000, 30)
    frames = frames_at(psi_1=170 * truth, phi_2=120 * truth, phi_9=np.nan)
    frames.loc[::3, "psi_1"] = frames.loc[::10, "phi_2"] = np.nan
    labels = tm.find_states(frames).labels["region_1"]
    is_known = labels.index % 30 > 0
    assert (labels[~is_known] == -1).all()
    assert same_partition(labels[is_known], truth[is_known])


@pytest.mark.parametrize(("resname", "n_regions"), [("PHE", 0), ("LEU", 1)])
def test_a_ring_flip_is_no_state(hops, frames_at, resname, n_regions):
    table = frames_at(phi=-63, chi1=-60, chi2=180 * hops(500, 30) - 90)
    table = table.assign(model=np.arange(500), resseq=7, resname=resname)
    assert len(tm.find_states(table, chi=True).regions) == n_regions
    assert tm.find_states(table).regions.empty


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": np.full((9, 2), 170)}, "radians"),
        ({"frames": np.zeros((3, 2))}, "3 frames cannot"),
        ({"frames": np.zeros((9, 0))}, "shape"),
        ({"timescale": -1}, "timescale"),
        ({"sample_weight": [1, 2]}, "each of the 9 frames"),
        ({"chi": True}, "no chi1"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(tm.InputError, match=message):
        tm.find_states(**{"frames": np.zeros((9, 2)), **arguments})


def test_each_array_or_table_of_a_list_is_a_run(frames_at):
    runs = [frames_at(psi_1=np.full(n, center)) for n, center in ((300, -40), (100, 140))]
    for given in runs, [run.to_numpy() for run in runs]:
        states = tm.find_states(given)
        assert states.table["population"].tolist() == pytest.approx([0.75, 0.25])
        assert states.table["transitions"].tolist() == [0, 0]
        assert states.labels.loc[300, ["structure", "model"]].tolist() == [2, 1]
    weighted = tm.find_states(runs, sample_weight=[np.ones(300), np.full(100, 3)])
    assert weighted.table["population"].tolist() == pytest.approx([0.5, 0.5])
    assert tm.find_states(np.stack([runs[0][:100], runs[1]])).runs[-1] == 1
    with pytest.raises(tm.InputError, match="differ in the angles psi_2"):
        tm.find_states([runs[0], runs[1].assign(psi_2=0.1)])


def test_one_series_that_never_switches_still_has_a_label_row_for_each_frame(rng):
    assert tm.find_states(rng.vonmises(0, 20, 50)).labels["row"].tolist() == list(range(1, 51))


def test_weights_that_hide_the_states_draw_a_warning(hops, frames_at):
    with pytest.warns(tm.TorsionmixWarning, match="1.0 effective rows of 400"):
        tm.find_states(frames_at(psi_1=170 * hops(400, 10)), sample_weight=np.r_[1e6, np.ones(399)])


def test_what_may_be_a_ring_flip_draws_a_warning(hops, frames_at):
    frames = frames_at(chi2_1=180 * hops(600, 15) - 90, chi2_9=120 * hops(600, 15) + 60)
    with pytest.warns(tm.TorsionmixWarning, match="half a turn of chi2_1 parts"):
        tm.find_states(frames)
