import pytest


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One for all of a property test's examples."""
    return tmp_path_factory.mktemp("lm")
