"""Alarms that a feed reports about itself."""

from driving.core import Core, mine
from opfd.core.feed_alarms import LAPSE_S

LOST = {"kind": "link_lost", "priority": "high", "text": "No link"}


def test_a_feeds_alarm_stands_until_that_feed_sends_a_list_without_it():
    core = Core()
    core.send(source="rtu", feed_alarms=[LOST])
    core.send(source="rtu:2", feed_alarms=[])
    core.send(source="rtu", loads=mine(12.0))
    alarm = core.alarms()["feed:rtu:link_lost"]
    assert (alarm["kind"], alarm["priority"], alarm["text"]) == ("feed_fault", "high", "rtu: No link")
    core.send(source="rtu", feed_alarms=[])
    assert (list(core.alarms()), list(core.alarms("cleared"))) == ([], ["feed:rtu:link_lost"])


def test_a_list_of_alarms_is_no_sign_of_life_and_lapses_with_its_feed():
    core = Core()
    for _ in range(12):
        core.send(feed_alarms=[LOST])
        core.wait(1)
    assert core.alarms().keys() == {"feed_lost", "feed:scada:link_lost"}
    core.wait(LAPSE_S)
    assert core.alarms().keys() == {"feed_lost"}


def test_a_malformed_or_overlong_list_is_rejected():
    core = Core(solved=False)
    for alarms in ([LOST | {"kind": "a:b"}], [LOST | {"text": "x" * 301}], [LOST] * 11):
        assert not core.send(feed_alarms=alarms)
