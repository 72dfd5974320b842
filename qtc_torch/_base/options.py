"""Options as frozen dataclasses: each field carries its default, its range and its help."""

import dataclasses
import math
import numbers
import typing
from collections.abc import Sequence
from typing import Any


def option(
    default: Any,
    help: str,
    *,
    above: float | None = None,
    least: float | None = None,
    most: float | None = None,
    choices: Sequence[str] | None = None,
) -> Any:
    limits = {"above": above, "least": least, "most": most, "choices": choices}
    return dataclasses.field(default=default, metadata={"help": help, **limits})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Checks every field against its annotation and its `option` limits."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            _check(field, getattr(self, field.name))


def accepted_types(field: dataclasses.Field) -> tuple[Any, ...]:
    return typing.get_args(field.type) or (field.type,)


def _check(field: dataclasses.Field, value: Any) -> None:
    kinds, name, limits = accepted_types(field), field.name, field.metadata
    wider = {int: numbers.Integral, float: numbers.Real}
    if isinstance(value, bool) or not isinstance(value, tuple(wider.get(k, k) for k in kinds)):
        expected = " or ".join("None" if k is type(None) else k.__name__ for k in kinds)
        raise TypeError(f"{name} must be {expected}, got {value!r}")
    if isinstance(value, str) and value not in limits["choices"]:
        raise ValueError(f"{name} must be one of {', '.join(limits['choices'])}, got {value!r}")
    if not isinstance(value, numbers.Real):
        return
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    if limits["above"] is not None and value <= limits["above"]:
        raise ValueError(f"{name} must be above {limits['above']}, got {value}")
    if limits["least"] is not None and value < limits["least"]:
        raise ValueError(f"{name} must be at least {limits['least']}, got {value}")
    if limits["most"] is not None and value > limits["most"]:
        raise ValueError(f"{name} must be at most {limits['most']}, got {value}")


def non_default(options: Options) -> dict[str, Any]:
    fields = dataclasses.fields(options)
    return {f.name: value for f in fields if (value := getattr(options, f.name)) != f.default}
