"""The main chain's energy, and the annealing of a loop under it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from torsionmix.conformation.pretrained import pretrained
from torsionmix.modeling.loops.anchoring import Stretch
from torsionmix.modeling.loops.annealing import Annealer
from torsionmix.modeling.loops.closure import Closure
from torsionmix.modeling.loops.main_chain_energy import MainChainEnergy
from torsionmix.structure.measures import deviation
from torsionmix.structure.preparation.native import read_native

HOT_TO_COLD = np.geomspace(8.0, 0.6, 600)


def loop_of(native, first, end, **options):
    stretch = Stretch(native.topology, native.coords, first, end, pretrained("protein"), **options)
    return stretch, MainChainEnergy(stretch, np.ones(len(native.coords), dtype=bool))


def anneal(stretch, energy, n, temperatures):
    rng = np.random.default_rng(0)
    pool = stretch.draw(1000, rng)
    annealer = Annealer(stretch, energy, pool)
    return annealer.anneal(pool[:n], temperatures, annealer.fragments(), rng)


@pytest.fixture
def ubiquitin(data):
    return read_native(data / "1ubq.pdb.gz", None, keep_ligands=False)


def test_annealing_closes_draws_and_finds_the_crystals_loop(ubiquitin):
    stretch, energy = loop_of(ubiquitin, 15, 23)
    true = ubiquitin.coords[stretch.atoms[energy.chain]]
    closed, annealed = (anneal(stretch, energy, 12, one) for one in (np.ones(0), HOT_TO_COLD))
    assert np.abs(annealed.chains[:, -3:] - true[-3:]).max() < 0.5
    assert np.median(deviation(closed.chains, true)) > 2.0
    assert deviation(annealed.chains[annealed.costs.argmin()], true) < 1.0
    # The builder's bond angles follow the torsions, so its chain is nearly the same once closed.
    built = next(zip(*stretch.build(annealed.angles), annealed.angles, strict=True))
    coords, _, _ = Closure(stretch).close(*built, tightly=False)
    assert deviation(coords[energy.chain], annealed.chains[0]) < 0.5


def test_the_energy_does_not_depend_on_where_the_molecule_lies(ubiquitin):
    moved = replace(ubiquitin, coords=Rotation.from_rotvec([1, 2, 3]).apply(ubiquitin.coords) + 50)
    energies = []
    for native in (ubiquitin, moved):
        stretch, energy = loop_of(native, 15, 23)
        energies.append(energy(native.coords[None, stretch.atoms]))
    assert energies[0] == pytest.approx(energies[1], abs=0.3)


def test_an_atom_in_the_way_costs_more_than_one_that_is_clear(ubiquitin):
    atoms, coords = ubiquitin.topology.atoms, ubiquitin.coords.copy()
    is_amine = ((atoms["resseq"] == 6) & (atoms["name"] == "NZ")).to_numpy()
    coords[is_amine] = coords[((atoms["resseq"] == 19) & (atoms["name"] == "CA")).to_numpy()] + 0.5
    stretch, clear = loop_of(ubiquitin, 15, 23)
    _, blocked = loop_of(replace(ubiquitin, coords=coords), 15, 23)
    crystal = ubiquitin.coords[None, stretch.atoms]
    assert blocked(crystal) > clear(crystal) + 20


@pytest.mark.filterwarnings("ignore::torsionmix.TorsionmixWarning")
def test_a_disulfide_draws_its_cysteines_together(data):
    lysozyme = read_native(data / "1dpx.pdb.gz", None, keep_ligands=False)
    sulfurs = lysozyme.topology.atom_of_rows("SG")[[[75, 93]]]
    stretch, energy = loop_of(lysozyme, 70, 79, disulfides=sulfurs)
    annealed = anneal(stretch, energy, 10, HOT_TO_COLD)
    partner = lysozyme.coords[lysozyme.topology.atom_of_rows("CB")[93]]
    assert np.median(np.linalg.norm(annealed.traces[:, 5] - partner, axis=1)) < 5.5
