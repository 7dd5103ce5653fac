"""Which other overlords hold which jobs, by their own account."""

from collections.abc import Collection

from hive.wire.messages import ReplicaInfo


class ReplicaIndex:
    """The latest ReplicaInfo from each other holder of each job."""

    def __init__(self) -> None:
        self._replicas: dict[str, dict[str, ReplicaInfo]] = {}
        self._unconfirmed: dict[str, set[str]] = {}

    def jobs(self) -> list[str]:
        return list(self._replicas)

    def holders(self, job: str) -> Collection[str]:
        return self._replicas.get(job, {}).keys()

    def home(self, job: str) -> tuple[str, ReplicaInfo] | None:
        """Of those who say they are the job's home, the one with the highest term and name."""
        homes = [(name, info) for name, info in self._replicas.get(job, {}).items() if info.home]
        return max(homes, key=lambda home: (home[1].term, home[0]), default=None)

    def latest_term(self, job: str) -> int:
        return max((info.term for info in self._replicas.get(job, {}).values()), default=0)

    def note(self, holder: str, info: ReplicaInfo) -> None:
        self._replicas.setdefault(info.job, {})[holder] = info
        self._unconfirmed.get(holder, set()).discard(info.job)

    def is_checked(self, job: str, holder: str) -> bool:
        info = self._replicas.get(job, {}).get(holder)
        return info is not None and info.checked

    def remove(self, job: str, holder: str) -> None:
        replicas = self._replicas.get(job, {})
        replicas.pop(holder, None)
        if not replicas:
            self.drop_job(job)

    def start_refresh(self, holder: str) -> None:
        """It is about to list all its replicas again. Until it has, the old list stands."""
        self._unconfirmed[holder] = {
            job for job, replicas in self._replicas.items() if holder in replicas
        }

    def end_refresh(self, holder: str) -> None:
        """Drops the replicas that it did not list again."""
        for job in self._unconfirmed.pop(holder, ()):
            self.remove(job, holder)

    def drop_job(self, job: str) -> None:
        self._replicas.pop(job, None)

    def drop_holder(self, holder: str) -> None:
        self.start_refresh(holder)
        self.end_refresh(holder)
