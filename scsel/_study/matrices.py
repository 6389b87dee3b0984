"""The one search for the counts and for the expression."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from anndata import AnnData

from .._data.glance import GLANCE_CELLS, Glance
from .._data.matrix import Matrix, Place, all_matrices, open_matrix
from .._data.smoothing import warn_if_smoothed
from .._store.fields import LAYER, SIZE_FACTOR
from .._store.preprocessing import check_unmixed, load_preprocessing
from .counts import check_unmixed_scales, check_untransformed
from .expression import Expression, Scale

#: What Seurat, scanpy's users and SingleCellExperiment call their layers of counts, and of logs.
_COUNT_LAYERS = ("counts", "raw_counts", "raw", "count", "umi")
_LOG_LAYERS = ("logcounts", "data", "lognorm", "log1p")
#: Logs in single precision differ by no more through rounding.
_ROUNDING = 1e-5


class Matrices:
    """The matrices of an AnnData, each looked at once. The ``likely`` places are tried first."""

    def __init__(self, adata: AnnData, likely: list[Place | None]) -> None:
        self._adata = adata
        self._all = all_matrices(adata)
        self._likely = [place for place in likely if place in self._all]
        self._glances: dict[Place, Glance] = {}

    def open(self, place: Place) -> Matrix:
        """The matrix, or an error that says why there is none."""
        return self._all.get(place) or open_matrix(self._adata, *place)

    def glance(self, place: Place) -> Glance:
        """Some of its cells."""
        if place not in self._glances:
            self._glances[place] = Glance(self.open(place))
        return self._glances[place]

    @cached_property
    def counts(self) -> Place | None:
        """The first place with counts, or else with multiples of them."""
        places = [*self._likely, Place(), *self._named(_COUNT_LAYERS), Place(use_raw=True)]
        for are_raw in (True, False):
            for place in places:
                if place in self._all and not self.glance(place).transformation(are_raw=are_raw):
                    return place
        return None

    def find_expression(self, stored: Place | None, *, clustered_x: bool) -> Expression:
        """The ``stored`` place, what preprocessing made, the user's logs, or else the counts.

        Scaled values are the last resort.
        """
        if stored in self._all and stored != Place(LAYER):
            assert stored is not None
            expression = self.read(stored, clustered_x=clustered_x)
            if expression.scale != "scaled" or self.counts is None:
                return expression
        if preprocessed := self._preprocessed():
            return preprocessed
        # raw comes first, since X is often cut to the variable genes.
        usual = [Place(use_raw=True), Place(), *self._named(_LOG_LAYERS)]
        places = [place for place in usual if place in self._all]
        for place in places:
            glance = self.glance(place)
            if glance.is_integer:
                return self.read(self.counts or place)
            if glance.log_base() or (glance.is_above_background and not glance.is_centred):
                return self.read(place)
        uncentred = [place for place in places if not self.glance(place).is_centred]
        return self.read(self.counts or next(iter(uncentred + places), Place()))

    def read(self, place: Place, *, clustered_x: bool = False) -> Expression:
        """The values at one place. Counts are normalised as they are read."""
        if place == Place(LAYER) and (preprocessed := self._preprocessed()):
            return preprocessed
        matrix = self.open(place)
        glance = self.glance(place)
        check_unmixed_scales(matrix, glance)
        warn_if_smoothed(matrix.name, glance)
        if glance.is_integer and not clustered_x:
            # The first cells, which are the same in every form of the matrix.
            first = Glance(matrix, matrix.glance(GLANCE_CELLS, only_first=True))
            return Expression(matrix, place, target=first.typical_total)

        scale: Scale = "logs"
        if glance.is_integer:
            scale = "unlogged"
        elif glance.is_centred:
            scale = "measurements" if clustered_x and not glance.has_ties else "scaled"
        elif glance.is_above_background:
            scale = "measurements" if clustered_x else "background"
        elif glance.is_unlogged:
            scale = "unlogged"
        base = self._adata.uns.get("log1p", {}).get("base") or np.e
        base = glance.log_base(base) or base
        single = glance.single_count(base if scale == "logs" else None)
        return Expression(matrix, place, scale, base, has_ties=glance.has_ties, single_count=single)

    def _named(self, names: Sequence[str]) -> list[Place]:
        return [place for place in self._all if (place.layer or "").lower() in names]

    def _preprocessed(self) -> Expression | None:
        """The values of ``tl.preprocess``. Read from the counts, one pass gives both."""
        adata = self._adata
        record = load_preprocessing(adata)
        layer = Place(LAYER)
        has_layer = layer in self._all
        if has_layer:
            check_unmixed(adata, f"adata.layers[{LAYER!r}]")
        if record is not None and SIZE_FACTOR in adata.obs:
            check_unmixed(adata, f"adata.obs[{SIZE_FACTOR!r}]")
            source = Place(record.layer, bool(record.use_raw))
            factors = np.array(adata.obs[SIZE_FACTOR], float)
            if not has_layer:
                source = (self.counts if record.check_counts else None) or source
                if record.check_counts:
                    check_untransformed(adata, self.open(source))
                return Expression(self.open(source), source, size_factors=factors)
            if source in self._all:
                expression = Expression(self._all[source], source, size_factors=factors)
                if self._gives_the_layer(expression):
                    return replace(expression, place=layer)
        if not has_layer:
            return None
        return Expression(self._all[layer], layer, single_count=self.glance(layer).single_count(2))

    def _gives_the_layer(self, expression: Expression) -> bool:
        """Whether the counts are still those that were normalised, by a look at some cells."""
        layer = self._all[Place(LAYER)]
        if not expression.matrix.var.index.equals(layer.var.index):
            return False
        if not layer.in_memory:  # a look would compute it
            return self.counts == expression.place
        rows = np.unique(np.linspace(0, layer.n_cells - 1, GLANCE_CELLS).astype(int))
        return bool(abs(expression.take(rows) - layer.take(rows)).max() < _ROUNDING)
