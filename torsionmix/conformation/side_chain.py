"""The rotamers of one residue on a given backbone, as side-chain packing needs them."""

from dataclasses import dataclass

from torsionmix._types import FloatArray
from torsionmix.conformation.emission import Emission


@dataclass(frozen=True, eq=False)
class SideChain:
    """A mixture of k components over a residue's p angles χ1 to χp, in radians.

    A rotamer well usually has several components, and a few broad ones cover the space between the
    wells. A symmetric angle (``emission.part.symmetric``) has period π.

    Attributes
    ----------
    emission : Emission
        The components, which all residues of a type share.
    weights : array of shape (k,)
        They sum to one.
    """

    emission: Emission
    weights: FloatArray
