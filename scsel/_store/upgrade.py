"""Bringing records of earlier formats up to date. No other code knows of those formats.

The stored record is never changed: a newer copy is made each time that it is read.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

#: The columns of a ranking that formats 1 and 2 may lack.
_COLUMNS = ("differences", "standard_errors", "standard_deviations", "shares", "shares_reference")


def upgraded(record: Mapping[str, Any]) -> dict[str, Any]:
    """``record`` with the entries of the present format."""
    record = dict(record)
    if "replicates" in record:
        record |= _conditions(record)
    if record["format_version"] >= 4:
        return record
    if "tree" in record:
        record["tree"] = _tree(record["tree"])
    if "scores_naive" in record:
        record |= _ranking(record)
    if "n_top_genes" in record.get("params", ()):
        record["params"] = _preprocessing(record["params"])
    return record


def earlier_study(uns: Mapping[str, Any]) -> dict[str, Any]:
    """Up to format 4 there was no record of the study, and each result had its part of it."""
    records = [
        own
        for own in uns.values()
        if isinstance(own, Mapping) and 0 < own.get("format_version", 0) < 5
    ]
    # What a later step was told wins.
    steps = [own["params"] for own in records if "n_top_genes" in own.get("params", ())]
    found: dict[str, Any] = {}
    if steps:
        found["counts"] = {"layer": steps[0].get("layer") or "", "use_raw": steps[0]["use_raw"]}
    for entry in ("assessment", "tree"):
        steps += [own[entry]["params"] for own in records if entry in own]
    for params in steps:
        found |= {name: params[name] for name in ("use_rep", "batch_key") if name in params}
    for entry in ("scores_naive", "replicates"):
        for params in (own["params"] for own in records if entry in own):
            told = (
                {"donor_key", "condition_key", "reference"}
                if "condition_key" in params
                else {"donor_key"}
            )
            told |= {"batch_key"} - found.keys()
            found |= {name: params[name] for name in told & params.keys()}
    return found


def _conditions(record: Mapping[str, Any]) -> dict[str, Any]:
    """Format 4 tested plain shares, and knew neither shifts nor ambient RNA."""

    def with_columns(table: Mapping[str, Any], **values: str) -> dict[str, Any]:
        n_rows = len(table["group"])
        filled = {name: np.full(n_rows, value, object) for name, value in values.items()}
        return {**table, **filled, "n_pairs": table["n_donors"] * table["paired"]}

    covariates = ", ".join(record["params"].get("covariates", ()))
    return {
        "comparisons": with_columns(record["comparisons"], covariates=covariates),
        "shares": with_columns(
            record["shares"], covariates=covariates, kind="abundance", against="all other types"
        ),
        "results": {**record["results"], "ambient": np.zeros(len(record["results"]["gene"]), bool)},
    }


def _preprocessing(params: Mapping[str, Any]) -> dict[str, Any]:
    """Up to format 3, Zheng's recipe had the paper's QC."""
    recipe = params.get("recipe", "zheng")
    return {
        **params,
        "recipe": recipe,
        "qc": "paper" if params["qc"] and recipe == "zheng" else params["qc"],
    }


def _ranking(ranking: Mapping[str, Any]) -> dict[str, Any]:
    params = {"labels": ranking["params"]["groupby"], "normalised": False, "replicates": False}
    params |= ranking["params"]
    params["replicates_required"] = params["replicates"]
    missing = np.full(ranking["scores"].shape, np.nan, ranking["scores"].dtype)
    columns = {name: missing for name in _COLUMNS if name not in ranking}
    return {"params": params, "warnings": _warnings(ranking), **columns}


def _warnings(record: Mapping[str, Any]) -> list[str]:
    """Up to format 3, messages named clusters in a list as Python prints it."""
    return [
        re.sub(r"\['(.*?)'\]", lambda found: '"' + found[1].replace("', '", '", "') + '"', message)
        for message in record.get("warnings", ())
    ]


def _tree(stored: Mapping[str, Any]) -> dict[str, Any]:
    tree = dict(stored)
    splits = tree["splits"] = dict(tree["splits"])
    if "low" not in splits:
        splits |= _borders_of_format_2(tree)
    tree["counterparts"] = np.zeros(len(tree["names"]), bool)
    tree["genes"] = np.full(len(tree["names"]), "", object)
    # Sides that shared no batch had a p-value of 1, and were merged.
    tree["parts_unshared"] = False
    for name in ("log10_pval", "log10_pval_adj"):
        splits[name] = np.where(splits["note"] == "no shared batch", np.nan, splits[name])
    if "refinement" in tree:
        tree["refinement"] = _refinement(tree)
    return tree


def _borders_of_format_2(tree: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Its splits were between whole sides, for each of which its largest cluster now stands."""
    splits = tree["splits"]
    low, high = (((tree["sides"] == side) * tree["sizes"]).argmax(axis=1) for side in (1, 2))
    unknown = np.full(len(low), np.nan)
    return {
        "low": low,
        "high": high,
        "separation": unknown,
        "separation_error": unknown,
        "others": 0 * splits["histogram"][:, 0],
    }


def _refinement(tree: Mapping[str, Any]) -> dict[str, Any]:
    """Format 3 had no samples, counterparts, states or technical causes."""
    n_clusters = len(tree["names"])
    refinement = tree["refinement"]
    return {
        "causes": np.full(n_clusters, "", object),
        "cause_clusters": np.full((n_clusters, 2), -1),
        "judged_by": "geometry",
        "samples": np.array([], object),
        "in_samples": np.zeros((n_clusters, 0), int),
        "linked": np.zeros(0, int),
        "linked_given": np.zeros((0, len(refinement["given"])), bool),
        "linked_samples": np.zeros((0, 0), bool),
        **refinement,
        "warnings": _warnings(refinement),
    }
