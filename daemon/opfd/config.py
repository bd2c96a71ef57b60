"""The configuration file: the solver's settings, and the daemon's tables beside them."""

import os
from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field

from opfcore import Meters, Settings, SettingsError
from opfd.bus import endpoints
from opfd.bus.protocol import Mode
from opfd.logs import Level
from opfd.tomlfile import explain, read_toml

VERSION = 1

Positive = Annotated[float, Meta(gt=0)]  # may be inf, which switches a limit off
Finite = Annotated[float, Meta(gt=0, le=1e9)]
ZeroOrMore = Annotated[float, Meta(ge=0, le=1e9)]

_PATHS = (
    "cost_table",
    "state_dir",
    "bus.keys",
    "record.path",
    "cluster.ca_file",
    "cluster.cert_file",
    "cluster.key_file",
)
# A reload leaves these as they are, and the daemons of a cluster may differ in them.
FIXED_AT_START = ("mode", "state_dir", "metrics", "log_level", "bus", "record", "cluster")


class _ConfigTable(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class BusConfig(_ConfigTable, frozen=True, kw_only=True):
    telemetry: str = endpoints.TELEMETRY
    publish: str = endpoints.PUBLISH
    command: str = endpoints.COMMAND
    feed: tuple[str, ...] = ()
    keys: str | None = None  # the key folder
    feed_keys: dict[str, str] = field(default_factory=dict)  # a feed's endpoint, to its public key's file
    insecure: bool = False
    max_message_mb: Annotated[float, Meta(ge=0.001, le=1024)] = 8.0


class TelemetryConfig(_ConfigTable, frozen=True, kw_only=True):
    timeout_s: Positive = 10.0
    sources: tuple[str, ...] = ()  # each must be heard within the timeout; without them, any one will do
    max_age_s: Positive = inf
    absurd_factor: Annotated[float, Meta(gt=1, le=1e6)] = 10.0
    bad_rows: Literal["reject", "skip"] = "reject"
    max_held_share: Annotated[float, Meta(ge=0, le=1)] = 0.5  # of the load, before the loop is suspended


class EstimatorConfig(_ConfigTable, frozen=True, kw_only=True):
    enabled: bool = True
    max_age_s: Positive = 60.0  # of a reading


class FeedbackConfig(_ConfigTable, frozen=True, kw_only=True):
    enabled: bool = True
    # Kept from each limit, beside the back-off for noise.
    voltage_margin_pu: Annotated[float, Meta(ge=0, le=0.1)] = 0.0
    overload_margin: Annotated[float, Meta(ge=0, le=0.5)] = 0.0  # share of the rating
    reactive_margin: Annotated[float, Meta(ge=0, le=0.25)] = 0.0  # share of the unit's range


class FollowingConfig(_ConfigTable, frozen=True, kw_only=True):
    enabled: bool = True
    horizon_s: ZeroOrMore | None = None  # else setpoints.ramp_horizon_s
    readings: Annotated[int, Meta(ge=2, le=10**6)] = 5  # that the horizon must span too


class SetpointsConfig(_ConfigTable, frozen=True, kw_only=True):
    valid_s: Finite = 10.0
    budget_ms: Positive = 1000.0
    ramp_horizon_s: Finite = 60.0
    ramp_percent_per_min: Positive = inf  # of the case's Pmax, for each unit with no [[ramp]]
    case_ramps: bool = False  # a unit with no [[ramp]] has the case file's rate, if that gives one


class RampRate(_ConfigTable, frozen=True, kw_only=True):
    gen: int | str
    mw_per_min: Positive


class AlarmsConfig(_ConfigTable, frozen=True, kw_only=True):
    deadband_pu: ZeroOrMore = 0.0005
    on_delay_s: ZeroOrMore = 1.0
    off_delay_s: ZeroOrMore = 2.0
    max_shelve_s: Finite = 86_400.0


class CommandsConfig(_ConfigTable, frozen=True, kw_only=True):
    max_age_s: Finite = 5.0
    max_override_s: Finite = 604_800.0


class RecordConfig(_ConfigTable, frozen=True, kw_only=True):
    path: str | None = None
    max_mb: Finite = 1000.0
    when_full: Literal["stop", "rotate"] = "stop"


class ClusterConfig(_ConfigTable, frozen=True, kw_only=True):
    etcd: tuple[str, ...] = ()  # the URLs of its members
    name: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.-]{1,64}$")] | None = None
    lease_s: Annotated[int, Meta(ge=1, le=30)] = 3
    advertise: str | None = None  # the command endpoint as others reach it
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class Config(Settings, frozen=True, kw_only=True):
    version: Literal[1] = 1
    mode: Mode = "advisory"
    cost_table: str | None = None  # a CSV file, which is read into `costs` along with the case
    state_dir: str | None = None
    metrics: str | None = None  # HOST:PORT
    log_level: Level = "info"
    bus: BusConfig = field(default_factory=BusConfig)
    telemetry: TelemetryConfig = TelemetryConfig()
    meters: Meters = Meters()
    estimator: EstimatorConfig = EstimatorConfig()
    feedback: FeedbackConfig = FeedbackConfig()
    setpoints: SetpointsConfig = SetpointsConfig()
    following: FollowingConfig = FollowingConfig()
    ramps: tuple[RampRate, ...] = field(default=(), name="ramp")
    alarms: AlarmsConfig = AlarmsConfig()
    commands: CommandsConfig = CommandsConfig()
    record: RecordConfig = RecordConfig()
    cluster: ClusterConfig = ClusterConfig()

    @property
    def settings(self) -> Settings:
        """The solver's part alone."""
        return Settings(**{name: getattr(self, name) for name in Settings.__struct_fields__})


def load_config(path: Path | None = None, flags: Mapping[str, Any] | None = None) -> Config:
    """Read a file, and lay over it those `flags` that are not None, given by keys such as `bus.publish`."""
    if path is None:
        return overridden(Config(), flags or {})
    config = read_toml(path, Config, version=VERSION)
    tables = msgspec.to_builtins(config)
    _anchor_paths(tables, path.parent, config.security.files)
    return overridden(msgspec.convert(tables, Config), flags or {})


def overridden(config: Config, flags: Mapping[str, Any]) -> Config:
    tables = msgspec.to_builtins(config)
    for dotted, value in flags.items():
        if value is not None:
            table, key = _holder(tables, dotted)
            table[key] = str(value) if isinstance(value, Path) else value
    try:
        return msgspec.convert(tables, Config)
    except msgspec.ValidationError as error:
        raise SettingsError(explain(error, Config, tables)[1]) from None


def write_config(config: Config, path: Path) -> None:
    path.write_bytes(msgspec.toml.encode(_without_nones(msgspec.to_builtins(config))))


def _anchor_paths(tables: dict[str, Any], folder: Path, outage_files: tuple[str, ...]) -> None:
    """A path in a file is relative to that file, wherever the daemon is started."""
    feed_keys = tables["bus"]["feed_keys"]
    outages = tables["security"]["outages"] = list(tables["security"]["outages"])
    places: list[tuple[Any, Any]] = [(outages, k) for k, entry in enumerate(outages) if entry in outage_files]
    places += [_holder(tables, dotted) for dotted in _PATHS] + [(feed_keys, feed) for feed in feed_keys]
    for table, key in places:
        if table[key] is not None:
            table[key] = os.path.abspath(folder / os.path.expanduser(table[key]))


def _holder(tables: dict[str, Any], dotted: str) -> tuple[dict[str, Any], str]:
    table, _, key = dotted.rpartition(".")
    return tables[table] if table else tables, key


def _without_nones(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nones(item) for key, item in value.items() if item is not None}
    return [_without_nones(item) for item in value] if isinstance(value, list | tuple) else value
