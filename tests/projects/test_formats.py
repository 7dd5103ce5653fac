"""`--format`, from the command line to what is printed."""

import json
import signal

from tests.cluster import wait_for

TRAIN = """
    import json, sys
    print("starting", file=sys.stderr)
    print(json.dumps({"steps": 10 // int(sys.argv[1])}))
"""


def test_text_is_each_items_bytes_in_input_order(shared, tmp_path):
    shared.script(
        "late.py",
        """
        import os, sys, time
        n, mark = int(sys.argv[1]), sys.argv[2]
        sys.stdout.buffer.write(bytes([n, 255]) * 200_000)
        if n == 3:
            open(mark, "w").close()
        while n == 0 and not os.path.exists(mark):
            time.sleep(0.01)
        sys.exit(n == 2)
        """,
    )
    done = shared.run("map", "--range", 4, "python", "late.py", "{}", tmp_path / "mark", text=False)
    assert done.stdout == b"".join(bytes([n, 255]) * 200_000 for n in range(4))
    assert (done.returncode, b"item 3 (2) failed" in done.stderr) == (1, True)


def test_a_submitted_sweep_keeps_its_format_until_result_names_another(shared):
    shared.script("train.py", TRAIN)
    job = shared.run(
        "submit", "--grid", "n=5,0", "--format", "table", "python", "train.py", "{n}"
    ).stdout.strip()
    assert shared.run("result", job).stdout.splitlines()[:2] == ["n  steps  error", "5  2"]
    done = shared.run("result", "--format", "csv", job)
    assert done.stdout.startswith("n,steps,error\n5,2,\n0,,ZeroDivisionError")
    assert (done.returncode, done.stderr.count("starting")) == (1, 2)


def test_a_run_has_one_row_and_the_tasks_exit_code(shared):
    shared.script("train.py", TRAIN)
    assert shared.run("run", "--format", "csv", "train.py", 2).stdout == "steps\n5\n"
    done = shared.run("run", "--format", "jsonl", "--shell", "echo a; exit 7")
    line = json.loads(done.stdout)
    assert (done.returncode, line["input"], line["ok"], line["stdout"]) == (7, None, False, "a\n")


def test_ctrl_c_prints_the_rows_so_far(shared):
    script = 'echo "done {}" >&2; [ {} = 0 ] || sleep 300'
    command = shared.start("map", "--range", 2, "--format", "csv", "--shell", script)
    wait_for(lambda: "done" in command.stderr)
    command.signal(signal.SIGINT)
    assert (command.wait(), command.stdout) == (130, "input\n0\n")


def test_a_script_whose_text_was_cut_fails(shared):
    shared.script("much.py", "print('x' * 65 * 1024**2)")
    done = shared.run("map", "--range", 1, "--format", "text", "much.py")
    assert (done.returncode, "output is incomplete" in done.stderr) == (1, True)
