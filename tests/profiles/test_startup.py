import json
import os
import shutil
import subprocess
import sys

from spc_bluesky.declarations import shipped_folder


def test_plain_ipython_takes_a_picture_and_stores_it_on_the_way_out(tmp_path):
    profile = shutil.copytree(shipped_folder("profiles"), tmp_path / "profile")
    env = os.environ | {
        "SPC_DATA_DIR": str(tmp_path / "data"),
        "SPC_SET": json.dumps(["name=ours", "geometry.mirrors=32", "analysis.methods=[linear]"]),
        "IPYTHONDIR": str(tmp_path),
        "XDG_STATE_HOME": str(tmp_path),
        "MPLBACKEND": "agg",
    }
    typed = "print('runs:', len(catalog)); RE(noiselet_scan(camera, size=16, ratio=1))"
    command = [sys.executable, "-m", "IPython", "--profile-dir", profile, "-c", typed]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Bench ours" in done.stdout
    assert "runs: 0" in done.stdout
    assert len(list((tmp_path / "data" / "journal").iterdir())) == 2  # the scan and its analysis
    assert not list((tmp_path / "data" / "pending").iterdir())
