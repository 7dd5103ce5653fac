"""An Executor runs the code that the program imported, whatever happens to the files."""

from tests.standing import run_program


def test_an_edit_counts_only_once_the_module_is_reloaded(shared, tmp_path):
    run_program(
        tmp_path,
        """
        import importlib, os, pathlib, sys, hive

        def write(name, constant, factor=1):
            source = f"N = {constant}\\ndef get():\\n    return N * {factor}\\n"
            pathlib.Path(f"{name}.py").write_text(source)
            importlib.invalidate_caches()

        def load(name):
            write(name, 1)
            return importlib.import_module(name)

        sys.dont_write_bytecode = False
        early = load("early")
        write("early", 2)  # before Hive has seen it, so only __pycache__ has the original
        edited, deleted, patched = load("edited"), load("deleted"), load("patched")
        with hive.Executor(1) as pool:
            def results(*modules):
                return [pool.submit(module.get).result() for module in modules]

            write("edited", 2)
            assert results(early, edited) == [1, 1]
            jobs = pool._session.jobs()
            pathlib.Path("edited.py").write_text("half typed (")
            os.remove("deleted.py")
            assert results(edited, deleted) == [1, 1]
            assert pool._session.jobs() == jobs
            write("edited", 30)
            assert results(edited) == [1]
            assert results(importlib.reload(edited)) == [30]

            write("patched", 1, factor=5)
            new = {}
            exec(pathlib.Path("patched.py").read_text(), new)
            patched.get.__code__ = new["get"].__code__  # as IPython's autoreload does
            assert results(patched) == [5]

            sys.dont_write_bytecode = True
            lost = load("lost")
            write("lost", 1, factor=7)
            try:
                results(lost)
                raise AssertionError
            except hive.InputError as error:
                assert "lost.py has changed since" in str(error)
            assert results(importlib.reload(lost)) == [7]
        """,
    )
