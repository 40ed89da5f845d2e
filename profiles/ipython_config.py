"""Settings for `ipython --profile-dir` on this folder."""

from platformdirs import user_state_path

c = get_config()  # noqa: F821

c.TerminalIPythonApp.display_banner = False
# The folder may be shared, or inside an installed package; the history is the user's own.
c.HistoryManager.hist_file = str(
    user_state_path("spc-bluesky", appauthor=False, ensure_exists=True) / "history.sqlite"
)
