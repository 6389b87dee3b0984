"""The innermost loop, written with explicit vectors.

Numba vectorises a loop over cells only by passing the running sums through memory. Here they
stay in registers, which doubles the speed. LLVM maps the vectors to whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

#: Cells in a strip, and rows of ``vectors`` that one call handles.
LANES, ROWS = 16, 3


def _strip_sums(squared_difference: bool) -> Any:
    """Make ``f(tile, strip, vectors, row, out)``, for C-contiguous float64 arrays.

    For the cells in ``tile[strip]`` (features x LANES) and ``vectors[row : row + ROWS]``, it sums
    squared differences or products over the features, into those rows and cells of ``out``.
    """
    vector = ir.VectorType(ir.DoubleType(), LANES)
    first_lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        tile, vectors, out = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 2, 4)
        )
        strip, row = args[1], args[3]
        integer = strip.type
        n_rows, n_features = cgutils.unpack_tuple(builder, vectors.shape)
        width = cgutils.unpack_tuple(builder, out.shape)[1]

        def lanes_at(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())

        # Past the last row, that row is done again.
        last = builder.sub(n_rows, integer(1))
        wanted = [builder.add(row, integer(offset)) for offset in range(ROWS)]
        rows = [builder.select(builder.icmp_signed("<", r, last), r, last) for r in wanted]
        totals = [cgutils.alloca_once_value(builder, vector([0.0] * LANES)) for _ in rows]
        with cgutils.for_range(builder, n_features) as loop:
            feature = builder.add(builder.mul(strip, n_features), loop.index)
            cells = builder.load(lanes_at(tile, builder.mul(feature, integer(LANES))), align=8)
            for r, total in zip(rows, totals, strict=True):
                index = builder.add(builder.mul(r, n_features), loop.index)
                value = builder.load(builder.gep(vectors.data, [index]))
                value = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
                left, right = cells, builder.shuffle_vector(value, value, first_lane)
                if squared_difference:
                    left = right = builder.fsub(left, right)
                term = builder.fmul(left, right, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for r, total in zip(rows, totals, strict=True):
            index = builder.add(builder.mul(r, width), builder.mul(strip, integer(LANES)))
            builder.store(builder.load(total), lanes_at(out, index), align=8)
        return context.get_dummy_value()

    def resolve(context: Any, tile: Any, strip: Any, vectors: Any, row: Any, out: Any) -> Any:
        if all(a.layout == "C" and a.dtype == types.float64 for a in (tile, vectors, out)):
            return types.void(tile, types.intp, vectors, types.intp, out), generate
        return None

    return intrinsic(resolve)


strip_distances = _strip_sums(squared_difference=True)
strip_products = _strip_sums(squared_difference=False)
