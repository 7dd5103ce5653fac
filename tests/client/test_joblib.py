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
        del lazy, parallel
        while threading.active_count() > 1:
            gc.collect()
            time.sleep(0.02)
        """,
    )
