"""The commands that act on a job that the hive already has."""

from typing import Annotated

from typer import Argument, Exit, Option

from hive.cli.flags import FormatFlag, InPlace, NetworkFlags, OutDir, Quiet

Job = Annotated[str, Argument(metavar="JOB", help="The job's id, or a unique prefix of it.")]


def result(
    network: NetworkFlags,
    job: Job,
    out_dir: OutDir = None,
    in_place: InPlace = False,
    quiet: Quiet = False,
    format_: FormatFlag = None,
) -> None:
    """Wait for a job, then print and exit as `run` or `map` would have."""
    from hive.cli.commands.jobs import open_job

    with open_job(network, job, quiet) as opened:
        raise Exit(opened.result(opened.destination(out_dir, in_place), format_))


def jobs(
    network: NetworkFlags,
    as_json: Annotated[bool, Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """List the jobs, newest last."""
    from hive.cli.commands.jobs import list_jobs

    list_jobs(network, as_json)


def top(
    network: NetworkFlags,
    job: Annotated[
        str | None, Argument(metavar="[JOB]", help="Only this job: its id, or a unique prefix.")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the tasks once, as JSON.")] = False,
) -> None:
    """Show the running tasks, with their input, owner, time, CPU and memory."""
    from hive.cli.commands.top import show_top

    show_top(network, job, as_json)


def logs(
    network: NetworkFlags,
    job: Job,
    follow: Annotated[bool, Option("--follow", "-f", help="Go on until the job ends.")] = False,
) -> None:
    """Print what a job's tasks have printed."""
    from hive.cli.commands.jobs import open_job

    with open_job(network, job) as opened:
        opened.logs(follow)


def cancel(network: NetworkFlags, job: Job) -> None:
    """Stop a job. The results that it has so far are kept."""
    from hive.cli.commands.jobs import open_job

    with open_job(network, job) as opened:
        opened.cancel()


def retry(
    network: NetworkFlags,
    job: Job,
    detach: Annotated[bool, Option("--detach", help="Do not wait for the result.")] = False,
    out_dir: OutDir = None,
    in_place: InPlace = False,
    quiet: Quiet = False,
    format_: FormatFlag = None,
) -> None:
    """Run a job's failed and cancelled items again, then print its result."""
    from hive.cli.commands.jobs import open_job

    with open_job(network, job, quiet) as opened:
        destination = opened.destination(out_dir, in_place)
        opened.retry(destination)
        raise Exit(0 if detach else opened.result(destination, format_))


def forget(network: NetworkFlags, job: Job) -> None:
    """Delete a job and its results, stopping it if it is running."""
    from hive.cli.commands.jobs import open_job

    with open_job(network, job) as opened:
        opened.forget()


COMMANDS = (result, jobs, top, logs, cancel, retry, forget)
