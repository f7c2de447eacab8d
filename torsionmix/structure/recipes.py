"""For each atom of a residue, the three atoms that it is placed from and the angle that turns it.

The recipes follow from the residue definitions. The builder uses them to place atoms, and
``scripts/derive_geometry.py`` to measure the same lengths and angles in known structures.
"""

from dataclasses import dataclass
from functools import cache

from torsionmix.structure.residues import BACKBONE_TORSIONS, MAIN_CHAIN, RESIDUES, Residue, Site

#: The angles that fix a conformation, in the order of the last axis of an array of angles.
ANGLE_NAMES = {
    "protein": ("phi", "psi", "omega", "chi1", "chi2", "chi3", "chi4"),
    "rna": ("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "chi"),
    "dna": ("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "chi"),
}


@dataclass(frozen=True)
class Recipe:
    """An atom d is placed by the length c–d, the bond angle b–c–d and the torsion a–b–c–d.

    Attributes
    ----------
    atom : str
    references : three (residue offset, atom name)
        The atoms a, b and c.
    driver : (residue offset, angle name) or None
        The angle of the table that turns the atom, if there is one.
    exact : bool
        Whether the torsion is the driver itself, or lies at an offset from it.
    """

    atom: str
    references: tuple[Site, ...]
    driver: tuple[int, str] | None = None
    exact: bool = False


def _within(path: str, angle: str | None = None, exact: bool = False) -> Recipe:
    *references, atom = path.split()
    return Recipe(
        atom, tuple((0, name) for name in references), (0, angle) if angle else None, exact
    )


# These atoms turn with a backbone angle. Placing them from their own residue alone makes the ends
# of a chain no special case.
_CARBONYL = (_within("N CA C O", "psi"),)
_PHOSPHATE_AND_SUGAR = (
    _within("C5' O5' P OP1", "alpha"),
    _within("C5' C3' C4' O4'"),
    _within("O4' C4' C3' C2'", "delta"),
    _within("C4' C3' C2' C1'"),
)


@cache
def recipes(name: str) -> tuple[Recipe, ...]:
    """The recipe of every atom of a standard residue: the main chain, then the rest outwards."""
    residue = RESIDUES[name]
    found = _main_chain(residue.polymer)
    found += _CARBONYL if residue.polymer == "protein" else _PHOSPHATE_AND_SUGAR
    while len(found) < len(residue.atoms):
        found.append(_next_recipe(residue, [recipe.atom for recipe in found]))
    return tuple(found)


def _main_chain(polymer: str) -> list[Recipe]:
    by_atom = {}
    for angle, (*references, (shift, atom)) in BACKBONE_TORSIONS[polymer].items():
        if angle in ANGLE_NAMES[polymer]:
            sites = tuple((offset - shift, name) for offset, name in references)
            by_atom[atom] = Recipe(atom, sites, (-shift, angle), exact=True)
    return [by_atom[atom] for atom in MAIN_CHAIN[polymer]]


def _next_recipe(residue: Residue, placed: list[str]) -> Recipe:
    """Choose an atom that a χ defines if one is in reach, or else one nearest the main chain."""
    for angle, atoms in residue.torsions.items():
        if atoms[3] not in placed and set(atoms[:3]) <= set(placed):
            return _within(" ".join(atoms), angle, exact=True)

    def neighbors(atom: str, among: list[str]) -> list[str]:
        return [other for other in among if {(atom, other), (other, atom)} & set(residue.bonds)]

    taken = placed + [atoms[3] for atoms in residue.torsions.values()]
    waiting = [atom for atom in residue.atoms if atom not in taken]
    c, d = next((c, d) for c in placed for d in neighbors(c, waiting))
    b, *siblings = neighbors(c, placed)
    # Measured from a sibling, the torsion is constant and fixes the hand of the centre c.
    a = siblings[0] if siblings else next(atom for atom in neighbors(b, placed) if atom != c)
    return _within(f"{a} {b} {c} {d}")
