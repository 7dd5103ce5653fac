"""What a drone says to a job's home and user while it gets the job's packages ready."""

from collections.abc import Collection

from hive.drone.core.context import DroneContext
from hive.drone.core.intake import FETCH_TRIES
from hive.drone.core.jobs import LocalJob
from hive.drone.core.reporter import NOTICES
from hive.ring.fetching import Fetcher
from hive.runner.protocol import Setup
from hive.wire.messages import AskPackages, PackagesStored, StoredPackage
from hive.wire.world import AfterTransfer


class PackageRequests:
    """Passes on the shell's requests and notices about a Setup to the jobs that run with it."""

    def __init__(self, context: DroneContext) -> None:
        self._context = context
        self._fetcher = Fetcher(context.world, context.uplink, context.blobs, FETCH_TRIES)
        self._notices: dict[Setup, list[str]] = {}

    def ask(self, setup: Setup, names: Collection[str]) -> list[StoredPackage]:
        """Returns the answers that have come, once each, and asks again about the other names."""
        for job in self._jobs(setup)[:1]:
            answers = [job.packages.pop(name) for name in names if name in job.packages]
            if open_names := set(names) - {answer.name for answer in answers}:
                self._context.uplink.send(AskPackages(job.id, tuple(sorted(open_names))))
            return answers
        return [StoredPackage(name, problem="the job has ended") for name in names]

    def on_stored(self, job: LocalJob, stored: PackagesStored) -> None:
        job.packages.update({package.name: package for package in stored.packages})

    def fetch(self, digests: Collection[str], then: AfterTransfer) -> None:
        self._fetcher.fetch(digests, then)

    def tell_progress(self, setup: Setup, text: str) -> None:
        for job in self._jobs(setup):
            self._context.tell_of_delay(job, text)

    def reserve(self, setup: Setup) -> None:
        """Keeps these runners from later jobs, whose clients may answer differently.

        A pool's runners serve one client anyway, and must keep their state across its jobs.
        """
        for runner in self._context.runners.busy.values():
            if runner.job and runner.setup == setup and not setup.pool:
                runner.only_for = runner.only_for or runner.job.id

    def warn(self, setup: Setup, text: str) -> None:
        """Tells of a package that the job has to do without. `text` follows the drone's name."""
        self.reserve(setup)
        for job in self._jobs(setup):
            job.reporter.notice(f"drone {self._context.uplink.name} {text}", "warning")
            job.reporter.flush()

    def inform(self, setup: Setup, text: str) -> None:
        """Tells the user of each job that runs with this setup, now or on a warm runner later."""
        in_use = {runner.setup for runner in self._context.runners.all.values()}
        self._notices = {each: said for each, said in self._notices.items() if each in in_use}
        said = self._notices.setdefault(setup, [])
        if text not in said and len(said) < NOTICES:
            said.append(text)
        for job in self._jobs(setup):
            self.repeat_notices(job, setup)
            job.reporter.flush()

    def repeat_notices(self, job: LocalJob, setup: Setup) -> None:
        for text in self._notices.get(setup, ()):
            job.reporter.notice(f"drone {self._context.uplink.name} {text}")

    def forget_notices(self, setup: Setup) -> None:
        """Call before choosing the packages afresh, since the drone's own may have changed."""
        if sum(runner.setup == setup for runner in self._context.runners.all.values()) <= 1:
            self._notices.pop(setup, None)

    def _jobs(self, setup: Setup) -> list[LocalJob]:
        busy = self._context.runners.busy.values()
        return list(dict.fromkeys(each.job for each in busy if each.job and each.setup == setup))
