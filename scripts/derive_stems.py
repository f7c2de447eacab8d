#!/usr/bin/env python3
"""Measure the distances that hold base pairs and stems, and write them into the package.

    python scripts/derive_stems.py CORPUS/rna/train

The folder is read as by derive_potential.py. Each distance is the median over the canonical pairs
that are stacked on another, or over the steps from one such pair to the next.
"""

import argparse
import json
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from derive_potential import natives

from torsionmix._errors import TorsionmixWarning
from torsionmix._io.output_files import atomic_path
from torsionmix.decoys.de_novo.base_paired import STEM_FILE
from torsionmix.decoys.fold_contacts import CANONICAL_PAIRS, RING, find_fold_contacts
from torsionmix.relaxation import energy

SAME_ATOMS = [(name, name) for name in ("C1'", *RING)]
#: Two bases are a pair, not a stack, if their C1′ atoms are this far apart, in Å.
PAIRED = 9.5, 11.5


def measure(folder: Path) -> dict[tuple[str, str, str, str], list[float]]:
    """List the distances by kind, letters and the two atoms."""
    found = defaultdict(list)
    for native in natives(folder):
        topology, coords = native.topology, native.coords
        letters, sugar = topology.residues["parent"].tolist(), topology.atom_of_rows("C1'")
        keys = zip(topology.row.tolist(), topology.atoms["standard_name"], strict=True)
        at = dict(zip(keys, coords, strict=True))
        contacts = find_fold_contacts(topology, coords)
        rows = contacts.rows[contacts.is_regular]
        apart = np.linalg.norm(np.subtract(*coords[sugar[rows.T]]), axis=1)
        pairs = set(map(tuple, rows[(apart > PAIRED[0]) & (apart < PAIRED[1])].tolist()))
        for i, j in sorted(pairs):
            first, second = (i, j) if letters[i] in "AG" else (j, i)
            bonds = CANONICAL_PAIRS.get(letters[first] + letters[second])
            if not bonds or (i + 1, j - 1) not in pairs:
                continue
            wanted = [("pairs", first, second, atoms) for atoms in (*bonds, *SAME_ATOMS)]
            wanted += [("steps", k, k + 1, atoms) for k in (i, j - 1) for atoms in SAME_ATOMS]
            for kind, p, q, (a, b) in wanted:
                if (p, a) in at and (q, b) in at and {letters[p], letters[q]} <= set("ACGU"):
                    distance = float(np.linalg.norm(at[p, a] - at[q, b]))
                    found[kind, letters[p] + letters[q], a, b].append(distance)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    default = Path(energy.__file__).with_name(STEM_FILE)
    parser.add_argument("-o", "--output", type=Path, default=default)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", TorsionmixWarning)
    tables: dict[str, dict[str, list[object]]] = {"pairs": {}, "steps": {}}
    for (kind, letters, a, b), distances in sorted(measure(arguments.folder).items()):
        tables[kind].setdefault(letters, []).append([a, b, round(float(np.median(distances)), 2)])
    with atomic_path(arguments.output) as path:
        path.write_text(json.dumps(tables).replace("]], ", "]],\n") + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
