"""Reading what a stored file holds: nothing in it is used before it has been checked."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from fbsde_gym.checks import InputError, array_fault


class MismatchError(InputError):
    """The file is sound, and what was given with it does not fit."""


class DamageError(Exception):
    """Says what is wrong with a file's contents. `reading` adds the file's name and the remedy."""


class Record(BaseModel):
    """A JSON object with exactly these fields, of exactly these types."""

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def checked(cls, data: Any) -> Self:
        try:
            return cls.model_validate_json(json.dumps(data))
        except ValidationError as error:
            first = error.errors()[0]
            raise DamageError(f"{'.'.join(map(str, first['loc'])) or 'its header'}: {first['msg']}") from None


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise DamageError(fault)


def require_array(name: str, array: Any, shape: tuple[int | None, ...], dtype: Any, finite: bool = True) -> None:
    require(not (fault := array_fault(name, array, shape, dtype, finite)), fault)


@contextmanager
def reading(path: object, remedy: str = "Copy or train it again.") -> Iterator[None]:
    """Whatever goes wrong with the file's values in this block, the caller gets an `InputError` that names it."""
    try:
        yield
    except MismatchError:
        raise
    except Exception as error:
        kind = "" if isinstance(error, DamageError | InputError) else f"{type(error).__name__}: "
        reason = (str(error).strip().splitlines() or [""])[0][:300].rstrip(".")
        raise InputError(f"{path} is truncated, damaged or of another kind ({kind}{reason}). {remedy}") from None
