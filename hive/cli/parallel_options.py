"""What to tell someone who gives Hive an option of GNU parallel or xargs."""

_ADVICE = {
    "-j --jobs -P --max-procs": (
        "Each drone runs as many tasks as it has slots. For N at a time on this machine, "
        "use --local --slots N. For tasks that need several CPUs each, use --cpus N."
    ),
    "-k --keep-order --group": "Leave it out: output always comes whole and in input order.",
    "--bar --eta --progress": "Leave it out: a terminal always shows a progress bar.",
    "-a --arg-file": "Use --lines FILE.",
    "-C --colsep": "Use --csv FILE, and {COLUMN} in the command.",
    "-0 --null": "Give one item on each line to --lines, or name files with --files 'GLOB'.",
    "-I": "Leave it out, and write {} for the item.",
    "--tag --results": "Use --format table, csv or jsonl.",
    "--joblog --resume-failed": "Use --resume, which needs no log.",
    "--memfree": "Use --memory SIZE.",
    "-S --sshlogin --sshloginfile --slf": "Leave it out: every drone of the hive takes part.",
    "--transfer --transferfile --basefile --return --cleanup --trc": (
        "Leave it out: the files that the command names travel, and those it writes come back."
    ),
    "--dry-run --dryrun": "To see the items that a command would get, give `echo {}` in its place.",
    "--pipe --pipepart": "To work on the parts of a file, `split` it and use --files 'GLOB'.",
}


def advice_for(word: str) -> str:
    """For an option that Hive does not have, as in `-j4` or `--jobs=4`. Empty if there is none."""
    name = word.partition("=")[0] if word.startswith("--") else word[:2]
    found = (text for names, text in _ADVICE.items() if name in names.split())
    return next((f"Hive has no {name}. {text}" for text in found), "")
