"""The arguments of ``angles``, ``fit``, ``predict`` and ``plot``."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, _ActionsContainer

from torsionmix.cli import options


def angles(parser: ArgumentParser) -> None:
    """Measure the dihedral angles of structures.

    torsionmix angles 1ubq.pdb
    torsionmix angles structures/ --max-resolution 2 --max-bfactor 30 -j 4 -o angles.parquet
    torsionmix angles system.gro run.xtc --per-frame --angles phi,psi -o frames.parquet
    """
    options.add_table_output(parser)
    options.add_angles(
        parser, "write only these angles, which may be neighbours' such as psi_prev (default: all)"
    )
    add_per_frame(parser)
    options.add_inputs(parser)
    options.add_scheduler(parser)


def fit(parser: ArgumentParser) -> None:
    """Fit a mixture of unimodal von Mises distributions.

    torsionmix fit structures/ -o phipsi.json
    torsionmix fit angles.csv --residue LYS --angles phi,psi,chi1,chi2,chi3,chi4 -k 20 -o lys.json
    torsionmix fit rna/ --angles delta_prev,epsilon_prev,zeta_prev,alpha,beta,gamma,delta -o s.json
    torsionmix fit system.gro run.xtc --per-frame --typical states.pdb -o states.json
    """
    options.add_model_output(parser)
    options.add_angles(
        parser,
        "the angles to model (default: phi,psi for proteins, alpha to chi for nucleic acids, "
        "and every angle of a table that does not name its polymers)",
    )
    parser.add_argument(
        "-k",
        "--components",
        type=options.size,
        default="auto",
        metavar="N|auto",
        help="the number of components (default: auto)",
    )
    options.add_seed(parser)
    group = parser.add_argument_group("fitting")
    group.add_argument(
        "--coupling",
        choices=("full", "none"),
        help="none makes the angles independent within a component (default: full)",
    )
    group.add_argument(
        "--complete-rows",
        action="store_true",
        help="leave out rows that lack an angle, instead of integrating it out",
    )
    folding = group.add_mutually_exclusive_group()
    folding.add_argument(
        "--fold",
        action="store_true",
        help="take a flip of Phe, Tyr, Asp or Glu for no change; the model remembers it",
    )
    folding.add_argument(
        "--symmetric",
        metavar="ANGLES",
        help="fold these angles, such as chi2_5,chi3_8, where a table does not name its residues",
    )
    group.add_argument(
        "--average",
        dest="n_average",
        type=options.count,
        metavar="N",
        help="pool N fits into one mixture, for the best density",
    )
    group.add_argument("--n-init", type=options.count, metavar="N", help="starts to try")
    group.add_argument("--max-iter", type=options.count, metavar="N", help="most iterations of EM")
    group.add_argument("--tol", type=float, metavar="X", help="stop below this gain a row, in nats")
    group.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here, and resume from it if it exists"
    )
    add_per_frame(parser)
    add_weights(parser)
    _add_states(parser, "end with the basins, as is done for frames and for many components")
    options.add_inputs(parser)
    options.add_scheduler(parser)


def predict(parser: ArgumentParser) -> None:
    """Give each residue or frame its component, log density and percentile.

    torsionmix predict phipsi.json 1ubq.pdb
    torsionmix predict lys.json angles.csv --residue LYS -o labels.csv
    torsionmix predict states.json system.gro run.xtc --basins -o labels.csv
    """
    parser.add_argument("model", metavar="MODEL", help="a mixture saved by `fit`")
    options.add_table_output(parser)
    options.add_angles(parser, options.UNNAMED_ANGLES_HELP)
    add_per_frame(parser)
    add_weights(parser)
    _add_states(parser, "give each row its basin too")
    options.add_inputs(parser)


def add_per_frame(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--per-frame",
        action="store_true",
        help="one row for each frame or model, with columns such as phi_12; all are read unless "
        "--models says otherwise",
    )


def add_weights(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("weights of a biased simulation")
    either = group.add_mutually_exclusive_group()
    either.add_argument(
        "--weights",
        metavar="COLUMN",
        help="relative weights: a column of the INPUT, or FILE or FILE:COLUMN with one for each "
        "frame",
    )
    either.add_argument(
        "--log-weights", metavar="COLUMN", help="the same, as natural logarithms: bias / kT"
    )
    group.add_argument(
        "--kt",
        type=_energy,
        metavar="X",
        help="divide --log-weights by this, as 2.494 for a bias in kJ/mol at 300 K",
    )


def add_barrier(parser: _ActionsContainer) -> None:
    parser.add_argument(
        "--barrier",
        type=_nats,
        metavar="NATS",
        help="merge modes that no higher barrier parts, in units of kT (default: 1)",
    )


def _add_states(parser: ArgumentParser, basins_help: str) -> None:
    group = parser.add_argument_group("basins and their populations")
    group.add_argument("--basins", action="store_true", help=basins_help)
    add_barrier(group)
    group.add_argument(
        "--populations",
        metavar="FILE",
        help="write a table of each basin's population, error, typical row and angles",
    )
    group.add_argument(
        "--typical",
        metavar="PATH",
        help="write each basin's most typical frame, as models of a .pdb or .cif file or a folder/",
    )
    group.add_argument(
        "--by",
        choices=("basin", "component"),
        help="what populations and typical frames are given for (default: basin)",
    )
    group.add_argument(
        "--blocks",
        type=options.count,
        metavar="N",
        help="blocks of consecutive rows behind a population's error (default: 10)",
    )


def _nats(text: str) -> float:
    if not _number(text) >= 0:
        raise ArgumentTypeError(f"give a number of nats, 0 or more, not {text!r}")
    return float(text)


def _energy(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise ArgumentTypeError(f"give a positive energy, not {text!r}")
    return float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


_KINDS = (
    *("ramachandran", "pairs", "free-energy", "basins"),
    *("convergence", "selection", "residues", "decoys", "traces"),
)


def plot(parser: ArgumentParser) -> None:
    """Draw a model over data, the course of its fit, a table of scores, or decoys.

    torsionmix plot phipsi.json structures/ -o ramachandran.png
    torsionmix plot phipsi.json --kind selection -o size.svg
    torsionmix plot protein 1ubq.pdb --kind residues -o residues.pdf
    torsionmix plot decoys.csv -o decoys.png
    torsionmix plot decoys.pdb --native 1ubq.pdb -o traces.png
    torsionmix plot states.json frames.csv --kind free-energy --range 0,360 -o surface.png
    """
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a saved model, or `protein`, `coil`, `rna` or `dna`; or, with no model, the first "
        "INPUT or a table from `score` or `decoys`",
    )
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="a .png, .svg or .pdf file"
    )
    parser.add_argument(
        "--kind",
        choices=_KINDS,
        metavar="KIND",
        help=f"{', '.join(_KINDS)} (default: ramachandran for two angles, pairs for more, traces "
        "for a file of decoys, or what suits the table)",
    )
    options.add_angles(parser, "the angles to show (default: the model's)")
    parser.add_argument(
        "--range",
        dest="limits",
        type=_limits,
        metavar="0,360",
        help="the ends of the axes of angles, a full turn apart (default: -180,180)",
    )
    parser.add_argument(
        "--native", metavar="FILE", help="the structure to draw with traces, and to measure from"
    )
    add_barrier(parser)
    add_per_frame(parser)
    add_weights(parser)
    options.add_inputs(parser, optional=True)


def _limits(text: str) -> tuple[int, int]:
    """Read the ends of an axis.

    >>> _limits("0,360"), _limits("0-360"), _limits("-120:240"), _limits("360")
    ((0, 360), (0, 360), (-120, 240), (0, 360))
    """
    match = re.fullmatch(r"(?:(-?\d{1,3})(?:[,:-]|\.\.) ?)?(\d{1,3})", text.strip())
    if not match or (match[1] and int(match[2]) - int(match[1]) != 360) or int(match[2]) < 180:
        raise ArgumentTypeError(f"give two angles 360 degrees apart, such as 0,360, not {text!r}")
    return int(match[2]) - 360, int(match[2])
