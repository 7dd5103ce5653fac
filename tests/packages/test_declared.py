import json

import pytest

from hive.errors import InputError
from hive.packages.declared import read_lock, read_pyproject
from hive.packages.requirements_file import read_requirements

PROJECT = '[project]\nname = "p"\nversion = "1"\ndependencies = ["Our_Lib>=1"]\n'


def requirements(tmp_path, text, encoding="utf-8"):
    (tmp_path / "requirements.txt").write_bytes(text.encode(encoding))
    declared = read_requirements(tmp_path / "requirements.txt")
    return declared.to_install(declared.packages)


def pyproject(tmp_path, text):
    (tmp_path / "pyproject.toml").write_text(text)
    declared = read_pyproject(tmp_path / "pyproject.toml")
    return declared.to_install(declared.packages)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("numpy >= 2  # año", "numpy>=2"),
        ("a[x]==1 ; os_name == 'posix'", 'a[x]==1; os_name == "posix"'),
        ("a; platform_version != 'x/y'", 'a; platform_version != "x/y"'),
        ("a \\\n  ==1", "a==1"),
        ("a @ https://lab.test/a.zip#sha256=0", "a @ https://lab.test/a.zip#sha256=0"),
        ("a@https://lab.test/a.zip", "a @ https://lab.test/a.zip"),
        ("-e git+https://lab.test/a@v1#egg=a", "a @ git+https://lab.test/a@v1#egg=a"),
        (
            "https://lab.test/A_b-1-py3-none-any.whl",
            "a-b @ https://lab.test/A_b-1-py3-none-any.whl",
        ),
        ("a @ https://${LAB_TOKEN}@lab.test/a.zip", "a @ https://secret@lab.test/a.zip"),
    ],
)
def test_a_requirement_is_read_as_pip_reads_it(tmp_path, monkeypatch, line, expected):
    monkeypatch.setenv("LAB_TOKEN", "secret")
    [found] = requirements(tmp_path, f"# first \\\n\n{line}").packages
    assert found.replace("@ ", " @ ").split() == expected.split()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_is_read(tmp_path, encoding):
    assert requirements(tmp_path, "a==1  # año\r\nb\r\n", encoding).packages == ("a==1", "b")


def test_included_files_hashes_and_indexes_are_kept(tmp_path):
    (tmp_path / "more").mkdir()
    (tmp_path / "more/base.txt").write_text("b\n-r ../requirements.txt\n-f wheels\n-c limits.txt")
    (tmp_path / "more/limits.txt").write_text("c<2")
    (tmp_path / "pyproject.toml").write_text(PROJECT)
    text = "-rmore/base.txt\n--index-url=https://lab.test\n-e .\na[x]==1 \\\n  --hash=sha256:ab\n"
    found = requirements(tmp_path, text)
    assert found.packages == ("Our_Lib>=1", "a[x]==1", "b")
    assert found.constraints == ("c<2", "a==1 --hash=sha256:ab")
    settings = json.loads(found.settings)
    assert settings["index-url"] == "https://lab.test"
    assert settings["find-links"] == [(tmp_path / "more/wheels").as_uri()]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("../lib", "--packages mine"),
        ("-e libs/ours", "--packages mine"),
        ("ours-1-py3-none-any.whl", "--packages mine"),
        ("git+https://lab.test/a", "NAME @"),
        ("--use-feature=x", "cannot pass"),
        ("-r https://lab.test/r.txt", "cannot pass"),
        ("--pre torch", "cannot pass"),
        ("-i https://lab.test --trusted-host lab.test", "cannot pass `--trusted-host lab.test`"),
        ("numpy=1.26", "not a requirement"),
    ],
)
def test_a_line_that_drones_cannot_follow_is_refused(tmp_path, line, cause):
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        requirements(tmp_path, f"fine\n{line}\n")


@pytest.mark.parametrize(
    "options",
    [
        ["--no-index", "--find-links wheels"],
        ["--pre", "--extra-index-url=https://lab.test"],
        ["--only-binary :all:", "-i https://lab.test", "-f 'old -wheels'"],
    ],
)
def test_options_may_share_a_line(tmp_path, options):
    assert requirements(tmp_path, " ".join(options)) == requirements(tmp_path, "\n".join(options))


def test_only_the_sources_of_what_is_installed_are_kept(tmp_path):
    sources = '[tool.uv.sources]\nour-lib = {git = "https://lab.test/l"}\ndev = {path = "../dev"}\n'
    settings = json.loads(pyproject(tmp_path, PROJECT + sources).settings)
    assert settings == {"sources": {"our-lib": [{"git": "https://lab.test/l"}]}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PROJECT + '[tool.uv.sources]\n"our.lib" = {path = "../l"}', "--packages mine"),
        (PROJECT + "[tool.uv.sources]\nour_lib = [{workspace = true}]", "--packages mine"),
        (PROJECT + '[tool.uv.sources]\nour-lib = {index = "lab"}', "Add a .*index"),
        (PROJECT + '[tool.uv.sources]\nour-lib = {index = ["lab"]}', "Add a .*index"),
        (PROJECT + '[tool.uv.sources]\nour-lib = "../l"', "must be a table"),
        (PROJECT + '[tool.uv.index]\nurl = "x"', "two pairs of brackets"),
        (PROJECT + '[[tool.uv.index]]\nname = "lab"', "needs a URL"),
        (PROJECT + '[[tool.poetry.source]]\nname = "lab"', "indexes for poetry"),
        ('[tool.poetry.dependencies]\nnumpy = "^2"', "does not list"),
        ('[project]\ndynamic = ["dependencies"]', "does not list"),
        ('[project]\ndependencies = "numpy"', "list of strings"),
        ('[project]\ndependencies = ["a b"]', "Expected"),
        ("[project]\ndynamic = 1", "list of strings"),
        ("[project", "not valid TOML"),
    ],
)
def test_a_project_that_drones_cannot_follow_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        pyproject(tmp_path, text)


def test_a_lock_that_uv_cannot_read_is_refused(tmp_path):
    (tmp_path / "uv.lock").write_text("version = 1\npackage = 3\n")
    with pytest.raises(InputError, match=r"needs its pyproject\.toml"):
        read_lock(tmp_path / "uv.lock")
    (tmp_path / "pyproject.toml").write_text(PROJECT)
    with pytest.raises(InputError, match="uv said"):
        read_lock(tmp_path / "uv.lock")
