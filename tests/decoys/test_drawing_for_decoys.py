import numpy as np

import torsionmix as tm
from torsionmix._circle import wrap
from torsionmix.conformation.model import for_sequence
from torsionmix.decoys.de_novo.open_chains import topology_of
from torsionmix.decoys.rna_suites import redraw_suites
from torsionmix.distribution import quadrature
from torsionmix.relaxation.torsion_density import TorsionDensity
from torsionmix.structure.building.chain_builder import ChainBuilder


def test_offered_rotamers_follow_the_backbone():
    angles = np.full((2, 7), np.nan)
    angles[:, :2] = np.radians([[-62, -43], [-130, 165]])
    topology = topology_of(ChainBuilder(["THR", "THR"]), "protein")
    density = TorsionDensity(topology, tm.pretrained("protein"))
    chis = density.offer_rotamers(angles, topology.is_rotamer, 200, np.random.default_rng(0))[
        ..., 3:
    ]
    helix, strand = (np.abs(np.degrees(chis[..., 0]) - 60) < 40).mean(axis=0)
    assert helix < 0.3 and strand > 0.6


def test_suites_are_redrawn_whole_and_suit_the_pucker():
    rng, chain = np.random.default_rng(0), for_sequence(tm.pretrained("rna"), list("GGCAAGCC"))
    angles = np.tile(np.radians([-65, 174, 54, 81, -148, -71, -160]), (8, 1))
    angles[3, 3] = np.radians(147)
    angles = chain.without_ends(angles)
    where = np.zeros((8, 7), dtype=bool)
    where[1:7] = np.arange(7) != 3
    draws = redraw_suites(chain, angles, where, 1000, rng)

    expected = where.copy()
    expected[1], expected[6, 4:6] = np.isin(np.arange(7), (4, 5)), False
    np.testing.assert_array_equal((np.abs(draws - angles) > 0).all(axis=0), expected)
    # In crystals, the middle half of ε is −127° to −90° after a C2′-endo sugar, and −153° to −138°
    # after a C3′-endo one. The model's median depends on the sequence, and is low for this one.
    epsilon = np.degrees(np.median(wrap(draws[:, :, 4] + 2), axis=0) - 2)
    assert -130 < epsilon[3] < -90 and -153 < epsilon[1] < -138


def test_drawing_given_only_puckers_uses_a_small_rule(monkeypatch):
    sizes, place_nodes = [], quadrature.place_nodes
    monkeypatch.setattr(
        quadrature,
        "place_nodes",
        lambda x, rule: sizes.append(rule.n_points) or place_nodes(x, rule),
    )
    model, rng = tm.pretrained("rna"), np.random.default_rng(0)
    given = np.full((2, 4, 7), np.nan)
    given[..., list(model.angle_names_).index("delta")] = rng.normal(1.45, 0.03, (2, 4))
    assert np.isfinite(for_sequence(model, list("GCAU")).draw(2, rng, given=given)).all()
    assert 0 < max(sizes) <= 1024
