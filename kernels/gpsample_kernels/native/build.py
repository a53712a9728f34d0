"""Compiling the loops, or one share of them, into an object file on the standard output.

`library` runs this in processes of their own. Numba translates each function to LLVM's language, as
its ahead-of-time compiler does, and LLVM then optimises them all together. That takes half as long
as `njit`, which would make machine code of a routine again within each of its callers.
"""

import gc
import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils, compiler, cpu
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

from gpsample_kernels.native import library, lowering
from gpsample_kernels.native.arrays import annotations_of
from gpsample_kernels.native.functions import callees, fast_math, loop

_WORD = ir.IntType(64)
_ENTRY_POINT = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer(), _WORD, _WORD])
_FROM_C = {"malloc", "calloc", "free", "exp", "expm1", "log", "sqrt"}  # which every process has


class _Translator:
    """Collects loops, and all that they call, in one `module` of LLVM's."""

    def __init__(self) -> None:
        self.module = llvm.parse_assembly("")
        self._context = cpu_target.target_context.with_aot_codegen("gpsample")
        self._declared: set[Callable[..., Any]] = set()

    @global_compiler_lock
    def add_loop(self, one: loop) -> None:
        """Add a C function that reads the loop's arguments, and runs a range of its items."""
        body = self._translate(one.body)
        module = self._context.create_module(one.name)
        entry = ir.Function(module, _ENTRY_POINT, one.name)
        builder = ir.IRBuilder(entry.append_basic_block())
        words, first, stop = entry.args
        arguments = lowering.read_arguments(self._context, builder, body.signature.args[1:], words)
        with cgutils.for_range(builder, stop, start=first) as items:
            self._call(builder, body, [items.index, *arguments])
        builder.ret_void()
        self.module.link_in(llvm.parse_assembly(str(module)))

    def _translate(self, function: Callable[..., Any]) -> Any:
        for callee in callees(function).values():
            if callee not in self._declared:
                self._declared.add(callee)
                self._declare(callee)

        # Nothing is reference-counted, and dividing by zero gives an infinity, not an error.
        flags = compiler.Flags()
        flags.nrt = False
        flags.error_model = "numpy"
        flags.fastmath = cpu.FastMathOptions(fast_math(function))
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.no_rewrites = True
        *parameters, result = map(lowering.numba_type, annotations_of(function).values())
        translated = compiler.compile_extra(
            cpu_target.typing_context, self._context, function, tuple(parameters), result, flags, {}
        )
        translated.library.finalize()  # which adds those of Numba's own functions that it calls
        self.module.link_in(llvm.parse_assembly(translated.library.get_llvm_str()))
        return translated

    def _declare(self, function: Any) -> None:
        """Let the functions that are translated later call this one."""
        if function.compiled_as == "elementwise":
            lowering.define_elementwise(function)
            return
        routine = self._translate(function)
        type_callable(function)(lambda _: lowering.typer_of(function, routine.signature))

        @lower_builtin(function, *routine.signature.args)
        def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return self._call(builder, routine, values)

    def _call(self, builder: Any, callee: Any, values: Any) -> Any:
        _, result = self._context.call_internal_no_propagate(
            builder, callee.fndesc, callee.signature, values
        )
        return result


def every_loop() -> Iterator[loop]:
    """Yield the loops of all the modules in `loops`."""
    folders = importlib.import_module(library.LOOPS).__path__
    for listed in pkgutil.iter_modules(folders, f"{library.LOOPS}."):
        for member in vars(importlib.import_module(listed.name)).values():
            if isinstance(member, loop) and member.body.__module__ == listed.name:
                yield member


def share_of_loops(share: int, shares: int) -> list[loop]:
    """Return one of so many `shares` of the loops, which take about equally long to compile."""
    members: list[list[loop]] = [[] for _ in range(shares)]
    for one in sorted(every_loop(), key=lambda one: -_size([one])):
        min(members, key=lambda others: _size([*others, one])).append(one)
    return members[share]


def _size(chosen: Iterable[loop]) -> int:
    """The length of the bytecode of these loops, and of all the routines that they call."""
    functions = {one.body for one in chosen}
    waiting = list(functions)
    while waiting:
        called = set(callees(waiting.pop()).values()) - functions
        functions |= called
        waiting += called
    return sum(len(function.__code__.co_code) for function in functions)


def optimised_module(chosen: Iterable[loop]) -> Any:
    """Return LLVM's module of the `chosen` loops, in which only they can be called."""
    translator = _Translator()
    exported = set()
    for one in chosen:
        translator.add_loop(one)
        exported.add(one.name)
    module = translator.module
    for symbol in (*module.functions, *module.global_variables):
        if not (symbol.is_declaration or symbol.name in exported):
            symbol.linkage = "internal"

    machine = library.target_machine()
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = False  # which would add a third to the time, and gain nothing
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)

    called = {function.name for function in module.functions if function.is_declaration}
    missing = {name for name in called - _FROM_C if not name.startswith("llvm.")}
    if missing:
        raise RuntimeError(f"The loops call {sorted(missing)}, which only Numba's runtime has.")
    return module


if __name__ == "__main__":
    gc.disable()  # each collection would walk all of torch's objects
    optimised = optimised_module(share_of_loops(share=int(sys.argv[1]), shares=int(sys.argv[2])))
    sys.stdout.buffer.write(library.target_machine().emit_object(optimised))
