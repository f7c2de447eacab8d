"""The probability of each rotamer among all the other side chains, by belief propagation.

The method is that of Yanover and Weiss (2002). It gives rotamers that are as good as those of Gibbs
sampling, in about a third of the time.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import softmax

from torsionmix._threads import stop_if_cancelled
from torsionmix._types import FloatArray, IntArray
from torsionmix.modeling.side_chains.features import Singles
from torsionmix.modeling.side_chains.rotamer_draws import RotamerDraws
from torsionmix.relaxation.kernels.interactions import CUTOFF
from torsionmix.relaxation.kernels.jit import kernel, subroutine
from torsionmix.relaxation.kernels.rotamer_sweep import PairTable

# The settings were chosen by trial on training files. A side chain keeps this many rotamers.
_MOST_KEPT = 96
# In a large structure it keeps fewer, down to this many, so that the side chains' number times the
# square of that stays under the next limit. The energies of the pairs then take about 500 MB.
_LEAST_KEPT = 16
_MOST_SQUARES = 1e7
# A rotamer's chance to be kept grows as this power of its weight, so that unlikely ones stay too.
_FLATTENING = 0.5
# Two side chains interact if the boxes around their rotamers come this near, in Å.
_NEAR = 5.0
# Each round of messages replaces this share of the old ones.
_ROUNDS, _RENEWAL = 12, 0.6
# Energies and log weights are cut off here, so that no product is a slow, subnormal number.
_MOST_NATS = 30.0


def marginals(
    draws: RotamerDraws, costs: FloatArray, table: PairTable, rng: np.random.Generator
) -> FloatArray:
    """The (n, m) probabilities of rotamers with these costs, and the table's energy between them.

    They are those of a weighted sample of each side chain's rotamers, and zero for the others.
    """
    n_kept = int(np.clip(np.sqrt(_MOST_SQUARES / len(costs)), _LEAST_KEPT, _MOST_KEPT))
    kept, own_costs = thin(costs, softmax(-_FLATTENING * costs, axis=1), n_kept, rng)
    pairs, energies = pair_energies(draws, kept, np.isfinite(own_costs).sum(axis=1), table)
    probabilities = np.zeros(costs.shape)
    np.put_along_axis(probabilities, kept, propagate(own_costs, pairs, energies), axis=1)
    return probabilities


def thin(
    costs: FloatArray, shares: FloatArray, k: int, rng: np.random.Generator
) -> tuple[IntArray, FloatArray]:
    """Keep k rotamers of each side chain, with chances in proportion to their ``shares``.

    Returns their (n, k) positions, and costs that leave weighted sums unbiased. Infinite ones come
    last, where a side chain has fewer than k.
    """
    chances = np.zeros(costs.shape)
    while True:
        is_sure = chances >= 1.0
        rest = np.where(is_sure, 0.0, shares)
        rest /= np.maximum(rest.sum(axis=1, keepdims=True), 1e-300)
        chances = np.where(is_sure, 1.0, rest * (k - is_sure.sum(axis=1, keepdims=True)))
        if (chances <= 1.0).all():
            break
    # The draws are in the order of their components, so systematic sampling keeps some of each.
    ends = np.floor(chances.cumsum(axis=1) + rng.random((len(costs), 1)))
    is_kept = np.diff(ends, axis=1, prepend=0.0) > 0
    kept = np.argsort(~is_kept, axis=1, kind="stable")[:, :k]
    weighted = np.where(is_kept, costs + np.log(np.where(is_kept, chances, 1.0)), np.inf)
    return kept, np.take_along_axis(weighted, kept, axis=1)


def pair_energies(
    draws: RotamerDraws, kept: IntArray, counts: IntArray, table: PairTable
) -> tuple[IntArray, Singles]:
    """The (p, 2) side chains that interact, and the (p, k, k) energies of their kept rotamers.

    Only the first ``counts`` rotamers of each side chain are evaluated.
    """
    starts, points = draws.side_chains
    group, k = np.arange(len(kept)).repeat(np.diff(starts)), kept.shape[1]
    kept = np.where(np.arange(k) < counts[:, None], kept, kept[:, :1])
    positions = draws.positions[np.arange(len(group))[:, None], kept[group]]
    positions = np.ascontiguousarray(positions.swapaxes(1, 2), dtype=np.float32)
    boxes = np.stack([positions.min(axis=2), positions.max(axis=2)], axis=1)

    low = np.minimum.reduceat(boxes[:, 0], starts[:-1])
    high = np.maximum.reduceat(boxes[:, 1], starts[:-1])
    reach = np.linalg.norm(high - low, axis=1).max() + _NEAR
    first, second = KDTree((low + high) / 2).query_pairs(reach, output_type="ndarray").T
    gaps = np.maximum(low[first] - high[second], low[second] - high[first]).clip(0.0)
    pairs = np.column_stack([first, second])[np.linalg.norm(gaps, axis=1) < _NEAR]

    energies, steps = np.zeros((len(pairs), k, k), np.float32), np.empty(k, np.uint32)
    own_table = PairTable(table.types[points], table.energies)
    _add_energies(pairs, starts, counts, positions, boxes, own_table, steps, energies)
    return pairs, energies


def propagate(costs: FloatArray, pairs: IntArray, energies: Singles) -> FloatArray:
    """The (n, k) marginals, given what `pair_energies` returns. It overwrites the energies.

    They are exact if the pairs form no cycle.
    """
    np.clip(energies, -_MOST_NATS, _MOST_NATS, out=energies)
    factors = np.exp(np.negative(energies, out=energies), out=energies)
    own = (costs.min(axis=1, keepdims=True) - costs).astype(np.float32)
    ends, k = pairs.T, costs.shape[1]
    is_end = np.ones(ends.size, np.float32), (ends.ravel(), np.arange(ends.size))
    gather = sparse.csr_array(is_end, shape=(len(costs), ends.size))
    # The log of what each end of a pair hears from the other.
    messages, beliefs = np.zeros((*ends.shape, k), np.float32), own
    for _ in range(_ROUNDS):
        stop_if_cancelled()
        # A side chain tells its partner what it would believe without that partner.
        logs = beliefs[ends] - messages
        first, second = np.exp(np.maximum(logs - logs.max(axis=2, keepdims=True), -_MOST_NATS))
        first[np.isinf(logs[0])] = second[np.isinf(logs[1])] = 0.0
        heard = (factors @ second[..., None])[..., 0], (first[:, None] @ factors)[:, 0]
        messages += _RENEWAL * (np.log(heard) - messages)
        beliefs = own + gather @ messages.reshape(-1, k)
    return softmax(beliefs.astype(float), axis=1)


@subroutine
def _is_in_reach(low: Singles, high: Singles, box: Singles) -> bool:
    squared = 0.0
    for axis in range(3):
        below, above = box[0, axis] - high[axis], low[axis] - box[1, axis]
        gap = below if below > above else above
        squared += gap * gap if gap > 0.0 else 0.0
    return squared < CUTOFF * CUTOFF


@subroutine
def _add_row(
    point: Singles, others: Singles, n: int, curve: Singles, steps: IntArray, row: Singles
) -> None:
    """Add the energy between one point and each of the first n of (3, k) others."""
    last = np.float32(len(curve) - 1)
    steps_per_square = np.float32(last / CUTOFF**2)
    x, y, z = point[0], point[1], point[2]
    # Kept apart from the look-ups, this loop can run on several pairs at once.
    for j in range(n):
        dx, dy, dz = others[0, j] - x, others[1, j] - y, others[2, j] - z
        place = (dx * dx + dy * dy + dz * dz) * steps_per_square
        steps[j] = np.int32(place if place < last else last)
    for j in range(n):
        row[j] += curve[steps[j]]


@kernel
def _add_energies(
    pairs: IntArray,
    starts: IntArray,
    counts: IntArray,
    positions: Singles,
    boxes: Singles,
    table: PairTable,
    steps: IntArray,
    energies: Singles,
) -> None:
    for pair in range(len(pairs)):
        first, second = pairs[pair, 0], pairs[pair, 1]
        for a in range(starts[first], starts[first + 1]):
            for b in range(starts[second], starts[second + 1]):
                if not _is_in_reach(boxes[a, 0], boxes[a, 1], boxes[b]):
                    continue
                curve = table.energies[table.types[a], table.types[b]]
                for i in range(counts[first]):
                    point, row = positions[a, :, i], energies[pair, i]
                    if _is_in_reach(point, point, boxes[b]):
                        _add_row(point, positions[b], counts[second], curve, steps, row)
