"""Tell what a simulation's file holds, by its name or, for AMBER's files, by its content."""

import re
from pathlib import Path
from typing import Literal, TypeAlias

from torsionmix._io.input_files import format_suffix, read_start
from torsionmix._types import PathLike

#: Frames have no atom names, a topology has no coordinates, and a snapshot has both.
Role: TypeAlias = Literal["frames", "topology", "snapshot"]
AmberFormat: TypeAlias = Literal["prmtop", "netcdf", "mdcrd", "restart"]

_SUFFIXES: dict[Role, str] = {
    "frames": ".xtc .trr .dcd .h5md .coor .nc .ncdf .netcdf .ncrst .mdcrd .trj "
    ".inpcrd .restrt .rst7",
    "topology": ".psf .prmtop .parm7 .top .itp",
    "snapshot": ".gro .tpr .crd .dms",
}
_ROLES = {suffix: role for role, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
# Files with these names are not opened to see whether they are AMBER's.
_TRUSTED_SUFFIX = re.compile(r"\.(pdb\d*|ent|(mm|b)?cif|pdbx|[ct]sv|parquet|xvg|gro|xtc)")
# After the NetCDF mark, these follow the FORTRAN formats at ambermd.org/FileFormats.php.
_AMBER_STARTS: dict[AmberFormat, re.Pattern[bytes]] = {
    "netcdf": re.compile(rb"CDF[\x01\x02]"),
    "prmtop": re.compile(rb"%(VERSION|FLAG) "),
    "restart": re.compile(rb".*\n *\d+( +[-+.\dEe]+)* *\r?\n([ \d-]{4}\.\d{7}){6} *\r?\n"),
    "mdcrd": re.compile(rb".*\n([ \d-]{4}\.\d{3}){10} *\r?\n"),
}


def amber_format(path: PathLike) -> AmberFormat | None:
    """Which of AMBER's formats a file is in, if any. Its programs write them under any name."""
    start = read_start(path)
    return next((name for name, pattern in _AMBER_STARTS.items() if pattern.match(start)), None)


def role_of(path: object) -> Role | None:
    """The part that a file plays in a simulation, or None if it is of no such format."""
    if not isinstance(path, str | Path):
        return None
    if not _TRUSTED_SUFFIX.fullmatch(format_suffix(path)) and (amber := amber_format(path)):
        return "topology" if amber == "prmtop" else "frames"
    return _ROLES.get(format_suffix(path))


def is_gromacs_topology(path: PathLike) -> bool:
    """Whether this is GROMACS's topol.top, which shares its suffix with AMBER's topology."""
    return format_suffix(path) in (".top", ".itp") and amber_format(path) is None
