from itertools import count

import pytest
from matplotlib.figure import Figure

import qnexp
from qnexp.runs.directory import save_run


@pytest.fixture
def add_run(tmp_path):
    """Simulates a short run, saves it under tmp_path/runs, and returns its directory.

    `relabel` adds to the recorded settings, to stand for runs that would take long to make.
    """
    numbers = count()

    def add(scheduler=None, network=None, relabel=(), **options):
        network = network or qnexp.paper_network("ws10")
        options.setdefault("slots", 30)
        result = qnexp.simulate(network, scheduler or qnexp.DynamicEfficient(), **options)
        result.settings.update(relabel)
        directory = tmp_path / "runs" / f"{next(numbers):02}"
        save_run(result, directory, figures=False)
        return directory

    return add


@pytest.fixture
def ax():
    return Figure().add_subplot()
