"""Compile the kernel's upper functions only as parts of the whole.

numba links each function with all that it calls, optimises the lot and makes machine code of it. So
a function that lies ten calls deep goes through all that ten times. Python never calls an inner
function, so one near the top stays as unoptimised code, which is linked into its callers.
"""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _ForLinking(JITCodeLibrary):
    _final_module: Any

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Keep the code for its callers. The engine gets only the variables that numba sets."""
        self._finalized = True
        self._get_module_for_linking()
        names = [variable.name for variable in self._final_module.global_variables]
        lines = [f'@"{name}" = common global i8* null' for name in names if "NumbaEnv" in name]
        self._final_module = binding.parse_assembly("\n".join(lines))
        self._finalized = False
        super()._finalize_final_module()


class OnlyLinked(Compiler):
    """numba's usual pipeline, for a function that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        self.state.library = _ForLinking(codegen, function.__qualname__)
        return super().compile_extra(function)
