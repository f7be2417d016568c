"""Compile the parts of kernels only as far as linking them needs.

Numba optimises every function and makes machine code of it, and does both again in each caller, all the way up. Parts
are never called from Python, so here that is left to the kernel that links them.
"""

from typing import Any

from numba.core import codegen, compiler


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


def _stand_in(library: Any, *_: Any) -> Any:
    """Numba knows a compiled function by its entry point, which must be a built-in function of its own."""
    return [library].copy


class PartCompiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx = self.state.targetctx.subtarget()
        context.get_executable = _stand_in
        self.state.library = _Library(context.codegen(), function.__qualname__)
        return super().compile_extra(function)
