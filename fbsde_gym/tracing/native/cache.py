"""Turn LLVM IR into callable machine code, through a cache on disk.

An entry's name is a hash of all that decides the code: what it is built from, the source of this package, the
compiler and the processor. So none can be stale. Entries are written atomically and carry a checksum, so a race
or a damaged file costs only a compile.
"""

import ctypes
import hashlib
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from llvmlite import ir
from platformdirs import user_cache_path

from fbsde_gym.checks import InputError
from fbsde_gym.files import write_atomically
from fbsde_gym.progress import notify
from fbsde_gym.tracing.graph import UntraceableError

# ctypes releases the GIL for the length of a call.
Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
_SLOW_TO_COMPILE = 2_000_000  # characters of IR, or about a second
_loaded: dict[str, Any] = {}  # the code lives as long as its execution engine
_llvm_lock = threading.Lock()


def cache_folder() -> Path:
    return Path(os.environ.get("FBSDE_GYM_CACHE") or user_cache_path("fbsde-gym"))


def processor() -> tuple[str, str]:
    """The name and the features to compile for. FBSDE_GYM_CPU names an older processor, such as haswell."""
    if name := os.environ.get("FBSDE_GYM_CPU", "").strip().lower():
        if not _runs_here(name):
            fix = f"Use one of LLVM's names for a processor no newer than {_host()[0]}, such as generic, or unset it."
            raise InputError(f"FBSDE_GYM_CPU={name} is not a processor whose code this machine can run. {fix}")
        return name, ""
    return _host()


@cache
def _runs_here(name: str) -> bool:
    """Tried in another process, since LLVM ends the one in which it meets a name that it does not know."""
    trial = subprocess.run([sys.executable, "-P", Path(__file__).with_name("trial.py"), name], capture_output=True)
    return trial.returncode == 0 and b"not a recognized" not in trial.stderr


@cache
def _host() -> tuple[str, str]:
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@cache
def _source_digest() -> str:
    package = Path(__file__).parents[2]
    paths = sorted([*package.glob("tracing/native/*.py"), *package.glob("solver/engines/compiled/*.py")])
    return hashlib.sha256(b"".join(map(Path.read_bytes, [*paths, package / "control/networks.py"]))).hexdigest()


def compiled(names: list[str], write: Callable[..., str | None], *arguments: Any, identity: Any) -> list[int]:
    """The addresses of the functions that `write(module, *arguments)` emits, or returns as text.

    `identity` must tell apart any two calls that write different code.
    """
    with _llvm_lock:
        try:
            llvm.check_jit_execution()
        except OSError:
            raise UntraceableError("this system does not let a program run code that it has compiled") from None
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        about = names, identity, _source_digest(), llvmlite.__version__, llvm.get_process_triple(), processor()
        key = hashlib.sha256(repr(about).encode()).hexdigest()
        if key not in _loaded:
            target = llvm.Target.from_triple(llvm.get_process_triple())
            machine = target.create_target_machine(*processor(), opt=2, jit=True)
            if (code := _read(key)) is None:
                code = compile_for(machine, write(module := ir.Module(), *arguments) or str(module), names == ["scan"])
                with suppress(OSError, InputError):
                    write_atomically(cache_folder() / f"{key}.kernel", _checksum(key, code) + code)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine
        return [_loaded[key].get_function_address(name) for name in names]


def _read(key: str) -> bytes | None:
    with suppress(OSError):
        entry = (cache_folder() / f"{key}.kernel").read_bytes()
        if entry[:32] == _checksum(key, entry[32:]):
            return entry[32:]
    return None


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def compile_for(machine: Any, source: str, straight: bool = False) -> bytes:
    if is_long := len(source) > _SLOW_TO_COMPILE:
        notify("compiling kernels for this model (once; from a few seconds to a minute)")
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    if straight and is_long:  # the tracer has done what the passes would, and they take as long as all the rest
        return bytes(machine.emit_object(module))
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    # The code is already vectors in register-sized blocks. Unrolling it further only spills them.
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))
