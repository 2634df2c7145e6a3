"""What `tensorsg.compiler` changes in Numba."""

from typing import NamedTuple

import numba

from tensorsg.compiler import KernelCompiler, LeanCompiler
from tensorsg.jit import helper, inline


class Sizes(NamedTuple):
    kind: int
    size: int


class Fixed(Sizes):
    kind = 1


def test_a_branch_that_a_class_rules_out_is_not_compiled():
    @helper
    def negated(x):
        return -x

    @numba.njit(pipeline_class=KernelCompiler)
    def choose(sizes):
        return sizes.size if sizes.kind == 1 else negated(sizes.size)

    assert choose(Fixed(1, 5)) == 5 and not negated.signatures
    assert (choose(Sizes(0, 5)), choose(Sizes(1, 5))) == (-5, 5)


def test_a_lean_kernels_copy_of_a_helper_serves_no_other_kernel():
    @inline
    def step(n):
        return ((n * n + 1) % 1009 * n + 2) % 1013

    @helper
    def steps(unused, n):  # too long to inline, and LLVM drops the first argument if it may
        return step(step(step(step(step(step(step(step(step(step(step(step(n))))))))))))

    expected = 10
    for _ in range(24):
        expected = step.py_func(expected)
    for compiler in (LeanCompiler, KernelCompiler):
        compiled = numba.njit(pipeline_class=compiler)(lambda x, n: steps(x, steps(x, n)))
        assert compiled(3, 10) == expected
