"""How a user's mistake is raised and shown."""

import contextlib
import dataclasses
import difflib
import errno
import numbers
import re
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

# Control characters, and the marks that change the direction of text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """One line that cannot steer a terminal, whatever a label or a file name put into it."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], " ".join(text.splitlines()))


class UserError(ValueError):
    """Bad input. The message is one line that names the value and the remedy."""

    def __str__(self) -> str:
        return printable(super().__str__())


class Diverged(UserError):
    """Training stopped being finite."""


class AudioWarning(UserWarning):
    """The work went on, but the result may not be what was meant."""


def warn(message: str) -> None:
    warnings.warn(printable(message), AudioWarning, stacklevel=3)


def listed(names: Iterable[str], *, most: int = 8) -> str:
    """Joins names for a message, counting those that do not fit."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def unknown(kind: str, name: str, known: Iterable[str]) -> UserError:
    """The error for a name that is not among `known`, with the likeliest one meant."""
    known = list(known)
    close = difflib.get_close_matches(name, known, n=1, cutoff=0.75)
    remedy = f"did you mean {close[0]}?" if close else f"choose from {listed(known, most=24)}"
    return UserError(f"unknown {kind} {name!r}: {remedy}")


def install_command(extra: str) -> str:
    """How to add an extra from any folder. It names this Python, which has the package already."""
    on_path = shutil.which("python")
    is_ours = on_path and Path(on_path).parent == Path(sys.executable).parent
    python = "python" if is_ours else sys.executable
    python = f'"{python}"' if " " in python else python
    return f'{python} -m pip install "neurosynth-jax[{extra}]"'


def missing_extra(purpose: str, extra: str) -> UserError:
    return UserError(f"{purpose} needs the {extra} extra: {install_command(extra)}")


def check_range(name: str, value: float, low: float, high: float, unit: str = "") -> None:
    with contextlib.suppress(TypeError):
        if low <= value <= high:
            return
    shown = repr(value) if isinstance(value, str) else value
    raise UserError(f"{name} is {shown}: use a value from {low:.10g} to {high:.10g} {unit}".strip())


def check_seed(seed: int, name: str = "the seed") -> None:
    check_count(name, seed, least=0)


def check_count(name: str, value: int, *, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral):
        raise UserError(f"{name} is {value!r}: use a whole number")
    check_range(name, value, least, 2**31 - 1)


def check_whole_numbers(section: str, values: Any) -> None:
    """Checks the fields of a dataclass that are declared as `int`."""
    for field in dataclasses.fields(values):
        if field.type is int and not isinstance(getattr(values, field.name), int):
            raise UserError(f"{section}.{field.name} must be a whole number")


def is_disk_full(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _explain(error: Exception) -> str:
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    where = f"{error.filename}: " if error.filename else ""
    full = is_disk_full(error)
    return f"{where}{error.strerror}: {'make room' if full else 'check the path'} and try again"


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
            print("error:", printable(_explain(error)), file=sys.stderr)
            raise SystemExit(2) from None
        except KeyboardInterrupt:
            raise SystemExit(130) from None
