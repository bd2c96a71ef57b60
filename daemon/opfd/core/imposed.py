"""What is laid over telemetry before a solve: operators' overrides, and controls that opfd must not move."""

from typing import Literal

from msgspec import Struct


class Override(Struct, frozen=True):
    """An operator's value for one cell of telemetry. A control is made manual by one of `manual`."""

    table: str
    id: int
    column: str
    value: float
    since: float  # Unix time
    until: float | None
    user: str | None = None
    reason: str | None = None

    @property
    def cell(self) -> tuple[str, int, str]:
        return self.table, self.id, self.column

    def has_ended(self, unix: float) -> bool:
        return self.until is not None and unix >= self.until


class Hold(Struct, frozen=True):
    """One control, known by its place in `setpoints`, that stays at `value`."""

    table: str
    id: int
    column: str
    cause: Literal["manual", "not_following"]
    value: float
    # Of one that is not following:
    wanted: float | None = None  # the setpoint that it missed
    retry: float | None = None  # the setpoint that is published in place of `value`, to see if it moves
    is_fixed: bool = True  # else it is only alarmed, since holding it would do harm

    @property
    def cell(self) -> tuple[str, int, str]:
        return self.table, self.id, self.column


class Imposed(Struct, frozen=True):
    """It is stored and recorded as it is. With a grid state, it decides a solve."""

    overrides: tuple[Override, ...] = ()
    holds: tuple[Hold, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.overrides or self.holds)
