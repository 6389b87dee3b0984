"""Names for the authors' own clusters: right, true but coarser, none, or wrong."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from real_data import read
from report import Row

import scsel
from scsel.core.naming.table import TypeTree, builtin_types

_IMMUNE = {"B": "B cell", "NK": "NK cell", "DC": "dendritic cell", "Dendritic": "dendritic cell"}
#: Per data set: its column, and the table's type for each label that starts with some text. These
#: are model-labelled. A label that the table lacks has its nearest true ancestor, a bar parts two
#: readings, and a doubtful label is left out.
MEANT = {
    "pbmc3k": ("cell_type", _IMMUNE | {
        "CD4": "CD4 T cell", "CD8": "CD8 T cell", "CD14": "classical monocyte",
        "FCGR3A": "non-classical monocyte", "Mega": "megakaryocyte or platelet"}),
    "pbmc_facs": ("subpop", _IMMUNE | {
        "T": "T cell", "CD14": "monocyte", "CD34": "blood progenitor"}),
    "kang_4donors": ("truth", _IMMUNE | {
        "CD4": "CD4 T cell", "CD8": "CD8 T cell", "T act": "T cell", "CD14": "monocyte",
        "CD16": "non-classical monocyte"}),
    "human_liver": ("truth", {
        "CD8": "CD8 T cell", "High": "T cell", "NK/T": "T or NK cell", "T ": "T cell",
        "Macrophage C1": "macrophage", "Macrophage L": "monocyte or macrophage", "B ": "B cell",
        "Endo": "endothelial cell", "Mono": "monocyte", "Smooth": "smooth muscle cell",
        "Lymph": "lymphatic endothelial cell", "Hepatic": "ductal cell"}),
    "mouse_gut": ("truth", {
        "Pit": "gastric pit cell", "Squam": "basal or squamous cell", "Prolif": "epithelial cell",
        "Epith": "epithelial cell", "Fibro": "fibroblast", "Endocrine": "endocrine cell",
        "Parietal": "parietal cell", "Macro": "macrophage", "Dend": "dendritic cell",
        "Chief": "chief cell", "Smooth": "smooth muscle cell", "Tuft": "tuft cell",
        "Endoth": "endothelial cell", "Paneth": "Paneth cell", "T ": "T cell",
        "B ": "B-lineage cell", "Eryth": "erythroid cell", "Mast": "mast cell",
        "Enterocyte": "enterocyte", "Goblet": "goblet cell", "Enteroend": "endocrine cell",
        "Plasmacytoid": "plasmacytoid dendritic cell"}),
    "pancreas_endocrinogenesis": ("cell_type", {
        "Pre": "endocrine cell|endocrine progenitor", "Ductal": "ductal cell",
        "Ngn3 low": "ductal cell|endocrine progenitor", "Ngn3 high": "endocrine progenitor",
        "Beta": "beta cell", "Alpha": "alpha cell", "Eps": "epsilon cell", "Delta": "delta cell"}),
    "paul15_myeloid": ("cell_type", {
        "CMP": "blood progenitor", "GMP": "granulocyte-monocyte progenitor",
        "eryth": "erythroid cell"}),
    "baron_pancreas": ("cell_type", {
        "alpha": "alpha cell", "beta": "beta cell", "delta": "delta cell", "gamma": "PP cell",
        "ductal": "ductal cell", "endo": "endothelial cell"}),
    "mouse_gut_muscularis": ("truth", {
        "Muscularis": "macrophage", "Cycling": "macrophage", "Monocyte": "monocyte or macrophage",
        "Epith": "epithelial cell", "Dend": "dendritic cell", "Neutro": "neutrophil",
        "Bcells": "B cell", "TCells": "T cell", "Meso": "mesothelial cell", "Other": "lymphocyte",
        "Smooth": "smooth muscle cell", "Fibro": "fibroblast", "Natural": "NK cell",
        "Lymphatic": "lymphatic endothelial cell", "Enteric": "peripheral glial cell",
        "Interst": "interstitial cell of Cajal", "Peri": "pericyte", "Endo": "endothelial cell"}),
    "lupus_children": ("truth", {"B": "B cell", "CD4": "CD4 T cell", "Treg": "regulatory T cell"}),
    "pig_airway": ("truth", {
        "Immune": "immune cell", "Secr": "airway secretory cell", "Endo": "endothelial cell"}),
    "onek1k_40donors": ("cell_type", {
        "cd4": "CD4 T cell", "monoc": "classical monocyte", "mononc": "non-classical monocyte",
        "bmem": "B cell"}),
    "tal1_chimera": ("truth", {
        "Neural": "neural cell", "Endo": "endothelial cell",
        "Blood": "blood progenitor|erythroid cell"}),
    "mouse_cortex_44types": ("cell_type", {
        "Lamp5": "LAMP5 interneuron", "Vip": "VIP interneuron", "Sst": "SST interneuron",
        "Pvalb": "PVALB interneuron", "L2": "excitatory neuron", "L5": "excitatory neuron",
        "L6": "excitatory neuron", "Astro": "astrocyte", "OPC": "oligodendrocyte precursor",
        "Oligo": "oligodendrocyte", "Endo": "endothelial cell", "Macro": "macrophage"}),
    "cerebellum": ("truth", {
        "Astro": "astrocyte", "Berg": "Bergmann glial cell", "Choroid": "choroid plexus cell",
        "Endo": "endothelial cell", "Epend": "ependymal cell", "Fibro": "fibroblast",
        "Granule": "cerebellar granule cell", "Macro": "macrophage", "Micro": "microglia",
        "Oligo": "oligodendrocyte", "Poly": "oligodendrocyte precursor", "Purk": "Purkinje cell",
        "UBC": "excitatory neuron",
        **dict.fromkeys(("Cand", "Glob", "Golgi", "Lug", "MLI"), "inhibitory neuron")}),
    "osmfish_cortex": ("truth", {
        "Inhib": "inhibitory neuron", "Pyr": "excitatory neuron", "pyr": "excitatory neuron",
        "Hippo": "excitatory neuron", "Astro": "astrocyte", "Oligo": "oligodendrocyte lineage cell",
        "Perivasc": "macrophage", "Micro": "microglia", "C. Pl": "choroid plexus cell",
        "Epend": "ependymal cell", "Pericy": "pericyte", "Endo": "endothelial cell",
        "Vasc": "smooth muscle cell"}),
}  # fmt: skip
#: cellconsensus's names of its second level, in the table's words, where those are others.
_OF_PEER = {
    "absorptive epithelial cell": "enterocyte", "alveolar epithelial cell": "alveolar cell",
    "other B/plasma lineage": "B-lineage cell", "CD4+ T cell": "CD4 T cell",
    "basal / squamous epithelial cell": "basal or squamous cell", "CD8+ T cell": "CD8 T cell",
    "ciliated epithelial cell": "ciliated cell", "endocrine epithelial cell": "endocrine cell",
    "eosinophil / basophil": "granulocyte", "natural killer cell": "NK cell",
    "megakaryocyte-erythroid progenitor": "blood progenitor",
    "hematopoietic stem/progenitor cell": "blood progenitor",
    "other stem/progenitor cell": "blood progenitor", "mesenchymal stem cell": "stromal cell",
    "megakaryocyte / platelet": "megakaryocyte or platelet", "other T/lymphoid cell": "lymphocyte",
    "parathyroid cell": "endocrine cell", "Schwann cell": "peripheral glial cell",
    "secretory epithelial cell": "epithelial cell", "vascular endothelial cell": "endothelial cell",
}  # fmt: skip
#: Data with so many genes at most are a panel.
_PANEL = 2000
_OUTCOMES = ("right", "coarser", "unnamed", "wrong")


def outcome(name: object, meant: str) -> str:
    """A finer name than the authors' counts as right, since their labels cannot gainsay it."""
    if pd.isna(name):
        return "unnamed"
    tree = TypeTree(builtin_types(), [])
    numbers = {own.name: number for number, own in enumerate(tree.types)}
    if name not in numbers:
        return "wrong"
    found, readings = numbers[str(name)], [numbers[own] for own in meant.split("|")]
    if any(tree.is_a(found, own) for own in readings):
        return "right"
    return "coarser" if any(tree.is_a(own, found) for own in readings) else "wrong"


def judged(adata: AnnData, name: str) -> pd.DataFrame:
    """The table of names, with what each label means and the outcome."""
    column, meanings = MEANT[name]
    scsel.tl.preprocess(adata, recipe="scanpy", qc=False, check_counts=False)
    scsel.tl.name_clusters(adata, column)
    table = scsel.get.names_df(adata, column)
    table["meant"] = [
        next(meant for start, meant in meanings.items() if label.startswith(start))
        for label in table["cluster"]
    ]
    return table.assign(outcome=list(map(outcome, table["name"], table["meant"])))


def _peers_outcomes(adata: AnnData, column: str, table: pd.DataFrame) -> list[str]:
    from cellconsensus import CellConsensus

    labels = adata.obs[column].astype(str)
    counts = AnnData(adata.X.astype(np.float32), labels.to_frame("cluster"), adata.var[[]])
    counts.var_names = counts.var_names.str.upper()  # it knows human symbols alone
    counts.var_names_make_unique()
    model = CellConsensus(clustering="precomputed", cluster_key="cluster").fit(
        counts, verbose=False
    )
    names = (
        pd.Series(np.asarray(model.predict(level=2)), labels.to_numpy()).groupby(level=0).first()
    )
    names = [_OF_PEER.get(name, name.removeprefix("other ")) for name in names[table["cluster"]]]
    return list(map(outcome, names, table["meant"]))


def known_names(data: Path, seeds: int) -> Iterator[Row]:
    """The authors' clusters, by their outcome. The peer is cellconsensus, which never abstains."""
    totals: dict[str, Counter] = {"over 2,000 genes": Counter(), "panels": Counter()}
    columns = [*_OUTCOMES, "peer right", "peer coarser", "peer wrong"]
    for name, (column, _) in MEANT.items():
        adata = read(data, name)
        table = judged(adata, name)
        found = Counter(
            [*table["outcome"], *(f"peer {own}" for own in _peers_outcomes(adata, column, table))]
        )
        totals["panels" if adata.n_vars <= _PANEL else "over 2,000 genes"] += found
        wrong = table[table["outcome"] == "wrong"]
        mistakes = "; ".join(wrong["cluster"] + " as " + wrong["name"]) if len(wrong) else ""
        yield {"data": name, "genes": adata.n_vars, **{k: found[k] for k in columns}, "": mistakes}
    for name, found in totals.items():
        yield {"data": name, "genes": "", **{k: found[k] for k in columns}, "": ""}


def other_data(data: Path, seeds: int) -> Iterator[Row]:
    """Single types, cell lines, control RNA and shuffled symbols: the names that they get."""
    cases = {}
    for name in ("pbmc3k", "baron_pancreas"):
        whole = read(data, name)
        for kind in whole.obs["type"].unique():
            cases[f"{name}: {kind} alone"] = whole[whole.obs["type"] == kind].copy()
    for name in ("mixology_10x_3cl_894genes", "mixology_rnamix_celseq2", "pollen_lines"):
        cases[name] = read(data, name)
    for name in ("null_ercc_klein", "deng_embryos", "worm_neurons"):
        cases[name] = read(data, name)
    for name in ("pbmc3k", "mouse_gut", "baron_pancreas", "pollen_lines"):
        for seed in range(seeds):
            adata = cases[f"{name}, shuffled {seed}"] = read(data, name)
            adata.var = pd.DataFrame(index=np.random.default_rng(seed).permutation(adata.var_names))
    for case, adata in cases.items():
        scsel.tl.name_clusters(adata, "type")
        table = scsel.get.names_df(adata, "type")
        named = table.dropna(subset="name")
        names = "; ".join(f"{row.cluster} as {row.name}" for row in named.itertuples())
        yield {"data": case, "clusters": len(table), "named": len(named), "names": names}
