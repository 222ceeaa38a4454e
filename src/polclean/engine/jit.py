"""Compilation of the kernels: numba's options, its disk cache, and two vector primitives."""

import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

#: Numbers in one `subtract_lanes`. LLVM splits them over the registers that the CPU has.
LANES = 16
# Kernels never see NaN or infinity, so fastmath is safe. They release the GIL, and
# `Workspace.spread` threads them: numba's own threads are neither fork- nor thread-safe everywhere.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": True, "error_model": "numpy"}
_KERNELS: list[Any] = []
_primitive: Callable[[Callable[..., Any]], Any] = intrinsic


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the result on disk wherever that is possible.

    numba tries the package's folder, then the user's cache folder. In a container both can be
    read-only, which leaves the temporary folder.
    """
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        compiled = _cache_in_temporary_folder(function)
    _KERNELS.append(compiled)
    return compiled


def _cache_in_temporary_folder(function: Callable[..., Any]) -> Any:
    config: Any = numba.config
    previous = config.CACHE_DIR
    try:
        folder = Path(tempfile.gettempdir()) / f"polclean-numba-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        # The cache holds machine code, so a folder that others can write to will not do.
        if status.st_uid == os.getuid() and stat.S_IMODE(status.st_mode) == 0o700:
            config.CACHE_DIR = str(folder)
            return numba.njit(cache=True, **_OPTIONS)(function)
    except (OSError, RuntimeError, AttributeError):
        pass
    finally:
        config.CACHE_DIR = previous
    return numba.njit(**_OPTIONS)(function)


def needs_compiling() -> bool:
    """Whether the next clean starts by compiling, because no kernel is in memory or on disk."""
    for compiled in _KERNELS:
        folder = compiled.stats.cache_path
        if compiled.signatures or (folder and any(Path(folder).glob("*.nbc"))):
            return False
    return True


@_primitive
def larger(_: Any, first: Any, second: Any) -> Any:
    """max(first, second) of two floats, in the form that LLVM vectorises as a reduction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = arguments[0].type
        name = f"llvm.maxnum.f{first.bitwidth}"
        kind = ir.FunctionType(number, [number, number])
        maxnum = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(maxnum, arguments, fastmath=("fast",))

    return first(first, first), generate


@_primitive
def subtract_lanes(_: Any, target: Any, at: Any, source: Any, start: Any, factors: Any) -> Any:
    """target[at[i]:][:LANES] -= factors[i] * source[start:][:LANES] for each i, in flat indices.

    numba does not vectorise a loop this short, as it cannot rule out that the arrays overlap.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(target.dtype), LANES)
        align = target.dtype.bitwidth // 8

        def lanes(position: int, index: Any) -> Any:
            array = context.make_array(signature.args[position])
            data = array(context, builder, arguments[position]).data
            return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())

        lane = ir.IntType(32)
        loaded = builder.load(lanes(2, arguments[3]), align=align)
        for i in range(len(at)):
            place = lanes(0, builder.extract_value(arguments[1], i))
            factor = builder.extract_value(arguments[4], i)
            spread = builder.insert_element(vector(ir.Undefined), factor, lane(0))
            spread = builder.shuffle_vector(spread, spread, ir.VectorType(lane, LANES)(None))
            product = builder.fmul(spread, loaded, flags=("fast",))
            result = builder.fsub(builder.load(place, align=align), product, flags=("fast",))
            builder.store(result, place, align=align)
        return context.get_dummy_value()

    indices, numbers = (types.UniTuple(kind, len(at)) for kind in (types.intp, target.dtype))
    return types.none(target, indices, source, types.intp, numbers), generate
