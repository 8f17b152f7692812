"""The problems that are raced. A new one needs a module here, and a line below."""

from experiments._race.workload import Workload
from experiments._race.workloads.cleaning import Cleaning
from experiments._race.workloads.denoise import Denoise
from experiments._race.workloads.lasso import Lasso
from experiments._race.workloads.logistic import Sparse, Tall

WORKLOADS: dict[str, Workload] = {
    "tall": Tall(),
    "sparse": Sparse(),
    "cleaning": Cleaning(),
    "denoise": Denoise(),
    "lasso": Lasso(),
}
