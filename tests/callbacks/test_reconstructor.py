import threading
from contextlib import closing

import numpy as np
import pytest
from event_model import DocumentNames, schema_validators

from spc_bluesky.callbacks import Reconstructor, _reconstructor
from spc_bluesky.errors import InputError, SpcWarning, StorageError
from spc_bluesky.records import Readings, compose_scan
from spc_bluesky.sensing import NoiseletSampling

SCENE = np.kron(np.random.default_rng(0).random((4, 4)), np.ones((4, 4)))


def scan_of(scene=SCENE, *, share=1.0, status="success", **fields):
    """The documents of a noiseless, differential scan with every pattern, or the first share."""
    sampling = NoiseletSampling(scene.shape, 1.0)
    lit = np.tensordot(sampling.patterns(0, len(sampling)), scene)
    values = np.stack([lit, scene.sum() - lit], axis=1).ravel()[: int(2 * len(lit) * share)]
    readings = Readings(np.arange(len(values)), values)
    documents = compose_scan(sampling, readings, scheme="differential", **fields)
    documents[-1][1]["exit_status"] = status
    return documents


def play(reconstructor, documents):
    for name, doc in documents:
        reconstructor(name, doc)
    return documents[0][1]["uid"]


def resembles(image, scene):
    return np.corrcoef(image.ravel(), scene.ravel())[0, 1]


@pytest.fixture
def emitted():
    return []


@pytest.fixture
def reconstructor(emitted):
    with closing(Reconstructor(lambda *document: emitted.append(document), ["linear"])) as callback:
        yield callback


def test_a_scan_becomes_a_valid_linked_run(reconstructor, emitted):
    uid = play(reconstructor, scan_of())
    assert resembles(reconstructor.wait(uid).image, SCENE) > 0.9999
    assert [name for name, _ in emitted] == ["start", "descriptor", "event", "stop"]
    assert (emitted[0][1]["raw_uid"], emitted[0][1]["method"]) == (uid, "linear")
    for name, doc in emitted:
        schema_validators[DocumentNames(name)].validate(doc)
    assert reconstructor.wait(uid, "tv") is None


def test_a_scan_chooses_its_analyses(reconstructor, emitted):
    play(reconstructor, scan_of(analyses=[]))
    play(reconstructor, scan_of(analyses=["bpdn", "linear", "bpdn"]))
    reconstructor.close()
    assert [doc["method"] for name, doc in emitted if name == "start"] == ["bpdn", "linear"]


def test_interleaved_scans_are_kept_apart(reconstructor):
    runs = [scan_of(scene) for scene in (SCENE, SCENE.T)]
    play(reconstructor, [document for pair in zip(*runs, strict=True) for document in pair])
    for run, scene in zip(runs, (SCENE, SCENE.T), strict=True):
        assert resembles(reconstructor.wait(run[0][1]["uid"]).image, scene) > 0.9999


def test_the_callback_returns_while_the_solver_works(reconstructor, emitted, monkeypatch):
    go, analyse = threading.Event(), _reconstructor.analyse
    monkeypatch.setattr(_reconstructor, "analyse", lambda *a: go.wait(60) and analyse(*a))
    uid = play(reconstructor, scan_of())
    assert not emitted
    go.set()
    assert reconstructor.wait(uid).raw_uid == uid


def test_an_aborted_scan_gives_an_image_and_a_warning_if_it_has_readings(reconstructor):
    assert reconstructor.wait(play(reconstructor, scan_of(share=0, status="abort"))) is None
    with pytest.warns(SpcWarning, match="64 of 256 patterns have no reading"):
        analysis = reconstructor.wait(play(reconstructor, scan_of(share=0.75, status="abort")))
    assert resembles(analysis.image, SCENE) > 0.6


def test_a_failure_is_told_stored_and_raised_but_not_in_the_callback(reconstructor, emitted):
    documents = scan_of()
    documents[2][1]["data"]["rows"] = np.zeros(3)
    with pytest.warns(SpcWarning, match="reconstruction failed.*damaged"):
        uid = play(reconstructor, documents)
        with pytest.raises(InputError, match="damaged"):
            reconstructor.wait(uid)
    (_, start), (_, stop) = emitted
    assert (start["raw_uid"], stop["exit_status"]) == (uid, "fail")
    assert "damaged" in stop["reason"]
    assert reconstructor.wait(play(reconstructor, scan_of())) is not None


def test_an_image_that_cannot_be_stored_is_still_returned():
    def full(name, doc):
        raise StorageError("The disk is full.")

    with closing(Reconstructor(full, ["linear"])) as callback:  # noqa: SIM117
        with pytest.warns(SpcWarning, match="not stored. The disk is full"):
            assert callback.wait(play(callback, scan_of())).image.shape == SCENE.shape


def test_old_images_are_let_go(reconstructor, monkeypatch):
    monkeypatch.setattr(_reconstructor, "_RECENT", 1)
    uids = [reconstructor.wait(play(reconstructor, scan_of())).raw_uid for _ in range(3)]
    assert [reconstructor.wait(uid) is None for uid in uids] == [True, False, False]
