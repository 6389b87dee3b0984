"""How kernels are compiled."""

import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

from ..._version import __version__

F = TypeVar("F", bound=Callable[..., object])


def _if_known(**options: Any) -> dict[str, Any]:
    """Those of numba's undocumented ``options`` that this version has. All only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _quietly(func: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(func)
    def quiet(*args: Any, **kwargs: Any) -> object:
        # Compiled arithmetic overflows without a warning, and the kernels rely on that.
        with np.errstate(all="ignore"):
            return func(*args, **kwargs)

    return quiet


@contextmanager
def uncompiled(package: str) -> Iterator[None]:
    """Run the kernels of ``package`` as Python, for data too small to repay their compiling.

    This holds for all threads, so it is for a command and not for a library call.
    """
    root = package.partition(".")[0]
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(root)]
    kernels = [
        (module, name, value)
        for module in modules
        for name, value in vars(module).items()
        if is_jitted(value) and value.py_func.__module__.startswith(package)
    ]
    try:
        for module, name, compiled in kernels:
            setattr(module, name, compiled.py_func)
        with np.errstate(all="ignore"):
            yield
    finally:
        for module, name, compiled in kernels:
            setattr(module, name, compiled)


@cache
def _release() -> str:
    """What changes with the version, and with any file that has kernels.

    numba renews a cached kernel only if its own file changes, and not if one that it calls does.
    """
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].glob("*/*.py")))
    with_kernels = b"".join(source for source in sources if b"jit import" in source)
    return f"{zlib.crc32(__version__.encode() + with_kernels):08x}"


def _compile(func: F, **options: Any) -> F:
    # Nothing calls a kernel from C, and the wrapper for that takes time to compile.
    options |= {"fastmath": {"contract"}, "error_model": "numpy"} | _if_known(no_cfunc_wrapper=True)
    jit = partial(numba.njit, nogil=True, **options)
    if numba.config.DISABLE_JIT:
        return cast(F, _quietly(func))
    func.__qualname__ += f"_{_release()}"  # which names its files in the cache
    try:
        return cast(F, jit(cache=True)(func))
    except RuntimeError:  # numba has no folder that it may write to
        return cast(F, jit()(func))


def kernel(func: F) -> F:
    """Compile a serial function that releases the GIL.

    Threads stay outside the kernels: numba's own thread pool can abort the process when it is
    entered from Dask's threads. Only fused multiply-add is allowed, never reassociation, so a
    sum has one value however the work is divided.
    """
    return _compile(func)


def lean_kernel(func: F) -> F:
    """Compile a kernel that allocates nothing, without the cost of counting references."""
    return _compile(func, **_if_known(_nrt=False))


def inlined(func: F) -> F:
    """Compile a formula into its callers, where a call would keep a loop from being vectorised."""
    return _compile(func, inline="always")
