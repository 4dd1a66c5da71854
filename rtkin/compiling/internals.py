"""Everything that rtkin takes from Numba beyond its extension API, and whether the installed version has it.

Without all of `FOR_CACHE`, nothing is kept on disk. Without all of `FOR_PIPELINE`, Numba's ordinary compiler is
used. Either way the results are the same and only the start is slower, and one warning says so.
"""

import pkgutil
import warnings
from typing import Any

import numba

FOR_CACHE = (
    "numba.core.caching:NullCache",
    "numba.core.ccallback:CFunc",
    "numba.core.codegen:CodeLibrary.has_dynamic_globals",
    "numba.core.codegen:CPUCodegen.magic_tuple",
    "numba.core.compiler:CompileResult._rebuild",
    "numba.core.compiler:CompileResult._reduce",
    "numba.core.compiler_lock:global_compiler_lock",
    "numba.core.registry:cpu_target",
    "numba.core.serialize:dumps",
    "numba.core.typing.templates:builtin_registry",
    "numba.core.typing.templates:_OverloadFunctionTemplate",
)
FOR_PIPELINE = (
    "numba.core.base:BaseContext.get_arg_packer",
    "numba.core.callconv:CPUCallConv.call_function",
    "numba.core.callconv:CPUCallConv.return_status_propagate",
    "numba.core.codegen:CPUCodegen._function_pass_manager",
    "numba.core.codegen:CPUCodegen._module_pass_manager",
    "numba.core.codegen:JITCodeLibrary._finalize_dynamic_globals",
    "numba.core.codegen:JITCodeLibrary._get_module_for_linking",
    "numba.core.codegen:JITCodeLibrary._optimize_final_module",
    "numba.core.codegen:JITCodeLibrary._optimize_functions",
    "numba.core.compiler:Compiler.define_pipelines",
    "numba.core.compiler:Flags",
    "numba.core.compiler_lock:global_compiler_lock",
    "numba.core.compiler_machinery:PassManager._runPass",
    "numba.core.compiler_machinery:register_pass",
    "numba.core.imputils:fix_returning_optional",
    "numba.core.ir:Assign",
    "numba.core.ir:UNDEFINED",
    "numba.core.lowering:Lower.lower_assign",
    "numba.core.lowering:Lower.lower_binop",
    "numba.core.lowering:Lower.lower_block",
    "numba.core.registry:cpu_target",
    "numba.core.runtime:rtsys",
    "numba.core.typed_passes:NativeLowering.lowering_class",
    "numba.core.typing.context:BaseContext._get_global_type",
)
_LIBRARY_ATTRIBUTES = ("_codegen", "_dynamic_globals", "_final_module", "_linking_libraries")


def _exists(name: str) -> bool:
    try:
        pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return False
    return True


def _missing_from_a_library() -> list[str]:
    """These are set on each library, so its class does not show them."""
    library = pkgutil.resolve_name("numba.core.registry:cpu_target").target_context.codegen().create_library("probe")
    return [f"CodeLibrary.{name}" for name in _LIBRARY_ATTRIBUTES if not hasattr(library, name)]


MISSING = sorted({name for name in FOR_CACHE + FOR_PIPELINE if not _exists(name)}) or _missing_from_a_library()
CAN_CACHE = not set(MISSING) & set(FOR_CACHE)
CAN_USE_PIPELINE = not MISSING

if MISSING:
    warnings.warn(
        f"Numba {numba.__version__} lacks {MISSING[0]}, so rtkin compiles more slowly"
        f"{'' if CAN_CACHE else ' and at every start'}; install a version of Numba that rtkin's requirements allow",
        RuntimeWarning,
        stacklevel=1,
    )

builtin_registry: Any = pkgutil.resolve_name("numba.core.typing.templates:builtin_registry") if CAN_CACHE else None
