"""A script that compiles and runs a little vector code for the processor that its argument names."""

import ctypes
import sys

import llvmlite.binding as llvm

_SOURCE = """
define void @trial(ptr %numbers) {
  %a = load <16 x float>, ptr %numbers, align 4
  %square = fmul contract <16 x float> %a, %a
  %sum = fadd contract <16 x float> %square, %a
  store <16 x float> %sum, ptr %numbers, align 4
  ret void
}
"""

if __name__ == "__main__":
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(sys.argv[1], jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_SOURCE), machine)
    engine.finalize_object()
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("trial"))((ctypes.c_float * 16)())
