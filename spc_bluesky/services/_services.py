"""Starting, watching and stopping the services together."""

import ipaddress
import json
import logging
import os
import re
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from filelock import Timeout

from ..catalog._folder import DataFolder
from ..declarations import load_bench, shipped_folder
from ..errors import InputError, SpcError
from ._queue import QUEUE_PORT, connect, is_listening, require_extra, user_name, wait_for, wind_down
from ._state import State

if TYPE_CHECKING:
    from ._process import Process

logger = logging.getLogger("spc_bluesky.services")

_START_TIMEOUT_S = 300  # a first start, with no bytecode cached, can take minutes
_MOST_STARTS = 5
_WITHIN_S = 120


class Services:
    """A Tiled server, Redis, the queue server and a reconstruction worker, as a context manager.

    Entering returns when the queue's environment is open. Leaving aborts any running plan, and
    ends every process. The queue and its history are there again at the next start.

    Parameters
    ----------
    bench, data_dir, overrides
        As for `open_lab`. If the bench names a Tiled server, none is started.
    host
        Where Tiled and the queue listen. Beyond loopback, the queue is encrypted and has a key.
    tiled_port, queue_port, console_port
        0 takes a free one. The queue's console is never encrypted, so it stays on loopback.
    redis
        ``[:PASSWORD@]HOST[:PORT][/DB]`` of a Redis to use instead of starting one.
    profile
        A copy of the shipped ``profiles`` folder.
    autostart
        Run items as they arrive, with no ``queue start``.

    Attributes
    ----------
    tiled_uri, tiled_key, queue_address, queue_key, console_address
        What clients need. A key is None where there is none of ours.
    """

    def __init__(
        self,
        bench: str | Path = "simulated",
        data_dir: str | Path | None = None,
        *,
        overrides: Sequence[str] = (),
        host: str = "127.0.0.1",
        tiled_port: int = 8000,
        queue_port: int = QUEUE_PORT,
        console_port: int = 60625,
        redis: str | None = None,
        profile: str | Path | None = None,
        autostart: bool = False,
    ) -> None:
        require_extra()
        self._bench = load_bench(bench, overrides)
        self._bench_env = {"SPC_BENCH": str(bench)}
        self._overrides = list(overrides)
        self._folder = DataFolder.of(self._bench.storage, data_dir)
        self._state = State(self._folder)
        self._host = _resolve(host)
        self._ports = tiled_port, queue_port, console_port
        self._redis = redis and redis.removeprefix("redis://")
        self._profile = Path(profile or shipped_folder("profiles")).resolve()
        for needed in ("startup", "user_group_permissions.yaml"):
            if not (self._profile / needed).exists():
                raise InputError(f"{self._profile} has no {needed}. `spc init` makes a profile.")
        self._autostart = autostart
        self._processes: dict[str, Process] = {}
        self._listens: dict[str, tuple[str, int]] = {}
        self._cleanup = ExitStack()
        self._record: dict[str, object] = {}
        self.tiled_uri = self.queue_address = self.console_address = ""
        self.tiled_key: str | None = None
        self.queue_key: str | None = None

    @property
    def log_dir(self) -> Path:
        """Where each service writes its log."""
        return self._state.path

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            self._claim(cleanup)
            self._configure()
            cleanup.callback(self._stop)
            # Loading Tiled takes longest, and only the queue's environment has to wait for it.
            for name, process in self._processes.items():
                if name != "worker":
                    process.start()
                if name == "redis":
                    self._wait_until_listening(name)
            for name in self._listens:
                self._wait_until_listening(name)
            self._processes["worker"].start()
            self._open_environment()
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def revive(self) -> None:
        """Start again each service that has died, or raise SpcError if one keeps dying."""
        for name, process in self._processes.items():
            if process.pid:
                continue
            if sum(time.monotonic() - t < _WITHIN_S for t in process.starts) >= _MOST_STARTS:
                raise process.failure(f"stopped {_MOST_STARTS} times in {_WITHIN_S} s")
            logger.warning("The %s service stopped, and starts again; see %s", name, process.log)
            process.start()
            if name == "queue":
                try:
                    self._wait_until_listening(name)
                    self._open_environment()
                except SpcError as error:  # the data can still be served
                    logger.warning("%s", error)
        self._write_record()

    def _claim(self, cleanup: ExitStack) -> None:
        """Become the folder's only services, and end any that outlived an earlier `spc serve`."""
        import psutil

        from ._process import kill

        self._folder.create()
        earlier = self._state.read("running.json")
        try:
            cleanup.enter_context(self._folder.lock("services"))
        except Timeout:
            raise SpcError(
                f"{self._folder.root} is already served, by {earlier.get('owner', 'someone else')}."
                " Use those services, or stop them first."
            ) from None
        self._state.create()
        leftovers = []
        for pid, created in earlier.get("processes", ()):
            with suppress(psutil.Error):
                if (process := psutil.Process(pid)).create_time() == created:
                    leftovers += [process, *process.children(recursive=True)]
        kill(leftovers)
        cleanup.callback((self._state.path / "running.json").unlink, missing_ok=True)

    def _configure(self) -> None:
        import zmq

        from . import _commands

        folder, host = self._folder, self._host
        reach = "127.0.0.1" if host == "0.0.0.0" else host
        tiled_port, queue_port, console_port = self._ports
        env: dict[str, str] = {}
        if self._redis:
            _check_redis(redis := self._redis)
        else:
            port, password = _free_port("127.0.0.1", 0), self._state.key("redis")
            redis = f":{password}@127.0.0.1:{port}"
            self._add(_commands.redis(folder, port, password), "127.0.0.1", port)

        queue_port = _free_port(host, queue_port, "--queue-port")
        self.queue_address = f"tcp://{reach}:{queue_port}"
        console_port = _free_port("127.0.0.1", console_port, "--console-port")
        self.console_address = f"tcp://127.0.0.1:{console_port}"
        network = {
            "zmq_control_addr": f"tcp://{host}:{queue_port}",
            "zmq_info_addr": self.console_address,
            "redis_addr": redis,
        }

        if self._bench.storage.tiled_uri:
            self.tiled_uri = self._bench.storage.tiled_uri
        else:
            port = _free_port(host, tiled_port, "--tiled-port")
            self.tiled_uri = f"http://{reach}:{port}"
            direct = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
            env["no_proxy"] = f"{direct},{reach}" if direct else reach
            self.tiled_key = env["TILED_API_KEY"] = self._state.key("tiled")
            self._add(
                _commands.tiled(folder, self._profile, host, port, self.tiled_key), reach, port
            )
            folder.address.write_text(self.tiled_uri, encoding="utf-8")
        methods = self._bench.analysis.methods
        self._processes["worker"] = _commands.worker(folder, self.tiled_uri, methods, env)

        private = os.environ.get("QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER")
        if not (private or ipaddress.ip_address(host).is_loopback):
            private = self._state.key("queue", zmq.curve_keypair()[1].decode())
        if private:
            try:
                self.queue_key = zmq.curve_public(private.encode()).decode()
            except (ValueError, zmq.ZMQError):
                raise InputError(
                    "QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER is no key. Make one with qserver-zmq-keys."
                ) from None
            env["QSERVER_ZMQ_PRIVATE_KEY_FOR_SERVER"] = private
        env |= self._bench_env | {
            "SPC_DATA_DIR": str(folder.root),
            "SPC_SET": json.dumps([*self._overrides, f"storage.tiled_uri={self.tiled_uri}"]),
            "SPC_WORKER": "1",
        }
        queue = _commands.queue(folder, self._profile, network, env, shared_redis=bool(self._redis))
        self._add(queue, reach, queue_port)

    def _add(self, process: "Process", host: str, port: int) -> None:
        self._processes[process.name] = process
        self._listens[process.name] = host, port

    def _write_record(self) -> None:
        """Keep what `submit`, a second `spc serve`, and the one after a crash need to know."""
        for process in self._processes.values():
            process.note_family()
        family = [member for process in self._processes.values() for member in process.family]
        record: dict[str, object] = {
            "owner": f"{user_name()} (process {os.getpid()} on {socket.gethostname()})",
            "tiled": self.tiled_uri,
            "queue": self.queue_address,
            "queue_key": self.queue_key,
            "processes": sorted((member.pid, member.create_time()) for member in family),
        }
        if record != self._record:
            with suppress(OSError):  # a full disk is no reason to stop serving
                self._state.write("running.json", record)
                self._record = record

    def _wait_until_listening(self, name: str) -> None:
        process = self._processes[name]
        self._write_record()
        if not wait_for(
            lambda: not process.pid or is_listening(*self._listens[name]), _START_TIMEOUT_S
        ):
            raise process.failure(f"did not start in {_START_TIMEOUT_S} s")
        if not process.pid:
            raise process.failure("could not start")

    def _open_environment(self) -> None:
        """Load the profile: until then the queue knows no plan, and refuses every item."""
        with connect(self.queue_address, self.queue_key, timeout_s=30) as queue:
            queue.environment_open()
            wait_for(lambda: queue.status(reload=True)["manager_state"] == "idle", _START_TIMEOUT_S)
            if not queue.status(reload=True)["worker_environment_exists"]:
                raise self._processes["queue"].failure("could not open the lab")
            wait_for(lambda: queue.plans_allowed(reload=True)["plans_allowed"], 10)
            queue.queue_autostart(self._autostart)
        self._write_record()

    def _stop(self) -> None:
        with ExitStack() as stops:  # each is tried, even after a second Ctrl-C
            for name in ("redis", "tiled", "worker", "queue"):  # last first
                if name in self._processes:
                    stops.callback(self._processes[name].stop)
            if self._processes["queue"].pid and is_listening(*self._listens["queue"]):
                with suppress(SpcError), connect(self.queue_address, self.queue_key) as queue:
                    wind_down(queue)


def _resolve(host: str) -> str:
    try:
        return socket.gethostbyname(host or "?")
    except (OSError, UnicodeError):
        raise InputError(f"The host is {host!r}; expected a name or an IPv4 address.") from None


def _free_port(host: str, port: int, option: str = "") -> int:
    """Return the port if it can be listened on; for 0, any that can."""
    try:
        with socket.create_server((host, port)) as probe:
            return int(probe.getsockname()[1])
    except (OSError, OverflowError) as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
        raise InputError(
            f"Cannot listen on {host}:{port}: {cause}. Choose another with --host or {option}."
        ) from None


def _check_redis(address: str) -> None:
    import redis

    try:
        with redis.from_url(f"redis://{address}", socket_timeout=3, retry=None) as client:
            client.ping()
    except (redis.RedisError, ValueError) as error:
        shown = re.sub(r"^.*@", "", address)
        raise InputError(
            f"Cannot use the Redis at {shown}: {error} Expected [:PASSWORD@]HOST[:PORT][/DB]; "
            "leave --redis out to have one started."
        ) from None
