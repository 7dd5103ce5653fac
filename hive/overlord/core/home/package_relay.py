"""At a job's home: tells drones which blobs hold the client's packages, or asks the client."""

from hive.overlord.core.context import OverlordContext, Route
from hive.overlord.core.home.presence import ClientTracker
from hive.overlord.core.replication.job_state import JobState
from hive.wire.messages import CLIENT_GONE, AskPackages, PackagesStored, StoredPackage


def answer_about_packages(
    context: OverlordContext,
    state: JobState,
    client: ClientTracker,
    drone: Route,
    question: AskPackages,
) -> None:
    """It remembers nothing, since the drone repeats the names that get no answer."""
    answers, unsent = [], []
    for name in question.names:
        if stored := _stored(state, name):
            answers.append(stored)
        elif client.is_expected:
            unsent.append(name)
        else:
            answers.append(StoredPackage(name, problem=CLIENT_GONE))
    if answers:
        context.tell(drone, PackagesStored(question.job, tuple(answers)))
    if unsent and client.route:
        context.tell(client.route, AskPackages(question.job, tuple(unsent)))


def _stored(state: JobState, name: str) -> StoredPackage | None:
    pieces = state.packages.get(name, {})
    if any(len(pieces) < piece.count for piece in pieces.values()) or not pieces:
        return None
    ordered = [pieces[number] for number in sorted(pieces)]
    blobs = tuple(piece.blob for piece in ordered if piece.blob)
    return StoredPackage(name, blobs, sum(piece.size for piece in ordered), ordered[0].problem)
