"""How scsel warns."""

import contextlib
import functools
import inspect
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np

BATCH_EFFECT = (
    "so a difference cannot be told from a batch effect. If the batches are not what sets them "
    "apart, pass batch_key=False, also when you refine the labels."
)
#: The most names in one list. The tables have them all.
_MOST_NAMES = 10

_PACKAGE = str(Path(__file__).parent)
_RECORDED: ContextVar[list[str]] = ContextVar("recorded_warnings")


class ScselWarning(UserWarning):
    """The result is valid, but part of it is missing or weaker than you may expect."""


@contextmanager
def recording(messages: list[str] | None = None) -> Iterator[None]:
    """Keep the warnings of a block or a tool, to be stored with its result."""
    token = _RECORDED.set([] if messages is None else messages)
    try:
        yield
    finally:
        _RECORDED.reset(token)


def recorded_warnings() -> np.ndarray:
    """The warnings of the running tool, each once, as an array that can be saved."""
    return np.array(list(dict.fromkeys(_RECORDED.get())), str).astype(object)


def warn(message: str) -> None:
    """Warn at the line that called into scsel."""
    _RECORDED.get([]).append(message)
    frame = inspect.currentframe()
    level = 1
    ours = _PACKAGE, functools.__file__, contextlib.__file__
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, ScselWarning, stacklevel=level)


def in_words(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    """Such as "A, B and C"."""
    names = list(names)
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1:,} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else "".join(names)


def named(clusters: Sequence[str]) -> str:
    """Clusters' names in a message. The quotes let :func:`with_new_names` find them again."""
    return in_words([f'"{name}"' for name in clusters])


def with_new_names(message: str, names: Mapping[str, str]) -> str:
    """A stored message, with each cluster's name of then replaced by its present one."""
    pattern = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(f'"({pattern})"', lambda found: f'"{names.get(found[1], found[1])}"', message)


def counted(number: int, noun: str) -> str:
    """Such as "1 cell" or "2,700 cells"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def silenced() -> Iterator[None]:
    """Neither give nor record the warnings of a step that is only repeated."""
    with recording(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ScselWarning)
        yield
