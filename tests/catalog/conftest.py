import time

import numpy as np
import pytest
from event_model import compose_run

from spc_bluesky.catalog import Store
from spc_bluesky.declarations import Storage


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """One store for the tests that do it no harm, in a folder with an awkward name."""
    with Store(Storage(), tmp_path_factory.mktemp("catalog") / "données 100%; (1)") as store:
        yield store


@pytest.fixture(scope="session")
def compose():
    """Return the documents of a run whose stream `primary` has one page for each row."""

    def compose(rows, **metadata):
        run = compose_run(metadata=metadata)
        key = {"source": "test", "dtype": "array", "shape": list(np.shape(rows)[1:])}
        stream = run.compose_descriptor("primary", {"row": key | {"dtype_numpy": rows.dtype.str}})
        pages = [
            ("event_page", stream.compose_event_page({"row": [row]}, {"row": [time.time()]}))
            for row in rows
        ]
        head = [("start", run.start_doc), ("descriptor", stream.descriptor_doc)]
        return [*head, *pages, ("stop", run.compose_stop())]

    return compose


@pytest.fixture(scope="session")
def send():
    """Give a store the documents of a run, and return its uid."""

    def send(store, documents):
        for name, doc in documents:
            store(name, doc)
        return documents[0][1]["uid"]

    return send


@pytest.fixture
def rows():
    return np.random.default_rng(0).random((5, 1024))
