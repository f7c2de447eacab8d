"""A hidden Markov model as the body of a model file, and back."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from torsionmix._io.model_files import read_document
from torsionmix._types import FloatArray
from torsionmix.conformation.backbone_factors import BackboneFactors
from torsionmix.conformation.emission import Emission
from torsionmix.conformation.hidden_chain import HiddenChain
from torsionmix.conformation.labels import LabelModel
from torsionmix.conformation.markov import MarkovChain
from torsionmix.conformation.polymers import POLYMERS, Part
from torsionmix.distribution.components import Components
from torsionmix.distribution.parameters import is_positive_semidefinite

# The normalisers are saved because exact ones take seconds. Rough ones show that they still fit.
_ROUGH_POINTS = 64
_ROUGH_ERROR = 0.3
# Backbone factors within these limits can be integrated over φ and ψ, and drawn from, in good time.
_HIGHEST_FREQUENCY = 12
_LEAST_FLOOR = 1e-4


def pretrained_path(name: str) -> Path:
    return Path(__file__).with_name("models") / f"{name}.json.gz"


@cache
def pretrained_hidden_chain(polymer: str) -> HiddenChain:
    return decode_hidden_chain(read_document(pretrained_path(polymer)).body)


def encode_hidden_chain(hmm: HiddenChain) -> dict[str, Any]:
    polymer = hmm.polymer
    return {
        "polymer": polymer.name,
        "residues": polymer.residues,
        "occupancy": hmm.markov.occupancy,
        "transitions": hmm.markov.transitions,
        "labels": dict(zip(polymer.label_sizes, hmm.labels.tables, strict=True)),
        "parts": {emission.part.name: _encode_emission(emission) for emission in hmm.emissions},
    }


def _encode_emission(emission: Emission) -> dict[str, Any]:
    return {
        "angles": emission.part.angles,
        "doubled": emission.part.symmetric,
        "means": emission.components.means,
        "precisions": emission.components.precisions,
        "log_normalizers": emission.log_normalizers,
        "weights": emission.weights,
        "backbone_factors": emission.factors and vars(emission.factors),
    }


def decode_hidden_chain(body: dict[str, Any]) -> HiddenChain:
    """Rebuild a model, raising KeyError, TypeError or ValueError if the body is damaged."""
    if body["polymer"] not in POLYMERS:
        raise ValueError(f"the polymer {body['polymer']!r} is not known")
    polymer = POLYMERS[body["polymer"]]
    if tuple(body["residues"]) != polymer.residues:
        raise ValueError(f"the residues must be {' '.join(polymer.residues)}")
    n = len(body["occupancy"])
    markov = MarkovChain(
        _distributions(body, "occupancy", (n,)), _distributions(body, "transitions", (n, n))
    )
    tables = (
        _probabilities(body["labels"], name, (size, n))
        for name, size in polymer.label_sizes.items()
    )
    emissions = []
    for part in polymer.parts:
        try:
            emissions.append(_decode_emission(body["parts"][part.name], part, n))
        except ValueError as error:
            raise ValueError(f"part {part.name}: {error}") from None
    return HiddenChain(polymer, markov, LabelModel(tuple(tables)), tuple(emissions))


def check_normalizers(hmm: HiddenChain) -> None:
    """Raise ValueError if the saved normalisers are not those of the saved components."""
    from torsionmix.distribution.normalizer import scaled_log_normalizers

    for emission in hmm.emissions:
        rough = scaled_log_normalizers(emission.components.precisions, _ROUGH_POINTS)
        if not np.allclose(emission.log_normalizers, rough, rtol=0, atol=_ROUGH_ERROR):
            raise ValueError(
                f"part {emission.part.name}: log_normalizers do not belong to the precisions"
            )


def _decode_emission(fields: dict[str, Any], part: Part, n_states: int) -> Emission:
    if (tuple(fields["angles"]), tuple(fields["doubled"])) != (part.angles, part.symmetric):
        raise ValueError(f"the angles must be {' '.join(part.angles)}")
    is_core = part.name == "core"
    k, p = n_states if is_core else len(fields["means"]), len(part.angles)
    precisions = _array(fields, "precisions", (k, p, p))
    if not np.allclose(precisions, precisions.mT) or not np.all(
        is_positive_semidefinite(precisions)
    ):
        raise ValueError("precisions must be symmetric, with no negative eigenvalue")
    log_normalizers = _array(fields, "log_normalizers", (k,))
    components = Components(_array(fields, "means", (k, p)), precisions)
    weights = None if is_core else _distributions(fields, "weights", (n_states, k))
    # Version 1 has no such field.
    if (factors := fields.get("backbone_factors")) is None:
        return Emission(part, components, log_normalizers, weights)
    if "chi1" not in part.angles:
        raise ValueError("only a side chain can have backbone_factors")
    return Emission(part, components, log_normalizers, weights, _decode_factors(factors, k))


def _decode_factors(fields: dict[str, Any], n_components: int) -> BackboneFactors:
    frequencies = _array(fields, "frequencies", (len(fields["frequencies"]), 2))
    if (frequencies % 1).any() or np.abs(frequencies).max() > _HIGHEST_FREQUENCY:
        raise ValueError(f"frequencies must be whole numbers of at most {_HIGHEST_FREQUENCY}")
    coefficients = _array(fields, "coefficients", (2 * len(frequencies), n_components))
    floor = float(_array(fields, "floor", ()))
    if not _LEAST_FLOOR <= floor <= 1:
        raise ValueError(f"floor must lie from {_LEAST_FLOOR} to 1")
    return BackboneFactors(frequencies.astype(np.intp), coefficients, floor)


def _array(fields: dict[str, Any], name: str, shape: tuple[int, ...]) -> FloatArray:
    problem = ValueError(f"{name} must be finite numbers of shape {shape}")
    try:
        values = np.array(fields[name], dtype=float)
    except ValueError:
        raise problem from None
    if values.shape != shape or not np.isfinite(values).all():
        raise problem
    return values


def _probabilities(fields: dict[str, Any], name: str, shape: tuple[int, ...]) -> FloatArray:
    values = _array(fields, name, shape)
    if not ((values > 0) & (values <= 1 + 1e-9)).all():
        raise ValueError(f"{name} must lie above 0 and at most at 1")
    return values


def _distributions(fields: dict[str, Any], name: str, shape: tuple[int, ...]) -> FloatArray:
    values = _probabilities(fields, name, shape)
    if not np.allclose(values.sum(axis=-1), 1):
        raise ValueError(f"each row of {name} must sum to 1")
    return values
