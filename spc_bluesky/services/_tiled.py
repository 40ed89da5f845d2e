"""Tiled's server: ``python _tiled.py CONFIG`` is ``tiled serve config``, with one more check."""

import re
import sys

import uvicorn
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send
from tiled.config import parse_configs
from tiled.server.app import build_app_from_config

_LEAVES_UI = re.compile(r"/ui/(?:[/\\]|[A-Za-z]:|(?:.*[/\\])?\.\.(?:[/\\]|$))", re.DOTALL)


def confine_ui(app: ASGIApp) -> ASGIApp:
    """Keep requests for the web pages, which need no key, inside the folder of those pages.

    Tiled joins the rest of such a request's path to that folder as it comes.
    """

    async def confined(scope: Scope, receive: Receive, send: Send) -> None:
        leaves = scope["type"] == "http" and _LEAVES_UI.search(scope["path"])
        await (Response(status_code=404) if leaves else app)(scope, receive, send)

    return confined


if __name__ == "__main__":
    config = parse_configs(sys.argv[1])
    uvicorn.run(confine_ui(build_app_from_config(config)), **config.uvicorn)
