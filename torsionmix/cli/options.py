"""Options that several commands share."""

from argparse import ArgumentParser, ArgumentTypeError, _ActionsContainer

from torsionmix._errors import InputError
from torsionmix.structure.selection.models import ModelChoice, check_models

POLYMERS = ("protein", "rna", "dna")

CONFORMATION_MODEL_HELP = (
    "a model saved by `train`, or protein, coil (disordered chains), rna or dna "
    "(default: the pretrained one for the polymer)"
)
UNNAMED_ANGLES_HELP = "names for the angles of a model that was saved without any"


def add_inputs(parser: ArgumentParser, *, models: str = "first", optional: bool = False) -> None:
    """Add INPUT..., with the options that choose among its rows and say how to read it."""
    parser.add_argument(
        "inputs",
        nargs="*" if optional else "+",
        metavar="INPUT",
        help="a structure file, a folder of them, a topology and its frames, or an angle table "
        "(- is standard input)",
    )
    default_models = models
    if models != "all":
        default_models += " of a structure file, all of a table or a trajectory"
    group = parser.add_argument_group("choosing residues")
    group.add_argument(
        "--models",
        type=model_numbers,
        default="all" if models == "all" else None,
        metavar="WHICH",
        help=f"first, all, or numbers such as 1,4-6 or 20- (default: {default_models})",
    )
    group.add_argument(
        "--stride",
        type=count,
        default=1,
        metavar="N",
        help="every Nth frame or model, of all or of those in --models",
    )
    # A command that can do without INPUT can also do with a table of other things than angles.
    parser.set_defaults(needs_angles=not optional)
    add_chains(group)
    group.add_argument(
        "--residue",
        type=names,
        action="extend",
        metavar="LYS,ARG",
        help="residue types",
    )
    group.add_argument(
        "--residues",
        "--residue-numbers",
        dest="residue_numbers",
        type=residue_numbers,
        action="append",
        metavar="A:10-20",
        help="residues by their numbers, as 10-20 or A:10-20,B:5",
    )
    group.add_argument(
        "--max-resolution", type=float, metavar="X", help="structures of X angstroms or better"
    )
    group.add_argument(
        "--max-bfactor", type=float, metavar="X", help="residues whose mean B-factor is at most X"
    )
    group.add_argument(
        "--min-occupancy", type=float, metavar="X", help="residues with no atom's occupancy below X"
    )
    group.add_argument(
        "--trajectory",
        action="append",
        metavar="FILE",
        help="frames for the topology in INPUT (needs the md extra); may be repeated",
    )
    add_table_dialect(parser)
    add_jobs(parser)


def add_chains(parser: _ActionsContainer) -> None:
    parser.add_argument(
        "--chain",
        type=names,
        action="extend",
        metavar="A,B",
        help="chains to keep (_ is a blank id)",
    )


def add_table_dialect(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("reading tables")
    group.add_argument(
        "--units",
        type=str.lower,
        choices=("degrees", "radians"),
        help="the unit of a table's angles (default: detected)",
    )
    group.add_argument(
        "--columns",
        type=names,
        metavar="NAMES",
        help="a name for each column of a table that has no header",
    )


def add_angles(parser: ArgumentParser, purpose: str) -> None:
    parser.add_argument("--angles", type=names, metavar="phi,psi", help=purpose)


def add_table_output(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="a .csv, .tsv, .csv.gz or .parquet file (default: CSV on standard output)",
    )


def add_model_output(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="the model, as .json or .json.gz"
    )


def add_structure_output(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="PATH",
        help="a .pdb or .cif file (.gz may follow), or folder/ for one file a model",
    )
    parser.add_argument(
        "--format",
        choices=("pdb", "cif", "pdb.gz", "cif.gz"),
        help="the format of a folder's files (default: pdb)",
    )


def add_sequence(parser: _ActionsContainer, purpose: str) -> None:
    parser.add_argument(
        "--sequence", metavar="SEQ", help=f"one-letter text or a FASTA file: {purpose}"
    )


def add_polymer(parser: _ActionsContainer, purpose: str) -> None:
    parser.add_argument("--polymer", type=str.lower, choices=POLYMERS, help=purpose)


def add_secondary_structure(parser: _ActionsContainer) -> None:
    parser.add_argument(
        "--secondary-structure",
        metavar="RANGES",
        help="pin helix (H) or strand (E) over positions of the sequence, as H:23-34,E:2-7",
    )


def add_seed(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--seed",
        type=seed,
        metavar="N",
        help="makes the result repeatable, with any --jobs",
    )


def add_jobs(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-j", "--jobs", type=jobs, metavar="N", help="cores to use; -1 is all of them"
    )


def add_scheduler(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="do the work on this Dask cluster, whose workers see the same paths (dask extra)",
    )


# Read the values of options. argparse puts the option's name before each complaint.


def count(text: str) -> int:
    return _integer(text, 1, "a whole number, 1 or more")


def seed(text: str) -> int:
    return _integer(text, 0, "a whole number, 0 or more")


def length(text: str) -> int:
    return _integer(text, 0, "a number of residues, 0 or more")


def jobs(text: str) -> int:
    return -1 if text == "-1" else _integer(text, 1, "a number of cores, or -1 for all")


def size(text: str) -> int | str:
    return "auto" if text.lower() == "auto" else _integer(text, 1, "a number of components or auto")


def names(text: str) -> list[str]:
    """Split a list.

    >>> names("phi, psi")
    ['phi', 'psi']
    """
    parts = [part.strip() for part in text.split(",")]
    if not all(parts) or len(set(parts)) < len(parts):
        raise ArgumentTypeError(f"{text!r} has an empty or repeated name; give each once, as a,b")
    return parts


def residue_numbers(text: str) -> str:
    """Tell residue types, which belong to ``--residue``, from numbers."""
    if not any(map(str.isdigit, text)):
        raise ArgumentTypeError(
            f"give numbers such as A:10-20, not {text!r}; residue types go after --residue"
        )
    return text


def model_numbers(text: str) -> ModelChoice:
    try:
        return check_models(text)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


def _integer(text: str, least: int, wanted: str) -> int:
    try:
        if int(text) >= least:
            return int(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give {wanted}, not {text!r}")
