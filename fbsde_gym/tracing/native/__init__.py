"""Machine code for traced programs, written as LLVM IR. Only this package and `solver.compiled` need llvmlite."""
