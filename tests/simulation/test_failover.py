from collections import Counter

from activity_service.times import SECOND, system_clock
from tests.simulation.failover import figures_of
from tests.simulation.features.live import SetValue, Watch
from tests.simulation.history import DEFAULT, Call, History
from tests.simulation.stage import Outcome


def test_figures_leave_out_streams_and_the_last_look():
    write = SetValue("north", 1, 0)
    spans = ((write, 0, 1), (Watch("value:north", system_clock), 0, 9), (write, 2, 4), (write, 30, 40))
    history = History(0, [Call(DEFAULT, each, began * SECOND, ended * SECOND, 200) for each, began, ended in spans])
    figures = figures_of(Outcome(history, [], Counter(), calmed=5 * SECOND, repaired=20 * SECOND))
    assert figures["acknowledged writes"] == 2
    assert figures["slowest call"] == "2.00 s"
    assert figures["longest time without an acknowledged write"] == "3.00 s"
