"""What a fit is asked to do and where it stands, in memory, in a model file and in a checkpoint."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from torsionmix._errors import InputError
from torsionmix._io.model_files import (
    MAX_MODEL_BYTES,
    MAX_MODEL_VALUES,
    read_document,
    write_document,
)
from torsionmix._io.output_files import check_destination
from torsionmix._types import FloatArray, PathLike
from torsionmix._validation import is_integer
from torsionmix.distribution.components import Components
from torsionmix.mixture.component_moments import IndependentComponents, with_moments
from torsionmix.mixture.data.rows import Rows
from torsionmix.mixture.e_step import EmParameters
from torsionmix.mixture.prior import WIDE_ANGLES, Prior
from torsionmix.mixture.scoring import Density
from torsionmix.mixture.sufficient_statistics import Statistics

# EM on wide rows stops at a gain of tol for each angle, which by default is the error of log Z.
# Each component adds as much for so many rows, as its p² parameters gain far more by chance.
_CHANCE_ROWS = 1000
# The bytes of a number in a model file, with its sign, exponent and comma.
_BYTES_PER_NUMBER = 22
_CHECKPOINT_KIND = "checkpoint"
_CHECKPOINT_VERSION = 1

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters that shape a fit."""

    n_components: int | Literal["auto"]
    coupled: bool
    shrinkage: bool
    tol: float
    max_iter: int
    n_init: int
    n_jobs: int
    n_average: int = 1

    def tolerance(self, statistics: Statistics) -> float:
        """The gain in nats a row below which EM stops."""
        k, p = len(statistics.counts), statistics.n_angles
        if not self.coupled or p < WIDE_ANGLES:
            return self.tol
        return float(self.tol * p * (1 + _CHANCE_ROWS * k / statistics.counts.sum()))


@dataclass(frozen=True)
class State:
    """A model and how it came about. One built from parameters has no prior and no history.

    ``search_gains`` is what each step of the search before EM added to the log-likelihood.
    ``failed_step`` is what the step that ended EM would have lost, if one did, in nats a row.
    ``unresolved_angles`` switch among more states than "auto" could give components.
    """

    density: Density
    prior: Prior | None = None
    lower_bounds: tuple[float, ...] = ()
    converged: bool = False
    selection_curve: pd.DataFrame | None = None
    search_gains: tuple[float, ...] = ()
    failed_step: float = 0.0
    unresolved_angles: tuple[int, ...] = ()


def to_mixture(density: Density, coupled: bool) -> EmParameters:
    """Prepare a finished model for EM. Unless it is ``coupled``, Λ is dropped."""
    given = density.components
    components = (
        with_moments(given) if coupled else IndependentComponents(given.means, given.kappas)
    )
    return EmParameters.from_counts(density.weights, components, coupled)


def to_density(mixture: EmParameters) -> Density:
    components = mixture.components
    return Density(mixture.weights, Components(components.means, components.precisions))


def most_saved_components(n_angles: int, coupled: bool) -> int:
    """Return how many components of this kind a model file holds."""
    n_values = MAX_MODEL_BYTES // _BYTES_PER_NUMBER if coupled else MAX_MODEL_VALUES
    # Each has Λ, μ, κ and a weight, and the prior takes as much as one more.
    return n_values // (n_angles + 1) ** 2 - 1


def encode_state(state: State) -> dict[str, Any]:
    """Return a state as the body of a model file."""
    components, curve = state.density.components, state.selection_curve
    symmetric = state.density.symmetric
    return {
        **({"symmetric": symmetric} if symmetric else {}),
        "weights": state.density.weights,
        "means": components.means,
        "kappas": components.kappas,
        "lambdas": components.lambdas,
        "prior": None if state.prior is None else vars(state.prior),
        "converged": state.converged,
        "search_gains": state.search_gains,
        "lower_bounds": state.lower_bounds,
        "selection_curve": None if curve is None else curve.to_dict("list"),
    }


def decode_state(body: dict[str, Any]) -> State:
    """Rebuild a state, raising KeyError or ValueError if the body is damaged."""
    try:
        density = Density.from_parameters(
            body["weights"], body["means"], body["kappas"], body["lambdas"]
        )
        symmetric = tuple(body.get("symmetric", ()))
        if not all(is_integer(i) and 0 <= i < density.components.n_angles for i in symmetric):
            raise ValueError("symmetric must list the positions of angles")
        prior, curve = body["prior"], body["selection_curve"]
        return State(
            replace(density, symmetric=symmetric),
            None if prior is None else _decode_prior(prior, density.components.n_angles),
            tuple(float(bound) for bound in body["lower_bounds"]),
            bool(body["converged"]),
            None if curve is None else _decode_curve(curve),
            tuple(float(gain) for gain in body.get("search_gains", ())),
        )
    except (TypeError, OverflowError) as error:
        raise ValueError(f"a field has the wrong type: {error}") from error


def _decode_prior(fields: dict[str, Any], p: int) -> Prior:
    def read(name: str, shape: tuple[int, ...], least: float = 0) -> FloatArray:
        values = np.array(fields[name], dtype=float)
        if values.shape != shape or not (np.isfinite(values) & (values >= least)).all():
            raise ValueError(f"the prior's {name} must be at least {least:g}, with shape {shape}")
        return values

    return Prior(
        float(read("scatter", ())),
        float(read("lost_rows", ())),
        read("shapes", (p,)),
        read("kappas", (p,), least=1e-300),
        read("stiffness", (p, p)),
    )


def _decode_curve(columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns, dtype=float).astype({"n_components": int, "score": float})


class Checkpoint:
    """A file from which an interrupted fit goes on, tied to that fit's rows and settings."""

    def __init__(self, path: PathLike, rows: Rows, settings: Settings) -> None:
        check_destination(path)
        self.path = Path(path).expanduser()
        self.settings = {
            "n_components": settings.n_components,
            "coupling": "full" if settings.coupled else "none",
            "shrinkage": settings.shrinkage,
        }
        self.fingerprint = rows.total(_fingerprint) * (rows.weight_scale if rows.relative else 1)

    def load(self) -> State | None:
        """Return the saved state, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            state = self._read()
        except (KeyError, TypeError, ValueError) as error:
            cause = error if isinstance(error, _Mismatch) else "it is damaged or not a checkpoint"
            raise InputError(
                f"{self.path}: cannot resume, as {cause}; delete the file to start afresh, or "
                "choose another path for checkpoint= (--checkpoint)"
            ) from error
        logger.info("Resuming from %s after %d iterations", self.path, len(state.lower_bounds))
        return state

    def save(self, state: State) -> None:
        body = {"settings": self.settings, "fingerprint": self.fingerprint, **encode_state(state)}
        write_document(self.path, _CHECKPOINT_KIND, _CHECKPOINT_VERSION, body)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)

    def _read(self) -> State:
        document = read_document(self.path)
        if document.kind != _CHECKPOINT_KIND:
            raise _Mismatch("it is a finished model and not a checkpoint")
        if document.version != _CHECKPOINT_VERSION:
            raise _Mismatch("a newer torsionmix wrote it")
        for name, value in self.settings.items():
            saved = document.body["settings"][name]
            if saved != value:
                raise _Mismatch(f"its fit has {name}={saved!r}, not {value!r}")
        sums = np.array(document.body["fingerprint"], dtype=float)
        if sums.shape != self.fingerprint.shape or not np.allclose(
            sums, self.fingerprint, 1e-10, 0
        ):
            raise _Mismatch("its fit was to other rows")
        return decode_state(document.body)


class _Mismatch(ValueError):
    """A sound file that belongs to another fit."""


def _fingerprint(X: FloatArray, weights: FloatArray | None) -> FloatArray:
    """Return positive sums that change with the rows, but not with how they are cut up."""
    terms = np.nan_to_num((np.asarray(X, dtype=float) + 1) ** 2, nan=1)
    return terms.sum(axis=0) if weights is None else np.asarray(weights, dtype=float) @ terms
