import os

import pytest
from hypothesis import HealthCheck, settings

# Tests run side by side, where the libraries' own threads only get in each other's way.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def isolated_from_the_user(tmp_path_factory):
    """No network, no login, and no cache of the user's, also in the commands that tests start."""
    home = tmp_path_factory.mktemp("user")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("WANDB_")]:
            patch.delenv(name)
        patch.delenv("COLUMNS", raising=False)  # Or output would be wrapped to it.
        patch.setenv("WANDB_MODE", "disabled")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        patch.setenv("NETRC", str(home / "netrc"))
        for name in ("QNEXP_CACHE_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
            patch.setenv(name, str(home / name))
        yield


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left alone with one at the end."""
    longest = ("test_docs.py", "test_install.py", "test_notebook.py")
    items.sort(key=lambda item: item.path.name not in longest)
