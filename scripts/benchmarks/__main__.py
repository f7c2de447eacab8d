"""Run benchmarks, each beside its peers in the same process and with the same threads."""

import argparse
import ast
import os
import platform
from importlib import import_module
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def topics() -> dict[str, str]:
    """Map each module that defines ``run`` to the first line of its docstring."""
    found = {}
    for path in sorted(FOLDER.glob("[a-z]*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        if any(getattr(node, "name", None) == "run" for node in module.body):
            found[path.stem] = (ast.get_docstring(module) or path.stem).splitlines()[0]
    return found


def main() -> None:
    known = topics()
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description=__doc__,
        epilog="topics:\n" + "\n".join(f"  {name:14}{text}" for name, text in known.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help="default: all of them")
    parser.add_argument(
        "--shared",
        type=Path,
        default=FOLDER.parents[2] / "shared",
        help="the folder with the corpus and the reference tables (default: ../shared)",
    )
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.topics) - set(known)):
        parser.error(f"unknown topic {unknown[0]}; choose from {', '.join(known)}")
    if not arguments.shared.is_dir():
        parser.error(f"no folder {arguments.shared}; give that of the reference data with --shared")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for topic in arguments.topics or known:
        print(f"\n== {topic}: {known[topic]}", flush=True)
        import_module(f"benchmarks.{topic}").run(arguments.shared)


if __name__ == "__main__":
    main()
