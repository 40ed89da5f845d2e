from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from spc_bluesky.cli import main
from spc_bluesky.plans import noiselet_scan
from spc_bluesky.sensing import HadamardSampling

FAN = Path(__file__).parents[3] / "shared" / "data" / "fan"


@pytest.fixture
def spc(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def spc(*arguments, status=0):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        assert ending.value.code == status, output.err
        return output.out + output.err

    return spc


def test_a_scan_goes_out_and_comes_back_the_same(spc, lab):
    (uid,) = lab.RE(noiselet_scan(lab.camera, 32, analyses=["tv"], md={"sample": "leaf"}))
    image = lab.image(uid)
    lab.store.flush()
    folder = ("--data-dir", lab.store.data_dir)
    spc("export", uid[:8], "--out", "leaf.csv", *folder)
    output = spc("import", "leaf.csv", "--out", "again.npy", *folder)
    np.testing.assert_array_equal(np.load("again.npy"), image)
    new_uid = output.split("Stored scan ")[1].split()[0]
    assert lab.catalog[new_uid].metadata["start"]["sample"] == "leaf"
    spc("export", new_uid, "--out", "stored.npy", *folder)
    np.testing.assert_array_equal(np.load("stored.npy"), image)


def test_exported_patterns_serve_another_bench(spc):
    named = ("--family", "hadamard", "--size", "8x16", "--ratio", 1)
    spc("export", *named, "--out", "shown")
    scene = np.add.outer(np.arange(8.0), np.arange(16) // 4)
    np.savetxt("y.txt", np.tensordot(HadamardSampling((8, 16), 1).patterns(), scene))
    for patterns in (named, ("--patterns", "shown")):
        spc("import", "y.txt", *patterns, "--method", "linear", "--out", "x.npy", "--dry-run")
        np.testing.assert_allclose(np.load("x.npy"), scene, atol=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("import y.txt", "--size and --ratio"),
        ("import y.txt --size 8", "both --size and --ratio"),
        ("import y.txt --size big --ratio 1", "HEIGHTxWIDTH"),
        ("import y.txt --size 8 --ratio 1", "3 readings, but 64 patterns"),
        ("import y.txt --size 8 --ratio 1 --scheme pairs", "--scheme differential"),
        ("import y.txt --patterns p.npy --seed 1", "no room"),
        ("import y.txt --patterns p.npy", "no file or folder"),
        ("import none.txt", "no file none.txt"),
        ("export --size 8 --ratio 1 --out p.png", ".npy"),
        ("export --size 1024 --ratio 0.01 --what frames --out f", "does not fit"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(spc, tmp_path, arguments, message):
    Path("y.txt").write_text("1\n3\n2\n")
    assert message in spc(*arguments.split(), "--data-dir", "data", status=1)
    assert [path.name for path in tmp_path.iterdir()] == ["y.txt"]


@pytest.mark.skipif(not FAN.is_dir(), reason=f"{FAN} is absent")
def test_a_real_measurement_of_a_fan(spc):
    with np.load(FAN / "order.npz") as order:
        pixel, rows = order["pixel_index"], order["row_order"]
    signs = (1 - 2 * np.fliplr(np.eye(4))).astype(np.int8)
    high, low = (reduce(np.kron, [signs] * factors) for factors in (3, 4))
    stack = [np.outer(high[row // 256], low[row % 256]).ravel()[pixel] > 0 for row in rows[:4096]]
    np.save("stack.npy", stack)
    y = loadmat(FAN / "readings.mat")["data"].ravel()
    spectrum = np.zeros(16384)
    spectrum[rows] = y - y.mean() * 128 / 129
    reference = (high @ spectrum.reshape(64, 256) @ low.T).ravel()[pixel].ravel()

    arguments = "--first 4096 --patterns stack.npy --method tv --out fan.npy --dry-run"
    spc("import", FAN / "readings.mat", *arguments.split())
    image = np.load("fan.npy").ravel().astype(float)
    error = np.polynomial.Polynomial.fit(image, reference, 1)(image) - reference
    assert 10 * np.log10(reference.max() ** 2 / np.mean(error**2)) >= 32.0
