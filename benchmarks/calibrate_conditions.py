"""Conditions that make no difference, and conditions whose effects are known."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from real_data import read
from report import Row
from scipy import sparse

import scsel


class Design(NamedTuple):
    """Donors who give cells to both arms, and those who give them to one."""

    n_pairs: int
    n_first: int = 0
    n_second: int = 0
    share_of_cells: float = 1.0  # that the second arm keeps
    share_of_counts: float = 1.0

    def __str__(self) -> str:
        parts = [f"{self.n_pairs} pairs"] * bool(self.n_pairs)
        parts += [f"{self.n_first} against {self.n_second}"] * bool(self.n_first)
        uneven = ", a third of the cells" * (self.share_of_cells < 1)
        return " and ".join(parts) + uneven + ", a third of the depth" * (self.share_of_counts < 1)


_MANY = [
    *(Design(n) for n in (2, 4, 20)),
    Design(2, 8, 2),
    Design(5, 5, 5),
    *(Design(0, n, n) for n in (2, 3, 5, 10, 20)),
    Design(0, 4, 3),
    Design(0, 6, 4),
    Design(0, 30, 3),
    Design(0, 5, 5, share_of_cells=1 / 3),
    Design(0, 5, 5, share_of_counts=1 / 3),
    Design(8, share_of_counts=1 / 3),
]
_FEW = [Design(2), Design(4), Design(2, 1, 1), Design(0, 2, 2)]
#: Each study's column of donors, the condition whose cells are dealt, and its designs.
NULLS = {
    "onek1k_40donors": ("donor", None, _MANY),
    "lupus_children": (
        "sample",
        None,
        [*(Design(0, n, n) for n in (3, 10, 20)), Design(0, 30, 3)],
    ),
    "kang_4donors": ("donor", "CTRL", [*_FEW, Design(4, 0, 0, 1 / 3), Design(4, 0, 0, 1, 1 / 3)]),
    # Four controls can be dealt in only three ways, and the knockout changes a single gene.
    "pig_airway": ("sample", None, [*_FEW, Design(0, 3, 3)]),
    "tal1_chimera": ("sample", "WT", [Design(2)]),
    "glioblastoma": ("sample", "ctrl", [Design(4), Design(0, 2, 2), Design(0, 3, 2)]),
}


def _deal(study: AnnData, donor_key: str, design: Design, rng: np.random.Generator) -> AnnData:
    donors = rng.permutation(study.obs[donor_key].unique().tolist())
    roles = np.repeat([0.5, 0, 1], design[:3])  # a cell's chance of the second arm
    chances = study.obs[donor_key].astype(object).map(dict(zip(donors, roles, strict=False)))
    is_second = rng.random(study.n_obs) < chances.to_numpy(float)
    is_kept = chances.notna() & (~is_second | (rng.random(study.n_obs) < design.share_of_cells))
    is_kept, is_second = is_kept.to_numpy(), is_second[is_kept]
    counts = study.X[is_kept]
    if design.share_of_counts < 1:
        kept = np.repeat(np.where(is_second, design.share_of_counts, 1), np.diff(counts.indptr))
        counts.data = rng.binomial(counts.data.astype(int), kept).astype(np.float32)
    obs = {"type": study.obs["type"][is_kept], "donor": study.obs[donor_key][is_kept]}
    return AnnData(counts, pd.DataFrame(obs).assign(arm=np.where(is_second, "b", "a")))


def random_arms(data: Path, seeds: int) -> Iterator[Row]:
    """Arms dealt at random: tested types with any false gene, and runs with a false share."""
    for name, (donor_key, condition, designs) in NULLS.items():
        study = read(data, name)
        study = study[study.obs["condition"] == condition].copy() if condition else study
        study.X = sparse.csr_matrix(study.X, dtype=np.float32)
        for design in designs:
            genes, shares = [], []
            for seed in range(seeds):
                adata = _deal(study, donor_key, design, np.random.default_rng(seed))
                scsel.tl.compare_conditions(adata, "type", "arm", donor_key="donor")
                least = scsel.get.conditions_df(adata).groupby("group")["pvals_adj"].min().dropna()
                genes += (least < 0.05).tolist()
                shares.append(scsel.get.shares_df(adata)["pvals_adj"].min() < 0.05)
            yield {
                "data": name,
                "design": design,
                "types tested": len(genes),
                "with a false gene": f"{np.mean(genes):.3f}" if genes else "",
                "runs with a false share": f"{np.mean(shares):.3f}",
            }


def known_effects(data: Path, seeds: int) -> Iterator[Row]:
    """The genes with the smallest p-values, and each type's share."""
    for name in ("kang_4donors", "pig_airway", "tal1_chimera"):
        adata = read(data, name)
        donor_key = "donor" if name == "kang_4donors" else None
        scsel.tl.compare_conditions(
            adata, "type", "condition", batch_key="sample", donor_key=donor_key
        )
        for row in scsel.get.shares_df(adata).itertuples():
            genes = scsel.get.conditions_df(adata, row.group)
            changed = genes[(genes["pvals_adj"] < 0.05) & ~genes["ambient"]]
            yield {
                "data": name,
                "type": row.group,
                "changed": genes["reason"].iloc[0] or len(changed),
                "ambient": ((genes["pvals_adj"] < 0.05) & genes["ambient"]).sum(),
                "first to rise": " ".join(changed["names"][changed["scores"] > 0][:4]),
                "first to fall": " ".join(changed["names"][changed["scores"] < 0][:3]),
                "share before": f"{row.share_reference:.0%}",
                "after": f"{row.share:.0%}",
                "its adjusted p": f"{row.pvals_adj:.2g}",
            }
