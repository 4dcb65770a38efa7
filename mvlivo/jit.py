"""The one way in which kernels are compiled and cached."""

import atexit
import contextlib
import functools
import hashlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from llvmlite import binding, ir

from mvlivo.errors import OutputError
from mvlivo.numba_import import Compiler, ConfigStack, cgutils, intrinsic, numba, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent
# No flag that assumes finite values: it would compile the NaN filters away.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": _FAST_MATH, "forceinline": True}
_OPTIONS["no_cfunc_wrapper"] = True  # an entry for C, which nothing calls, takes time to compile
# Settings and warnings are out of a kernel's reach.
_IMPORT = re.compile(r"^from (mvlivo\.(?!config|journal|errors)[\w.]+) import", re.MULTILINE)
_CACHE_LINE = 64  # bytes


class _Compiler(Compiler):
    """Spares numba two kinds of repeated work. Should a release of numba ignore this, compiling
    only takes longer."""

    def define_pipelines(self) -> Any:
        # A callee is compiled anew for each set of its callers' flags, so all callers look alike.
        flags = ConfigStack().top()
        flags.release_gil, flags.no_cpython_wrapper, flags.forceinline = False, True, True
        return super().define_pipelines()

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        library = self.state.library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()
        layout = str(codegen.target_data)
        # Each function would be optimised by itself, and then again in its module.
        library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
        return super().compile_extra(function)


_OPTIONS["pipeline_class"] = _Compiler


@functools.cache
def _fingerprint(module: str) -> str:
    """A hash of a module's source and tuning, and of all that it imports from this package."""
    path = _PACKAGE.joinpath(*module.split(".")[1:]).with_suffix(".py")
    source = path.read_text("utf-8") if path.is_file() else ""  # kernels import from modules only
    imported = _IMPORT.findall(source)
    tuned = [  # numba freezes these into the machine code
        repr(getattr(sys.modules[module].tuning, name))
        for name in re.findall(r"\btuning\.([A-Z]\w*)", source)
    ]
    text = "".join([source, *tuned, *map(_fingerprint, imported)])
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@functools.cache
def _writable(folder: Path) -> Path:
    """numba reads no cache that it cannot write. So a read-only one is linked into the user's
    cache, or for a user without a home, into a temporary folder."""
    if _can_write(folder):
        return folder
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "mvlivo")
    spare = (home if home.is_absolute() and _can_write(home) else _temporary_folder()) / folder.name
    for compiled in folder.glob("*/*.nb[ic]"):
        with contextlib.suppress(OSError):  # it is there already
            (link := spare / compiled.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(compiled)
    return spare


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


@functools.cache
def _temporary_folder() -> Path:
    for parent in (None, "/dev/shm"):
        with contextlib.suppress(OSError):
            folder = tempfile.mkdtemp(prefix="mvlivo-", dir=parent)
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            return Path(folder)
    raise OutputError(
        "The kernels need one folder that can be written, but the install, the home and the "
        "temporary folders are all read-only. Set TMPDIR to one."
    )


def kernel(function: _Function) -> _Function:
    """Compile with numba on first use, and cache the result on disk.

    numba's cache misses an edit to a callee in another file, so the folder is named after every
    source that the kernel can reach.
    """
    settings: Any = numba.config
    chosen = settings.CACHE_DIR
    root = Path(chosen) if chosen else _PACKAGE / "__pycache__"
    settings.CACHE_DIR = str(_writable(root / f"kernels-{_fingerprint(function.__module__)}"))
    try:
        return cast(_Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    finally:
        settings.CACHE_DIR = chosen


def inlined(function: _Function) -> _Function:
    """For a part of a kernel. Python gets no compiled version, which saves time in compiling."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """For a part that does so much that a call costs nothing. Copies of it would compile slowly."""
    return cast(_Function, register_jitable(**_OPTIONS | {"forceinline": False})(function))


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        view = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(view.strides, 0))
        start = builder.bitcast(view.data, cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], signature)
        read, keep_in_all_caches, as_data = (cgutils.int32_t(flag) for flag in (0, 3, 1))
        size = context.get_abi_sizeof(context.get_data_type(array.dtype))
        # A record may start anywhere in a line, and so end in one more.
        for line in sorted({*range(0, size, _CACHE_LINE), max(size - 8, 0)}):
            place = builder.gep(start, [builder.add(offset, offset.type(line))])
            builder.call(function, [place, read, keep_in_all_caches, as_data])

    return numba.void(array, numba.int64), generate


@intrinsic
def _address(_: Any, value: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, arguments[0]), cgutils.intp_t)

    return numba.uintp(value), generate


def blas_routine(name: str, arguments: int) -> Any:
    """One of SciPy's, for kernels to call. It takes each of its arguments by `address`."""
    found = numba.extending.get_cython_function_address("scipy.linalg.cython_blas", name)
    binding.add_symbol(f"mvlivo_{name}", found)
    return numba.types.ExternalFunction(f"mvlivo_{name}", numba.void(*[numba.uintp] * arguments))


# In a kernel, the address of a copy of a number. It holds until the function returns.
address = cast(Callable[[Any], int], _address)

# The C library's pread(descriptor, address, bytes, offset), so that a kernel can go through a file
# without taking the interpreter's lock for each piece.
pread: Any = numba.types.ExternalFunction(
    "pread", numba.intp(numba.intc, numba.uintp, numba.uintp, numba.int64)
)

# In a kernel, prefetch(array, i) starts loading array[i], so that cache misses overlap.
prefetch = cast(Callable[[Any, int], None], _prefetch)
