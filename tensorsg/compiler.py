"""Numba's compiler, less the work that a kernel made of many small helpers does not need.

Users wait for it at the first call. All that reaches into Numba's pipeline is here, and is why its
version range is narrow.

| this module                                   | because Numba would                      |
| stops helpers at LLVM's IR                    | optimise each again in every caller      |
| passes named tuples whole, in no stack slot   | emit code for each field at each use     |
| folds the integers that a tuple's class fixes | compile every flavour and task           |
| with `lean`, neither unrolls nor vectorises   | double code that is vectorised by hand   |
"""

import gc
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import ir, lowering
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.datamodel import default_manager, models
from numba.core.ir_utils import build_definitions, get_definition, guard
from numba.core.typed_passes import NativeLowering, NopythonRewrites
from numba.core.untyped_passes import RewriteSemanticConstants


class _WholeArgument:
    """Numba passes a tuple field by field, so each call would take it apart and rebuild it."""

    def get_argument_type(self: Any) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


def _pass_whole(kind: type, model: type) -> None:
    """For this package's named tuples. Those of the user's own Numba code stay as they are."""
    whole = type(model.__name__, (_WholeArgument, model), {})

    def choose(manager: Any, named: Any) -> Any:
        ours = named.instance_class.__module__.startswith(f"{__package__}.")
        return (whole if ours else model)(manager, named)

    default_manager.register(kind, choose)


_pass_whole(types.NamedTuple, models.TupleModel)
_pass_whole(types.NamedUniTuple, models.UniTupleModel)


def _attribute(state: Any, value: Any) -> Any:
    """For `argument.a.b` in named tuples: the class constant that it names, or else its type."""

    def source(variable: Any) -> Any:
        return guard(get_definition, state.func_ir, variable)

    if isinstance(value, ir.Arg):
        return state.args[value.index]
    operation = value.op if isinstance(value, ir.Expr) else None
    if operation == "getattr":
        owner = _attribute(state, source(value.value))
        if isinstance(owner, types.BaseNamedTuple):
            found = getattr(owner.instance_class, value.attr, None)
            fields = dict(zip(owner.fields, owner, strict=True))
            return found if isinstance(found, int) else fields.get(value.attr)
    if operation == "static_getitem" and getattr(source(value.value), "op", "") == "exhaust_iter":
        packed = source(source(value.value).value)  # as in `a, b, c, d = w, x, y, z`
        if getattr(packed, "op", "") == "build_tuple":
            return _attribute(state, source(packed.items[value.index]))
    return None


@register_pass(mutates_CFG=False, analysis_only=False)
class _ClassConstants(FunctionPass):
    """Folds the integers that the class of an argument fixes. Branches that they rule out are then
    pruned before they are typed, with all the helpers that only those branches call."""

    _name = "tensorsg_class_constants"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if isinstance(found := _attribute(state, statement.value), int):
                    statement.value = ir.Const(found, statement.loc)
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


class _Lower(lowering.Lower):
    """Keeps what only the first block assigns, such as the arguments, out of stack slots. Numba
    would load a whole tuple for each use of a field, and leave it to LLVM to undo that."""

    def init(self) -> None:
        super().init()
        blocks = [self.blocks[label] for label in sorted(self.blocks)]
        first, *later = ([x.target.name for x in b.find_insts(ir.Assign)] for b in blocks)
        fixed = {name for name in first if first.count(name) == 1}.difference(*later)
        self._singly_assigned_vars |= fixed - lowering.must_use_alloca(self.blocks)

    def delvar(self, name: str) -> None:
        """There is no reference to drop."""


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringWithoutReferences(NativeLowering):
    _name, lowering_class = "tensorsg_lowering", _Lower


class KernelCompiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.add_pass_after(_ClassConstants, RewriteSemanticConstants)
        if not self.state.flags.nrt:  # it allocates nothing, so it has no array expression to fuse
            swap = {NativeLowering: _LoweringWithoutReferences}
            steps = (x for x in pipeline.passes if x[0] is not NopythonRewrites)
            pipeline.passes = [(swap.get(step, step), about) for step, about in steps]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        collecting = gc.isenabled()
        gc.disable()  # each full collection would visit all of torch's objects
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _LeanLibrary(_Library):
    def _optimize_final_module(self) -> None:
        # LLVM may change the arguments of a helper that is this module's alone. So it must have no
        # symbol: the JIT would bind other kernels' calls even to an "internal" one.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "private"
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class LeanCompiler(KernelCompiler):
    """For code that is vectorised by hand. LLVM would double it by unrolling and vectorising."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _LeanLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _LinkOnlyLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Left to the kernel that links this library."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class HelperCompiler(KernelCompiler):
    """Stops at LLVM's IR. Numba would optimise and assemble each helper again in every function
    above it, which takes more time than all the rest of a kernel's compilation."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _LinkOnlyLibrary(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        result = super().compile_extra(function)
        key: Any = [].copy  # stands for the machine code: any built-in function that is unique
        context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)
