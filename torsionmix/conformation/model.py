"""The model of a polymer's dihedral angles given its sequence."""

from collections.abc import Iterable, Sequence
from inspect import signature
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from torsionmix._errors import InputError, warn
from torsionmix._io.model_files import SavedModel
from torsionmix._types import FloatArray, Seed
from torsionmix._validation import (
    COUNT,
    COUNT_OR_AUTO,
    N_JOBS,
    Rule,
    as_generator,
    check,
    check_all,
)
from torsionmix.conformation.hidden_chain import HiddenChain
from torsionmix.conformation.observations import (
    make_table,
    read_fixed,
    read_residues,
    rows_by_polymer,
    rows_of,
)
from torsionmix.conformation.outliers import OUTLIER_PERCENTILE, add_scores
from torsionmix.conformation.percentiles import Percentiles
from torsionmix.conformation.polymers import POLYMERS
from torsionmix.conformation.secondary_structure import SecondaryStructure
from torsionmix.conformation.sequence_model import SequenceModel
from torsionmix.conformation.serialization import (
    check_normalizers,
    decode_hidden_chain,
    encode_hidden_chain,
)
from torsionmix.structure.sequences import parse_sequence

if TYPE_CHECKING:
    from torsionmix.mixture.estimator import VonMisesMixture

#: Time and memory grow with the square of the states, and the file of a model of this many is about
#: half the size that can be loaded.
MAX_STATES = 2000
#: The longest chain that ``sample`` draws: three times titin, and about a gigabyte of memory.
MAX_SEQUENCE = 100_000
#: The most rows that ``sample`` returns at once. Their table takes some 20 GB.
MAX_DRAWN_ROWS = 100_000_000

_SAVED_SETTINGS = ("n_states", "tol", "max_iter")
_RULES = {
    "n_states": COUNT_OR_AUTO,
    "polymer": Rule(
        lambda name: name is None or (isinstance(name, str) and name.lower() in POLYMERS),
        "'protein', 'rna' or 'dna'",
    ),
    "tol": Rule(lambda tol: isinstance(tol, Real) and float(tol) >= 0, "a number, 0 or more"),
    "max_iter": COUNT,
    "n_jobs": N_JOBS,
}
_OTHER_MODEL = (
    "score those with a model of their own: pretrained() (--model) has 'protein', 'rna' and 'dna'"
)


class ConformationModel(SavedModel):
    """A hidden Markov model of the dihedral angles of a protein or a nucleic acid.

    Each state emits a residue type, the backbone angles from a unimodal sine distribution, and a
    protein's ω and χ angles from mixtures with that state's weights. Those of χ also follow φ and
    ψ themselves. ``torsionmix.pretrained`` gives models that are ready to use.

    Parameters
    ----------
    n_states : int or "auto", default "auto"
        "auto" grows with the training set, up to 400. The limit is 2,000.
    polymer : {"protein", "rna", "dna"}, optional
        The rows to train on. The default is the polymer that has most of them.
    tol : float, default 5e-4
        EM stops when the last four iterations average a smaller gain, in nats per residue.
    max_iter : int, default 200
        The most passes over the table.
    random_state : int, Generator or RandomState, optional
    n_jobs : int, optional
        Threads for training; −1 is every core. The model does not depend on it.

    Attributes
    ----------
    polymer_ : str
    angle_names_ : tuple of str
        The seven angles that are modelled.
    n_states_ : int
    converged_ : bool
    n_iter_ : int
    lower_bounds_ : list of float
        The log-likelihood per residue of the sequence and the backbone, at each iteration.

    References
    ----------
    W. Boomsma, K. V. Mardia, C. C. Taylor, J. Ferkinghoff-Borg, A. Krogh and T. Hamelryck (2008),
    A generative, probabilistic model of local protein structure, PNAS 105, 8932–8937 (TorusDBN).

    J. Frellsen, I. Moltke, M. Thiim, K. V. Mardia, J. Ferkinghoff-Borg and T. Hamelryck (2009),
    A probabilistic model of RNA conformational space, PLoS Computational Biology 5, e1000406
    (BARNACLE).

    Examples
    --------
    >>> import torsionmix as tm
    >>> model = tm.pretrained("protein")
    >>> draws = model.sample("MQIFVK", 10, random_state=0)
    >>> draws["model"].nunique(), model.score_samples(draws).shape
    (10, (60,))
    """

    _KIND = "ConformationModel"
    _FORMAT_VERSION = 2
    _FITTED_ATTRIBUTES = (
        *("_hmm", "_percentiles", "polymer_", "angle_names_", "n_states_"),
        *("converged_", "n_iter_", "lower_bounds_"),
    )

    def __init__(
        self,
        n_states: int | Literal["auto"] = "auto",
        *,
        polymer: str | None = None,
        tol: float = 5e-4,
        max_iter: int = 200,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.n_states = n_states
        self.polymer = polymer
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, table: pd.DataFrame, y: None = None) -> Self:
        """Train on an angle table. Chain breaks and missing angles are allowed for.

        Parameters
        ----------
        table : DataFrame
            An angle table, in radians.
        y : ignored

        Returns
        -------
        self
        """
        # Training needs scikit-learn, whose import would triple the time to load a model.
        from torsionmix.conformation.training.procedure import TrainingSettings, fit_hidden_chain

        self._check_settings()
        rng = as_generator(self.random_state)
        polymer = (
            POLYMERS[self.polymer.lower()] if self.polymer else next(iter(rows_by_polymer(table)))
        )
        n_states = None if self.n_states == "auto" else int(self.n_states)
        settings = TrainingSettings(
            n_states=n_states, tol=self.tol, max_iter=self.max_iter, n_jobs=self.n_jobs
        )
        rows = rows_of(table, polymer, "to train on those, set polymer= (--polymer)")
        _, residues = read_residues(table, polymer, rows)
        fit = fit_hidden_chain(residues, settings, rng)
        self._adopt(fit.hmm, fit.history, fit.converged)
        if not fit.converged:
            warn(f"EM did not converge in {self.n_iter_} iterations; raise max_iter= (--max-iter)")
        return self

    def score_samples(self, table: pd.DataFrame) -> FloatArray:
        """Return each row's log density, in nats, given the sequence and the rows before it.

        The rows of a chain sum to log p(angles | sequence), with missing angles integrated out.
        A nucleotide's ε and ζ count toward the next row, whose suite they belong to. A row
        with no angle scores 0.

        Parameters
        ----------
        table : DataFrame
            An angle table, in radians.

        Returns
        -------
        array of shape (n_rows,)
            In the table's order. It is NaN for rows of another polymer, of which a warning tells.
        """
        hmm = self._fitted()
        rows, residues = read_residues(
            table, hmm.polymer, rows_of(table, hmm.polymer, _OTHER_MODEL)
        )
        scores = np.full(len(table), np.nan)
        scores[rows] = hmm.log_densities(residues)
        return scores

    def score(self, table: pd.DataFrame, y: None = None) -> float:
        """Return the mean log density per residue of the model's polymer, in nats.

        Parameters
        ----------
        table : DataFrame
            An angle table, in radians.
        y : ignored

        Returns
        -------
        float
        """
        return float(np.nanmean(self.score_samples(table)))

    def validate(
        self, table: pd.DataFrame, *, threshold: float = OUTLIER_PERCENTILE
    ) -> pd.DataFrame:
        """Find the residues whose angles are unusual.

        Parameters
        ----------
        table : DataFrame
        threshold : float, default 0.5
            The percentile below which a residue is an outlier.

        Returns
        -------
        DataFrame
            The table, and then ``log_density`` as from ``score_samples``; ``percentile``, the share
            from 0 to 100 of such residues that rank lower, and ``outlier``; the same two after
            ``backbone_``, for φ and ψ or α to ζ alone, and after ``side_chain_``, for χ1 to χ4; and
            the ``reason`` for the flags: any of "backbone", "rotamer", "eclipsed", "twisted" and
            "cis". The last three are flagged whatever the percentile. A row without such angles, or
            of another polymer, has NaN and no flag.
        """
        rows = rows_of(table, self._fitted().polymer, _OTHER_MODEL)
        return add_scores(table, [(self._percentiles, rows)], threshold)

    def sample(
        self,
        sequence: Any,
        n_samples: int = 1,
        random_state: Seed = None,
        *,
        fixed: pd.DataFrame | None = None,
        secondary_structure: SecondaryStructure | None = None,
    ) -> pd.DataFrame:
        """Draw the angles of a chain. Nothing here keeps its atoms from clashing.

        Parameters
        ----------
        sequence : str, path or list of str
            One-letter text, a FASTA file with one record, or residue names; at most 100,000.
        n_samples : int, default 1
            The table can have up to 100 million rows.
        random_state : int, Generator or RandomState, optional
            The default is the model's own.
        fixed : DataFrame, optional
            Rows of an angle table to hold fixed, whose ``resseq`` is the position in the sequence,
            from 1. All other angles, their own NaN included, are drawn given these.
        secondary_structure : str or mapping, optional
            "H" for helix, "E" for strand and "-" for free, as one letter a residue, as
            ``"H:23-34,E:2-7"`` or as ``{"H": [(23, 34)]}``. Fixed backbones take precedence.

        Returns
        -------
        DataFrame
            An angle table in which ``model`` tells the draws apart.
        """
        polymer = self._fitted().polymer
        check("n_samples", n_samples, COUNT)
        parsed = parse_sequence(sequence, polymer.name)
        check_sample_size(len(parsed), int(n_samples))
        given = None if fixed is None else read_fixed(fixed, parsed.residues, polymer)
        rng = as_generator(self.random_state if random_state is None else random_state)
        bound = for_sequence(self, parsed.residues)
        angles = bound.without_ends(
            bound.draw(int(n_samples), rng, given=given, secondary_structure=secondary_structure)
        )
        if given is not None:
            angles = np.where(np.isnan(given), angles, given)
        return make_table(parsed.name or "sample", parsed.residues, polymer, angles)

    def backbone_mixture(self, residue: str | None = None) -> "VonMisesMixture":
        """Return the distribution of one residue's backbone angles, whatever its neighbours are.

        Parameters
        ----------
        residue : str, optional
            A name or a one-letter code. The default pools all types.

        Returns
        -------
        VonMisesMixture
            Over ``phi`` and ``psi``, or over a suite: ``alpha``, ``beta``, ``gamma``, ``delta``,
            ``epsilon_prev``, ``zeta_prev`` and ``chi``.
        """
        from torsionmix.mixture.estimator import VonMisesMixture

        hmm = self._fitted()
        polymer, components = hmm.polymer, hmm.core.components
        return VonMisesMixture.from_parameters(
            hmm.type_weights(polymer.unknown if residue is None else polymer.type_of(residue)),
            components.means,
            components.kappas,
            components.lambdas,
            feature_names=[
                f"{name}_prev" if name in polymer.lagged else name for name in polymer.core
            ],
        )

    # Inheriting these two from BaseEstimator would import scikit-learn to load a model.
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, as a scikit-learn estimator does.

        Parameters
        ----------
        deep : bool, default True
            Ignored, as no argument is an estimator.

        Returns
        -------
        dict
        """
        return {name: getattr(self, name) for name in signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments, as a scikit-learn estimator does.

        Parameters
        ----------
        **params
            New values, by the names of the arguments.

        Returns
        -------
        self
        """
        known = self.get_params()
        if unknown := [name for name in params if name not in known]:
            raise InputError(
                f"there is no parameter {unknown[0]!r}; choose from {', '.join(known)}"
            )
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type="density_estimator", target_tags=TargetTags(required=False))

    def __repr__(self) -> str:
        if not hasattr(self, "_hmm"):
            defaults = ConformationModel().get_params()
            changed = (f"{k}={v!r}" for k, v in self.get_params().items() if v != defaults.get(k))
            return f"ConformationModel({', '.join(changed)})"
        return f"<ConformationModel of {self._hmm.polymer.label}: {self.n_states_} states>"

    def _check_settings(self) -> None:
        check_all(self.get_params(), _RULES)
        check_states(self.n_states)

    def _adopt(self, hmm: HiddenChain, history: Iterable[float], converged: bool) -> None:
        self._hmm, self._percentiles = hmm, Percentiles(hmm)
        self.polymer_, self.angle_names_ = hmm.polymer.name, hmm.polymer.angles
        self.n_states_, self.converged_ = hmm.n_states, bool(converged)
        self.lower_bounds_ = [float(value) for value in history]
        self.n_iter_ = len(self.lower_bounds_)

    def _fitted(self) -> HiddenChain:
        if not hasattr(self, "_hmm"):
            from sklearn.exceptions import NotFittedError

            raise NotFittedError(
                "this ConformationModel is not fitted yet; call fit(table), or use pretrained()"
            )
        return self._hmm

    def _to_document(self) -> dict[str, Any]:
        return {
            **encode_hidden_chain(self._fitted()),
            "settings": {name: getattr(self, name) for name in _SAVED_SETTINGS},
            "converged": self.converged_,
            "lower_bounds": self.lower_bounds_,
        }

    @classmethod
    def _from_document(cls, body: dict[str, Any], *, is_trusted: bool = False) -> Self:
        settings = {name: body["settings"][name] for name in _SAVED_SETTINGS}
        model = cls(polymer=body["polymer"], **settings)
        model._check_settings()
        model._restore(body)
        if not is_trusted:
            check_normalizers(model._hmm)
        return model

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of release 0.1.0 call the hidden Markov model _chain, and have no n_jobs.
        renamed = {"_hmm" if k == "_chain" else k: v for k, v in state.items()}
        super().__setstate__({"n_jobs": None, **renamed})

    def _restore(self, body: dict[str, Any]) -> None:
        self._adopt(decode_hidden_chain(body), body["lower_bounds"], body["converged"])


def for_sequence(
    model: ConformationModel, residues: Sequence[str], *, breaks: Iterable[int] = ()
) -> SequenceModel:
    """Bind a model to a sequence, so that the package can draw and score plain arrays.

    Parameters
    ----------
    model : ConformationModel
    residues : sequence of str
        Residue names. One that is not standard is taken as an average residue.
    breaks : iterable of int
        The positions, from 0, of residues that are not bonded to the one before.
    """
    return SequenceModel(model._fitted(), residues, breaks)


def check_states(n_states: int | str) -> None:
    """Refuse a number of states that cannot be trained or saved."""
    if not isinstance(n_states, str) and n_states > MAX_STATES:
        raise InputError(
            f"{n_states:,} states are over the limit of {MAX_STATES:,}, as time and memory grow "
            "with their square; lower n_states= (--states), or leave it at 'auto'"
        )


def check_sample_size(length: int, n_samples: int) -> None:
    """Refuse to draw a chain that is too long, or more chains than a table can hold."""
    if length > MAX_SEQUENCE:
        raise InputError(
            f"the sequence has {length:,} residues, and the limit for drawing is "
            f"{MAX_SEQUENCE:,}; draw it in pieces"
        )
    if length * n_samples > MAX_DRAWN_ROWS:
        raise InputError(
            f"{n_samples:,} draws of {length:,} residues pass the limit of {MAX_DRAWN_ROWS:,} rows "
            "in memory; draw them in several calls, or with `torsionmix sample`, which streams"
        )
