"""The commands that the daemon takes, and their decoding."""

from typing import Annotated, ClassVar, get_args

import msgspec
from msgspec import Meta, Struct

from opfd.bus.protocol import UNREADABLE, Mode, Rejected, Time, require_version

MAX_COMMAND_BYTES = 64_000

Text = Annotated[str, Meta(max_length=500)]
Duration = Annotated[float, Meta(gt=0, le=1e9)]


class Command(Struct, tag_field="command", tag=str.lower, kw_only=True):
    changes: ClassVar[bool] = False  # else it only reads
    v: float
    time: Time | None = None
    user: Text | None = None  # these two are for the journal
    reason: Text | None = None

    @classmethod
    def name(cls) -> str:
        return str(cls.__struct_config__.tag)


class Snapshot(Command):
    pass


class Status(Command):
    pass


class Alarms(Command):
    pass


class GetNetwork(Command, tag="network"):
    pass


class GetOutage(Command, tag="outage"):
    outage: Text  # its name


class Journal(Command):
    limit: Annotated[int, Meta(ge=1, le=10_000)] = 100
    after: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0  # an entry's id


class Ack(Command):
    changes = True
    alarm: Text


class Shelve(Command):
    changes = True
    alarm: Text
    duration_s: Annotated[float, Meta(gt=0)]


class Unshelve(Command):
    changes = True
    alarm: Text


class SetMode(Command, tag="mode"):
    changes = True
    mode: Mode


class Handover(Command):
    changes = True
    to: Text | None = None  # a standby's command endpoint or host


class AboutElement(Command):
    changes = True
    table: Text  # of telemetry
    id: Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)] | Text


class Manual(AboutElement):
    manual: bool = True
    duration_s: Duration | None = None


class SetOverride(AboutElement, tag="override"):
    column: Text
    value: bool | float
    duration_s: Duration


class Release(AboutElement):
    column: Text


class Reload(Command):
    changes = True


_Any = (
    Snapshot | Status | Alarms | GetNetwork | GetOutage | Journal | Ack | Shelve | Unshelve | SetMode | Reload
)
_Any |= Handover | Manual | SetOverride | Release
READING = frozenset(kind.name() for kind in get_args(_Any) if not kind.changes)
_COMMAND = msgspec.msgpack.Decoder(_Any)


def decode_command(payload: bytes) -> Command:
    if len(payload) > MAX_COMMAND_BYTES:
        raise Rejected("oversized", f"a command is at most {MAX_COMMAND_BYTES} bytes")
    require_version(payload)
    try:
        return _COMMAND.decode(payload)
    except UNREADABLE as error:
        cause = str(error)
        if cause.endswith("`$.command`"):
            cause = f"unknown command; there are {', '.join(kind.name() for kind in get_args(_Any))}"
        elif cause.endswith("`$.mode`"):
            cause = "mode must be advisory or closed_loop"
        raise Rejected("malformed", cause) from None
