from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp, softmax

from torsionmix import pretrained
from torsionmix.conformation.polymers import CHIS
from torsionmix.modeling.side_chains.marginals import pair_energies, propagate, thin
from torsionmix.modeling.side_chains.network import learned_energies
from torsionmix.modeling.side_chains.prediction import _well_means
from torsionmix.modeling.side_chains.rotamer_draws import (
    chi_offsets,
    draw_rotamers,
    side_chain_distributions,
)
from torsionmix.relaxation.energy.potential import Potential
from torsionmix.structure.preparation.native import read_native


@pytest.fixture(scope="module")
def ubiquitin(data):
    native = read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)
    topology, potential = native.topology, Potential(native.topology)
    is_free = ~topology.atoms["standard_name"].isin(["N", "CA", "C", "O", "OXT"]).to_numpy()
    distributions = side_chain_distributions(topology, pretrained("protein"), native.angles)
    draws = draw_rotamers(
        topology, potential.points, native.coords, distributions, is_free, np.random.default_rng(0)
    )
    return SimpleNamespace(native=native, potential=potential, draws=draws, is_free=is_free)


def test_belief_propagation_is_exact_on_a_tree():
    rng = np.random.default_rng(0)
    costs, energies = rng.normal(size=(4, 3)), rng.normal(size=(3, 3, 3)).astype(np.float32)
    costs[2, 2] = np.inf
    pairs = np.array([[0, 1], [1, 2], [1, 3]])
    states = np.indices((3,) * 4).reshape(4, -1)
    total = sum(own[state] for own, state in zip(costs, states, strict=True))
    total += sum(own[tuple(states[pair])] for own, pair in zip(energies, pairs, strict=True))
    exact = [np.bincount(state, softmax(-total)) for state in states]
    np.testing.assert_allclose(propagate(costs, pairs, energies), exact, atol=1e-4)


def test_thinning_keeps_weighted_sums():
    rng = np.random.default_rng(0)
    costs = np.tile([0.0, 1.0, np.inf, 2.0, 3.0, 4.0], (20_000, 1))
    kept, thinned = thin(costs, softmax(-costs, axis=1), 3, rng)
    assert np.isfinite(thinned).all()
    sums = np.bincount(kept.ravel(), np.exp(-thinned).ravel()) / len(costs)
    np.testing.assert_allclose(sums, np.exp(-costs[0]), rtol=0.05)
    kept, thinned = thin(costs[:1], softmax(-costs[:1], axis=1), 6, rng)
    assert thinned.tolist() == [[0, 1, 2, 3, 4, np.inf]] and kept[0, 2] == 3


def test_the_energies_of_pairs_are_those_of_the_packer(ubiquitin):
    draws, potential, k = ubiquitin.draws, ubiquitin.potential, 12
    kept = np.tile(np.arange(k), (len(draws.rows), 1))
    pairs, energies = pair_energies(draws, kept, np.full(len(kept), k), potential.table)
    among_first = np.zeros(kept.shape)
    np.add.at(among_first, pairs[:, 0], energies[:, :, 0])
    np.add.at(among_first, pairs[:, 1], energies[:, 0])
    points = potential.points.place_typed(ubiquitin.native.coords)
    packer = potential.packer(points, draws.side_chains, draws.positions[:, :k])
    # Pairs of side chains that are far apart are left out.
    np.testing.assert_allclose(among_first, packer.energies(0.0 * kept, fixed=0.0), atol=0.5)
    assert among_first.std() > 2


def test_the_network_reads_only_the_shape_of_the_main_chain(ubiquitin):
    native, draws = ubiquitin.native, ubiquitin.draws
    turn = Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix()
    coords = np.where(ubiquitin.is_free[:, None], np.nan, native.coords @ turn + 500)
    turned = replace(draws, positions=draws.positions @ turn + 500)
    np.testing.assert_allclose(
        learned_energies(native.topology, coords, turned),
        learned_energies(native.topology, native.coords, draws),
        atol=0.01,
    )


def test_the_network_favours_the_rotamers_of_a_crystal(ubiquitin):
    native, draws = ubiquitin.native, ubiquitin.draws
    crystal = np.nan_to_num(native.angles[draws.rows, CHIS])
    offsets = chi_offsets(draws.chis, crystal[:, None], draws.periods[:, None])
    nearness = -0.5 * ((offsets[..., :2] / np.radians(20)) ** 2).sum(axis=2)

    def log_probability(costs):
        return (logsumexp(nearness - costs, axis=1) - logsumexp(-costs, axis=1)).mean()

    learned = learned_energies(native.topology, native.coords, draws)
    assert log_probability(draws.costs + learned) > log_probability(draws.costs) + 0.02


def test_a_rotamer_moves_to_the_mean_of_its_own_well():
    chis = np.radians([[[170.0], [-170.0], [60.0]]])
    draws = SimpleNamespace(chis=chis, periods=np.array([[2 * np.pi]]))
    mean = _well_means(draws, np.array([[0.3, 0.3, 0.4]]), chis[:, 0])
    assert np.degrees(mean.item()) == pytest.approx(180, abs=1)
