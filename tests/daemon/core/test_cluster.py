"""A standby's decisions, with the shared state passed by hand."""

from dataclasses import replace
from math import inf

import msgspec
import pytest

from driving.core import DEMO, MINE_ALARM, Core, loads, mine, model
from equipped import edited
from opfd.core.cluster import MAX_VACANCY_S, TAKEOVER, Role, digest_of

TRIP = {"id": [11], "in_service": [False]}


class Member(Core):
    def __init__(self, run, network=DEMO, **settings):
        super().__init__(network, alarms__on_delay_s=0, **settings)
        self.dispatcher.run, self.role = run, Role(self.dispatcher, self.now)
        self.role.advance(self.now)

    def follow(self, active, *, copies=True):
        self.role.active_seen = self.now
        self.role.follow(over_the_wire(active.role.shared_state(active.now)), self.now)
        self.role.advance(self.now)
        if copies and self.role.wants_grid:
            self.role.take_grid(over_the_wire(active.role.grid_copy(active.now)), self.now)

    def take_over(self, epoch=2, until=inf):
        self.role.take_over(epoch, until, self.now)
        return self.solve()


def over_the_wire(record):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(record), type=type(record))


@pytest.fixture
def active():
    active = Member("a", mode="closed_loop")
    active.take_over(epoch=1)
    assert active.tick(loads=mine(18.0))["mode"] == "closed_loop"
    return active


def standby_of(active, network=DEMO, *, copies=True, **settings):
    standby = Member("b", network, mode="closed_loop", **settings)
    standby.seq = active.seq
    standby.follow(active, copies=copies)
    setpoints = standby.tick()
    assert (setpoints["mode"], setpoints["epoch"], standby.status["role"]) == ("advisory", 0, "standby")
    return standby


def test_a_late_standby_goes_on_in_closed_loop_with_the_same_setpoints(active):
    last = active.tick(branches=TRIP)
    first = standby_of(active, state_dir="elsewhere").take_over()
    assert (first["mode"], first["epoch"]) == ("closed_loop", 2)
    assert first["gens"]["p_mw"] == pytest.approx(last["gens"]["p_mw"], abs=0.05)


def test_telemetry_that_overtakes_the_copy_of_the_grid_state_stands(active):
    active.tick(branches=TRIP)
    standby, copy = standby_of(active, copies=False), active.role.grid_copy(active.now)
    standby.send(branches=TRIP | {"in_service": [True]})
    standby.role.take_grid(copy, standby.now)
    values = standby.dispatcher.intake.grid.values
    assert (values["branch_in_service"][10], values["p_load_mw"][-1]) == (1, 18)


def test_a_standby_that_missed_a_message_copies_the_grid_state_again(active):
    standby = standby_of(active)
    active.tick(branches=TRIP)
    standby.send(seq=standby.seq + 2)
    standby.follow(active)
    assert standby.dispatcher.intake.grid.values["branch_in_service"][10] == 0


def lose_and_regain_feed(standby):
    standby.wait(11)
    standby.role.advance(standby.now)
    standby.tick()
    standby.wait(0)


def outlast_the_vacancy(standby):
    standby.elapsed_s += MAX_VACANCY_S + 1
    standby.tick()


@pytest.mark.parametrize(
    ("options", "befalls", "words"),
    [
        ({"network": edited(DEMO, "branches", b_pu={3: 0.5})}, Member.tick, "case or configuration"),
        ({"setpoints__valid_s": 11}, Member.tick, "case or configuration"),
        ({"copies": False}, Member.tick, "grid state"),
        ({}, lambda standby: standby.wait(11), "no usable telemetry"),
        ({}, lose_and_regain_feed, "grid state"),
        ({}, Member.fail, "last solve failed"),
        ({}, lambda standby: standby.tick(loads=loads(1, quality=["stale"] * 30)), "held"),
        ({}, outlast_the_vacancy, "no active daemon"),
    ],
)
def test_an_unfit_standby_takes_over_in_advisory_mode_with_an_alarm(active, options, befalls, words):
    befalls(standby := standby_of(active, **options))
    assert standby.take_over()["mode"] == "advisory"
    assert words in standby.alarms()[TAKEOVER]["text"] == standby.status["suspended"]
    standby.dispatcher.set_mode("advisory", standby.now)
    standby.role.advance(standby.now)
    assert TAKEOVER not in standby.alarms()


def test_a_loop_that_was_open_stays_open_whatever_the_standby_was_started_with(active):
    active.dispatcher.set_mode("advisory", active.now)
    standby = standby_of(active)
    assert (standby.take_over()["mode"], TAKEOVER in standby.alarms()) == ("advisory", False)


def test_setpoints_are_advisory_from_the_end_of_the_lease_even_before_the_daemon_has_noticed(active):
    active.dispatcher.active_until = active.now.steady + 1
    active.elapsed_s += 1
    assert (active.tick()["mode"], active.status["role"]) == ("advisory", "standby")


@pytest.mark.parametrize("mode", ["closed_loop", "advisory"])
def test_a_daemon_that_gets_its_lease_back_goes_on_as_it_was(active, mode):
    active.role.active_seen = active.now
    active.dispatcher.set_mode(mode, active.now)
    active.role.step_down("Why", active.now)
    assert [each["mode"] for each in active.dispatcher.revocations] == ["advisory"]
    assert (active.tick()["mode"], active.take_over(epoch=1)["mode"]) == ("advisory", mode)


def test_acknowledgements_and_shelves_follow_but_do_not_cover_what_is_raised_later(active):
    standby, alarms = standby_of(active), active.dispatcher.alarms
    alarms.acknowledge(MINE_ALARM)
    until = alarms.shelve(MINE_ALARM, 900, active.now)
    standby.follow(active)
    assert (
        standby.alarms("shelved")[MINE_ALARM].items()
        >= {"shelved_until": until, "acknowledged": True}.items()
    )
    alarms.unshelve(MINE_ALARM)
    alarms.acknowledge(MINE_ALARM)
    standby.follow(active)
    assert standby.alarms()[MINE_ALARM]["acknowledged"]
    standby.tick(loads=mine(8.0))
    standby.wait(3)
    standby.tick(loads=mine(18.0))
    standby.take_over()
    assert not standby.alarms()[MINE_ALARM]["acknowledged"]


def test_overrides_and_manual_controls_bind_a_standby_as_they_did_the_active_daemon(active):
    standby = standby_of(active)
    active.command("manual", table="gens", id=3)
    active.command("override", table="gens", id=2, column="p_max_mw", value=20, duration_s=60, reason="why")
    last = active.tick(loads=loads(0.8))
    standby.tick(loads=loads(0.8))  # so the unit has moved on in its own setpoints
    standby.follow(active)
    first = standby.take_over()
    assert first["gens"]["p_mw"] == pytest.approx(last["gens"]["p_mw"], abs=0.05)
    for name in ("overrides", "fixed"):
        assert standby.status[name] == active.status[name] != []
    standby.wait(61)
    assert [each["column"] for each in standby.status["overrides"]] == ["manual"]


def test_a_release_reaches_a_standby_and_an_override_expires_there_once(active):
    standby = standby_of(active)
    active.command("manual", table="gens", id=3, duration_s=1)
    active.command("manual", table="gens", id=4)
    standby.follow(active)
    standby.wait(2)
    active.command("manual", table="gens", id=4, manual=False)
    standby.follow(active)
    assert (standby.status["overrides"], standby.dispatcher.wants_solve) == ([], True)
    assert [entry.event for entry in standby.dispatcher.events.recent].count("expired") == 1


def test_overrides_outlast_a_change_of_configuration_with_every_daemon_down(active):
    active.command("manual", table="gens", id=3)
    later = standby_of(active, copies=False, setpoints__valid_s=11)
    later.take_over()
    assert later.status["overrides"] == active.status["overrides"]


def test_a_control_that_does_not_follow_stays_held_and_acknowledged(active):
    standby, before = standby_of(active), active.role.operators_state()
    for _ in range(6):
        active.elapsed_s = standby.elapsed_s = (
            active.elapsed_s + active.dispatcher.model.config.setpoints.ramp_horizon_s / 4
        )
        for each in (active, standby):
            each.tick(gens={"id": [3], "p_mw": [1.0]})
    assert active.role.operators_state() != before
    active.command("ack", alarm="not_following:gen:3")
    standby.follow(active)
    standby.take_over()
    assert standby.status["fixed"] == active.status["fixed"] != []
    assert standby.alarms()["not_following:gen:3"]["acknowledged"]


def test_the_digest_passes_over_names_of_files_and_each_machines_own_settings():
    own = {"bus__publish": "ipc://p", "mode": "closed_loop", "cluster__lease_s": 1}
    assert digest_of(model(replace(DEMO, name="copy"), **own)) == digest_of(model())
