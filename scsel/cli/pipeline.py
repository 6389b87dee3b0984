"""The one pipeline behind ``scsel refine``, ``scsel run`` and the demo."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import tl
from .._checks import arguments
from .._checks.marker_lists import read_markers
from .._data.features import gene_names, gene_symbols
from .._data.matrix import all_matrices
from .._steps.conditions import ConditionsJob
from .._steps.one_read import run_jobs
from .._steps.ranking import RankingJob, RankingOptions, plan_rankings
from .._store import conditions, ranking
from .._store.fields import read_record, storable
from .._store.following import refined_keys
from .._store.naming import TYPE, find_naming, named_column
from .._store.preprocessing import save_input
from .._store.tree import GROUP, REFINED, STATE, aligned_key
from .._study.embedding import read_embedding, usable_cells
from .._study.scanpy_keys import find_map
from .._study.study import Study
from .._warnings import recording
from ..core.preprocessing.neighbours import N_ITERATIONS, N_NEIGHBOURS, leiden_labels
from ..core.separation.ties import canonical_order
from ..readers.lists import read_markers_file, read_names_file
from ..report.folder import unchanged_files
from . import output, printing
from .preparing import column_as_typed, make_embedding, pick, read_input, tell_study
from .printing import say


def analyse(args: Namespace, adata: AnnData | None = None) -> AnnData:
    """Find and name clusters, test their markers and the conditions, and save what was asked for.

    Given ``adata``, it reads and writes no file but the report.
    """
    is_saved = adata is None
    if is_saved:
        output.check_destinations(args)
    replaceable = unchanged_files(args.report) if args.report else {}
    warnings: list[str] = []
    with recording(warnings):
        adata = read_input(args) if adata is None else adata
        knowledge = _read_knowledge(adata, args)
        tell_study(adata, args)
        finished = _finished_key(adata, args) if knowledge else None
        if finished is None:
            make_embedding(adata, args)
            save_input(adata, args.sources[0].absolute().name, warnings)
    key = finished or (
        _test_kmeans(adata, args) if args.n_clusters else _find_clusters(adata, args)
    )

    with output.saved(adata, args if is_saved else None):
        # Labels that the user asks to keep are their types already.
        is_named = not args.n_clusters and (knowledge or not (args.keep_labels and args.groupby))
        types = _name_clusters(adata, key, knowledge) if is_named else key
        _test_genes(adata, key, types, args, is_correction=finished is not None)
        is_aligned = args.align and finished is None and aligned_key(key) in adata.obsm
        if args.report and args.umap and (is_aligned or find_map(adata) is None or not args.align):
            say("Computing the UMAP. Loading umap-learn can take two minutes the first time ...")
            tl.umap(adata, key=key, aligned=args.align, rng=args.rng)
    if args.report:
        from ..report.page import write_page  # which loads matplotlib

        page = write_page(adata, args.report, key, None, replaceable, aligned=args.align)
        say(f"Open the report: {page}")
    return adata


def _read_knowledge(adata: AnnData, args: Namespace) -> dict[str, Any]:
    """The user's markers and names. They are read first, so that a faulty file costs no time."""
    knowledge = {}
    if args.markers is not None:
        symbols = {name.upper() for name in (*gene_names(adata.var), *gene_symbols(adata).values())}
        knowledge["markers"] = read_markers_file(args.markers, args.encoding, symbols)
        read_markers(knowledge["markers"])
    if args.names is not None:
        knowledge["names"] = read_names_file(args.names, args.encoding)
    return knowledge


def _finished_key(adata: AnnData, args: Namespace) -> str | None:
    """The clusters of an earlier run, which only get new names."""
    if args.groupby is not None and not (args.keep_labels and find_naming(adata, args.groupby)):
        return None
    named = [key for key in adata.obs if find_naming(adata, key)]
    return args.groupby or next(iter(named[::-1] + refined_keys(adata)), None)


def _test_kmeans(adata: AnnData, args: Namespace) -> str:
    say("Clustering with k-means, and testing the pairs ...")
    options = pick(args, "holdout", "conditioning", "budget", "n_init", "max_iter", "sigma")
    options |= pick(args, "covariance", "rng")
    tl.selective_kmeans(adata, args.n_clusters, use_rep=Study.of(adata).use_rep, **options)
    printing.print_pairs(adata)
    if not args.holdout and args.conditioning == "trace":
        say(
            "\nThe paper's test misses many real differences. "
            "--conditioning final --n-init 10 finds more, and --holdout also finds markers."
        )
    return "scsel"


def _find_clusters(adata: AnnData, args: Namespace) -> str:
    """Refine or assess the given labels, or Leiden's, and return the column of the result."""
    groupby = args.groupby or _leiden(adata, args)
    if args.keep_labels:
        say("Assessing the clusters ...")
        key = groupby
        tl.assess_clusters(adata, key, **pick(args, "alpha", "rng"))
    else:
        say("Refining the clusters ...")
        key = _free_key(adata, REFINED)
        tl.refine_clusters(adata, groupby, key_added=key, **pick(args, "split", "alpha", "rng"))
    printing.print_clusters(adata, key)
    return key


def _leiden(adata: AnnData, args: Namespace) -> str:
    """Cluster all cells that passed QC, and record that as scanpy does."""
    say("Clustering with Leiden ...")
    key = _free_key(adata, "leiden")
    usable = usable_cells(adata)
    points = read_embedding(adata, Study.of(adata).use_rep, usable, compact=True)
    order = canonical_order(points)
    codes = np.full(adata.n_obs, -1)
    rng = arguments.generator(args.rng)
    found = leiden_labels(points[order], N_NEIGHBOURS, rng, resolution=args.resolution)
    codes[np.flatnonzero(usable)[order]] = found
    adata.obs[key] = pd.Categorical.from_codes(codes, [str(k) for k in range(codes.max() + 1)])
    params = {"resolution": args.resolution, "random_state": args.rng, "n_iterations": N_ITERATIONS}
    adata.uns[key] = {"params": params}
    return key


def _name_clusters(adata: AnnData, key: str, knowledge: dict[str, Any]) -> str:
    """Returns the column of types, or ``key`` if no cluster has a name."""
    stored = find_naming(adata, key)
    column = stored["column"] if stored else _free_key(adata, storable(key + TYPE))
    tl.name_clusters(adata, key, key_added=column, **knowledge)
    if (types := named_column(adata, key)) is not None:
        printing.print_names(adata, key)
    return types or key


def _test_genes(
    adata: AnnData, key: str, types: str, args: Namespace, *, is_correction: bool
) -> None:
    """The markers and the conditions, from one read. A correction replaces the earlier results."""
    study = Study.of(adata)
    jobs: dict[str, RankingJob | ConditionsJob] = {}
    own = {key, types, *(naming["column"] for naming in [find_naming(adata, key)] if naming)}

    def free(name: str) -> str:
        record = read_record(adata, name) or {}
        is_replaced = is_correction and record.get("params", {}).get("labels") in own
        return name if is_replaced else _free_key(adata, name)

    of_rest = ranking.DEFAULT_KEY
    if adata.obs[key].nunique() < 2:
        say("\nThere is one cluster, so there are no markers.")
    elif all_matrices(adata) and (args.holdout or not args.n_clusters):
        of_rest = of_rest if free(of_rest) == of_rest else free("scsel_markers")
        options = RankingOptions(replicates=args.replicates, rng=args.rng)
        rest, nearest = plan_rankings(study, key, ["rest", "nearest"], options)
        if types != key and adata.obs[types].nunique() > 1:
            jobs[free(f"{of_rest}_clusters")] = rest
            (rest,) = plan_rankings(study, types, ["rest"], options)
        jobs |= {of_rest: rest, free(f"{of_rest}_nearest"): nearest}

    of_conditions = free(conditions.DEFAULT_KEY)
    earlier = adata.uns[of_conditions]["params"] if of_conditions in adata.uns else {}
    try:
        if args.condition_key is not None or earlier:
            covariates = [column_as_typed(adata, name) for name in args.covariates]
            jobs[of_conditions] = ConditionsJob(
                study, types, covariates or list(earlier.get("covariates", ()))
            )
    finally:  # the markers are a result of their own
        if jobs:
            say("\nTesting the genes ...")
        run_jobs(list(jobs.values()))
        for name, job in jobs.items():
            job.save(adata, name)
    if of_rest in jobs:
        printing.print_markers(adata, of_rest)
    if of_conditions in jobs:
        printing.print_conditions(adata, of_conditions)


def _free_key(adata: AnnData, key: str) -> str:
    """``key``, or a longer one if the file has results of its own under it."""
    while {key, key + GROUP, key + STATE, f"scsel_{key}"} & {*adata.obs, *adata.uns}:
        key += "_new"
    return key
