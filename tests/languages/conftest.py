import pytest


@pytest.fixture
def write(tmp_path):
    """Write a file into a new folder, and return its path."""

    def write(text, name="economy.mod"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return path

    return write
