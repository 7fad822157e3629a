"""Give commands the declared options as flags."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Option

from spartucker.cli.output import as_flags
from spartucker.errors import OptionError
from spartucker.options import SETTINGS, ReadOptions

Command = Callable[..., None]

READING = tuple(name for name in ReadOptions.settings() if name not in ("labels", "compact"))
RUNNING = ("memory", "threads", "scratch")
_REPEATABLE = ("bin",)

Json = Annotated[bool, Option("--json", help="Print one JSON object a line for each input.")]
Force = Annotated[bool, Option("--force", help="Replace an existing output.")]


def taking(*names: str) -> Callable[[Command], Command]:
    """Add these options to a command, whose `**given` gets the values of those that are used."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def parsing(**words: Any) -> None:
            given = {name: words.pop(name) for name in names}
            command(**words, **{n: _parsed(n, v) for n, v in given.items() if v is not None})

        *own, _ = inspect.signature(command).parameters.values()
        parameters = [*own, *map(_parameter, names)]
        parsing.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        parsing.__annotations__ = {each.name: each.annotation for each in parameters}
        return parsing

    return decorate


def _parameter(name: str) -> inspect.Parameter:
    setting, flag = SETTINGS[name], as_flags(f"`{name}`")
    if not setting.metavar and setting.default is None:  # A switch that may stay unsaid.
        flag += f"/--no-{flag[2:]}"
    declared = Option(flag, metavar=setting.metavar or None, help=as_flags(setting.described))
    given = list[str] if name in _REPEATABLE else str if setting.metavar else bool
    kind = Annotated[given | None, declared]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)


def _parsed(name: str, text: str | bool | list[str]) -> Any:
    if isinstance(text, list):
        text = ",".join(text)
    try:
        return text if isinstance(text, bool) else SETTINGS[name].parse(text)
    except ValueError:
        raise OptionError(f"`{name}` takes {SETTINGS[name].takes}; got {text!r}") from None
