import os
from pathlib import Path

# One thread a process: the problems are small, and the tests run in parallel.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("JAX_ENABLE_X64", "1")
# JAX compiles every operation for every shape, and optimising those is most of its time here.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)

import numpy as np
import pytest
from hypothesis import settings

from tests.backends import BACKENDS

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(params=BACKENDS)
def backend(request):
    return BACKENDS[request.param]()


@pytest.fixture(scope="session")
def banknote_data():
    path = Path(os.environ.get("XPDIFF_DATA", "data")) / "data_banknote_authentication.txt"
    if not path.exists():
        pytest.skip("Banknote is not in $XPDIFF_DATA or data/")
    table = np.loadtxt(path, delimiter=",")
    return table[:, :4], table[:, 4]
