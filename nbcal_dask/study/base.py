"""What every block of the study file shares."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


class Spec(BaseModel):
    """A block of the study file. Unknown keys are errors."""

    # Schemas are built on first use, which keeps the start of every command and worker short.
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True)


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


def _finite(value: Any) -> Any:
    if isinstance(value, float) and value - value != 0:
        raise ValueError("should be a finite number")
    return _not_a_switch(value)


Number = Annotated[float, BeforeValidator(_finite)]
Bound = Annotated[float, BeforeValidator(_not_a_switch)]
"""A number that may be infinite."""
Count = Annotated[int, BeforeValidator(_finite)]
"""A whole number, which may be typed as 1e6."""
MAX_RUNS = 10_000_000_000
RunCount = Annotated[Count, Field(ge=1, le=MAX_RUNS)]
TrialCount = Annotated[Count, Field(ge=2, le=MAX_RUNS)]
Seed = Annotated[Count, Field(ge=0, lt=2**63)]
