"""`spc runs`, `spc show` and `spc reconstruct`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, echo

from ..errors import InputError, SpcError
from ._options import BenchOption, DataDirOption, MethodOption, OutOption, SetOption

if TYPE_CHECKING:
    from ..catalog import Store

_TABLE_ROWS = 40
_RUN_HELP = "A scan id, 5 or more characters of a uid, or 'last' for the last scan."
_TIME_HELP = "2026-03-01, 2026-03-01T14:30, or an age such as 2h or 7d."

_Plan = Annotated[str | None, Option(metavar="NAME", help="Such as noiselet_scan.")]
_Sample = Annotated[str | None, Option(metavar="TEXT", help="The sample's exact name.")]
_User = Annotated[str | None, Option(metavar="TEXT", help="The user's exact name.")]
_Since = Annotated[str | None, Option(metavar="TIME", help=_TIME_HELP)]
_Until = Annotated[str | None, Option(metavar="TIME", help="As --since; a date is included.")]
_Size = Annotated[int | None, Option(min=1, max=2**31, metavar="N", help="The longer side.")]
_Ratio = Annotated[float | None, Option(help="Patterns for each pixel, such as 0.3.")]


def runs(
    plan: _Plan = None,
    kind: Annotated[str | None, Option(help="scan, analysis, calibration or level.")] = None,
    sample: _Sample = None,
    user: _User = None,
    since: _Since = None,
    until: _Until = None,
    size: _Size = None,
    ratio: _Ratio = None,
    status: Annotated[str | None, Option(help="success, abort, fail or running.")] = None,
    method: MethodOption = None,
    limit: Annotated[
        int | None,
        Option(min=1, metavar="N", help=f"The latest N; {_TABLE_ROWS} in a table, all in JSON."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print a list of objects.")] = False,
    bench: BenchOption = "simulated",
    data_dir: DataDirOption = None,
    overrides: SetOption = None,
) -> None:
    """List the stored runs, oldest first."""
    from ..catalog import find_runs
    from ..catalog._listing import summaries
    from ..catalog._store import NoRunsError
    from ._run_views import print_table

    try:
        opened = _open_store(bench, data_dir, overrides)
    except NoRunsError as error:
        echo(error, err=True)
        if as_json:
            echo("[]")
        return
    with opened as store:
        found = find_runs(
            store.catalog,
            plan=plan,
            kind=kind,
            sample=sample,
            user=user,
            since=since,
            until=until,
            size=size,
            ratio=ratio,
            status=status,
            method=method,
        )
        rows = summaries(found, limit or (None if as_json else _TABLE_ROWS))
        if as_json:
            echo(json.dumps(rows, indent=2))
        elif not rows:
            echo(f"No runs match, of the {len(store.catalog)} that are stored.")
        else:
            print_table(rows)
            if len(rows) < len(found):
                echo(f"The latest {len(rows)} of {len(found)}; --limit shows more.")


def show(
    run: Annotated[str, Argument(help=_RUN_HELP)] = "last",
    method: MethodOption = None,
    out: OutOption = None,
    bench: BenchOption = "simulated",
    data_dir: DataDirOption = None,
    overrides: SetOption = None,
) -> None:
    """Summarise a run, and draw its latest image."""
    from ..catalog import analyses_of, find_run, stored_analysis
    from ..exchange import check_image_path, save_image
    from ..records import kind_of
    from ._run_views import print_analysis, print_picture, print_summary

    if out:
        check_image_path(out)
    with _open_store(bench, data_dir, overrides) as store:
        found = find_run(store.catalog, run)
        print_summary(found, analyses_of(store.catalog, found))
        if not (out or method or kind_of(found.start) in ("scan", "analysis")):
            return
        try:
            analysis = stored_analysis(store.catalog, found, method)
        except InputError as error:
            if out or method:
                raise
            echo(error)
            return
    print_picture(analysis)
    print_analysis(analysis)
    if out:
        echo(f"Saved {save_image(analysis.image, out)}")


def reconstruct(
    runs: Annotated[list[str] | None, Argument(metavar="[RUN]...", help=_RUN_HELP)] = None,
    method: MethodOption = None,
    out: OutOption = None,
    every: Annotated[bool, Option("--all", help="Every scan that passes the filters.")] = False,
    missing: Annotated[
        bool, Option("--missing", help="Only scans with no image by this method.")
    ] = False,
    plan: _Plan = None,
    sample: _Sample = None,
    user: _User = None,
    since: _Since = None,
    until: _Until = None,
    size: _Size = None,
    ratio: _Ratio = None,
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="Local processes; by default, one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A dask scheduler to use instead.")
    ] = None,
    bench: BenchOption = "simulated",
    data_dir: DataDirOption = None,
    overrides: SetOption = None,
) -> None:
    """Reconstruct stored scans, named or chosen by filters; by default, the last one."""
    from ..catalog import find_runs, reconstruct_runs, scan_of
    from ..catalog._listing import summaries
    from ..declarations import load_bench
    from ..exchange import check_image_path, save_image
    from ._run_views import print_analysis

    filters: dict[str, Any] = {"plan": plan, "sample": sample, "user": user}
    filters |= {"since": since, "until": until, "size": size, "ratio": ratio}
    filtered = every or any(value is not None for value in filters.values())
    if runs and filtered:
        raise InputError("Both runs and filters were given. Name the runs, or filter them.")
    if out:
        check_image_path(out)
    method = method or (*load_bench(bench, overrides or ()).analysis.methods, "bpdn")[0]
    with _open_store(bench, data_dir, overrides, write=True) as store:
        catalog = store.catalog
        if filtered or (missing and not runs):
            candidates = find_runs(catalog, kind="scan", **filters).values()
            scans = [scan for scan in candidates if "stop" in scan.metadata]
        else:
            scans = [scan_of(catalog, run) for run in runs or ["last"]]
        if missing:
            made = summaries(find_runs(catalog, kind="analysis", method=method, status="success"))
            done = {analysis["raw_uid"] for analysis in made}
            scans = [scan for scan in scans if scan.start["uid"] not in done]
        if out and len(scans) != 1:
            raise InputError(f"--out saves one image, but {len(scans)} scans are chosen.")
        if not scans:
            echo("There is no such scan to reconstruct.")
        failures = 0
        for scan, outcome in reconstruct_runs(
            store, scans, method, workers=workers, scheduler=scheduler
        ):
            if isinstance(outcome, SpcError):
                if len(scans) == 1:
                    raise outcome
                failures += 1
                echo(f"Scan {scan.start['uid'][:8]} failed: {outcome}", err=True)
                continue
            print_analysis(outcome)
            if out:
                echo(f"Saved {save_image(outcome.image, out)}")
    if failures:
        raise SpcError(f"{failures} of {len(scans)} scans have no new image; the rest are stored.")


def _open_store(
    bench: str, data_dir: Path | None, overrides: list[str] | None, *, write: bool = False
) -> "Store":
    from ..catalog import Store
    from ..catalog._store import require_runs
    from ..declarations import load_bench

    storage = load_bench(bench, overrides or ()).storage
    require_runs(storage, data_dir)
    return Store(storage, data_dir, write=write)
