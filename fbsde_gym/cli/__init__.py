"""The `fbsde-gym` command."""

import io
import sys
import warnings

import typer

from fbsde_gym.checks import InputError
from fbsde_gym.cli import agents, experiments

_ABOUT = "Stochastic control environments, the Deep FBSDE controller, and how far any controller is from optimal."
app = typer.Typer(help=_ABOUT, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_FOR_ONE_AGENT = agents.envs, agents.train, agents.evaluate, agents.render, agents.export
for _command in (experiments.demo, *_FOR_ONE_AGENT, experiments.benchmark, experiments.report, experiments.reproduce):
    app.command()(_command)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page has no Greek letters
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="fbsde-gym")
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
