"""The three tests of pairs of clusters: exact, on held-out cells, and through a stand-in."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import arguments, limits
from .._checks.noise import Covariance, Sigma, noise_params, read_noise
from .._settings import workers
from .._store.fields import EMBEDDING
from .._store.preprocessing import load_preprocessing
from .._study.labels import Clustered, Labels
from .._warnings import warn
from ..core.kmeans.lloyd import Trace
from ..core.kmeans.pairs import traced_tests
from ..core.kmeans.walk import cache_depth
from ..core.numerics.blocks import Cells
from ..core.numerics.workers import serial_blas
from ..core.pairs.all_directions import holdout_tests
from ..core.pairs.results import Pair
from ..core.pairs.softmax import Rule, Softmax
from ..core.pairs.stand_in import Agreement, draw_stand_in, measure_agreement
from ..core.pairs.trained import trained_tests

#: Whitened components have about one variance. A first with this multiple of the median is not.
_UNEVEN = 1.5


@dataclass(frozen=True)
class PairOptions:
    """What the user passed. Each test refuses what it cannot honour."""

    sigma: Sigma
    covariance: Covariance
    conditioning: str
    budget: float | None
    depth: str | None
    direction: str | None


class Tested(NamedTuple):
    """The pairs, and what they were tested on."""

    pairs: list[Pair]
    labels: Labels  # whose numbers the pairs use
    cells: Cells
    params: dict[str, Any]  # the settings that were used
    agreement: Agreement | None = None  # of a stand-in


def compare_pairs(labels: Labels, options: PairOptions, rng: np.random.Generator) -> Tested:
    """Test each pair by the test that the labels get."""
    test = labels.choose_test()
    check_conditioning(options.conditioning, options.budget, holdout=test != "exact")
    labels.check_embedding()
    if test == "any labels":
        return _through_stand_in(labels, options, rng)
    assert isinstance(labels.own, Clustered)
    record = labels.own.record
    labels = labels.as_clustered()
    if isinstance(record.selection, Trace):
        return _exactly(labels, record.selection, options)
    assert isinstance(record.selection, Softmax)
    assert record.held_out is not None
    rule = record.selection.rule
    held_out = record.held_out[labels.labelled]
    cells, params = labels.cells(options.depth)
    cells = replace(cells, n_clusters=len(rule.weights), tested=held_out)
    return _on_held_out(Tested([], labels, cells, params), rule, options, "all")


def check_conditioning(conditioning: str, budget: float | None, *, holdout: bool) -> None:
    """Refuse options that do not apply to the clustering."""
    arguments.choice("conditioning", conditioning, ("trace", "final"))
    if holdout and conditioning == "final":
        raise ValueError(
            'conditioning="final" is for scsel.tl.kmeans without holdout; other labels have a test '
            "of their own. Leave conditioning out, or cluster with holdout=False."
        )
    if budget is not None:
        arguments.positive("budget", budget, " or None")
        if conditioning != "final":
            raise ValueError('budget applies only to conditioning="final". Leave it out.')


def _exactly(labels: Labels, trace: Trace, options: PairOptions) -> Tested:
    if options.direction == "trained":
        raise ValueError(
            'direction="trained" needs training cells, and k-means without holdout has none. '
            "Leave direction out, or cluster with holdout=True."
        )
    cells, _ = labels.cells(options.depth)
    points = cells.points
    final = options.conditioning == "final"
    if final:
        size = len(points) * len(trace.starts) * cache_depth(trace)
        limits.WALK.check(size, "Lower n_init or max_iter, or cluster with holdout=True.")
    # One sigma fits whitened components. Among plain ones it is too small for the first.
    default = "pair" if _is_plain_pca(labels, points) else "median"
    noise, name = read_noise(options.sigma, options.covariance, points, default)
    params = noise_params(noise, name, points)
    params |= {"conditioning": options.conditioning, "budget": options.budget}
    if noise.is_estimated and len(points) < 2 * points.shape[1]:
        warn(
            f"With {len(points)} cells to estimate a covariance in {points.shape[1]} dimensions, "
            "the test has almost no power. Cluster a smaller embedding, or pass sigma."
        )
    pairs = traced_tests(
        points, cells.labels, trace, noise, workers(), final=final, budget=options.budget
    )
    return Tested(pairs, labels, cells, params)


def _is_plain_pca(labels: Labels, points: np.ndarray) -> bool:
    record = load_preprocessing(labels.adata)
    if labels.use_rep == EMBEDDING and record is not None:
        return record.recipe == "scanpy"
    variances = points.var(axis=0)
    return "pca" in labels.use_rep.lower() and variances[0] > _UNEVEN * np.median(variances)


def _through_stand_in(labels: Labels, options: PairOptions, rng: np.random.Generator) -> Tested:
    labels.check_sums()
    cells, params = labels.cells(options.depth)
    points = np.asarray(cells.points, float)
    with serial_blas():
        rule, drawn, held_out = draw_stand_in(points, cells.labels, cells.batches, rng)
    agreement = measure_agreement(drawn[held_out], cells.labels[held_out], cells.n_clusters)
    cells = replace(cells, points=points, labels=drawn, tested=held_out)
    return _on_held_out(Tested([], labels, cells, params, agreement), rule, options, "trained")


def _on_held_out(
    untested: Tested, rule: Rule, options: PairOptions, default_direction: str
) -> Tested:
    _, labels, cells, params, _ = untested
    direction = options.direction or default_direction
    params = params | {"conditioning": "holdout", "direction": direction}
    if direction == "trained":
        if options.sigma is not None or options.covariance is not None:
            raise ValueError(
                "sigma and covariance do not apply to this test, which estimates the noise from "
                'the cells compared. Leave them out, or pass direction="all".'
            )
        labels.check_sums()
        params |= {"df": 1, "noise": "pair"}
        pairs = trained_tests(cells, rule, workers())
    else:
        points = cells.points[cells.tested]
        noise, name = read_noise(options.sigma, options.covariance, points, default="pair")
        params |= noise_params(noise, name, points)
        pairs = holdout_tests(cells, rule, noise, workers())
    pairs = [pair for pair in pairs if pair.a in labels.names and pair.b in labels.names]
    return untested._replace(pairs=pairs, params=params)
