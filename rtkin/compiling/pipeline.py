"""Numba's passes from Python to LLVM, without the work that rtkin's own functions do not need.

They use no closures, generators, `with` blocks or array expressions, and they count no references. Numba also
works out the types of `a + b` anew each time that it meets it, where once is enough.
"""

import functools
import logging
import types
from typing import Any

import numba
from numba.core import ir
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from .fingerprints import fingerprint, is_own

_log = logging.getLogger(__name__)
_UNNEEDED_PASSES = {
    "DumpParforDiagnostics",
    "FindLiterallyCalls",
    "InlineClosureLikes",
    "InlineInlinables",
    "InlineOverloads",
    "IRLegalization",  # it marks where references are released
    "LiteralPropagationSubPipelinePass",
    "LiteralUnroll",
    "MakeFunctionToJitFunction",
    "NoPythonSupportedFeatureValidation",
    "NopythonRewrites",
    "RewriteDynamicRaises",
    "WithLifting",
}


class _RememberingTyping:
    """Stands for Numba's typing context, and remembers its answers."""

    def __init__(self, context: Any) -> None:
        self._context = context
        self._calls: dict[Any, tuple[Any, Any]] = {}
        self._attributes: dict[Any, Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or type(function) is not numba.types.Function:
            return self._context.resolve_function_type(function, arguments, keywords)
        is_part = hasattr(function.typing_key, "inlined")
        key = function, tuple(arguments), is_part and fingerprint(function.typing_key)
        if key not in self._calls:
            signature = self._context.resolve_function_type(function, arguments, keywords)
            self._calls[key] = signature, signature and function.get_impl_key(signature)
        signature, implementation = self._calls[key]
        if signature:  # a user's function with other options, such as fastmath, may have chosen another meanwhile
            function._impl_keys[signature.args] = implementation
        return signature

    def resolve_value_type(self, value: Any) -> Any:
        if isinstance(value, types.BuiltinFunctionType | types.FunctionType):  # Numba would try all else first
            return self._context._get_global_type(value) or self._context.resolve_value_type(value)
        return self._context.resolve_value_type(value)

    def resolve_getattr(self, owner: Any, name: str) -> Any:
        if (owner, name) not in self._attributes or isinstance(owner, numba.types.Module):
            self._attributes[owner, name] = self._context.resolve_getattr(owner, name)
        return self._attributes[owner, name]


_remembering = functools.cache(_RememberingTyping)


class _QuickLower(Lower):
    """Leaves out the preparation of error messages and debugging information for each statement."""

    def lower_block(self, block: Any) -> None:
        self.pre_block(block)
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, ir.Assign) and not isinstance(statement.value, ir.Arg):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
            else:
                self.lower_inst(statement)
        self.post_block(block)

    def lower_binop(self, result_type: Any, expression: Any, operator: Any) -> Any:
        if expression.static_lhs is not ir.UNDEFINED or expression.static_rhs is not ir.UNDEFINED:
            return super().lower_binop(result_type, expression, operator)
        context, builder, signature = self.context, self.builder, self.fndesc.calltypes[expression]
        operands = [
            context.cast(builder, self.loadvar(operand.name), self.typeof(operand.name), kind)
            for operand, kind in zip((expression.lhs, expression.rhs), signature.args, strict=True)
        ]
        function = context.typing_context.resolve_value_type(operator)
        call = context.typing_context.resolve_function_type(function, signature.args, {})
        result = context.get_function(function, call)(builder, operands)
        return context.cast(builder, result, signature.return_type, result_type)


@register_pass(mutates_CFG=True, analysis_only=False)
class _QuickLowering(NativeLowering):
    _name = "rtkin_lowering"
    lowering_class = _QuickLower


class _UncheckedPasses(PassManager):
    """Runs passes without the timing, events and consistency checks around each."""

    def _runPass(self, index: int, compiler_pass: Any, state: Any) -> None:
        compiler_pass.analysis = self._analysis
        compiler_pass.run_pass(state)


class _QuickCompiler(Compiler):
    def define_pipelines(self) -> list[PassManager]:
        (ordinary,) = super().define_pipelines()
        self.state.typingctx = self.state.targetctx.typing_context = _remembering(self.state.typingctx)
        quick = _UncheckedPasses("rtkin")
        for compiler_pass, description in ordinary.passes:
            if compiler_pass.__name__ not in _UNNEEDED_PASSES:
                quick.add_pass(_QuickLowering if compiler_pass is NativeLowering else compiler_pass, description)
        quick.finalize()
        return [quick]


def compile_function(function: Any, new_library: Any, typing: Any, target: Any, *arguments: Any) -> Any:
    """Compile into a library from `new_library()`. The other arguments are those of Numba's `Compiler`.

    Users' functions get Numba's whole pipeline, and so does one that fails, for the sake of the error message.
    """
    code = function.__code__
    is_simple = not code.co_exceptiontable and not any(isinstance(c, types.CodeType) for c in code.co_consts)
    if is_own(function) and is_simple and not numba.config.DEBUGINFO_DEFAULT:
        try:
            return _QuickCompiler(typing, target, new_library(), *arguments).compile_extra(function)
        except Exception:
            _log.debug("%s needs Numba's whole pipeline", function.__qualname__, exc_info=True)
    return Compiler(typing, target, new_library(), *arguments).compile_extra(function)
