"""A ranking of genes: planned, read together with others, and stored."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import arguments, limits
from .._checks.arguments import RandomState
from .._checks.noise import Covariance, Sigma
from .._data.features import gene_names, tested_genes
from .._data.matrix import Place
from .._store.fields import LAYER
from .._store.grounds import pack_grounds
from .._store.own_clusters import find_cluster
from .._store.ranking import save_plottable, save_ranking
from .._store.results import pack_agreement, save_results
from .._study.donors import Donors, check_donors, read_donors
from .._study.expression import Expression
from .._study.labels import Labels, read_labels
from .._study.study import Study
from .._warnings import recorded_warnings, recording, warn
from ..core.markers.replicates import DEFAULT_DONORS, MIN_DONORS
from ..core.numerics.groups import neighbouring_pairs
from ..core.numerics.portion_sums import PortionSums
from ..core.numerics.workers import serial_blas
from ..core.separation.measure import N_NEAREST
from .marker_warnings import review_markers, warn_if_condition, warn_of_shared_units
from .markers import Borders, Groups, Markers, MarkerTest, find_exact_markers
from .ranked_columns import Ordering, rank


class RankingOptions(NamedTuple):
    """The arguments of ``tl.rank_genes_groups`` that are not the study's."""

    groups: str | Iterable[str] = "all"
    replicates: bool | None = None
    cross_fit: bool = True
    depth: str | None = "auto"
    rng: RandomState = 0
    mask_var: Any = None
    pts: bool = False
    sigma: Sigma = None
    covariance: Covariance = None
    ordering: Ordering = Ordering()


class _Setting(NamedTuple):
    """What the rankings of one column share."""

    borders: Borders
    expression: Expression
    donors: Donors
    is_wanted: np.ndarray  # per feature
    is_exact: bool
    params: dict[str, Any]


def plan_rankings(
    study: Study, groupby: str, references: Sequence[str], options: RankingOptions
) -> list["RankingJob"]:
    """A job for each reference. Bad input is refused before the matrix is read."""
    warnings: list[str] = []
    with recording(warnings), serial_blas():
        setting = _read_setting(study, groupby, options)
        return [RankingJob(setting, own, options, list(warnings)) for own in references]


def _read_setting(study: Study, groupby: str, options: RankingOptions) -> _Setting:
    labels = read_labels(study, groupby)
    warn_if_condition(labels)
    # The test for any labels needs no record, so holdout clusters may have changed.
    is_exact = labels.has_trace and labels.choose_test() == "exact"
    if not is_exact and (options.sigma is not None or options.covariance is not None):
        raise ValueError(
            "sigma and covariance do not apply to this test, which estimates the noise from the "
            "cells compared. Leave them out, or cluster with scsel.tl.kmeans without holdout."
        )
    labels = labels.as_clustered() if is_exact else labels
    if options.replicates and not labels.samples.columns:
        raise ValueError("replicates=True needs the donors. Pass their column as batch_key.")
    donors = read_donors(labels.study, labels.samples, labels.labelled)
    if options.replicates:
        check_donors(len(donors.names))
    grounds = pack_grounds(study.adata, labels.labelled, labels.samples.columns + donors.columns)
    params = labels.params | {"grounds": grounds}
    if donors.columns:
        params["donor_key"] = np.array(donors.columns, object)
    labels = replace(labels, samples=donors.samples)

    expression = study.expression(clustered_x=labels.use_rep == "X")
    n_results = len(labels.names) * expression.matrix.n_features
    limits.MARKERS.check(n_results, "Merge clusters or drop genes.")
    is_wanted = tested_genes(study.adata, expression.matrix.var, options.mask_var)
    labels.check_embedding()
    cells, of_depth = labels.cells(options.depth)
    params |= of_depth | {
        "labels": labels.column,
        "use_raw": expression.place.use_raw,
        "layer": expression.place.layer,
        "normalised": expression.size_factors is not None and expression.place.layer != LAYER,
        "method": "scsel-trace" if is_exact else "scsel",
        "replicates_required": bool(options.replicates),
        "cross_fit": options.cross_fit,
        "corr_method": options.ordering.corr_method,
        "correct_across_groups": options.ordering.across_groups,
    }
    return _Setting(Borders(labels, cells), expression, donors, is_wanted, is_exact, params)


class RankingJob:
    """One column of labels against one reference."""

    def __init__(
        self, setting: _Setting, reference: str, options: RankingOptions, warnings: list[str]
    ) -> None:
        self.labels = setting.borders.labels
        self.labelled = self.labels.labelled
        self.expression = setting.expression
        self._setting = setting
        self._options = options
        self._warnings = warnings
        self._groups = _choose_groups(setting.borders, options.groups, reference)
        generator, stored_rng = arguments.seeded(options.rng)
        self._params = setting.params | {"reference": str(reference), "rng": stored_rng}
        self._test = None
        if not setting.is_exact:
            self._test = MarkerTest(
                setting.borders,
                setting.expression,
                self._groups,
                setting.donors,
                generator,
                least_donors={None: DEFAULT_DONORS, True: MIN_DONORS, False: np.inf}[
                    options.replicates
                ],
                may_use_cells=not options.replicates,
                is_one_unit=not options.cross_fit,
            )
        self.sums = self._test.sums if self._test else []
        self.partitions = self._test.partitions if self._test else []

    def finish(self, read: list[list[np.ndarray]], portions: PortionSums | None) -> None:
        """Test and sort the genes."""
        borders, expression, _, is_wanted, _, _ = self._setting
        options = self._options
        groups = self._groups
        genes = gene_names(expression.matrix.var)[is_wanted]
        with recording(self._warnings):
            if self._test is None:
                markers = find_exact_markers(
                    borders, expression, groups, options.sigma, options.covariance
                )
            else:
                markers = self._test.finish(read, portions)
            if self._test and options.cross_fit:
                warn_of_shared_units(markers, self.labels, groups)
            review_markers(
                markers, self.labels, groups, is_wanted, replicates=bool(options.replicates)
            )
            if not genes.is_unique:
                warn(
                    "Some gene names are repeated. Each is tested on its own, but scanpy's plots "
                    "cannot tell them apart: call adata.var_names_make_unique() first."
                )
            sizes = np.bincount(borders.cells.labels, minlength=borders.cells.n_clusters)
            self._columns = rank(markers, expression, groups, sizes, is_wanted, options.ordering)
            self._record = _identify(self.labels, groups) | _tables(borders, markers, groups)
            self._record["warnings"] = recorded_warnings()
        self._params["replicates"] = any(markers.is_replicated)
        self._params["is_whole"] = len(self._columns["names"][0]) == len(genes)
        self._agreement = markers.agreement
        self._shares = {}
        if options.pts:
            shares = markers.levels.shares[..., is_wanted]
            self._shares = _share_tables(shares, np.array(genes), self.labels.names, groups)

    def save(self, adata: AnnData, key: str) -> None:
        """Store the ranking, what was found out about the labels, and a column for scanpy."""
        labels = self.labels
        is_own = labels.own is not None
        column = save_plottable(adata, labels.column, labels.categorical, is_own=is_own)
        if not is_own:
            entry = pack_agreement(self._agreement, labels.names)
            save_results(adata, labels.key, labels.partition.checksum, entry)
        record = self._record | {"params": self._params | {"groupby": column}}
        names = [labels.names[cluster] for cluster in self._groups.chosen]
        save_ranking(adata, key, record, names, self._columns, self._shares)


def _identify(labels: Labels, groups: Groups) -> dict[str, Any]:
    """By which the ranking knows its clusters and their references again."""
    partition = labels.partition
    record = {
        "partition": partition.checksum,
        "numbers": partition.numbers([labels.names[k] for k in groups.chosen]),
    }
    if groups.references is not None:
        reference_names = [labels.names[k] for k in groups.references]
        record["reference_numbers"] = partition.numbers(reference_names)
        if groups.is_nearest:
            record["references"] = np.array(reference_names, object)
    return record


def _tables(borders: Borders, markers: Markers, groups: Groups) -> dict[str, Any]:
    """The units, the reasons of the borders, and what each cluster was tested across."""
    units = markers.units
    if units is None:
        return {}
    names = borders.labels.names
    name_of = np.array([names[cluster] for cluster in range(len(names))], object)
    first, second = neighbouring_pairs(borders.leaves.places, N_NEAREST).T
    reasons = np.array(list(map(units.reason, first, second)), object)
    comparisons = {
        "n_samples": markers.n_samples,
        "n_donors": markers.n_donors,
        "across_donors": markers.is_replicated,
    }
    return {
        "unit_numbers": np.array(list(names)),
        "units": pd.DataFrame(
            {"unit": pd.factorize(units.units[list(names)])[0]},
            pd.Index(name_of[list(names)], dtype=object),
        ),
        "borders": pd.DataFrame(
            {"cluster_a": name_of[first], "cluster_b": name_of[second], "reason": reasons},
            dtype=object,
        ),
        "comparisons": pd.DataFrame(comparisons, pd.Index(name_of[groups.chosen], dtype=object)),
    }


def _share_tables(
    shares: np.ndarray, genes: np.ndarray, names: dict[int, str], groups: Groups
) -> dict[str, pd.DataFrame]:
    """The shares of cells that express each gene, laid out as scanpy does."""
    index = pd.Index(genes, dtype=object)
    header = pd.Index([names[k] for k in groups.chosen], dtype=object)
    own, others = shares
    tables = {"pts": pd.DataFrame(own.T, index, header)}
    if groups.references is None or groups.is_nearest:
        tables["pts_rest"] = pd.DataFrame(others.T, index, header)
    else:
        tables["pts"][names[groups.references[0]]] = others[0]
    return tables


def _choose_groups(borders: Borders, groups: str | Iterable[str], reference: str) -> Groups:
    names = borders.labels.names
    if isinstance(groups, str | int | np.integer):
        groups = names.values() if groups == "all" else [groups]
    chosen = list(dict.fromkeys(find_cluster(names, group) for group in groups))
    references = None
    is_nearest = reference == "nearest" and reference not in names.values()
    if is_nearest:
        nearest = borders.nearest()
        references = [nearest[label] for label in chosen]
    elif reference != "rest":
        against = find_cluster(names, reference)
        chosen = [label for label in chosen if label != against]
        references = [against] * len(chosen)
    if not chosen:
        raise ValueError("groups has no cluster other than the reference. Name at least one.")
    return Groups(chosen, references, is_nearest)


def study_of_ranking(adata: AnnData, params: Mapping[str, Any]) -> Study:
    """The study as a stored ranking saw it."""
    place = Place(params.get("layer"), bool(params["use_raw"]))
    return Study.of(
        adata,
        batch_key=params.get("batch_key", False),
        donor_key=params.get("donor_key", False),
        expression=Place(LAYER) if params["normalised"] else place,
        use_rep=params.get("use_rep"),
    )
