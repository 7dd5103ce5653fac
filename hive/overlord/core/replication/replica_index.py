"""Which other overlords hold which jobs, by their own word."""

from collections.abc import Collection

from hive.wire.messages import ReplicaInfo


class ReplicaIndex:
    def __init__(self) -> None:
        self._cards: dict[str, dict[str, ReplicaInfo]] = {}
        self._doubted: dict[str, set[str]] = {}

    def jobs(self) -> list[str]:
        return list(self._cards)

    def holders(self, job: str) -> Collection[str]:
        return self._cards.get(job, {}).keys()

    def home(self, job: str) -> tuple[str, ReplicaInfo] | None:
        """Of those who say they are the job's home, the one whose word counts."""
        homes = [(name, card) for name, card in self._cards.get(job, {}).items() if card.home]
        return max(homes, key=lambda home: (home[1].term, home[0]), default=None)

    def latest_term(self, job: str) -> int:
        return max((card.term for card in self._cards.get(job, {}).values()), default=0)

    def note(self, holder: str, card: ReplicaInfo) -> None:
        self._cards.setdefault(card.job, {})[holder] = card
        self._doubted.get(holder, set()).discard(card.job)

    def doubt(self, holder: str) -> None:
        """It is about to tell us all its cards afresh. Until it has, the old ones stand."""
        self._doubted[holder] = {job for job, cards in self._cards.items() if holder in cards}

    def drop_doubted(self, holder: str) -> None:
        for job in self._doubted.pop(holder, ()):
            cards = self._cards.get(job, {})
            cards.pop(holder, None)
            if not cards:
                self.drop_job(job)

    def drop_job(self, job: str) -> None:
        self._cards.pop(job, None)

    def drop_holder(self, holder: str) -> None:
        self.doubt(holder)
        self.drop_doubted(holder)
