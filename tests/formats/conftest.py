import pytest

from qnexp import FileTopology


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    """Builds the network of a file with this name and content."""
    directory = tmp_path_factory.mktemp("networks")

    def load(name, content, **settings):
        path = directory / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return FileTopology(path=path, **settings).build()

    return load
