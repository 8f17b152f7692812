"""What the default hypergradient would ask of a GPU, counted without one."""

from ._counting import DEVICES, hessian_class, timed_products
from ._workloads import Workload
from .hypergradients import load, reach


def products(name: str, data: Workload) -> int:
    with timed_products() as durations:
        reach(name, data)
    return len(durations)


class Device:
    """From arrays in the device's memory, set-up included, to a relative error of 1e-6."""

    param_names = ("workload", "device")
    params = (("tall", "sparse", "cleaning", "denoise"), tuple(DEVICES))
    timeout = 180

    def setup(self, name: str, device: str) -> None:
        hessian_class()
        self.device, self.on_host = DEVICES[device](), load(name)
        self.data = {
            key: self.device.move(value) if hasattr(value, "shape") else value
            for key, value in self.on_host.items()
        }

    def track_products(self, name: str, _: str) -> float:
        return products(name, self.data) / products(name, self.on_host)

    def track_host_reads(self, name: str, _: str) -> int:
        return self.device.reads(lambda: reach(name, self.data))

    track_products.unit = "times NumPy's"
    track_host_reads.unit = "reads"
