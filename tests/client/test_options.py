"""An option means the same on the command line, in the API and in `spawn`."""

import pytest

from hive.cli.declarations.nodes import resources_offered
from hive.cli.flags import JobFlags
from hive.client.options import check_job_options
from hive.errors import InputError
from tasksupport._options import check_options


@pytest.mark.parametrize(
    ("text", "amounts"),
    [
        ("gpu", (("gpu", 1),)),
        (" gpu = 2 ,lic.a:b-c", (("gpu", 2), ("lic.a:b-c", 1))),
        ("big disk=+1_000", (("big disk", 1000),)),
        ("gpu=1,gpu=0", (("gpu", 0),)),
    ],
)
def test_resources_are_written_the_same_way_everywhere(text, amounts):
    assert JobFlags(needs=text.split(",")).resolve() == {"needs": amounts}
    assert check_job_options({"needs": text}) == {"needs": amounts}
    assert check_options({"needs": text}) == {"needs": amounts}
    assert resources_offered([text]) == amounts


@pytest.mark.parametrize("text", ["", "gpu 2", "gpu=", "=1", "gpu=-1", "gpu=1.5", "a=1=2", "a,"])
def test_malformed_resources_are_refused_everywhere(text):
    with pytest.raises(InputError, match="needs"):
        JobFlags(needs=[text]).resolve()
    with pytest.raises(ValueError, match="needs"):
        check_options({"needs": text})
    with pytest.raises(InputError, match="--has"):
        resources_offered([text])
