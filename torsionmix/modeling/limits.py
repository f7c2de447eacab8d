"""Refuse at once a request that is too large to finish."""

from torsionmix._errors import InputError
from torsionmix._memory import check_memory as check_bytes
from torsionmix._validation import is_count

#: By judgement. Even of a short peptide, this many decoys take hours.
MOST_DECOYS = 10_000_000
#: By judgement. No longer chain has been relaxed, and few natural ones are longer.
MOST_RESIDUES = 10_000
# Three float64 for each atom, held twice while the decoys are gathered.
_BYTES_PER_ATOM = 48


def check_count(count: int, argument: str = "n_decoys", most: int = MOST_DECOYS) -> None:
    """Refuse a number of decoys or models that is not a whole number from 1 to ``most``."""
    if not is_count(count):
        raise InputError(f"{argument} (-n) must be a whole number of at least 1, not {count!r}")
    if count > most:
        raise InputError(
            f"{argument} (-n) is {count:,}, and one run makes at most {most:,}; "
            "make them in several runs, each with its own seed"
        )


def check_length(name: str, n_residues: int) -> None:
    if n_residues > MOST_RESIDUES:
        raise InputError(
            f"{name}: has {n_residues:,} residues, and decoys of a sequence have at most "
            f"{MOST_RESIDUES:,}; give a part of it"
        )


def check_memory(name: str, n_decoys: int, n_atoms: int) -> None:
    """Refuse decoys whose coordinates alone would not fit, as they are all held until the end."""
    check_bytes(
        _BYTES_PER_ATOM * n_atoms * int(n_decoys),
        f"{name}: {n_decoys:,} decoys of {n_atoms:,} atoms",
        "make fewer (-n) in each of several runs, each with its own seed",
    )
