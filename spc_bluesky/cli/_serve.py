"""`spc serve`."""

import shlex
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, echo

from ._options import BenchOption, DataDirOption, SetOption

if TYPE_CHECKING:
    from ..services import Services


def _port(what: str) -> object:
    return Option(min=0, max=65535, metavar="PORT", help=f"{what}; 0 takes a free one.")


def serve(
    bench: BenchOption = "simulated",
    data_dir: DataDirOption = None,
    overrides: SetOption = None,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="Where to listen. Beyond loopback the queue has a key.")
    ] = "127.0.0.1",
    tiled_port: Annotated[int, _port("Port of Tiled and its web pages")] = 8000,
    queue_port: Annotated[int, _port("Port of the queue's commands")] = 60615,
    console_port: Annotated[int, _port("Port of the queue's console output")] = 60625,
    redis: Annotated[
        str | None,
        Option(metavar="HOST:PORT", envvar="SPC_REDIS", help="Use this Redis; start none."),
    ] = None,
    profile: Annotated[
        Path | None, Option(metavar="DIR", help="Your copy of the profiles folder.")
    ] = None,
    autostart: Annotated[
        bool, Option("--autostart", help="Run items as they arrive, with no `queue start`.")
    ] = False,
) -> None:
    """Share the bench: run Tiled, the queue server and a reconstruction worker until Ctrl-C."""
    from ..services import Services

    services = Services(
        bench,
        data_dir,
        overrides=overrides or (),
        host=host,
        tiled_port=tiled_port,
        queue_port=queue_port,
        console_port=console_port,
        redis=redis,
        profile=profile,
        autostart=autostart,
    )
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        # nohup's wish is respected; a shell's background job, though, starts deaf to SIGINT.
        if (number := getattr(signal, name, None)) and (
            name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN
        ):
            signal.signal(number, signal.default_int_handler)
    echo("Starting the services ...")
    with suppress(KeyboardInterrupt), services:
        echo(_directions(services, autostart))
        with suppress(KeyboardInterrupt):
            while True:
                time.sleep(1)
                services.revive()
        echo("Stopping; a running plan is aborted ...")
    echo("Stopped.")


def _directions(services: "Services", autostart: bool) -> str:
    key = f"?api_key={services.tiled_key}" if services.tiled_key else ""
    variables = {
        "TILED_API_KEY": services.tiled_key,
        "QSERVER_ZMQ_CONTROL_ADDRESS": services.queue_address,
        "QSERVER_ZMQ_INFO_ADDRESS": services.console_address,
        "QSERVER_ZMQ_PUBLIC_KEY": services.queue_key,
    }
    lines = [
        f"Tiled    {services.tiled_uri.partition('?')[0]}",
        *([f"Browse   {services.tiled_uri}/ui/browse/{key}"] if key else []),
        f"Queue    {services.queue_address}",
        f"Logs     {services.log_dir}",
        "",
        "For clients:",
        *(f"  {name}={shlex.quote(value)}" for name, value in variables.items() if value),
        "",
        "Ready. Add work with `spc run FILE --queue`"
        + ("." if autostart else ", then `qserver queue start`.")
        + " Ctrl-C stops.",
    ]
    return "\n".join(lines)
