"""The parameters of a batch of sine distributions."""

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

    @property
    def n_angles(self) -> int:
        return self.means.shape[1]

    @property
    def kappas(self) -> FloatArray:
        return np.diagonal(self.precisions, axis1=1, axis2=2).copy()

    @property
    def lambdas(self) -> FloatArray:
        return self.kappas[:, :, None] * np.eye(self.n_angles) - self.precisions

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, index: slice | IntArray | BoolArray) -> Self:
        return type(self)(self.means[index], self.precisions[index])
