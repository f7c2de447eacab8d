"""The parameters of a batch of sine distributions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from torsionmix._types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Components:
    """``k`` sine distributions on ``p`` angles.

    Attributes
    ----------
    means : array of shape (k, p)
    precisions : array of shape (k, p, p)
        P = diag(κ) − Λ, which holds all of κ and Λ.
    """

    means: FloatArray
    precisions: FloatArray

    @classmethod
    def from_parameters(cls, means: FloatArray, kappas: FloatArray, lambdas: FloatArray) -> Self:
        return cls(means, kappas[:, :, None] * np.eye(means.shape[1]) - lambdas)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the components of all the parts, which are of one class, in order."""
        if len(parts) == 1:
            return parts[0]
        arrays = zip(*(vars(part).values() for part in parts), strict=True)
        return type(parts[0])(*map(np.concatenate, arrays))

    @property
    def n_angles(self) -> int:
        return self.means.shape[1]

    @property
    def kappas(self) -> FloatArray:
        return np.diagonal(self.precisions, axis1=1, axis2=2).copy()

    @property
    def lambdas(self) -> FloatArray:
        couplings = 0.0 - self.precisions
        np.einsum("kii->ki", couplings)[:] = 0
        return couplings

    @property
    def is_coupled(self) -> bool:
        """Whether any Λ is not zero."""
        return bool(np.count_nonzero(self.precisions) > np.count_nonzero(self.kappas))

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, index: slice | IntArray | BoolArray) -> Self:
        return type(self)(self.means[index], self.precisions[index])
