"""What makes a function public: files as data, the shared options, and the warnings."""

import inspect
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from functools import partial, wraps
from textwrap import indent
from typing import Any, TypeVar, cast, get_args

from mislib import core, files
from mislib.core import Data
from mislib.core.parameter_docs import ENTRIES, OPTION_ENTRIES

Function = TypeVar("Function", bound=Callable[..., object])


def opened(data: Data, arguments: Mapping[str, Any] | None = None) -> Data:
    """Read a path, or only the columns that `arguments` name. Other data pass through."""
    if not isinstance(data, str | os.PathLike):
        return data
    return (
        files.read_table(data) if arguments is None else files.read_for(data, arguments)
    )


def settled(value: Any) -> Any:
    """Turn each iterator in a call's arguments into a list, since reading uses it up."""
    if isinstance(value, dict):
        return {key: settled(item) for key, item in value.items()}
    return list(value) if isinstance(value, Iterator) else value


def _documented(text: str, shared: Collection[str]) -> str:
    """Expand each line such as ``{data y t shared}``. A method's own entry has priority."""
    own = re.findall(r"^ *(\w+) : ", text, re.MULTILINE)
    rest = [
        OPTION_ENTRIES[name] for name in OPTION_ENTRIES if name in {*shared} - {*own}
    ]
    entries = ENTRIES | {"shared": "\n".join(rest)}

    def expand(match: re.Match[str]) -> str:
        return indent(
            "\n".join(entries[n].rstrip() for n in match[2].split()), match[1]
        )

    return re.sub(r"^( *)\{([a-z ]+)\}$", expand, text, flags=re.MULTILINE)


def _with_shared_options(function: Function) -> inspect.Signature:
    """Return the signature, with each of its ``**shared`` options spelt out."""
    signature = inspect.signature(function, eval_str=True)
    *own, rest = signature.parameters.values()
    hints = get_args(rest.annotation)[0].__annotations__
    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    shared = [
        keyword(name, default=option.default, annotation=hints[name])
        for name, option in core.OPTIONS.items()
        if name in hints
    ]
    return signature.replace(parameters=own + shared)


def check_arguments(name: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse an argument that the function `name` lacks, with the reason or a hint."""
    for argument in given:
        if argument in known:
            continue
        if argument in core.OPTIONS:
            reason = core.OPTIONS[argument].refusal
            raise core.OptionError(f"{name} cannot take {argument}=, since {reason}.")
        close = get_close_matches(argument, known, 1)
        takes = f" It takes {core.listed(known, len(known))}."
        hint = f" Did you mean {close[0]!r}?" if close else takes
        raise core.OptionError(
            f"{name}() got an unexpected keyword argument {argument!r}.{hint}"
        )


def public(function: Function) -> Function:
    """Let `function` take a path, show and enforce its options, and issue warnings."""
    signature = _with_shared_options(function)
    known = signature.parameters
    defaults = {p.name: p.default for p in known.values() if isinstance(p.default, str)}

    @wraps(function)
    def call(data: Data, **arguments: Any) -> object:
        check_arguments(function.__name__, arguments, known)
        arguments = settled(arguments)
        result = function(opened(data, defaults | arguments), **arguments)
        if isinstance(result, core.Result):
            core.announce(result.cautions)
        return result

    call.__signature__ = signature  # type: ignore[attr-defined]
    call.__doc__ = _documented(function.__doc__ or "", known)
    return cast(Function, call)
