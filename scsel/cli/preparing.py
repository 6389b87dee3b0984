"""From the command's input to a study with an embedding."""

from argparse import Namespace
from typing import Any

import numpy as np
from anndata import AnnData

from .. import read, tl
from .._data.columns import read_given_labels
from .._data.matrix import Place
from .._steps.embedding import embed_as_they_are
from .._store.fields import QC, QC_REASON
from .._study.counts import check_unmixed_scales
from .._study.design import read_design
from .._study.donors import check_donors, read_donors
from .._study.scanpy_keys import find_pca
from .._study.study import Study, place_of
from .._warnings import counted, silenced
from ..report.summary import count_reasons
from .output import make_storable
from .printing import say


def pick(args: Namespace, *names: str) -> dict[str, Any]:
    """Some of the options, as keyword arguments."""
    return {name: getattr(args, name) for name in names}


def read_input(args: Namespace) -> AnnData:
    """The files, as one AnnData that can be saved."""
    adata = read(
        args.sources, **pick(args, "samples", "genome", "genes_in", "encoding", "modality")
    )
    make_storable(adata)
    say(f"Read {adata.n_obs:,} cells x {adata.n_vars:,} features. A first run compiles code.")
    return adata


def tell_study(adata: AnnData, args: Namespace) -> None:
    """Store the samples, donors and conditions. A design that cannot be used is refused at once."""
    batch_key, donor_key = (
        own and [column_as_typed(adata, name) for name in own]
        for own in (args.batch_key, args.donor_key)
    )
    condition_key = args.condition_key and column_as_typed(adata, args.condition_key)
    if donor_key and not batch_key and not Study.of(adata).get("batch_key"):
        batch_key = [*donor_key, *filter(None, [condition_key])]
    study = Study.of(
        adata,
        batch_key=batch_key,
        donor_key=donor_key,
        condition_key=condition_key,
        reference=args.reference,
    )
    cells = np.ones(adata.n_obs, bool)
    samples = study.samples(cells)
    if not samples.columns and (args.replicates or condition_key):
        flag = "--replicates" if args.replicates else "--condition-key"
        raise ValueError(f"{flag} needs the samples or donors. Name their column with --batch-key.")
    donors = read_donors(study, samples, cells)
    if args.replicates:
        check_donors(len(donors.names))
    study.save(adata, donor_key=donors.columns or None)
    if args.groupby is not None:
        cells = read_given_labels(adata, args.groupby).codes >= 0
    if condition_key:
        with silenced():  # the comparison gives the warnings
            read_design(
                Study.of(adata), cells, [column_as_typed(adata, name) for name in args.covariates]
            )
    if samples.columns:
        of_donors = f" of {counted(len(donors.names), 'donor')}" * bool(donors.columns)
        say(f"There are {counted(len(samples.names), 'sample')}{of_donors}.")


def column_as_typed(adata: AnnData, name: str) -> str:
    """The column of that name, or the only one that has it in another letter case."""
    alike = [own for own in adata.obs if str(own).casefold() == name.casefold()]
    return name if name in adata.obs or len(alike) != 1 else alike[0]


def make_embedding(adata: AnnData, args: Namespace) -> None:
    """Preprocess the counts. With labels, or without counts, take the file's PCA or make one."""
    named = place_of(args.layer, args.use_raw or None)
    study = Study.of(adata, expression=named)
    pca = find_pca(adata)
    if args.use_rep is not None or (args.groupby is not None and pca):
        study.save(adata, use_rep=args.use_rep or study.use_rep)
        return
    place = named or (study.counts if args.check_counts else Place())
    if adata.X is not None or place != Place() or not pca or args.n_clusters:
        matrix = study.matrices.open(place)
        glance = study.matrices.glance(place)
        if args.n_clusters or not args.check_counts or glance.transformation() is None:
            if named is None and place != Place():
                say(f"Taking the counts in {matrix.name}.")
            _preprocess(adata, args, place)
            return
        check_unmixed_scales(matrix, glance)
    if pca:
        say(f"There are no counts. Taking the file's embedding {pca}.")
    else:
        say(f"There are no counts. Taking the principal components of {matrix.name} as it is.")
        adata.obsm["X_pca"], loadings = embed_as_they_are(matrix)
        if not place.use_raw:
            adata.varm["PCs"] = loadings
    study.save(adata, use_rep=pca or "X_pca")


def _preprocess(adata: AnnData, args: Namespace, place: Place) -> None:
    say("Preprocessing ...")
    options = pick(args, "qc", "mito", "check_counts") | place._asdict()
    tl.preprocess(adata, recipe="zheng" if args.n_clusters else "scanpy", **options)
    if len(reasons := adata.obs[QC_REASON][~adata.obs[QC]]):
        say(f"Dropped {count_reasons(reasons, adata.n_obs)}. They stay in the file, unlabelled.")
    elif args.qc:
        say(f"Dropped none of the {adata.n_obs:,} cells.")
