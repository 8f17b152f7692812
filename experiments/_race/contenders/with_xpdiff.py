"""xpdiff with its defaults. It is told the accuracy wanted, and has no tolerances to tune."""

import xpdiff as xd
from experiments._race.workload import TARGET, Answer, Data, Runner, Tolerances, Workload


def prepare(workload: Workload) -> Runner:
    def run(data: Data, tolerances: Tolerances) -> Answer:
        problem, outer = workload.terms(xd, data)
        result = xd.hypergradient(problem, data["u"], outer, rtol=TARGET)
        return Answer(result.solution.x, result.value)

    return run
