"""The stand-in for CuPy must be as strict as CuPy, or the tests on it would show nothing."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.backends import ON_STAND_IN, STAND_INS

if not ON_STAND_IN:
    pytest.skip("The stand-in is not in use.", allow_module_level=True)

import cupy
import cupyx
from cupy_stand_in import counting, wheel
from cupyx.scipy import sparse

LIST_NAMES = """
import json, cupy, cupy.cuda.runtime
places = ["cupy", "cupy.linalg", "cupy.fft", "cupy.random", "cupy.cuda", "cupy.cuda.runtime",
          "cupy.ndarray", "cupy.cuda.Device", "cupy.get_default_memory_pool()"]
print(json.dumps({place: [n for n in dir(eval(place)) if n[0] != "_"] for place in places}))
"""


def python(*arguments, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout


def test_it_has_no_name_that_cupy_lacks():
    real = json.loads(python("-I", "-c", LIST_NAMES))
    ours = json.loads(python("-c", LIST_NAMES, PYTHONPATH=str(STAND_INS)))
    assert "RawKernel" in set(real["cupy"]) - set(ours["cupy"])
    assert {place: set(ours[place]) - set(real[place]) for place in ours} == {
        p: set() for p in real
    }


def test_it_runs_in_an_environment_without_cupy(tmp_path):
    site = os.path.dirname(np.__path__[0])
    for name in os.listdir(site):
        if name.startswith("numpy"):
            (tmp_path / name).symlink_to(os.path.join(site, name))
    path = os.pathsep.join([str(STAND_INS), str(tmp_path)])
    program = "import cupy; print(cupy.arange(4).sum())"
    assert int(python("-S", "-c", program, PYTHONPATH=path, CUPY_FILES=str(wheel.folder()))) == 6
    with pytest.raises(subprocess.CalledProcessError) as failure:
        python("-S", "-c", program, PYTHONPATH=path, CUPY_FILES="")
    assert b"pip install --no-deps" in failure.value.stderr


@pytest.mark.parametrize(
    "misuse",
    [
        np.asarray,
        lambda x: x + np.ones(3),
        lambda x: np.ones(3) * x,
        lambda x: np.ones(3) @ x,
        lambda x: x - [1, 2, 3],
        lambda x: x.__setitem__(..., np.ones(3)),
        lambda x: cupy.concatenate([x, np.ones(3)]),
        lambda x: np.ones(3)[x.astype(int)],
        lambda x: range(x.astype(int)[0]),
        lambda x: cupy.zeros(3, device=x.device),
        lambda x: cupy.max(x, initial=0),
    ],
)
def test_it_refuses_what_cupy_refuses(misuse):
    with pytest.raises(TypeError):
        misuse(cupy.ones(3))


def test_a_scalar_stays_on_the_device_and_an_update_is_in_place():
    x = cupy.arange(3.0)
    view = x[1:]
    with counting() as counts:
        view *= np.float64(2) * x.sum()
        assert {type(x[0]), type(x @ x), type(np.sum(x)), type(1 / x[0])} == {cupy.ndarray}
    assert counts.waits == 0
    assert x.tolist() == [0, 6, 12]


@pytest.mark.parametrize(
    "read",
    [
        lambda x: float(x[0]),
        lambda x: int(x[0]),
        lambda x: bool(x[0]),
        lambda x: x.get(),
        lambda x: x[x > 0],
        lambda x: x.device.synchronize(),
        cupy.nonzero,
        cupy.where,
        cupy.unique,
    ],
)
def test_it_counts_a_wait(read):
    with counting() as outer, counting() as inner:
        read(cupy.ones(3))
    assert outer.waits == inner.waits == 1


def test_it_counts_transfers_and_products():
    with counting() as counts:
        matrix, v = cupy.asarray(np.ones((4, 6))), cupy.ones(4)
        for each in (matrix, matrix[:, ::2], cupy.asarray(matrix)):
            (each.T @ v).get()
    assert (counts.uploaded_bytes, counts.downloaded_bytes) == (8 * 24, 8 * 15)
    assert (counts.products, counts.strided_copies) == ({(6, 4): 2, (3, 4): 1}, 1)


@pytest.mark.parametrize(
    "factor", [cupy.linalg.cholesky, cupy.linalg.inv, lambda a: cupy.linalg.solve(a, a)]
)
def test_a_failed_factorisation_is_silent_unless_it_is_told_to_raise(factor):
    singular = cupy.ones((2, 2))
    with counting() as counts:
        garbage = factor(singular)
        assert counts.waits == 0
        with cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
            factor(singular)
        assert counts.waits == 1
    assert cupy.isfinite(garbage).all()


def test_devices_do_not_mix_and_each_has_its_memory():
    pool = cupy.get_default_memory_pool()
    with cupy.cuda.Device(1):
        before = pool.used_bytes()
        there = cupy.ones(1000)
        assert pool.used_bytes() == before + 8000
    assert (there.device.id, there[:2].device.id, cupy.asarray(there).device.id) == (1, 1, 0)
    with pytest.raises(ValueError, match="device"):
        there + there
    with there.device:
        del there
        assert pool.used_bytes() == before
        assert pool.free_bytes() >= 8000


def test_only_a_transposed_sparse_product_varies():
    matrix = sparse.csr_matrix(scipy.sparse.random(200, 200, 0.3, rng=0))
    v = cupy.linspace(0, 1, 200)
    assert_array_equal((matrix @ v).get(), (matrix @ v).get())
    assert ((matrix.T @ v) != (matrix.T @ v)).any()


@given(st.integers(0, 1000))
def test_sparse_matrices_agree_with_scipy_and_are_sorted_on_first_use(seed):
    rng = np.random.default_rng(seed)
    parts = rng.standard_normal(20), np.r_[3, 1, rng.integers(6, size=18)], [0, 7, 7, 12, 20]
    host = scipy.sparse.csr_matrix(parts, (4, 6))
    matrix, dense, picks = sparse.csr_matrix(host), host.toarray(), rng.integers(4, size=5)
    assert not matrix.has_sorted_indices
    assert_allclose((matrix @ cupy.eye(6)).get(), dense)
    assert matrix.get().has_canonical_format
    assert_allclose((matrix.T @ cupy.eye(4)).get(), dense.T)
    for form in (matrix, matrix.tocsc(), sparse.csr_matrix(cupy.asarray(dense))):
        assert_allclose(form[picks].toarray().get(), dense[picks])
        assert_allclose(form[:, picks].tocoo().tocsr().toarray().get(), dense[:, picks])
        assert_allclose(form[::2, 1:].toarray().get(), dense[::2, 1:])
