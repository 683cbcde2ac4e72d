"""Compiles a kernel for other kernels to call, without optimising it or making machine code.

numba does both for every function, and again in each caller that it is linked into. So a call
five deep is optimised five times. Left to the outermost kernel, that work is done once.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler, registry, types


class _Unplaced:
    """A code generator for which a function has no address, and so no environment to set."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Library(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _Unplaced(self._codegen)

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            is_kernel = function.name.startswith("_ZN") and not function.is_declaration
            # Or each copy of its loops would be vectorised anew.
            if is_kernel and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        # Tidying each function at once keeps small what every caller must link.
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class LinkOnlyCompiler(compiler.Compiler):
    """numba's usual pipeline, into a library that can only be linked."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


class _WholeLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # numba passes an array as seven numbers, and a kernel's tuples hold dozens of arrays.
        # Told that it has seen every caller, LLVM passes only the numbers that are read.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                # Private, and not just internal. The loader would offer an internal function, with
                # its altered arguments, to any later code that has its own copy under that name.
                function.linkage = binding.Linkage.private
        super()._optimize_final_module()


class OutermostCompiler(compiler.Compiler):
    """numba's usual pipeline, for a kernel that Python calls."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _WholeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _widened(kind: Any) -> Any:
    """Return a type without the constants that it has recorded."""
    if isinstance(kind, types.Tuple):
        return types.BaseTuple.from_types([types.unliteral(member) for member in kind])
    return types.unliteral(kind)


class _Twin(registry.CPUDispatcher):
    """Compiles once for all constant arguments, which LLVM folds anyway where it inlines."""

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        return super().get_call_template([_widened(kind) for kind in arguments], keywords)


class _Linked(registry.CPUDispatcher):
    """A kernel that compiled code knows by its link-only twin."""

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_

    @functools.cached_property
    def _twin(self) -> Any:
        twin = self._make_twin()
        twin.__class__ = _Twin
        return twin


def link_calls_to(dispatcher: Any, function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Have compiled callers link a function's plain code. Calls from Python are not affected."""
    unwrapped = options | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher.__class__ = _Linked
    dispatcher._compiler.pipeline_class = OutermostCompiler
    dispatcher._make_twin = lambda: numba.njit(pipeline_class=LinkOnlyCompiler, **unwrapped)(
        function
    )
