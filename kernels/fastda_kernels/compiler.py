"""Numba's compiler, without the work that these kernels do not need.

Numba would optimize each helper and make machine code of it, and then do both again in every helper
and kernel above it. Here that happens once, in the kernel.
"""

import gc
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# They serve closures, `with`, literals, expressions of whole arrays, and reference counts.
_UNUSED_PASSES = {
    *("with_lifting", "inline_closure_likes", "rewrite_semantic_constants"),
    *("make_function_op_code_to_jit_function", "inline_inlinables", "find_literally"),
    *("literal_unroll", "LiteralPropagation", "nopython_rewrites", "ir_legalization"),
}


def _without_runtime_unrolling(module: Any) -> None:
    """Our loops are short or unrolled by hand, and LLVM would make up to eight copies of each."""
    hint = module.add_metadata([module.add_metadata(["llvm.loop.unroll.runtime.disable"])])
    hint.operands = hint, *hint.operands  # as a loop's metadata must begin
    for function in module.functions:
        earlier = set()
        for block in function.blocks:
            earlier.add(block)
            if block.terminator.opname == "br" and block.terminator.operands[-1] in earlier:
                block.terminator.set_metadata("llvm.loop", hint)


class _Library(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        _without_runtime_unrolling(module)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _Helper(_Library):
    """Code that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Kernel(_Library):
    def _optimize_final_module(self) -> None:
        """Numba's first round of passes is for reference counts, and there are none."""
        match self._codegen._module_pass_manager():
            case passes, builder:
                passes.run(self._final_module, builder)
            case _:  # Numba 0.61
                super()._optimize_final_module()


class _Lean(Compiler):
    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes[:] = [own for own in pipeline.passes if own[0].name() not in _UNUSED_PASSES]
        return [pipeline]


class ForKernels(_Lean):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Kernel(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        collects = gc.isenabled()
        gc.disable()  # most of its million objects live until it ends
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class ForHelpers(_Lean):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _Helper(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = True
        result = super().compile_extra(function)
        state.library._ensure_finalized()
        # Numba finds a callee by its entry point, which must be a built-in method of its own.
        key = list[None]().clear
        state.targetctx.insert_user_function(key, result.fndesc, [state.library])
        return result._replace(entry_point=key)
