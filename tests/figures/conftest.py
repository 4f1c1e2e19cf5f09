import pytest
from matplotlib.figure import Figure


@pytest.fixture
def new_axes():
    return lambda: Figure().add_subplot()


@pytest.fixture
def ax(new_axes):
    return new_axes()
