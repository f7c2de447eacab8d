"""Check the arguments that several packages share. A bad one raises `InputError`."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torsionmix._errors import InputError
from torsionmix._types import FloatArray, Seed


class Rule(NamedTuple):
    """A test of an argument, and the words that finish "… must be" when it fails."""

    holds: Callable[[Any], bool]
    wanted: str


def is_integer(value: object) -> bool:
    """Whether this is a whole number, and not a truth value."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_count(value: Any) -> bool:
    """Whether this is a whole number of at least 1, and not a truth value.

    >>> [is_count(value) for value in (3, 0, 2.0, True)]
    [True, False, False, False]
    """
    return is_integer(value) and int(value) >= 1


def one_of(*words: str) -> Rule:
    """The rule that an argument is one of these words.

    >>> one_of("full", "none").wanted
    '"full" or "none"'
    """
    *first, last = (f'"{word}"' for word in words)
    wanted = f"{', '.join(first)} or {last}" if first else last
    return Rule(lambda value: isinstance(value, str) and value in words, wanted)


def instance_of(kind: type | tuple[type, ...], wanted: str) -> Rule:
    """The rule that an argument is of this type."""
    return Rule(lambda value: isinstance(value, kind), wanted)


PATH = instance_of((str, os.PathLike), "a path")
COUNT = Rule(is_count, "a positive integer")
COUNT_OR_AUTO = Rule(
    lambda value: is_count(value) or one_of("auto").holds(value), 'a positive integer or "auto"'
)
FLAG = Rule(lambda value: isinstance(value, bool | np.bool_), "True or False")
NON_NEGATIVE = Rule(
    lambda value: isinstance(value, Real) and 0 <= float(value) < math.inf, "a number, 0 or more"
)
N_JOBS = Rule(
    lambda value: value is None or (isinstance(value, Integral) and value != 0),
    "None, a positive integer or -1",
)


def check(name: str, value: Any, rule: Rule) -> None:
    """Refuse an argument that breaks its rule.

    >>> check("n_samples", 0, COUNT)
    Traceback (most recent call last):
    torsionmix._errors.InputError: n_samples must be a positive integer, not 0
    """
    if not rule.holds(value):
        raise InputError(f"{name} must be {rule.wanted}, not {_briefly(value)}")


def _briefly(value: object) -> str:
    """A value as it would be typed, or its type if that takes several lines, as a table does."""
    text = repr(value)
    return f"a value of type {type(value).__name__}" if "\n" in text else text


def check_all(arguments: Mapping[str, Any], rules: Mapping[str, Rule]) -> None:
    """Refuse the first of the arguments that breaks the rule of its name."""
    for name, rule in rules.items():
        check(name, arguments[name], rule)


def as_floats(name: str, values: ArrayLike) -> FloatArray:
    """Return an argument as an array of floats, which may share its memory."""
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def as_names(name: str, values: str | Iterable[str]) -> list[str]:
    """Return an argument as a list of names. In a string, commas separate them.

    >>> as_names("angles", "phi, psi")
    ['phi', 'psi']
    """
    if isinstance(values, str):
        return [part.strip() for part in values.split(",")]
    check(name, values, instance_of(Iterable, "a name or a list of names"))
    return [str(value) for value in values]


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator that can be spawned. One that the caller passed in is advanced."""
    if isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state.integers(2**32, size=4))
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    if random_state is None or (isinstance(random_state, int | np.integer) and random_state >= 0):
        return np.random.default_rng(random_state)
    raise InputError(
        "random_state must be None, a non-negative integer, a Generator or a RandomState, "
        f"not {random_state!r}"
    )
