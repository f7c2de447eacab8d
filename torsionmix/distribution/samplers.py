"""Which sampler serves a ``method``, for one distribution and for a mixture."""

from enum import Enum, auto
from typing import Literal, TypeAlias, get_args

from torsionmix._validation import check, one_of
from torsionmix.distribution.normalizer import MAX_QUADRATURE_ANGLES

MixtureMethod: TypeAlias = Literal["exact", "chain", "gibbs"]
Method: TypeAlias = Literal["exact", "chain", "mardia-voss", "gibbs"]


class Sampler(Enum):
    #: Exact, in `chain.py`. It is the quickest with a few angles.
    CHAIN = auto()
    #: Exact, from the same envelope, in `many_angles/draws.py`.
    MANY_ANGLES = auto()
    #: Exact, in `mardia_voss.py`.
    MARDIA_VOSS = auto()
    #: A few Gibbs sweeps from a resampled proposal, in `many_angles/draws.py`. It needs P ⪰ 0.
    SHORT_GIBBS = auto()
    #: Many Gibbs sweeps from starts about every mode, in `gibbs.py`. It takes any P.
    LONG_GIBBS = auto()


def choose_sampler(
    method: Method, n_angles: int, *, in_mixture: bool, is_semidefinite: bool = True
) -> Sampler:
    """Check a ``method``, of which "exact" and "chain" are one, and return its sampler."""
    check("method", method, one_of(*get_args(MixtureMethod if in_mixture else Method)))
    has_many_angles = n_angles > MAX_QUADRATURE_ANGLES
    if method == "mardia-voss":
        return Sampler.MARDIA_VOSS
    if method != "gibbs":
        return Sampler.MANY_ANGLES if has_many_angles else Sampler.CHAIN
    if is_semidefinite and (in_mixture or has_many_angles):
        return Sampler.SHORT_GIBBS
    return Sampler.LONG_GIBBS
