"""A damaged entry of the form cache is no obstacle, and another job's entry is left alone."""

import os
import time
from pathlib import Path

from dolfinx_tfpe.expressions.form_cache import ABANDONED_SECONDS

import pytest

from support import ENVIRONMENT, python, run, write

SCRIPT = """
import dolfinx_tfpe as tfpe
from dolfinx_tfpe.expressions.compiling import compile_form
import ufl
from dolfinx import fem

mesh = tfpe.interval(0, 3, 2)
print(fem.assemble_scalar(compile_form(mesh, 2.0 * ufl.dx(mesh))))
"""


@pytest.mark.slow
def test_recovery():
    def compile_and_list():
        environment = ENVIRONMENT | {"XDG_CACHE_HOME": str(Path("cache").resolve())}
        assert float(run(python(write("script.py", SCRIPT)), env=environment).stdout) == 6
        return {path.suffix: path for path in Path("cache/fenics").iterdir()}

    files = compile_and_list()
    files[".so"].unlink()
    assert ".so" in compile_and_list()

    # This is how an entry looks while another job compiles it.
    files[".so"].unlink()
    files[".cached"].unlink()
    files[".c"].write_text("claimed")
    assert not {".so", ".cached"} & compile_and_list().keys()
    assert files[".c"].read_text() == "claimed"

    os.utime(files[".c"], (time.time() - 2 * ABANDONED_SECONDS,) * 2)
    assert {".so", ".cached"} <= compile_and_list().keys()
