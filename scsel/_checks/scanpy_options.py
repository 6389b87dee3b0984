"""Arguments of scanpy's functions that scsel's replacements do not list."""

import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any

from .._warnings import warn
from . import arguments

_IN_PLACE = "Results are stored in adata: pass key_added, or copy=True"
_THREADS = "Set scsel.settings.n_jobs"
_LOGISTIC = ("max_iter", "penalty", "solver", "C", "tol", "l1_ratio", "class_weight")
_ONE_TEST = "It belongs to scanpy's logistic regression, and scsel has one test: leave it out"

#: Per argument: the values that mean what scsel does anyway, and the advice for any other.
Advice = Mapping[str, tuple[tuple[Any, ...], str]]

RANKING: Advice = {
    "use": ((None,), "Name the matrix with layer= or use_raw="),
    "mean_in_log_space": ((True,), "Fold changes are those of the mean logs: leave it out"),
    "only_positive": ((True,), "Pass rankby_abs=True"),
    **dict.fromkeys(_LOGISTIC, ((None,), _ONE_TEST)),
    "n_jobs": ((None,), _THREADS),
    "out": ((False,), _IN_PLACE),
}


class ArgumentError(TypeError, ValueError):
    """An argument that the function does not take."""


def check_others(function: Callable[..., Any], given: Mapping[str, Any], advice: Advice) -> None:
    """Refuse each argument whose value would be ignored, and say what to do instead."""
    for name, value in given.items():
        if name in advice:
            harmless, remedy = advice[name]
            if any(type(value) is type(known) and value == known for known in harmless):
                continue
        else:
            close = get_close_matches(name, list(inspect.signature(function).parameters), 1)
            remedy = f"Did you mean {close[0]}? If not, leave it out" if close else "Leave it out"
        raise ArgumentError(f"scsel.tl.{function.__name__} cannot use this {name}=. {remedy}.")


def take_alias(given: dict[str, Any], alias: str, name: str, value: Any, default: Any) -> Any:
    """The value of an argument that scanpy calls ``alias``, which is removed from ``given``."""
    if alias not in given:
        return value
    if value is not default:
        raise ValueError(f"{alias} is another name for {name}. Pass only one of them.")
    return given.pop(alias)


def check_method(method: str | None, tie_correct: bool, given: dict[str, Any]) -> None:
    """Say so if scanpy's options ask for another test, and remove that test's from ``given``."""
    if method is not None:
        known = ("t-test", "t-test_overestim_var", "wilcoxon", "wilcoxon_illico", "logreg")
        arguments.choice("method", method, known)
    asked = [f"method={method!r}"] if method and not method.startswith("t-test") else []
    asked += ["tie_correct=True"] if tie_correct else []
    for name in [name for name in _LOGISTIC if name in given and method == "logreg"]:
        asked.append(f"{name}={given.pop(name)!r}")
    if asked:
        warn(
            f"scsel ignores {' and '.join(asked)}: it has one test, of the difference in means, "
            "because no other is known to allow for the clustering. Report that test, and leave "
            "the argument out."
        )
