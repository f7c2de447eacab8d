"""The arguments of ``states`` and ``compare``."""

from argparse import ArgumentParser, ArgumentTypeError

from torsionmix.cli import options
from torsionmix.cli.arguments.mixtures import add_barrier, add_weights


def states(parser: ArgumentParser) -> None:
    """Find the parts of a simulation that switch, and their states.

    torsionmix states system.gro run.xtc -o states.csv --labels labels.csv --plot states.png
    torsionmix states system.gro run1.xtc run2.xtc --chi --residues 20-60 --typical states.pdb
    torsionmix states frames.parquet --timescale 50
    """
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a table with a row for each state of each region"
    )
    _add_angles(parser)
    group = parser.add_argument_group("finding states")
    group.add_argument(
        "--timescale",
        type=_frames,
        metavar="FRAMES",
        help="lump basins that exchange within so many frames; 0 lumps none (default: a quarter "
        "of each region's slowest process, but 2 to 20)",
    )
    add_barrier(group)
    group.add_argument(
        "--one-region", action="store_true", help="take all the angles that switch together"
    )
    group.add_argument(
        "--blocks",
        type=options.count,
        metavar="N",
        help="blocks of consecutive frames behind a population's error (default: 10)",
    )
    group.add_argument(
        "--seed", type=options.seed, metavar="N", help="changes nothing, as nothing here is random"
    )
    group = parser.add_argument_group("further results")
    for name, purpose in {
        "--labels": "a table of each frame's state in each region",
        "--regions": "a table of the regions: their angles, time scales and couplings",
        "--transitions": "a table of how often each state turns into each other",
        "--plot": "a .png, .svg or .pdf of the first regions' states over time",
    }.items():
        group.add_argument(name, metavar="FILE", help=purpose)
    group.add_argument(
        "--typical",
        metavar="PATH",
        help="each state's most typical frame, as models of a .pdb or .cif file or a folder/",
    )
    group.add_argument(
        "--extract",
        type=_state_and_path,
        action="append",
        default=[],
        metavar="REGION:STATE=PATH",
        help="all the frames of one state, as 1:0=open.pdb; may be repeated",
    )
    add_weights(parser)
    options.add_inputs(parser, models="all")


def compare(parser: ArgumentParser) -> None:
    """Find the residues whose angles differ between two simulations or ensembles.

    torsionmix compare wt.gro wt1.xtc wt2.xtc --with mutant.gro m1.xtc m2.xtc -o differences.csv
    torsionmix compare apo.parquet --with holo.parquet --chi --plot differences.png
    torsionmix compare nmr.pdb --with system.gro run.xtc --bfactors colored.pdb
    """
    parser.add_argument(
        "--with",
        dest="others",
        nargs="+",
        action="extend",
        required=True,
        metavar="INPUT",
        help="the second side, B; the options that choose residues apply to both",
    )
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="a table with a row for each residue"
    )
    _add_angles(parser)
    options.add_seed(parser)
    group = parser.add_argument_group("further results")
    group.add_argument(
        "--plot",
        metavar="FILE",
        help="a .png, .svg or .pdf of the divergence along the chain, and of some densities",
    )
    group.add_argument(
        "--bfactors",
        metavar="FILE",
        help="a .pdb or .cif of A's first frame, with the divergence for B-factors",
    )
    group.add_argument(
        "--structure", metavar="FILE", help="the structure for --bfactors, numbered as A is"
    )
    add_weights(parser)
    parser.add_argument(
        "--with-weights",
        metavar="COLUMN",
        help="B's weights, of the kind that A's are, or none (default: the column that A's are in)",
    )
    options.add_inputs(parser, models="all")


def _add_angles(parser: ArgumentParser) -> None:
    options.add_angles(parser, "kinds, names or patterns of angles (default: the backbone's)")
    parser.add_argument(
        "--chi", action="store_true", help="take chi1 and chi2 besides the backbone"
    )
    parser.add_argument("--per-frame", action="store_true", help="changes nothing: rows are frames")


def _frames(text: str) -> float:
    if not text.replace(".", "", 1).isdecimal():
        raise ArgumentTypeError(f"give a number of frames, 0 or more, not {text!r}")
    return float(text)


def _state_and_path(text: str) -> tuple[int, int, str]:
    """Read a request for the frames of a state.

    >>> _state_and_path("2:0=open.pdb")
    (2, 0, 'open.pdb')
    """
    numbers, _, path = text.partition("=")
    region, _, state = numbers.partition(":")
    if not (region.isdecimal() and state.isdecimal() and path):
        raise ArgumentTypeError(f"give a region, a state and a path, as 1:0=open.pdb, not {text!r}")
    return int(region), int(state), path
