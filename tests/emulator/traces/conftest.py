import pytest


@pytest.fixture
def saved(tmp_path):
    """Saves a file, or for a dictionary a folder of them."""

    def save(content, name="trace"):
        path = tmp_path / name
        if isinstance(content, dict):
            for inner, text in content.items():
                save(text, f"{name}/{inner}")
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save
