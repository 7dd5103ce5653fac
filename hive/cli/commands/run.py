"""`hive run`, `map` and `submit`, from the words after the options to the exit code."""

import shutil
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import TYPE_CHECKING

from msgspec.structs import replace

from hive.cli.commands import destinations
from hive.cli.commands.interrupts import leave_job, raise_on_signals
from hive.cli.commands.job_forms import read_form
from hive.cli.commands.read_ahead import ReadAhead
from hive.cli.commands.resume.history import log_of_written
from hive.cli.commands.resume.kept import keeping
from hive.cli.commands.resume.submission import Submission
from hive.cli.flags import EmbeddedFlags, Format, JobFlags, NetworkFlags
from hive.cli.output.follow import OnUpdate, OwnJob, follow
from hive.cli.output.terminal import Terminal
from hive.client.session.files.destination import chosen_destination
from hive.client.session.files.saver import FileSaver
from hive.client.session.job import Delivery, RemoteJob
from hive.client.session.packages import with_packages
from hive.client.session.scratch import scratch_folder
from hive.client.session.session import HiveChoice, Session
from hive.errors import HiveError, InputError
from hive.wire.records import Item, Notice
from tasksupport._values import dump

if TYPE_CHECKING:  # `hive run` does not pay for importing the readers of inputs
    from hive.cli.commands.sources import ItemSource


def start(
    words: list[str],
    shell: bool,
    source: "ItemSource | None",
    flags: JobFlags,
    embedded: EmbeddedFlags,
    network: NetworkFlags,
    detach: bool,
    format_: Format | None,
) -> int:
    """Ships the code, submits the job, and unless detached follows it. Returns the exit code."""
    options = flags.resolve()
    if detach and embedded.local:
        raise InputError("an embedded hive ends with this command, so --local cannot detach a job")
    if embedded.local and network.connect:
        raise InputError("--local and --connect name different hives: give one of them")
    choice: HiveChoice = "remote" if detach else "local" if embedded.local else "any"
    raise_on_signals()
    with Terminal(options["quiet"]) as terminal, scratch_folder() as staging:
        submission = Submission(words, source, options, flags.resume, terminal)
        results = submission.set_aside_results()
        # First, so that a mistake in the script is told before any hive is looked for.
        form = read_form(words, shell, source, options, terminal)
        bundle = form.build(staging.path, results)
        for notice in bundle.notices:
            terminal.error(notice)
        with Session(network.resolve(), choice, terminal.show, embedded.slots) as session:
            for digest in bundle.blobs:
                shutil.move(staging.path / digest, session.values.locate(digest))
            spec = with_packages(form.spec(bundle, session.values), bundle, options, session)
            spec = replace(spec, format=format_.value if format_ else "")
            destination = chosen_destination(options, source.input_files if source else ())
            events: SimpleQueue[Delivery] = SimpleQueue()
            job = submission.open(session, spec, bundle, events.put)
            try:
                if not session.embedded:
                    destinations.remember(job.id, destination)
                if detach:
                    return _detach(job, source, terminal)
                _say_where(session, job, terminal)
                log = log_of_written(job.id, terminal.show)
                saver = FileSaver(job, destination, terminal.show, source is not None, log)
                with keeping(job, terminal.show, flags.resume) as keep:
                    return _feed_and_follow(job, events, source, terminal, saver, keep)
            except BaseException as error:
                return leave_job(job, terminal, error)


def _detach(job: RemoteJob, source: "ItemSource | None", terminal: Terminal) -> int:
    _feed(job, source, terminal, None)
    job.seal()
    job.send_packages()
    job.wait_until_safe()
    try:
        terminal.line(1, job.id)
    except BrokenPipeError:
        terminal.error(f"nothing read the job's id; collect it with `hive result {job.id}`")
    return 0


def _feed_and_follow(
    job: RemoteJob,
    events: SimpleQueue[Delivery],
    source: "ItemSource | None",
    terminal: Terminal,
    saver: FileSaver,
    on_update: OnUpdate,
) -> int:
    errors: list[Exception] = []
    read_ahead = ReadAhead()

    def feed() -> None:
        try:
            _feed(job, source, terminal, read_ahead)
        except Exception as error:
            errors.append(error)  # the items before it still run, and are printed
        with suppress(HiveError):
            job.seal()

    threading.Thread(target=feed, name="hive-feeder", daemon=True).start()
    own = OwnJob(source.count if source else 1, read_ahead.on_ended, on_update)
    code = follow(job, events, terminal, saver, own)
    if errors and code != 130:
        raise errors[0]
    return code


def _feed(
    job: RemoteJob, source: "ItemSource | None", terminal: Terminal, read_ahead: ReadAhead | None
) -> None:
    if source:
        source.feed(job, terminal.info, read_ahead)
    else:
        job.add(Item(*dump((), job.session.values)))


def _say_where(session: Session, job: RemoteJob, terminal: Terminal) -> None:
    if session.embedded is None:
        terminal.info(f"job {job.id} on the hive at {session.core.uplink.address}")
        return
    slots = session.embedded.drone.core.uplink.offer.slots
    why = f" ({session.why_embedded})" if session.why_embedded else ""
    text = f"using an embedded hive with {slots} slot{'s' * (slots > 1)}{why}"
    terminal.show(Notice("warning" if session.missed_a_hive else "info", text))
