from tests.standing import run_program


def test_a_grid_search_gives_the_scores_of_a_local_run(shared, tmp_path):
    run_program(
        tmp_path,
        """
        import joblib
        from sklearn.datasets import load_iris
        from sklearn.model_selection import GridSearchCV
        from sklearn.svm import SVC

        import hive.joblib

        def scores():
            search = GridSearchCV(SVC(), {"C": [0.01, 1, 10], "gamma": [0.1, 5]}, cv=3)
            return list(search.fit(*load_iris(return_X_y=True)).cv_results_["mean_test_score"])

        with hive.Executor(cpus=2) as pool, joblib.parallel_config("hive", executor=pool):
            remote = scores()
            assert sum(job.count for job in pool._session.jobs()) > 0
        assert remote == scores() and len(set(remote)) > 2
        """,
    )


def test_errors_generators_and_large_arrays_and_then_nothing_is_left(shared, tmp_path):
    run_program(
        tmp_path,
        """
        import gc, os, threading, time
        import numpy as np
        from joblib import Parallel, delayed, effective_n_jobs, parallel_config

        import hive.joblib

        def on_drone():
            return os.environ["WHERE"]

        with parallel_config(backend="hive", env={"WHERE": "there"}):
            assert effective_n_jobs(-1) == 2
            assert Parallel()(delayed(on_drone)() for _ in range(3)) == ["there"] * 3
            lazy = Parallel(return_as="generator")(delayed(abs)(-n) for n in range(500))
            assert list(lazy) == list(range(500))
            try:
                Parallel(batch_size=1)([delayed(time.sleep)(300), delayed(divmod)(1, 0)])
                raise AssertionError
            except ZeroDivisionError:
                pass
            array = np.zeros(200_000)
            with Parallel() as parallel:
                for fill in (1, 2):
                    array[:] = fill
                    assert parallel(delayed(np.take)(array, n) for n in range(5)) == [fill] * 5
            fresh = (np.full(200_000, n) for n in range(8))
            assert Parallel()(delayed(np.max)(a) for a in fresh) == list(range(8))
            output = np.memmap("output", float, "w+", shape=(4,))
            assert Parallel()([delayed(np.sum)(output[::2])]) == [0]
            try:
                Parallel()([delayed(np.put)(output, 0, 1.0)])
                raise AssertionError
            except ValueError as error:
                assert "read-only" in str(error)
        del lazy, parallel
        while threading.active_count() > 1:
            gc.collect()
            time.sleep(0.02)
        """,
    )


def test_it_takes_the_settings_that_loky_takes_and_refuses_others(shared, tmp_path):
    run_program(
        tmp_path,
        """
        import os, time
        from joblib import Parallel, delayed, parallel_config

        import hive.joblib

        def start(value):
            os.environ["GIVEN"] = value

        def seen(name, **keywords):
            return set(Parallel(2, **keywords)(delayed(os.getenv)(name) for _ in range(3)))

        def span():
            began = time.monotonic()
            time.sleep(0.1)
            return began, time.monotonic()

        loky = {"idle_worker_timeout": 5, "inner_max_num_threads": 7}
        with parallel_config("hive", initializer=start, initargs=("config",), **loky):
            assert seen("GIVEN") == {"config"}
            assert seen("GIVEN", initializer=start, initargs=("call",), mmap_mode="r") == {"call"}
            assert seen("OMP_NUM_THREADS") == {"7"}
            try:
                seen("GIVEN", retries=1)
                raise AssertionError
            except TypeError as error:
                assert "retries" in str(error)
        with parallel_config("hive", local=True, slots=3):
            spans = Parallel(2, batch_size=1)(delayed(span)() for _ in range(12))
        assert max(sum(a <= at < b for a, b in spans) for at, _ in spans) <= 2
        """,
    )
