import itertools
import os
import signal
import sys
import threading
import time
from contextlib import suppress

import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import count
from bluesky.run_engine import TransitionError
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal

from spc_bluesky.plans import colour_scan, noiselet_scan
from spc_bluesky.reconstruction import psnr
from spc_bluesky.records import Scan, analyse


def after_readings(action, documents):
    """Return a callback that keeps documents, and acts once the first readings have come."""

    def callback(name, doc):
        documents.append((name, doc))
        if name == "event_page" and [name for name, _ in documents].count(name) == 1:
            threading.Thread(target=action).start()

    return callback


def pester(RE, plan, bench, seed, longest_s):
    """Run a plan that is paused at random moments; return its documents and the pauses."""
    rng, documents, pauses = np.random.default_rng(seed), [], 0

    def pause(defer):
        with suppress(TransitionError):  # the plan has just ended
            RE.request_pause(defer)

    def go_on():
        return RE.resume() if pauses else RE(plan, lambda *document: documents.append(document))

    while True:
        timer = threading.Timer(
            rng.uniform(longest_s / 4, longest_s) * 1.1**pauses, pause, [rng.random() < 0.2]
        )
        timer.start()
        with suppress(RunEngineInterrupted):
            go_on()
        timer.cancel()
        timer.join()
        if RE.state != "paused":
            return documents, pauses
        pauses += 1
        assert not bench._chip.leds_enabled
        assert not bench._daq.tasks


def assert_whole(documents, misfit, bench):
    scan = Scan.from_documents(documents)
    assert scan.stop["exit_status"] == "success"
    for part in scan.parts:
        assert sorted(part.exposure[part.exposure >= 0]) == list(range(2 * len(scan.sampling)))
    green = scan.parts[len(scan.parts) // 2]
    assert misfit(scan.sampling, green, bench.truth(scan.sampling.shape)) < 0.003
    numbers = [n for name, doc in documents if name == "event_page" for n in doc["seq_num"]]
    assert numbers == list(range(1, len(numbers) + 1))
    assert bench.is_idle


@pytest.mark.parametrize("seed", range(6))
def test_paused_at_random_a_scan_has_each_reading_once(seed, simulate, RE, misfit):
    bench = simulate(seed=seed, dropped_frames=0.01, projector__rate_hz=480)
    plan = (colour_scan if seed == 5 else noiselet_scan)(bench.camera, 32, 1.0)
    documents, pauses = pester(RE, plan, bench, seed, 0.08)
    assert pauses > 1
    assert_whole(documents, misfit, bench)


def test_a_pause_during_any_message_does_no_harm(simulate, RE, misfit):
    bench = simulate(geometry__mirrors=8, detector__keep_trace=True)
    RE(noiselet_scan(bench.camera, 8, 1.0))
    for target in itertools.count():
        numbers, documents = itertools.count(), []

        def pause_at_target(message, numbers=numbers, target=target):
            if next(numbers) == target:
                RE.loop.create_task(RE._request_pause_coro(False))

        RE.msg_hook = pause_at_target
        with suppress(RunEngineInterrupted):
            RE(noiselet_scan(bench.camera, 8, 1.0), lambda *d, kept=documents: kept.append(d))
        if RE.state != "paused":
            break
        RE.resume()
        assert_whole(documents, misfit, bench)
        streams = [doc["name"] for name, doc in documents if name == "descriptor"]
        assert streams == ["sampling", "primary", "trace", "frames"], target
        assert [name for name, _ in documents].count("event") == 2, target
    assert target > 30


def test_a_paused_count_still_gives_its_picture(simulate, RE):
    bench = simulate()
    bench.camera.size.put(32)
    bench.camera.ratio.put(1.0)
    documents, pauses = pester(RE, count([bench.camera]), bench, 1, 0.08)
    image = [doc for name, doc in documents if name == "event"][-1]["data"]["camera_image"]
    assert pauses > 1
    assert psnr(bench.truth(32), image) > 35


@pytest.fixture
def slow(simulate):
    """A bench on which a 32 x 32 scan lasts for several collections."""
    return simulate(projector__rate_hz=60)


def test_a_suspender(slow, RE, misfit):
    shutter, documents, lit = Signal(name="shutter", value=0), [], []
    RE.install_suspender(SuspendBoolHigh(shutter))

    def trip():
        shutter.put(1)
        deadline = time.monotonic() + 5
        while slow._chip.leds_enabled and time.monotonic() < deadline:
            time.sleep(0.01)
        lit.append((slow._chip.leds_enabled, documents[-1][0]))
        shutter.put(0)

    RE(noiselet_scan(slow.camera, 32, 1.0), after_readings(trip, documents))
    assert lit == [(False, "event_page")]
    assert_whole(documents, misfit, slow)


@pytest.mark.parametrize(
    ("ending", "status"), [("abort", "abort"), ("stop", "success"), ("halt", "abort")]
)
def test_an_ending_leaves_an_image_and_a_bench_that_works(ending, status, slow, RE, take):
    documents, threads = [], {thread.name for thread in threading.enumerate()}
    with pytest.raises(RunEngineInterrupted):
        RE(noiselet_scan(slow.camera, 32, 1.0), after_readings(RE.request_pause, documents))
    getattr(RE, ending)()
    scan = Scan.from_documents(documents)
    assert scan.stop["exit_status"] == status
    assert 0 < analyse(scan).missing < 1024
    assert slow.is_idle
    assert not {"daq", "camera"} & {thread.name for thread in threading.enumerate()} - threads
    assert take(noiselet_scan(slow.camera, 4)).stop["exit_status"] == "success"


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_one_ctrl_c_pauses_in_mid_scan(slow, misfit):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    RE, documents = RunEngine(), []
    callback = after_readings(lambda: os.kill(os.getpid(), signal.SIGINT), documents)
    with pytest.raises(RunEngineInterrupted):
        RE(noiselet_scan(slow.camera, 32, 1.0), callback)
    assert not slow._chip.leds_enabled
    assert documents[-1][0] == "event_page"
    RE.resume()
    assert_whole(documents, misfit, slow)
