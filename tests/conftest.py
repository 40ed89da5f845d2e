import pytest


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """One simulated lab for the whole session: opening a catalog takes seconds."""
    from spc_bluesky import open_lab

    with open_lab("simulated", tmp_path_factory.mktemp("lab")) as lab:
        yield lab
