"""A just-in-time compiler for the numerical kernels, through LLVM.

A kernel is a function written in a subset of Python: numbers, SIMD values (`lanes`), tuples, arrays,
`if`, `for` and `while`. `kernels` has the decorators that mark one, `translator` turns its source into
LLVM's intermediate representation (IR), and `machine_code` compiles and caches that.
"""
