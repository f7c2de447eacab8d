import numpy as np
import pytest

import torsionmix as tm
from torsionmix.conformation.model import for_sequence
from torsionmix.decoys.de_novo.open_chains import topology_of
from torsionmix.relaxation.candidate import Candidate, Stage
from torsionmix.relaxation.free_torsions import FreeTorsions
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.building.chain_builder import ChainBuilder

CHAINS = [("protein", ["ALA", "PHE", "GLY", "LYS", "PRO", "ASP"]), ("rna", list("GAUC"))]
ONLY_DENSITY = Stage(0.0, 0.0, 1.0, 0.001, max_steps=30, tolerance=0.01, springs=0.0)


def disturbed(polymer, names, spread):
    """A candidate at a draw with noise added, and the model of its sequence."""
    rng, builder, model = np.random.default_rng(0), ChainBuilder(names), tm.pretrained(polymer)
    topology, chain = topology_of(builder, polymer), for_sequence(model, names)
    angles = chain.draw(1, rng)[0] + spread * topology.can_turn * rng.normal(size=(len(names), 7))
    fixed, no_bonds = np.zeros(len(topology.atoms), bool), np.empty((0, 2), int)
    free = FreeTorsions(
        topology, TorsionDensity(topology, model), topology.can_turn, fixed, no_bonds
    )
    coords = builder.build(angles[None])[0]
    return Candidate(free, coords, topology.measure(coords)), chain


@pytest.mark.parametrize("polymer, names", CHAINS)
def test_relaxing_under_the_term_raises_the_models_own_density(polymer, names):
    candidate, chain = disturbed(polymer, names, 0.25)
    before = chain.log_densities(candidate.angles[None]).sum()
    candidate.relax(ONLY_DENSITY)
    assert chain.log_densities(candidate.angles[None]).sum() > before + 3 * len(names)
    assert np.median(candidate.strain[candidate.free_torsions.turning]) < 0.4


def test_the_marginals_are_those_of_the_models_draws():
    chain = for_sequence(tm.pretrained("protein"), CHAINS[0][1])
    drawn = chain.draw(1500, np.random.default_rng(0)).reshape(1500, -1)
    for emission, cells, weights in chain.marginals():
        labels = np.random.default_rng(1).choice(
            weights.shape[1], 1500, p=weights[0] / weights[0].sum()
        )
        blank = np.full((1500, cells.shape[1]), np.nan)
        own = emission.draw_components(labels, blank, np.random.default_rng(2))
        moments = [np.exp(1j * x).mean(axis=0) for x in (own, drawn[:, cells[0]])]
        np.testing.assert_allclose(*moments, atol=0.11)
