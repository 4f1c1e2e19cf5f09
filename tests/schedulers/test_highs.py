import subprocess
import sys

import highspy
import pytest

import qnexp
from qnexp.schedulers.highs import SolverError

PROGRAM = """
import highspy, qnexp
other = highspy.Highs()
other.setOptionValue("output_flag", False)
other.setOptionValue("threads", 3)
other.maximize(other.addIntegral(ub=1))
for scheduler in (qnexp.Milp(), qnexp.MaxWeight()):
    network, arrivals = qnexp.paper_network("ws10"), qnexp.Poisson(rate=20)
    result = qnexp.simulate(network, scheduler, arrivals=arrivals, slots=3)
    print(result.summary["time_limited_slots"], result.paths.height)
"""


def crowded(scheduler):
    return qnexp.simulate(
        qnexp.paper_network("ws10"), scheduler, arrivals=qnexp.Poisson(rate=20), slots=3
    )


def test_another_users_thread_pool_changes_nothing():
    said = subprocess.check_output([sys.executable, "-c", PROGRAM], text=True)
    alone = [crowded(each).paths.height for each in (qnexp.Milp(), qnexp.MaxWeight())]
    assert list(map(int, said.split())) == [0, alone[0], 0, alone[1]]


@pytest.mark.parametrize("scheduler", [qnexp.Milp(), qnexp.MaxWeight()])
def test_a_failure_is_no_time_limit(scheduler, monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda self: highspy.HighsStatus.kError)
    with pytest.raises(SolverError, match="HiGHS failed"):
        crowded(scheduler)
