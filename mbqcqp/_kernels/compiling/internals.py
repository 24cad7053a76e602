"""Every use of Numba's private members. Each makes kernels quicker to build, to load or to run.

Nothing here is used unless IS_KNOWN. The section "Kernels" of docs/contributing.rst says what each
use was measured to save, and how to admit a new release of Numba.
"""

import copy
import pickle
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba

# The releases of Numba on which this module has been seen to work.
KNOWN_RELEASES = ("0.60", "0.61", "0.62", "0.63", "0.64", "0.65", "0.66", "0.67", "0.68")
IS_KNOWN = ".".join(numba.__version__.split(".")[:2]) in KNOWN_RELEASES

# Without reference counts a view of an array costs nothing. The other two skip unneeded work.
OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}


def fingerprinter() -> Callable[[tuple[Any, ...]], bytes]:
    """Numba's own function that gives arguments of the same types the same key."""
    from numba._dispatcher import compute_fingerprint

    return compute_fingerprint


def unbuilt_part(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """A part that stays LLVM's source, for the kernel that calls it to optimise and build.

    Numba would optimise and build it again at every level of calls.
    """

    class Compiler(numba.core.compiler.Compiler):
        def __init__(self, *arguments: Any) -> None:
            super().__init__(*arguments)
            context = self.state.targetctx = self.state.targetctx.subtarget()
            library = self.state.library = context.codegen().create_library("part")
            library._optimize_functions = library._optimize_final_module = lambda *_: None
            library._finalize_final_module = lambda: setattr(library, "_finalized", True)
            # Numba files each part under a built-in function of its own, which it never calls.
            context.get_executable = lambda *_: [].clear

    options = options | OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": Compiler}
    return numba.njit(**options)(function)


def to_bytes(compiled: Any) -> bytes | None:
    """The machine code of a function with one signature, or None if no other process can use it."""
    (result,) = compiled.overloads.values()
    name, kind, (machine_code, _) = result.library.serialize_using_object_code()
    # Code may hold this process's addresses, or call the runtime that only a compiler sets up.
    if result.library.has_dynamic_globals or b"NRT_" in machine_code:
        return None
    # Numba keeps LLVM's source too, which is slow to load and needed only for this one name.
    stub = f'define void @"{result.fndesc.llvm_cpython_wrapper_name}"() {{ ret void }}'
    bitcode = llvmlite.binding.parse_assembly(stub).as_bitcode()
    # The types are slow to load as well, and only a compiler reads them.
    names = copy.copy(result.fndesc)
    names.typemap = names.calltypes = names.argtypes = names.restype = None
    return pickle.dumps(((name, kind, (machine_code, bitcode)), names, result.environment))


def from_bytes(stored: bytes) -> Callable[..., Any]:
    """The function again. Unlike Numba's own cache, this does not load Numba's compiler first."""
    context = numba.core.registry.cpu_target.target_context
    library, names, environment = pickle.loads(stored)
    library = context.codegen().unserialize_library(library)
    return context.get_executable(library, names, environment)
