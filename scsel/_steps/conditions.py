"""A comparison of conditions: planned, read together with the markers, and stored."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._data.columns import read_given_labels, read_partition
from .._data.features import gene_mask, gene_names, gene_symbols
from .._data.matrix import Place
from .._settings import workers
from .._store.conditions import as_columns
from .._store.fields import stamped
from .._store.following import is_current
from .._store.grounds import pack_grounds
from .._study.counts import check_marks, check_untransformed, mark_non_counts
from .._study.design import Design, read_design
from .._study.expression import Expression
from .._study.study import Study
from .._warnings import counted, named, recorded_warnings, recording, silenced, warn
from ..core.conditions.artefacts import are_ambient, unmeasured_genes
from ..core.conditions.design import Model, Obstacle, make_model
from ..core.conditions.libraries import effective_libraries, expressed_genes
from ..core.conditions.voom import compare_genes, log_cpm
from ..core.numerics.corrections import USUAL_FDR, adjust
from ..core.numerics.groups import crosstab, group_rows
from ..core.numerics.portion_sums import PortionSums, portion_sums
from .shares import behind, find_populations, tabulate_shares

#: The cells of a type with which a replicate counts for its genes, unless the user says otherwise.
MIN_CELLS = 10
#: The stored results of each tested gene, and their types.
_OF_GENES = {
    "gene": np.int32,
    "difference": np.float64,
    "error": np.float64,
    "mean": np.float32,
    "pval": np.float64,
    "pval_adj": np.float64,
    "ambient": bool,
}


class ConditionsJob:
    """The types of one column, in the study's conditions."""

    def __init__(
        self, study: Study, groupby: str, covariates: Sequence[str] = (), min_cells: int = MIN_CELLS
    ) -> None:
        adata = self._adata = study.adata
        labels = self._labels = read_given_labels(adata, groupby)
        self.labelled = labels.codes >= 0
        self._min_cells = min_cells
        self._warnings: list[str] = []
        if groupby in covariates:
            raise ValueError(
                f"The covariate {groupby!r} varies within samples just as the types do, since it "
                "is their column. Leave it out."
            )
        with recording(self._warnings):
            design = self._design = read_design(study, self.labelled, covariates)
        self._types = np.argsort(list(labels.names))[labels.codes[design.cells]]
        #: Types x replicates.
        self._cells = crosstab(
            self._types, design.replicates, (len(labels.names), len(design.pairs))
        )
        _refuse_sums(self._types, design, min_cells)
        self._populations = find_populations(adata, groupby, design.cells)

        matrix = study.matrices.open(study.counts)
        check_untransformed(adata, matrix, are_raw=True)
        self.expression = Expression(matrix, study.counts, target=1.0)
        self.sums = [mark_non_counts(int(self.labelled.sum()), gene_mask(matrix.var))]
        groups = self._types, design.replicates, design.donors.samples.codes
        self.partitions = [np.full(int(self.labelled.sum()), -1) for _ in groups]
        for codes, own in zip(self.partitions, groups, strict=True):
            codes[design.cells[self.labelled]] = own
        self._params = _describe(study, groupby, design, self.labelled) | {"min_cells": min_cells}

    def finish(self, read: list[list[np.ndarray]], portions: PortionSums | None) -> None:
        """Test the genes and the shares."""
        assert portions is not None
        design = self._design
        matrix = self.expression.matrix
        names = list(self._labels.names.values())
        check_marks(self._adata, matrix, read[0][0], self.labelled, self.partitions[2])
        with recording(self._warnings):
            rows = self._compare_genes(portions)
            _warn_of_untested(rows, names, design, self._min_cells)
            warnings = recorded_warnings()
        results = {
            name: np.concatenate([row.pop(name, ()) for row in rows]).astype(dtype)
            for name, dtype in _OF_GENES.items()
        }
        tested, results["gene"] = np.unique(results["gene"], return_inverse=True)
        shares = tabulate_shares(
            design, self._types, self._cells, self._populations, self._min_cells
        )
        self._record = {
            "params": self._params,
            "partition": self._labels.checksum,
            "numbers": self._labels.numbers(names),
            "groups": np.array(names, object),
            "conditions": np.array(design.conditions.names, object),
            "replicates": {
                "donor": np.array(design.donors.names, object)[design.pairs[:, 0]],
                "condition": design.pairs[:, 1].copy(),
            },
            "cells": self._cells,
            "comparisons": as_columns(rows),
            "genes": np.array(gene_names(matrix.var)[tested], object),
            "results": results,
            "shares": as_columns(shares),
            "warnings": warnings,
        }

    def save(self, adata: AnnData, key: str) -> None:
        """Store the record."""
        adata.uns[key] = stamped(self._record)

    def _compare_genes(self, portions: PortionSums) -> list[dict[str, Any]]:
        """A row for each type and condition."""
        design = self._design
        types, replicates, _ = (own[portions.cells] for own in self.partitions)
        genes = self._measured_genes(portions)
        of_all = portions.by(replicates, len(design.pairs))[:, genes]
        of_all /= np.maximum(of_all.sum(axis=1, keepdims=True), 1)
        members = group_rows(self._types, len(self._cells))

        def of_type(group: int) -> list[dict[str, Any]]:
            cells = self._cells[group]
            sums = portions.by(np.where(types == group, replicates, -1), len(cells))[:, genes]
            is_usable = (cells >= self._min_cells) & sums.any(axis=1)
            own = design.of_cells(members[group])
            in_conditions = np.bincount(own.conditions, cells)
            rows = []
            for condition in range(1, len(in_conditions)):
                model = make_model(own, is_usable, condition)
                found = model if isinstance(model, Obstacle) else _test(sums, of_all, genes, model)
                if isinstance(found, Obstacle):
                    reason = found if in_conditions[[0, condition]].all() else Obstacle.ABSENT
                    found = {"df": np.nan, "reason": str(reason), "n_genes": 0}
                rows.append(behind(design, model, is_usable, cells, condition) | found)
            return [{"group": group, **row} for row in rows]

        return list(chain.from_iterable(workers().map(of_type, range(len(members)), "types")))

    def _measured_genes(self, portions: PortionSums) -> np.ndarray:
        """The genes that all samples have in their lists."""
        var = self.expression.matrix.var
        is_gene = gene_mask(var)
        types, _, samples = (own[portions.cells] for own in self.partitions)
        names = self._design.donors.samples.names
        shape = len(names), len(self._cells)
        totals = portions.values.sum(axis=1, where=is_gene, dtype=float)[types >= 0]
        libraries = sparse.coo_array((totals, (samples[types >= 0], types[types >= 0])), shape)
        by_sample, by_type = portions.by(samples, shape[0]), portions.by(types, shape[1])
        lacking = unmeasured_genes(by_sample * is_gene, by_type * is_gene, libraries.toarray())
        if (is_unmeasured := lacking.any(axis=0)).any():
            n_samples = int(lacking.any(axis=1).sum())
            warn(
                f"{is_unmeasured.sum():,} genes, such as {gene_names(var)[is_unmeasured][0]}, are "
                f"zero in every cell of {counted(n_samples, 'sample')}, such as "
                f"{names[lacking.any(axis=1).argmax()]!r}, though they are common in the others. "
                "That comes from an outer join of different gene lists, so they were not tested."
            )
        return np.flatnonzero(is_gene & ~is_unmeasured)


def _test(
    sums: np.ndarray, of_all: np.ndarray, genes: np.ndarray, model: Model
) -> dict[str, Any] | Obstacle:
    """``sums`` has a type's counts in each replicate, and ``of_all`` the shares over all types."""
    counts = sums[model.replicates].T
    tests = compare_genes(counts, model)
    if tests is None:
        return Obstacle.FEW_GENES
    pvals = tests.effects.pvals
    shares = counts[tests.genes] / counts.sum(axis=0)
    is_ambient = are_ambient(shares, of_all[np.ix_(model.replicates, tests.genes)].T, model)
    return {
        "df": tests.effects.df,
        "reason": "",
        "n_genes": len(pvals),
        "gene": genes[tests.genes],
        "difference": tests.effects.differences,
        "error": tests.effects.errors,
        "mean": tests.means,
        "pval": pvals,
        "pval_adj": adjust(pvals, "benjamini-hochberg"),
        # No change at all is a faint echo of any other, and needs no explanation.
        "ambient": is_ambient & (pvals < USUAL_FDR),
    }


def _describe(study: Study, groupby: str, design: Design, labelled: np.ndarray) -> dict[str, Any]:
    """The settings that are stored."""
    key = design.conditions.column
    samples = study.columns("batch_key")
    covariates = [own.name for own in design.covariates]
    groups = samples + design.donors.columns
    lists = {"batch_key": samples, "donor_key": design.donors.columns, "covariates": covariates}
    return {
        "labels": groupby,
        "condition_key": key,
        "reference": design.conditions.names[0],
        "use_raw": study.counts.use_raw,
        "grounds": pack_grounds(study.adata, labelled, groups, [key, *covariates]),
        **({} if study.counts.layer is None else {"layer": study.counts.layer}),
        **{name: np.array(own, object) for name, own in lists.items() if own},
    }


def _refuse_sums(types: np.ndarray, design: Design, min_cells: int) -> None:
    """Refuse rows that are no cells, but whole types of a sample."""
    samples = design.donors.samples.codes * len(design.conditions.names)
    in_samples = crosstab(types, samples + design.pairs[design.replicates, 1])
    if in_samples.max() == 1 or np.bincount(design.replicates).max() < min_cells:
        raise ValueError(
            f"No sample has over {counted(int(in_samples.max()), 'row')} of any type, so these "
            "look like counts that were already summed, as by sc.get.aggregate. Shares and "
            "variances need the single cells: pass those."
        )


def _warn_of_untested(
    rows: list[dict[str, Any]], names: list[str], design: Design, min_cells: int
) -> None:
    for reason in dict.fromkeys(row["reason"] for row in rows if row["reason"]):
        own = [row for row in rows if row["reason"] == reason]
        groups = list(dict.fromkeys(names[row["group"]] for row in own))
        conditions = dict.fromkeys(design.conditions.names[row["condition"]] for row in own)
        detail = f" ({min_cells} or more)" * (reason == Obstacle.FEW_DONORS)
        advice = ""
        if reason == Obstacle.ABSENT:
            advice = " If two clusters are one type in two conditions, give them one name."
        warn(
            f"The genes of {named(groups)} were not compared between "
            f"{' or '.join(map(repr, conditions))} and {design.conditions.names[0]!r}, because "
            f"{reason}{detail}. Their shares, and the other types, are unaffected.{advice}"
        )


def gene_in_replicates(
    adata: AnnData, record: Mapping[str, Any], group: int, gene: str
) -> np.ndarray:
    """One type's log2 counts per million in each replicate of a stored comparison, or NaN."""
    params = record["params"]
    if not is_current(adata, params["labels"], record["partition"], params):
        raise ValueError("The cells or their labels have changed. Compare the conditions again.")
    labels = read_partition(adata, params["labels"])
    study = study_of_conditions(adata, params)
    with silenced():  # the comparison gave the warnings
        design = read_design(study, labels.codes >= 0, ())
    matrix = study.matrices.open(study.counts)
    is_gene = gene_mask(matrix.var)
    symbols = gene_symbols(adata)
    names = gene_names(matrix.var)[is_gene]
    found = [k for k, name in enumerate(names) if gene in (name, symbols.get(name))]
    if not found:
        raise ValueError(f"{matrix.name} has no gene {gene!r}. Pass a name of conditions_df.")

    is_own = labels.codes == record["numbers"][group]
    n_replicates = len(design.pairs)
    pools = np.where(is_own[design.cells], design.replicates, n_replicates)
    ((sums,),) = Expression(matrix, study.counts, target=1.0).read(
        design.cells, [portion_sums(pools)]
    )
    sums = np.pad(sums, ((0, n_replicates), (0, 0)))[:n_replicates, is_gene].T.astype(float)
    is_usable = (record["cells"][group] >= params["min_cells"]) & sums.any(axis=0)
    values = np.full(n_replicates, np.nan)
    if is_usable.any():
        sums = sums[:, is_usable]
        kept = sums[expressed_genes(sums, design.pairs[is_usable, 1])]
        libraries = effective_libraries(kept if kept.any(axis=0).all() else sums)
        values[is_usable] = log_cpm(sums[found[0]], libraries)
    return values


def study_of_conditions(adata: AnnData, params: Mapping[str, Any]) -> Study:
    """The study as a stored comparison saw it."""
    stored = {
        "condition_key": str(params["condition_key"]),
        "reference": str(params["reference"]),
        "counts": Place(params.get("layer"), bool(params["use_raw"])),
        **{name: list(params[name]) for name in ("batch_key", "donor_key") if name in params},
    }
    return Study(adata, {} if "donor_key" in params else {"donor_key": False}, stored)
