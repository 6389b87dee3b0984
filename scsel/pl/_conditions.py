"""What the conditions do: to all types, to one type's genes, and to each donor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from .. import get
from .._steps.conditions import gene_in_replicates
from .._steps.shares import SHIFT
from .._store.following import read_conditions
from ..core.numerics.corrections import USUAL_FDR
from ..get._conditions import find_groups, responds
from ._names import write_gene_names
from ._style import BLUE, GREY, RED, SHARE_MARKS, axes_or_new, finish, shorten

#: The genes that are named on each side of a volcano.
_N_NAMED = 6


def conditions(
    adata: AnnData,
    group: str | None = None,
    key: str = "conditions",
    *,
    gene: str | None = None,
    share: bool = False,
    condition: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Draw compared conditions: an overview, a volcano plot, or each donor's values.

    Without ``group``, each type has a bar of the genes that rise and fall at a false discovery rate
    of 5%, and its share beside it. Types with more cells have more power, so bars are no measure
    of who responds most. Genes of ambient RNA are not counted, and are crosses in a volcano plot.
    With ``group`` it is that type's volcano plot.

    Parameters
    ----------
    adata
        The result of :func:`scsel.tl.compare_conditions`.
    group
        A type.
    key
        Its ``key_added``.
    gene
        Draw each donor's value of this gene in the type, with a line for a donor who spans
        conditions. The counts are read again for this.
    share
        Draw the type's share of each donor in the same way.
    condition
        Of several conditions, the one to draw; by default all, and in a volcano plot the first.
    ax
        The axes to draw on.
    show
        Show the figure; if False, return the axes.
    """
    record = read_conditions(adata, key)
    others = list(record["conditions"][1:])
    if condition is not None and str(condition) not in others:
        raise ValueError(f"condition is {condition!r}. Pass one of {others}.")
    if (gene is not None and share) or (group is None and (gene is not None or share)):
        raise ValueError("Each donor's values need one group, and either gene or share=True.")
    wanted = others if condition is None else [str(condition)]
    genes = get.conditions_df(adata, None if group is None else str(group), key)
    genes = genes[genes["condition"].isin(wanted)]
    genes = genes.assign(gene=genes.get("symbols", genes["names"]))
    shares = get.shares_df(adata, key)
    shares = shares[shares["condition"].isin(wanted)]
    if group is None:
        return finish(_overview(ax, genes, shares), show)
    if gene is None and not share:
        return finish(_volcano(ax, genes[genes["condition"] == wanted[0]]), show)

    (position,) = find_groups(record, str(group))
    if gene is None:
        sizes = record["cells"].sum(axis=0)
        values = np.where(
            sizes >= record["params"]["min_cells"], record["cells"][position] / sizes, np.nan
        )
        tests = shares[shares["group"] == str(group)]
        is_shift = ((tests["kind"] == SHIFT) & (tests["pvals_adj"] < USUAL_FDR)).any()
        note = "\n(cells may only have shifted)" * bool(is_shift)
        ax = _donors(ax, record, values, tests, shorten(str(group)) + note)
        ax.set_ylabel("Share of the donor's cells")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
        return finish(ax, show)
    tests = genes[(genes["names"] == str(gene)) | (genes["gene"] == str(gene))]
    values = gene_in_replicates(adata, record, position, [*tests["names"], str(gene)][0])
    note = " (ambient RNA)" * bool(tests["ambient"].any())
    ax = _donors(ax, record, values, tests, f"{gene} in {shorten(str(group))}{note}")
    ax.set_ylabel("log2 counts per million")
    return finish(ax, show)


def _overview(ax: Axes | None, genes: pd.DataFrame, shares: pd.DataFrame) -> Axes:
    changes = np.sign(genes["scores"]).where(responds(genes), 0)
    rows = genes.assign(up=changes > 0, down=changes < 0).groupby(
        ["group", "condition"], observed=True
    )
    counts = rows.agg(up=("up", "sum"), down=("down", "sum"), reason=("reason", "first"))
    counts = counts.loc[list(zip(shares["group"], shares["condition"], strict=True))]
    is_one = shares["condition"].nunique() == 1
    names = [shorten(g, 24) + f": {shorten(c, 16)}" * (not is_one) for g, c in counts.index]
    height = float(np.clip(0.27 * len(names), 1, 14))
    ax = axes_or_new(ax, (6.4 + 0.075 * max(map(len, names)), height + 1.2))
    font = min(9, 58 * height / len(names))
    places = np.arange(len(names))
    for sign, side, colour in ((1, "up", RED), (-1, "down", BLUE)):
        bars = ax.barh(places, sign * counts[side], color=colour)
        ax.bar_label(bars, [f"{n:,}" * bool(n) for n in counts[side]], padding=2, fontsize=font)
    for place, (reason, up, down) in enumerate(counts[["reason", "up", "down"]].to_numpy()):
        if not up and not down:
            text = f"not tested: {reason}" if reason else "none found"
            ax.text(0, place, text, ha="center", va="center", size=font - 1, color="0.4")
    reach = 1.25 * max(counts["up"].max(), counts["down"].max(), 4)
    ax.set(xlim=(-reach, reach), ylim=(len(names) - 0.4, -0.6))
    ax.set_xlabel(f"Genes that fall and that rise, at {USUAL_FDR:.0%} FDR")
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, symmetric=True))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{abs(value):,.0f}"))
    ax.set_yticks(places, names, fontsize=font, parse_math=False)
    texts = [
        f"{row.share_reference:.1%} → {row.share:.1%}"
        + SHARE_MARKS[row.kind] * (row.pvals_adj < USUAL_FDR)
        for row in shares.itertuples()
    ]
    right = ax.secondary_yaxis("right")
    right.set_yticks(places, texts, size=font)
    right.set_ylabel("Share (* abundance changes; ~ cells shift)", size=9)
    first = shares.iloc[0]
    compared = shorten(first["condition"]) if is_one else "Each condition"
    ax.set_title(f"{compared} against {shorten(first['reference'])}", size=11, parse_math=False)
    return ax


def _volcano(ax: Axes | None, genes: pd.DataFrame) -> Axes:
    first = genes.iloc[0]
    if first["reason"]:
        raise ValueError(
            f"The genes of {first['group']!r} were not tested: {first['reason']}. Pass share=True "
            "for its share, or another group."
        )
    ax = axes_or_new(ax, (4.8, 4.2))
    heights = -np.log10(genes["pvals"].clip(lower=np.finfo(float).tiny))
    places = np.column_stack([genes["logfoldchanges"], heights])
    changes = np.where(responds(genes), np.sign(genes["scores"]), 0)
    if (is_ambient := (genes["ambient"] & (genes["pvals_adj"] < USUAL_FDR)).to_numpy()).any():
        x, y = places[is_ambient].T
        ax.scatter(
            x, y, s=16, marker="x", color="black", linewidths=0.7, label="Ambient RNA", zorder=3
        )
        ax.legend(loc="lower right", frameon=False, fontsize=8, handletextpad=0)
    for sign, colour in ((0, GREY), (1, RED), (-1, BLUE)):
        x, y = places[changes == sign].T
        ax.scatter(x, y, s=7, color=colour, linewidths=0, rasterized=True)
    named = [row for sign in (1, -1) for row in np.flatnonzero(changes == sign)[:_N_NAMED]]
    write_gene_names(ax, [shorten(name, 18) for name in genes["gene"].iloc[named]], places[named])
    ax.margins(0.14, 0.1)
    ax.set(xlabel="log2 fold change", ylabel="-log10 p", ylim=(0, None))
    ax.set_title(
        f"{shorten(first['group'])}: {shorten(first['condition'])} against "
        f"{shorten(first['reference'])}\n{(changes > 0).sum():,} rise and {(changes < 0).sum():,} "
        f"fall; {first['n_donors']} and {first['n_donors_reference']} donors",
        size=10,
        parse_math=False,
    )
    return ax


def _donors(
    ax: Axes | None, record: Mapping[str, Any], values: np.ndarray, tests: pd.DataFrame, title: str
) -> Axes:
    names = list(record["conditions"])
    ax = axes_or_new(ax, (min(1.6 + 1.1 * len(names), 14), 3.6))
    table = pd.DataFrame({**record["replicates"], "value": values}).dropna()
    donors, found = pd.factorize(table["donor"])
    table["place"] = table["condition"] + np.linspace(-0.15, 0.15, len(found))[donors]
    for _, own in table.groupby("donor"):
        if len(own) > 1:
            ax.plot(own["place"], own["value"], color="0.7", linewidth=0.8, zorder=1)
    colours = np.where(table["condition"] > 0, RED, BLUE)
    ax.scatter(table["place"], table["value"], s=22, c=colours, linewidths=0, zorder=2)
    pvals = dict(zip(tests["condition"], tests["pvals_adj"], strict=True))
    notes = [f"adj. p = {pvals[n]:.2g}" if pvals.get(n, np.nan) >= 0 else "" for n in names[1:]]
    labels = [
        f"{shorten(n, 16)}\n{note}" for n, note in zip(names, ["reference", *notes], strict=True)
    ]
    ax.set_xticks(range(len(names)), labels, size=9, parse_math=False)
    ax.set_xlim(-0.5, len(names) - 0.5)
    ax.set_title(title, size=11, parse_math=False)
    return ax
