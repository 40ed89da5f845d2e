"""One `spc serve` with the real services, taken through a day in the lab. The order matters."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
import pytest
import zmq
from bluesky_queueserver_api import BPlan
from bluesky_queueserver_api.zmq import REManagerAPI
from PIL import Image
from tiled.client import from_uri

from spc_bluesky.catalog import analyses_of, calibration_in_force, find_runs, stored_analysis
from spc_bluesky.declarations import shipped_folder
from spc_bluesky.errors import InputError, SpcError
from spc_bluesky.records import Scan, analyse
from spc_bluesky.services import Services, submit

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="no Redis is shipped for Windows"),
    pytest.mark.xdist_group("services"),
]


def eventually(condition, timeout=180):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.5)
    return result


def profile_files():
    return {path: path.stat().st_mtime for path in shipped_folder("profiles").rglob("*.*")}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served") / "shared lab"
    public, private = (key.decode() for key in zmq.curve_keypair())
    command = [sys.executable, "-c", "from spc_bluesky.cli import main; main()", "serve"]
    command += ["--data-dir", folder, "--tiled-port=0", "--queue-port=0", "--console-port=0"]
    for setting in ("simulation.real_time=true", "geometry.mirrors=128", "analysis.methods=[tv]"):
        command += ["--set", setting]
    env = os.environ | {"QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER": private}
    before = profile_files()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as popen:
        try:
            told = ""
            while "Ready" not in told:
                told += (line := popen.stdout.readline())
                assert line, told
            variables = dict(re.findall(r"^  (\w+)=(.*)", told, re.MULTILINE))
            uri, key = re.search(r"Tiled +(\S+)", told)[1], variables["TILED_API_KEY"]
            address = variables["QSERVER_ZMQ_CONTROL_ADDRESS"]
            client = REManagerAPI(zmq_control_addr=address, zmq_public_key=public, timeout_recv=30)
            with closing(client) as queue:
                yield SimpleNamespace(
                    folder=folder,
                    process=psutil.Process(popen.pid),
                    popen=popen,
                    uri=uri,
                    key=key,
                    address=address,
                    queue=queue,
                    catalog=from_uri(uri, api_key=key),
                    profile_files=before,
                )
        finally:
            popen.terminate()


def child(served, module):
    """The service that runs this module, if it is running."""
    for process in served.process.children():
        with suppress(psutil.Error):
            if re.search(rf"services\W{module}", " ".join(process.cmdline())):
                return process
    return None


def finish(queue):
    """Wait for the queue to run out, and return the uid of each run in its history."""
    queue.wait_for_idle(timeout=180)
    results = [item["result"] for item in queue.history_get()["items"]]
    assert [result["exit_status"] for result in results] == ["completed"] * len(results), results
    queue.history_clear()
    return [uid for result in results for uid in result["run_uids"]]


def analysed(catalog, uid):
    eventually(
        lambda: uid in catalog and any("stop" in a.metadata for a in analyses_of(catalog, uid))
    )
    return stored_analysis(catalog, uid)


def test_a_calibration_and_two_scans_go_through_the_queue(served):
    queue, catalog = served.queue, served.catalog
    queue.item_add(BPlan("calibrate", "camera"))
    queue.item_add(BPlan("noiselet_scan", "camera", size=32, ratio=0.5))
    item = BPlan("hadamard_scan", "camera", size=[32, 32], ratio=0.5, md={"sample": "camera"})
    submit([item.to_dict()], data_dir=served.folder)
    queue.queue_start()
    calibration, *scans = finish(queue)

    images = [analysed(catalog, uid).image for uid in scans]
    assert np.corrcoef(images[0].ravel(), images[1].ravel())[0, 1] > 0.8
    assert np.array_equal(images[0], analyse(Scan.from_run(catalog[scans[0]]), "tv").image)
    assert calibration_in_force(catalog, scans[1]).start["uid"] == calibration
    assert list(find_runs(catalog, kind="scan", sample="camera")) == scans[1:]
    assert [name for name, _ in catalog[calibration].documents()][-1] == "stop"


@pytest.mark.parametrize(
    ("item", "reason"),
    [
        (BPlan("noiselet_scan", "camera", size=100), "size Input should be 1, 2, 4, .* or 128$"),
        (BPlan("noiselet_scan", "camera", ratio=1.5), "out of range"),
        (BPlan("noiselet_scan", "stage"), "should be 'camera'"),
        (BPlan("noiselet_scan", "camera", analyses=["best"]), "'bpdn'"),
        (BPlan("noislet_scan", "camera"), "not in the list"),
    ],
)
def test_an_invalid_item_is_refused_with_its_whole_batch(served, item, reason):
    with pytest.raises(served.queue.RequestFailedError):
        served.queue.item_add(item)
    with pytest.raises(InputError, match=f"refused item 2 .*{reason}"):
        submit([BPlan("calibrate", "camera").to_dict(), item.to_dict()], data_dir=served.folder)
    assert served.queue.status(reload=True)["items_in_queue"] == 0


def test_the_services_are_on_loopback_and_need_their_keys(served):
    listening = {
        connection.laddr.ip
        for process in served.process.children(recursive=True)
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert listening == {"127.0.0.1"}
    assert httpx.get(f"{served.uri}/api/v1/search/").status_code == 401
    keyless = REManagerAPI(zmq_control_addr=served.address, timeout_recv=0.5)
    with closing(keyless), pytest.raises(keyless.RequestTimeoutError):
        keyless.status()


def test_the_web_pages_serve_no_other_file(served, tmp_path):
    (note := tmp_path / "note.txt").write_text("ours")
    assert httpx.get(f"{served.uri}/ui/browse/").status_code == 200
    for path in (note, "%2e%2e/" * 20 + str(note)):
        assert httpx.get(f"{served.uri}/ui/{path}").status_code == 404


def test_a_second_serve_is_told_who_has_the_folder(served):
    refusal = pytest.raises(SpcError, match=f"already served, by .*process {served.process.pid}")
    with refusal, Services("simulated", served.folder, tiled_port=0, queue_port=0, console_port=0):
        pass


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_image_appears_in_a_browser(served, tmp_path):
    run = find_runs(served.catalog, kind="analysis", status="success")[-1]
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1200,900 virtual-time-budget=20000"
    flags += " no-sandbox" * (os.geteuid() == 0)
    page = f"{served.uri}/ui/browse/{run.start['uid']}/primary/image?api_key={served.key}"
    files = [f"--user-data-dir={tmp_path}", f"--screenshot={tmp_path / 'page.png'}"]
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), *files, page]
    subprocess.run(command, check=True, capture_output=True, timeout=120)

    screen = np.asarray(Image.open(tmp_path / "page.png").convert("RGB"), int)
    dark_grey = (np.ptp(screen, axis=2) == 0) & (screen[..., 0] < 150)
    rows, columns = (np.flatnonzero(dark_grey.sum(axis=axis) > 200) for axis in (1, 0))
    picture = screen[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1, 0].astype(np.uint8)
    shown = np.asarray(Image.fromarray(picture).resize((32, 32), Image.Resampling.BOX))
    assert np.corrcoef(shown.ravel(), run["primary"]["image"].read().ravel())[0, 1] > 0.9


def test_a_scan_outlasts_tiled_and_the_worker(served):
    queue, catalog = served.queue, served.catalog
    queue.item_add(BPlan("noiselet_scan", "camera", size=64, ratio=0.7))
    queue.queue_start()
    (uid,) = eventually(lambda: list(find_runs(catalog, status="running")))
    served.process.suspend()  # so that neither comes back before the scan is over
    try:
        for module in ("_tiled", "_worker"):
            child(served, module).kill()
        assert queue.status(reload=True)["manager_state"] == "executing_queue"
        assert finish(queue) == [uid]
    finally:
        served.process.resume()

    def is_back():
        with suppress(httpx.TransportError):
            return httpx.get(f"{served.uri}/api/v1/").is_success

    eventually(is_back)
    assert analysed(catalog, uid).missing == 0
    scan = Scan.from_run(catalog[uid])
    exposures = scan.readings.exposure
    assert scan.stop["exit_status"] == "success"
    assert sorted(exposures[exposures >= 0]) == list(range(2 * len(scan.sampling)))
    assert len(find_runs(catalog, kind="analysis")) == 3  # none was made twice


def test_ctrl_c_aborts_the_scan_and_leaves_no_process(served):
    served.queue.item_add(BPlan("noiselet_scan", "camera", size=128, ratio=1))
    served.queue.queue_start()
    (uid,) = eventually(lambda: list(find_runs(served.catalog, status="running")))
    family = served.process.children(recursive=True)
    served.popen.send_signal(signal.SIGINT)
    assert served.popen.wait(180) == 0
    assert not [p for p in family if p.is_running() and p.status() != psutil.STATUS_ZOMBIE]
    assert b'"exit_status": "abort"' in (served.folder / "journal" / f"{uid}.journal").read_bytes()
    assert [path.name for path in served.folder.glob("pending*")] == ["pending"]
    assert profile_files() == served.profile_files
    with pytest.raises(SpcError, match="No queue server is listening"):
        submit([], served.address)
