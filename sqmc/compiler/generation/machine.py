"""Turns a loop's graph into machine code in this process, by way of the disk cache."""

import ctypes
import functools
from typing import Any

import numba
from llvmlite import binding

from sqmc.compiler.generation import store
from sqmc.compiler.generation.driver import ENTRY, Driver, Passes


@functools.cache
def _processor() -> tuple[str, str]:
    """Return the processor's name and features, or those that numba was told to assume."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return binding.get_host_cpu_name() if name is None else name, features


def vector_width() -> int:
    """Return how many particles an instruction takes at once."""
    features = _processor()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def _target_machine() -> Any:
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    relocation = "pic" if target.name.startswith("ppc") else relocation
    return target.create_target_machine(
        name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


@functools.cache
def _optimiser() -> tuple[Any, Any]:
    machine = _target_machine()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    return machine, binding.create_pass_builder(machine, options)


def _translate(driver: Driver) -> bytes:
    machine, builder = _optimiser()
    module = binding.parse_assembly(str(driver.module()))
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    # The code is in vectors already, with what is shared outside its loops, so little is left.
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, builder)
    return machine.emit_object(module)


class MachineCode:
    """A loop that the engine can call at `address`, for as long as this object lives."""

    def __init__(self, passes: Passes, n_rows: int, stride: int, n_columns: int) -> None:
        driver = Driver(passes, n_rows, stride, n_columns, vector_width())
        description = repr((binding.get_process_triple(), _processor(), driver.description()))
        #: Its name in the disk cache, if it has one.
        self.key = key = store.key_of(description, {__name__, *driver.modules})
        code = store.load(key)
        self.was_cached = code is not None
        if code is None:
            store.save(key, code := _translate(driver))
        # An engine of its own, because LLVM frees code only with its engine.
        empty = binding.parse_assembly("")
        empty.triple = binding.get_process_triple()
        self._engine = binding.create_mcjit_compiler(empty, _target_machine())
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.driver = driver  # It holds the tables and functions that the code is linked to.
        for name, number in driver.links.items():
            if place := self._engine.get_global_value_address(name):
                ctypes.c_int64.from_address(place).value = number()
        self.address: int = self._engine.get_function_address(ENTRY)
