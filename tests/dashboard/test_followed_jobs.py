import pytest
import trio

from hive import settings
from hive.client.session.session import Session
from hive.dashboard.followed_jobs import IDLE_SECONDS, IN_USE_SECONDS, WATCHES, Watches
from hive.errors import HiveError
from tests.dashboard.statuses import summary


async def test_viewers_share_a_bounded_set_of_watches(mock_clock):
    with Session(settings.network(), "local", print, slots=1) as session:

        def tickets():
            return session.ask(lambda then: then(len(session.core.tickets)))

        async with trio.open_nursery() as nursery:
            watches = Watches(session, nursery)
            first = [watches.open(summary(n)) for n in range(WATCHES)]
            assert [watches.open(summary(n)) for n in range(WATCHES)] == first
            with pytest.raises(HiveError, match="other jobs are open"):
                watches.open(summary(WATCHES))
            assert tickets() == WATCHES

            mock_clock.jump(IN_USE_SECONDS + 1)
            watches.open(summary(0))
            watches.open(summary(WATCHES))
            assert tickets() == 2

            mock_clock.jump(IDLE_SECONDS + 1)
            watches.drop_idle()
            assert tickets() == 0
