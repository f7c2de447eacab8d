"""Split the exponent of a row into its observed part and the law of its missing angles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray
from torsionmix.distribution.components import Components
from torsionmix.distribution.envelope import Envelope, fit_envelope, log_mass_bounds

# The nats that a shifted envelope may lose before a new one is fitted. By judgement.
_MAX_SLACK = 0.02


def missing_patterns(X: FloatArray) -> Iterator[tuple[BoolArray, IntArray]]:
    """Yield each pattern of NaN (p,) that occurs in X (n, p), with the rows that have it."""
    gaps = np.isnan(X)
    packed = np.packbits(gaps, axis=1)
    order = np.lexsort(packed.T)
    changes = np.flatnonzero((packed[order[1:]] != packed[order[:-1]]).any(axis=1)) + 1
    for rows in np.split(order, changes) if len(X) else []:
        yield gaps[rows[0]], rows


def row_blocks(rows: IntArray, size: int) -> list[IntArray]:
    """Cut row numbers into consecutive blocks of at most ``size``, or of one."""
    step = max(size, 1)
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def shares(exponents: FloatArray, offsets: FloatArray | None) -> FloatArray:
    """Return each component's share (k, n) of each row's density; 1 if there is no mixture."""
    if offsets is None:
        return np.ones_like(exponents)
    joint = exponents + offsets[:, None]
    densities = np.exp(np.maximum(joint - joint.max(axis=0), -100))
    return densities / densities.sum(axis=0)


@dataclass(frozen=True)
class Conditional:
    """``k`` components, seen from rows that all lack the same ``q`` angles and have ``o`` others.

    Given the observed angles, the missing ones have the exponent κ·(c − 1) + b·s + ½ sᵀΛs, in
    their own block of κ and Λ. The field b is Λ times the observed sines.
    """

    components: Components
    missing: BoolArray

    @cached_property
    def hidden(self) -> Components:
        """The means and the block of P of the missing angles."""
        return self._block(self.missing)

    @cached_property
    def observed(self) -> Components:
        """The means and the block of P of the observed angles."""
        return self._block(~self.missing)

    @cached_property
    def couplings(self) -> FloatArray:
        """Λ from the observed angles to the missing ones, with shape (k, q, o)."""
        return -self.components.precisions[:, self.missing][:, :, ~self.missing]

    @cached_property
    def envelope(self) -> Envelope:
        """The envelopes of the missing angles when the field is zero."""
        return fit_envelope(self.hidden.precisions)

    @cached_property
    def mass_bounds(self) -> FloatArray:
        """The log mass bounds (k,) of ``envelope``, valid when it is shifted to any field."""
        return log_mass_bounds(self.envelope, any_field=True)

    def split(self, X: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the observed part of f − Σκ (k, n) and the observed sines (k, o, n) of rows X."""
        angles = np.asarray(X[:, ~self.missing].T, dtype=float, order="C")
        means = self.observed.means[:, :, None]
        cos_x, sin_x, cos_mu, sin_mu = np.cos(angles), np.sin(angles), np.cos(means), np.sin(means)
        sines = sin_x * cos_mu - cos_x * sin_mu
        versines = 1 - (cos_x * cos_mu + sin_x * sin_mu)
        quadratic = np.einsum("kon,kon->kn", sines, self.observed.lambdas @ sines)
        return quadratic / 2 - (self.observed.kappas[:, None, :] @ versines)[:, 0], sines

    def log_bounds(self, fields: FloatArray) -> FloatArray:
        """Return the log masses (k, n) of the shifted envelopes under fields (k, q, n).

        Each is an upper bound on the log integral over the missing angles.
        """
        gains = (self.envelope.pivots[:, None, :] @ (self._to_intercepts @ fields) ** 2)[:, 0] / 2
        return gains + (self.envelope.height + self.mass_bounds)[:, None]

    def shifted_envelope(self, labels: IntArray, fields: FloatArray) -> Envelope:
        """Move the envelopes of components ``labels`` (m,) to fields (m, q), keeping their R.

        This is cheap and valid for any field, but tight only while the sines stay small.
        """
        base = self.envelope[labels]
        intercepts = np.einsum("mij,mj->mi", self._to_intercepts[labels], fields)
        sines = np.einsum("mij,mj->mi", self._to_sines[labels], intercepts)
        height = base.height + np.vecdot(base.pivots, intercepts**2) / 2
        return replace(base, height=height, intercepts=intercepts, sines=sines)

    def fitted_envelope(self, labels: IntArray, fields: FloatArray) -> Envelope:
        """Return envelopes of components ``labels`` (m,), tight under any fields (m, q)."""
        envelope = self.shifted_envelope(labels, fields)
        loose = np.flatnonzero(np.vecdot(envelope.stiffness, envelope.sines**4) / 8 > _MAX_SLACK)
        if loose.size:
            envelope[loose] = fit_envelope(self.hidden.precisions[labels[loose]], fields[loose])
        return envelope

    def _block(self, angles: BoolArray) -> Components:
        precisions = self.components.precisions[:, angles][:, :, angles]
        return Components(self.components.means[:, angles], precisions)

    @cached_property
    def _to_sines(self) -> FloatArray:
        return np.linalg.inv(np.eye(self.hidden.n_angles) - self.envelope.slopes)

    @cached_property
    def _to_intercepts(self) -> FloatArray:
        permutation = np.eye(self.hidden.n_angles)[self.envelope.order]
        return self._to_sines.mT @ permutation / self.envelope.pivots[:, :, None]
