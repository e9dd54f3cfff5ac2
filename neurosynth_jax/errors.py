"""How a user's mistake is raised and shown."""

import contextlib
import dataclasses
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any


class UserError(ValueError):
    """Bad input. The message is one line that names the value and the remedy."""


class AudioWarning(UserWarning):
    """The work went on, but the result may not be what was meant."""


def warn(message: str) -> None:
    warnings.warn(message, AudioWarning, stacklevel=3)


def listed(names: Iterable[str], *, most: int = 8) -> str:
    """Joins names for a message, counting those that do not fit."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def unknown(kind: str, name: str, known: Iterable[str]) -> UserError:
    """The error for a name that is not among `known`, with the likeliest one meant."""
    known = list(known)
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.75)
    remedy = f"did you mean {close[0]}?" if close else f"choose from {listed(known, most=12)}"
    return UserError(f"unknown {kind} {name!r}: {remedy}")


def check_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise UserError(f"{name} is {value}: use a value from {low:.10g} to {high:.10g}")


def check_whole_numbers(section: str, values: Any) -> None:
    """Checks the fields of a dataclass that are declared as `int`."""
    for field in dataclasses.fields(values):
        if field.type is int and not isinstance(getattr(values, field.name), int):
            raise UserError(f"{section}.{field.name} must be a whole number")


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """For commands: shows a mistake or a warning as one line, and exits with 2 on a mistake."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            raise SystemExit(141) from None
        except (UserError, OSError) as error:
            print("error:", " ".join(str(error).splitlines()), file=sys.stderr)
            raise SystemExit(2) from None
        except KeyboardInterrupt:
            raise SystemExit(130) from None
