"""Loading the kernel, doing without it, and what it refuses."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxstein.runtime import native_library
from tests.helpers import ROOT


@pytest.fixture
def reload(monkeypatch):
    """`kernel` as a new process would find it."""

    def with_setting(value):
        monkeypatch.setenv("JAXSTEIN_NATIVE", value)
        return native_library._find_kernel.__wrapped__()

    return with_setting


@pytest.mark.parametrize("fault", ["missing", "damaged", "stale"])
def test_a_kernel_that_does_not_load_is_named_or_refused(
    library, reload, monkeypatch, tmp_path, caplog, fault
):
    if fault == "stale":
        monkeypatch.setattr(native_library, "SOURCES", tmp_path)
    else:
        monkeypatch.setattr(native_library, "_FILE", str(tmp_path / "kernel.so"))
    if fault == "damaged":
        (tmp_path / "kernel.so").write_text("no library")
    cause = {"missing": "was not built", "damaged": "kernel.so", "stale": "other sources"}[fault]

    assert reload("0").library is None and not caplog.text
    found = reload("")
    assert found.library is None and cause in found.description
    assert caplog.text.count("slower") == 1 and cause in caplog.text
    with pytest.raises(ValueError, match=f"JAXSTEIN_NATIVE is 1.*{cause}"):
        reload("1")


def test_another_setting_is_refused(reload):
    with pytest.raises(ValueError, match="JAXSTEIN_NATIVE must be 0 or 1, got 'yes'"):
        reload("yes")


@pytest.mark.slow
def test_a_stored_program_of_one_form_does_not_serve_the_other(library, tmp_path):
    def price(native):
        command = sys.executable, "-m", "jaxstein", "price", ROOT / "tests/released/format_1/fit.json"
        settings = os.environ | {"JAXSTEIN_NATIVE": native, "JAXSTEIN_CACHE_DIR": str(tmp_path)}
        run = subprocess.run(
            [*command, "--strike", "90", "--maturity", "1"], env=settings, capture_output=True
        )
        assert run.returncode == 0
        return b"compiling" in run.stderr

    assert [price(native) for native in "101"] == [True, True, False]


def arrays(*shapes):
    return [np.zeros(shape[:-1], complex) if shape[-1:] == ("c",) else np.zeros(shape) for shape in shapes]


GAUSSIAN = (2, 4, 4), (4,), (5, 3, "c"), (2,), (3, 2), (2,), (6, 2), (6, 2), (6, 2)
FIELDS = (2,), (), (1,), (2, 2), (2, 2, 2), (3, 1), (6, 1), (6, 1), (6, 1), (2,), (1,)
CONTOUR = 3, 16, "c"  # which may have any length
# Operands, results and settings that each handler takes.
CALLS = {
    "gaussian": (GAUSSIAN, [(3, "c"), (3,)], {"levels": [3, 4]}),
    "gaussian_slopes": (GAUSSIAN, [(3, "c"), (3,), (5, 3, "c"), (10, 6), (50, 6)], {"levels": [3, 4]}),
    "fractional": (
        [(3,), (30, 9), (3, 6, 1), (2, 0), (0, 4), (0, 2, 2), CONTOUR],
        FIELDS,
        {"levels": [2]},
    ),
    "outline": (
        [(5,), (2,), (2, 2), (2, 2, 2), (3, 1), (6, 1), (6, 1), (6, 1), (2,), (1,), (2, 2)],
        [(4,)],
        {},
    ),
    "interpolate": ([(3, "c"), (3,), (5,)], [(5, "c")], {}),
    "spread": ([(5, "c"), (3,), (5,)], [(3, "c")], {}),
    "fourier_sum": ([(7, "c"), (2, 3)], [(3,)], {"bands": [3, 4]}),
    "waves": ([(3,), (2, 3)], [(7, "c")], {"bands": [3, 4]}),
    "uneven_sum": ([(5, "c"), (5,), (3,)], [(3,)], {}),
    "damped_solve": ([(3, 3), (3,), (), (3,), (3, 2)], [(3, 2)], {}),
    "bounded_step": ([(3, 3), (3, 3), (), (), *[(3,)] * 5], [(3,), ()], {}),
    "normal_products": ([(2, 3, 5), (2, 5), (2, 4, 6)], [(6, 6)], {}),
    "row_slopes": (
        [
            (7,),
            (5,),
            (30, 33),
            (3, 6, 2),
            (2, 0),
            (0, 8),
            (0, 4, 4),
            CONTOUR,
            (30, 9),
            (3, 6, 1),
            (5,),
            (7, 6),
            (4, 32),
        ],
        [(5,), (5,), (5,), (7, 5)],
        {"levels": [3, 4], "curve": [2], "bands": [32]},
    ),
    "riccati_slopes": ([(14, 5, "c"), (3, 6)], [(5, "c"), (14, 5, "c")], {"periods": [1]}),
    "exponential": ([(3, "c")], [(3, "c")], {}),
    "black": ([(3,), (3,)], [(3,)], {}),
    "deviation": ([(3,), (3,)], [(3,)], {}),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_handler_refuses_any_array_of_a_wrong_size_or_type(library, name):
    (operands, results), settings = (arrays(*shapes) for shapes in CALLS[name][:2]), CALLS[name][2]

    def call(given, **settings):
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in given[len(operands) :]]
        settings = {key: np.array(value) for key, value in settings.items()}
        return jax.block_until_ready(
            jax.ffi.ffi_call(f"jaxstein_{name}", shapes)(*given[: len(operands)], routine=name, **settings)
        )

    right = operands + results
    call(right, **settings)
    longer = [
        [np.zeros((*x.shape[:-1], (x.shape or [0])[-1] + 1), x.dtype) if x is y else x for x in right]
        for y in right
        if y.shape != CONTOUR[:-1]
    ]
    wrong = [
        (given, settings)
        for given in (*longer, [right[0].real.astype(np.float32), *right[1:]], [*right, right[0]])
    ]
    wrong += [(right, settings | {key: value}) for key in settings for value in ([0], [9, 9], [-1, 8])]
    for given, own in wrong:
        with pytest.raises(Exception, match="jaxstein's native kernel"):
            call(given, **own)


_UNDER_SANITIZERS = """
import sys, pytest
from jaxstein.runtime import native_library
from tests.native import emulator
native_library._FILE = sys.argv[1]
emulator.SANITIZERS += "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
files = "tests/native/test_routines.py", "tests/native/test_library.py", "tests/native/test_row.py"
sys.exit(pytest.main(["-q", "-s", "-m", "not slow", "-k", "not jax and not does_not_load", *files]))
"""


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cmake"), reason="needs CMake and GCC's sanitizers"
)
def test_no_routine_upsets_the_sanitizers_at_any_width(library, tmp_path):
    options = "-DJAXSTEIN_SANITIZE=ON", "-DCMAKE_CXX_COMPILER=g++", f"-DPython_EXECUTABLE={sys.executable}"
    subprocess.run(["cmake", "-S", ROOT, "-B", tmp_path, *options], check=True)
    subprocess.run(["cmake", "--build", tmp_path], check=True)
    preloaded = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    settings = {"LD_PRELOAD": " ".join(preloaded), "ASAN_OPTIONS": "detect_leaks=0", "JAXSTEIN_NATIVE": "1"}
    script = [sys.executable, "-c", _UNDER_SANITIZERS, tmp_path / "libjaxstein.so"]
    run = subprocess.run(script, cwd=ROOT, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0 and "skipped" not in run.stdout, run.stdout + run.stderr
