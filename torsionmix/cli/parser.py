"""The parser of the command line. Nothing heavy is imported here, so that help is instant."""

import inspect
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from difflib import get_close_matches
from typing import Any, NoReturn

from torsionmix._version import __version__
from torsionmix.cli.arguments.mixtures import angles, fit, plot, predict
from torsionmix.cli.arguments.molecules import build, complete, decoys, sample, score, train
from torsionmix.cli.arguments.simulations import compare, states

MISUSED = 2

_COMMANDS = (
    *(angles, fit, predict, states, compare, sample),
    *(build, train, score, decoys, complete, plot),
)

_EPILOG = """examples:
  torsionmix decoys 1ubq.pdb -n 100 -o decoys.pdb
  torsionmix complete 1abc.cif -o whole.pdb
  torsionmix fit structures/ --angles phi,psi -o model.json
  torsionmix states system.gro run.xtc -o states.csv
  torsionmix plot model.json structures/ -o ramachandran.png

`torsionmix COMMAND --help` has more. Angles are in degrees.
Exit status: 0 done, 1 failed, 2 wrong usage, 3 done in part, 130 interrupted."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.endswith("expected one argument"):
            message += "; join a value that starts with - to its option with ="
        self.exit(MISUSED, f"torsionmix: error: {message}; see `{self.prog} --help`\n")


class _CommandParser(_Parser):
    """Takes files on either side of options, and answers for stray arguments itself."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments, strays = super().parse_known_args(args, namespace)
        flags = [word.partition("=")[0] for word in strays if word.startswith("-") and word != "-"]
        if flags:
            alike = get_close_matches(flags[0], self._option_string_actions, 1, 0.8)
            self.error(f"unknown option {flags[0]}" + (f" (perhaps {alike[0]})" if alike else ""))
        if strays and "inputs" not in arguments:
            self.error(
                f"{strays[0]!r} is one argument too many; give one input, join an option's "
                "values with commas, and put text with spaces in quotes"
            )
        if strays:
            arguments.inputs += strays
        return arguments, []


def build_parser() -> ArgumentParser:
    """Return the parser."""
    parser = _Parser(
        prog="torsionmix",
        description="Fit dihedral angles, make decoys, and complete proteins and nucleic acids.",
        epilog=_EPILOG,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torsionmix {__version__}")
    commands = parser.add_subparsers(
        dest="command", title="commands", metavar="COMMAND", parser_class=_CommandParser
    )
    for declare in _COMMANDS:
        summary, _, examples = inspect.cleandoc(declare.__doc__ or "").partition("\n\n")
        command = commands.add_parser(
            declare.__name__,
            help=summary,
            description=summary,
            epilog="examples:\n  " + examples.replace("\n", "\n  "),
            formatter_class=RawDescriptionHelpFormatter,
            # An abbreviation that works today would break when a later option shares it.
            allow_abbrev=False,
        )
        declare(command)
        command.add_argument("-q", "--quiet", action="store_true", help="only warnings and errors")
        command.add_argument("--debug", action="store_true", help="show a traceback on an error")
    return parser
