"""Machine code for traced programs, written as LLVM IR. Only this package and the compiled engine need llvmlite."""
