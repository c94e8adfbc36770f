"""The installed numba compiles the solver's vector type to vector instructions."""

import platform
import re

import numba
import numpy as np
import pytest

from mcsim.quantile.kernels.vectors import combine, least


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 assembly")
def test_the_hot_loops_compile_to_vector_instructions():
    @numba.njit
    def ratio_test(matrix, factors, out):
        combine(matrix, factors, out, len(out))
        return least(out, len(out))

    assert ratio_test(np.ones((3, 32)), np.arange(3.0), np.empty(32)) == 3
    assembly = ratio_test.inspect_asm(ratio_test.signatures[0])
    assert re.search(r"(fmadd\d+|mul)pd", assembly)
    assert "minpd" in assembly
    assert not re.search(r"fmadd\d+sd|mulsd", assembly)
