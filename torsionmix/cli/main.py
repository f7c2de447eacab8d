"""Run a command, and turn whatever stops it into one line and an exit status."""

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, nullcontext
from importlib import import_module

from torsionmix._io.overwrite_guard import guarding_inputs
from torsionmix._memory import address_space_limit, explain_memory, is_out_of_memory
from torsionmix.cli.console import Console
from torsionmix.cli.interrupts import INTERRUPTED, ending_promptly
from torsionmix.cli.parser import MISUSED, build_parser

FAILED = 1
INCOMPLETE = 3

# What takes less memory, where the step that ran out of it does not know better.
_LESS_INPUT = "give less input at a time"
_LESS_MEMORY = {
    "fit": "fit fewer components (-k) or angles, or give the table as Parquet, which is streamed",
    "states": "take fewer frames with --stride, or fewer residues with --residues",
    "compare": "take fewer frames with --stride, or fewer residues with --residues",
    "sample": "draw fewer (-n) at a time, or for a shorter sequence",
    "decoys": "make fewer decoys (-n) at a time, or of a smaller molecule, or use fewer --jobs",
    "build": "build fewer models at a time",
    "train": "train fewer --states, or on fewer residues",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = build_parser()
    arguments, strays = parser.parse_known_args(argv)
    if strays:
        parser.error(f"{strays[0]} is not known here; options come after the command")
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return MISUSED
    if address_space_limit():
        # Arrow's own allocator reserves address space by the gigabyte, used or not.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    console = Console(quiet=arguments.quiet)

    def report_interrupt() -> None:
        console.error("interrupted; no file was left half-written")

    try:
        with ending_promptly(report_interrupt), console.listening(), guarding_inputs():
            with _sparing_collector() if argv is None else nullcontext():
                command = import_module(f"torsionmix.cli.commands.{arguments.command}")
            command.run(arguments, console)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        report_interrupt()
        return INTERRUPTED
    except Exception as error:
        if arguments.debug:
            raise
        console.error(_explain(error, arguments.command))
        return FAILED
    if console.skipped:
        console.warn(f"{len(console.skipped):,} of the input files could not be read; see above")
    return INCOMPLETE if console.skipped or console.fell_short else 0


def _explain(error: Exception, command: str) -> str:
    if is_out_of_memory(error):
        return explain_memory(error, _LESS_MEMORY.get(command, _LESS_INPUT))
    if isinstance(error, BrokenExecutor):
        return "a worker process was killed, most often for lack of memory; try fewer --jobs"
    if isinstance(error, FileNotFoundError) and error.filename:
        return f"{error.filename}: no such file; check the path"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}; please report it, as shown with --debug"


@contextmanager
def _sparing_collector() -> Iterator[None]:
    """Keep the garbage collector from ever searching the modules that a process loads to work.

    They live as long as the process, and searching them takes much of a short command's time.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
