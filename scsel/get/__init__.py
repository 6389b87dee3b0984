"""Read stored results."""

from ._clusters import clusters_df, splits_df
from ._conditions import conditions_df, shares_df
from ._markers import agreement_df, rank_genes_groups_df
from ._names import names_df
from ._pairs import cluster_tests_df, truncation_set
from ._qc import qc_df
from ._study import study_df

__all__ = [
    "agreement_df",
    "cluster_tests_df",
    "clusters_df",
    "conditions_df",
    "names_df",
    "qc_df",
    "rank_genes_groups_df",
    "shares_df",
    "splits_df",
    "study_df",
    "truncation_set",
]
