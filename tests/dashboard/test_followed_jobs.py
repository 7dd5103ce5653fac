import pytest
import trio

from hive import settings
from hive.client.session.session import Session
from hive.dashboard.followed_jobs import IDLE_SECONDS, IN_USE_SECONDS, MAX_FOLLOWED, FollowedJobs
from hive.errors import HiveError
from tests.dashboard.statuses import summary


async def test_viewers_share_a_bounded_set_of_followed_jobs(mock_clock):
    with Session(settings.network(), "local", print, slots=1) as session:

        def channels():
            return session.ask(lambda then: then(len(session.core.channels)))

        async with trio.open_nursery() as nursery:
            followed = FollowedJobs(session, nursery)
            first = [followed.open(summary(n)) for n in range(MAX_FOLLOWED)]
            assert [followed.open(summary(n)) for n in range(MAX_FOLLOWED)] == first
            with pytest.raises(HiveError, match="other jobs are open"):
                followed.open(summary(MAX_FOLLOWED))
            assert channels() == MAX_FOLLOWED

            mock_clock.jump(IN_USE_SECONDS + 1)
            followed.open(summary(0))
            followed.open(summary(MAX_FOLLOWED))
            assert channels() == 2

            mock_clock.jump(IDLE_SECONDS + 1)
            followed.drop_idle()
            assert channels() == 0
