from types import SimpleNamespace

import pytest
from bluesky import RunEngine
from matplotlib.figure import Figure

from spc_bluesky.callbacks import LiveView
from spc_bluesky.errors import SpcWarning
from spc_bluesky.plans import hadamard_scan, video_scan
from spc_bluesky.reconstruction import psnr


def watch(view, plan):
    RunEngine(context_managers=[], during_task=view)(plan, view)


def test_the_image_sharpens_while_the_scan_runs(simulate):
    bench, view, qualities = simulate(projector__rate_hz=60), LiveView(figure := Figure()), []
    watch(view, hadamard_scan(bench.camera, 4))  # compiles the solver
    figure.canvas.draw_idle = lambda: qualities.append(
        psnr(bench.truth(32), figure.axes[0].images[0].get_array())
    )
    watch(view, hadamard_scan(bench.camera, 32, 1.0))
    assert qualities[-1] > max(35, qualities[0] + 5)
    assert len(figure.axes[1].lines[0].get_xdata()) == 2000


def test_a_video_shows_its_latest_frame(simulate):
    bench, view = simulate(), LiveView(figure := Figure())
    watch(view, video_scan(bench.camera, 16, 1.0, frames=5))
    assert psnr(bench.truth(16), figure.axes[0].images[0].get_array()) > 30


def test_without_a_screen_it_turns_itself_off(simulate, monkeypatch):
    monkeypatch.setattr("matplotlib.pyplot.get_backend", lambda: "agg")
    watch(view := LiveView(), hadamard_scan(simulate().camera, 8))
    assert not view.enabled


def test_in_a_notebook_it_shows_a_picture(simulate, monkeypatch):
    shown = []
    monkeypatch.setattr("spc_bluesky.callbacks._live_view._in_notebook", lambda: True)
    handle = SimpleNamespace(update=shown.append)
    monkeypatch.setattr("IPython.display.display", lambda image, **_: shown.append(image) or handle)
    watch(view := LiveView(), hadamard_scan(simulate().camera, 8))
    assert view.enabled
    assert shown[-1].data.startswith(b"\x89PNG")


def test_a_failure_to_draw_leaves_the_scan_alone(simulate):
    bench, view = simulate(), LiveView(figure := Figure())
    figure.canvas.draw_idle = lambda: 1 / 0
    with pytest.warns(SpcWarning, match="live view is off"):
        watch(view, hadamard_scan(bench.camera, 8))
    assert bench.is_idle
