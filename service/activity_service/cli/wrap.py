"""The command that runs a wrapper. It imports the wrapper only when it runs, so that the others start quickly."""

import asyncio
import sys
from collections.abc import Callable
from pathlib import Path

import click

from activity_service import client
from activity_service.cli.calling import BAD_INPUT, NOT_ALLOWED, explained
from activity_service.cli.display import printable
from activity_service.cli.options import with_settings
from activity_service.client.signals import stopping_on_signals
from activity_service.settings import Settings

_PORT = click.IntRange(1, 65535)


class _Refusal(click.ClickException):
    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(printable(message))
        vars(self)["exit_code"] = exit_code


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Only check the file.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", type=_PORT, default=8090, show_default=True, help="The port for the API's callers.")
@click.option("--metrics-port", type=_PORT, help="Serve /healthz, /readyz and /metrics on this port.")
@click.option("--url", envvar="ACTIVITY_URL", show_envvar=True, help="The service, or several with commas between.")
@click.option("--key", envvar="ACTIVITY_KEY", show_envvar=True, help="Its key, with the scopes write and work.")
@with_settings("log_level", "log_format")
def wrap(
    _: Settings,
    file: Path,
    check: bool,
    host: str,
    port: int,
    metrics_port: int | None,
    url: str | None,
    key: str | None,
) -> None:
    """Stand in front of an asynchronous API, and track its tasks as FILE says."""
    from activity_service.wrapper.expressions import Mistake
    from activity_service.wrapper.limits import allow_open_files
    from activity_service.wrapper.loading import doubts_about, load
    from activity_service.wrapper.process import Addresses, CannotListen, Wrapper

    try:
        configuration = load(file)
        # Callers wait for these calls, so a service that is away is given up on soon.
        service = client.AsyncClient(url, key, timeout=5, retry_for=1)
    except (Mistake, ValueError) as mistake:
        raise _Refusal(str(mistake), BAD_INPUT) from None
    for doubt in doubts_about(configuration):
        click.echo(printable(f"Warning: {doubt}"), err=True)
    if check:
        click.echo(printable(f"{file} is valid. It tracks {', '.join(configuration.routes)}."))
        return

    async def main() -> None:
        stop = asyncio.Event()
        with stopping_on_signals(asyncio.get_running_loop(), stop):
            async with service:
                await Wrapper(configuration, service).run(Addresses(host, port, metrics_port), stop)

    allow_open_files()
    try:
        with asyncio.Runner(loop_factory=_loop_factory()) as runner:
            runner.run(main())
    except CannotListen as error:
        raise _Refusal(str(error), 1) from None
    except (client.WrongNamespace, client.NamespaceDisabled) as error:
        raise _Refusal(explained(error), NOT_ALLOWED) from None
    except (client.Unauthorized, client.Forbidden):
        advice = "Pass one with both the scopes write and work as --key, or set ACTIVITY_KEY."
        raise _Refusal(f"The service refuses the wrapper's key. {advice}", NOT_ALLOWED) from None


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    if sys.platform == "win32":
        return asyncio.new_event_loop
    import uvloop

    return uvloop.new_event_loop
