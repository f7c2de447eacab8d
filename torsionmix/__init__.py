"""Mixtures of multivariate von Mises distributions for protein and RNA dihedral angles.

The names in ``__all__``, and those of ``torsionmix.plot``, are the supported interface. Each is
imported on first use, so that ``import torsionmix`` costs nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "MultivariateVonMises": "distribution.von_mises",
    "project_unimodal": "distribution.projection",
    "VonMisesMixture": "mixture.estimator",
    "read_angles": "structure.reading",
    "iter_angles": "structure.reading",
    "read_table": "structure.tables",
    "write_table": "structure.tables",
    "with_neighbors": "structure.neighbors",
    "suite_angles": "structure.neighbors",
    "build": "structure.building",
    "Ensemble": "structure.ensemble",
    "ConformationModel": "conformation.model",
    "pretrained": "conformation.pretrained",
    "decoys_from_sequence": "conformation.decoys.from_sequence",
    "decoys_from_structure": "conformation.decoys.from_structure",
    "load": "_loading",
    "InputError": "_errors",
    "TorsionmixWarning": "_errors",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
