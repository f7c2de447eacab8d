"""Draw many rotamers for each side chain from the model, and build their atoms."""

from dataclasses import dataclass

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.conformation.model import ConformationModel
from torsionmix.conformation.polymers import CHIS
from torsionmix.conformation.side_chain import SideChain
from torsionmix.relaxation.energy.points import Points
from torsionmix.relaxation.kernels.riders import Riders
from torsionmix.relaxation.kernels.rotamer_sweep import SideChains
from torsionmix.relaxation.torsion_density import bind_to_residues
from torsionmix.structure.building.chain_builder import ChainBuilder
from torsionmix.structure.building.ring_pucker import fit_to_rings
from torsionmix.structure.preparation.topology import MoleculeTopology
from torsionmix.structure.residues import RESIDUES

# The draws for a side chain with one to four χ angles. By trial on training files.
_DRAWS = (32, 128, 192, 192)
# Proline has only its two puckers.
_PROLINE_DRAWS = 12
# Components are drawn in proportion to this power of their weights, so that rare rotamers are
# offered too. The costs make up for it. By judgement.
_FLATTENING = 0.6


@dataclass(frozen=True)
class RotamerDraws:
    """Up to m rotamers of each of n side chains.

    Attributes
    ----------
    rows : ndarray of shape (n,)
    chis : ndarray of shape (n, m, 4)
        Zero for an angle that the residue does not have.
    periods : ndarray of shape (n, 4)
        π for a symmetric angle, 2π for another, and infinity for one that is not there.
    costs : ndarray of shape (n, m)
        −log of each draw's importance weight. The weights of a side chain sum to one.
    side_chains : SideChains
        The atoms and sites that move.
    positions : ndarray of shape (len(side_chains.atoms), m, 3)
    """

    rows: IntArray
    chis: FloatArray
    periods: FloatArray
    costs: FloatArray
    side_chains: SideChains
    positions: FloatArray


def chi_offsets(chis: FloatArray, others: FloatArray, periods: FloatArray) -> FloatArray:
    """How far χ angles are from others, given their `RotamerDraws.periods`; all broadcast."""
    offsets, is_there = chis - others, np.isfinite(periods)
    periods = np.where(is_there, periods, 1.0)
    return np.where(is_there, offsets - periods * np.rint(offsets / periods), 0.0)


def side_chain_distributions(
    topology: MoleculeTopology, model: ConformationModel, angles: FloatArray
) -> dict[int, SideChain]:
    """By row, the distribution of each amino acid's χ angles on the backbone of these angles."""
    rows, chain = bind_to_residues(model, topology.residues)
    distributions = zip(rows.tolist(), chain.side_chains(angles[rows]), strict=True)
    return {row: own for row, own in distributions if own is not None}


def residue_atoms(topology: MoleculeTopology, rows: IntArray) -> IntArray:
    """The atoms of these standard residues in the builder's order; −1 for an absent one."""
    chosen = np.flatnonzero(np.isin(topology.row, rows))
    names = topology.atoms["standard_name"].to_numpy()[chosen]
    index = dict(zip(zip(topology.row[chosen].tolist(), names, strict=True), chosen, strict=True))
    parents = topology.residues["parent"].to_numpy()
    found = [index.get((row, name), -1) for row in rows for name in RESIDUES[parents[row]].atoms]
    return np.array(found, dtype=np.int64)


def draw_rotamers(
    topology: MoleculeTopology,
    points: Points,
    coords: FloatArray,
    distributions: dict[int, SideChain],
    is_free: BoolArray,
    rng: np.random.Generator,
) -> RotamerDraws:
    """Draw the χ angles that end in a free atom, given the others.

    ``is_free`` marks side-chain atoms of whole standard amino acids. Their ``coords`` are not read,
    except that CB is taken to lie there in every rotamer.
    """
    angles = topology.measure(coords)
    is_drawn = is_free[topology.torsion_atoms[..., 3]] & topology.exists & topology.is_rotamer
    parents = topology.residues["parent"].to_numpy(dtype=str)
    rows = np.flatnonzero(is_drawn.any(axis=1))
    rows = rows[np.argsort(parents[rows], kind="stable")]
    angles[is_drawn] = np.nan

    group_of_row = np.full(len(parents) + 1, -1)
    group_of_row[rows] = np.arange(len(rows))
    moves = is_free & (topology.atoms["standard_name"] != "CB").to_numpy()
    group = np.where(moves, group_of_row[topology.row], -1)[points.atom[: len(points.types)]]
    turned = np.argsort(group, kind="stable")[np.count_nonzero(group < 0) :]
    starts = np.searchsorted(group[turned], np.arange(len(rows) + 1))

    width = max(_DRAWS)
    chis, periods = np.zeros((len(rows), width, 4)), np.full((len(rows), 4), np.inf)
    costs, positions = np.full((len(rows), width), np.inf), np.zeros((len(turned), width, 3))
    for name in np.unique(parents[rows]).tolist():
        groups = np.flatnonzero(parents[rows] == name)
        own, slots = rows[groups], slice(starts[groups[0]], starts[groups[-1] + 1])
        drawn, own_costs = _draw([distributions[row] for row in own], angles[own], rng)
        atoms, n_draws = residue_atoms(topology, own), len(drawn)
        known = np.where((is_free[atoms] | (atoms < 0))[:, None], np.nan, coords[atoms])
        built = ChainBuilder([name] * len(own)).complete(known, drawn)
        positions[slots, :n_draws] = _place(points, turned[slots], atoms, built).swapaxes(0, 1)
        chis[groups, :n_draws] = np.nan_to_num(drawn[..., CHIS]).swapaxes(0, 1)
        costs[groups, :n_draws] = own_costs
        multipliers = distributions[own[0]].emission.part.multipliers
        periods[groups, : len(multipliers)] = 2 * np.pi / multipliers
    return RotamerDraws(rows, chis, periods, costs, SideChains(starts, turned), positions)


def _place(points: Points, chosen: IntArray, atoms: IntArray, built: FloatArray) -> FloatArray:
    """The chosen points, (m, n, 3), in m conformations of some ``atoms``, of which −1 is none."""
    index = np.full(len(points.atom) + 1, -1)
    index[atoms[atoms >= 0]] = np.flatnonzero(atoms >= 0)
    sites = chosen[chosen >= points.n_atoms]
    index[sites] = len(atoms) + np.arange(len(sites))
    frames = points.riders.atoms[sites - points.n_atoms]
    offsets = points.riders.offsets[sites - points.n_atoms]
    placed = np.concatenate([built, Riders(index[frames], offsets).place(built)], axis=1)
    return placed[:, index[chosen]]


def _draw(
    distributions: list[SideChain], angles: FloatArray, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray]:
    """Fill the NaN χ of n residues of one type m times; shapes (m, n, 7), and (n, m) costs."""
    emission, weights = distributions[0].emission, np.array([own.weights for own in distributions])
    name, n_chis = emission.part.name, len(emission.part.angles)
    n_draws = _PROLINE_DRAWS if name == "PRO" else _DRAWS[n_chis - 1]
    columns = slice(CHIS.start, CHIS.start + n_chis)
    given = angles[:, columns]
    if (is_partial := ~np.isnan(given).all(axis=1)).any():
        weights[is_partial] *= emission.component_likelihoods(given[is_partial])[0]
    shares = weights**_FLATTENING
    shares /= shares.sum(axis=1, keepdims=True)
    # Systematic sampling gives each component its share of the draws, to within one.
    quantiles = (np.arange(n_draws) + rng.random((len(distributions), 1))) / n_draws
    labels = (quantiles[..., None] > shares.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
    importance = np.take_along_axis(weights, labels, 1) / np.take_along_axis(shares, labels, 1)
    drawn = np.tile(angles, (n_draws, 1, 1))
    filled = emission.draw_components(labels.T.ravel(), np.tile(given, (n_draws, 1)), rng)
    drawn[..., columns] = filled.reshape(n_draws, -1, n_chis)
    costs = np.log(importance.sum(axis=1, keepdims=True) / importance)
    return fit_to_rings([name] * len(distributions), drawn), costs
