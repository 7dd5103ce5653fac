"""Tables that are not plain CSV, and the advice that Hive gives about them."""

import re

import pytest

from hive.errors import InputError
from hive.inputs import TableOptions, read_csv


def read(name, **options):
    """The names and then each row's cells, and what was said."""
    items = read_csv(name, None, TableOptions(**options))
    rows = list(items)
    return [list(rows[0]), *(list(row.values()) for row in rows)], " ".join(items.notices)


def table(text):
    return [line.split("~") for line in text.split("/ ")]


def as_options(advice):
    flag, _, value = advice.removeprefix("--").partition(" ")
    return {flag.replace("-", "_"): int(value) if value.isdigit() else value or True}


FORMS = [
    ('n\tsong\n7\t"Help!" (mono)\n8\t"Yes"\n', 'n~song/ 7~"Help!" (mono)/ 8~"Yes"'),
    ('n|song\n7|"Help\n8|a "b" c\n', 'n~song/ 7~"Help/ 8~a "b" c'),
    ('n\tsong\n7\t"two\nlines"\n', "n~song/ 7~two\nlines"),
    (
        '"mpg" "cyl"\n"Fiat 128" 32.4 4\n"Valiant" 18.1 6\n',
        "~mpg~cyl/ Fiat 128~32.4~4/ Valiant~18.1~6",
    ),
    ('"x","y"\n"1","a","b"\n"2","c","d"\n', "~x~y/ 1~a~b/ 2~c~d"),
    ('"x"\n"1"\t0.5\n"2"\t0.7\n', "~x/ 1~0.5/ 2~0.7"),
    ("mean\tp\nTP53\t5.5\t0.01\nEGFR\t7\t0.2\n", "~mean~p/ TP53~5.5~0.01/ EGFR~7~0.2"),
    ("beta n\n0.44 16\n0.45 128\n", "beta~n/ 0.44~16/ 0.45~128"),
    ("  host    role\n  ant     db\n  beetle  web\n", "host~role/ ant~db/ beetle~web"),
    ("# run 7\n# t x y\n0.0e+00 1 2\n1.0e-01 3 4\n", "t~x~y/ 0.0e+00~1~2/ 1.0e-01~3~4"),
    ("dose\n1\n2,5\n10,25\n", "dose/ 1/ 2,5/ 10,25"),
    ("people\n1,200,000\n35,000\n", "people/ 1,200,000/ 35,000"),
    ("hit\ngi|129295|ref\ngi|4501|ref\n", "hit/ gi|129295|ref/ gi|4501|ref"),
    ("date of birth\n3 May 1990\n9 June 1985\n", "date of birth/ 3 May 1990/ 9 June 1985"),
    ("file size\n1.5 MB\n2.5 GB\n", "file size/ 1.5 MB/ 2.5 GB"),
    ("land,2021,2020\nFR,6710,6700\nDE,8320,8310\n", "land~2021~2020/ FR~6710~6700/ DE~8320~8310"),
    ("gene,0.1,0.5\nA,2.5,3.5\nB,1.5,0.5\n", "gene~0.1~0.5/ A~2.5~3.5/ B~1.5~0.5"),
]


@pytest.mark.parametrize(("content", "expected"), FORMS)
def test_a_table_is_read_without_options(saved, content, expected):
    assert read(saved(content))[0] == table(expected)


@pytest.mark.parametrize(("content", "expected"), FORMS)
def test_a_pipe_is_read_as_a_file_is_or_refused_with_a_way_out(pipe, content, expected):
    name, writer = pipe
    writer.write(content.encode())
    writer.close()
    if content.startswith("dose"):  # its first row has no comma
        with pytest.raises(InputError, match="--delimiter none"):
            read(name)
    else:
        assert read(name)[0] == table(expected)


@pytest.mark.parametrize(
    ("content", "advice", "expected"),
    [
        ("5,7\n6,8\n", "--no-header", "1~2/ 5~7/ 6~8"),
        ("relu,1e-3,64\ntanh,1e-4,32\n", "--no-header", "1~2~3/ relu~1e-3~64/ tanh~1e-4~32"),
        ("cat;4\ndog;4\ncat;3\n", "--no-header", "1~2/ cat~4/ dog~4/ cat~3"),
        ("0.5 1.5\n2.5 3.5\n", "--no-header", "1~2/ 0.5~1.5/ 2.5~3.5"),
        ("a,a\nb,c\n", "--no-header", "1~2/ a~a/ b~c"),
        ("5,7\n6,8\n", "--header-line 1", "5~7/ 6~8"),
        ("who\nLee, Ann\nNg, Bo\n", "--delimiter none", "who/ Lee, Ann/ Ng, Bo"),
        ("who\nAnn\nBo\nNg, Cy\n", "--delimiter none", "who/ Ann/ Bo/ Ng, Cy"),
        ('a\tb\n1\t"x\n2\t3"\n', "--quoting none", 'a~b/ 1~"x/ 2~3"'),
        ('a\tb\n1\t"x\n2\t3"\n', "--quoting csv", "a~b/ 1~x\n2\t3"),
        ('a\tb\n1\t"x\n2\ty\n', "--quoting none", 'a~b/ 1~"x/ 2~y'),
        ('a\tb\n1\t"x"\n2\t"y" z\n', "--quoting none", 'a~b/ 1~"x"/ 2~"y" z'),
        ('a,b\n1,"y" z\n', "--quoting none", 'a~b/ 1~"y" z'),
    ],
)
def test_the_advice_in_a_refusal_works(saved, content, advice, expected):
    with pytest.raises(InputError, match=re.escape(advice)):
        read(saved(content))
    assert read(saved(content), **as_options(advice))[0] == table(expected)


@pytest.mark.parametrize(
    ("content", "advice", "expected"),
    [
        ("ERR10\nERR11\n", "--no-header", "1/ ERR10/ ERR11"),
        ("http://a.org/x\nhttps://b.de\n", "--no-header", "1/ http://a.org/x/ https://b.de"),
        ("ann\tann@a.org\nbo\tbo@b.de\n", "--no-header", "1~2/ ann~ann@a.org/ bo~bo@b.de"),
        ("ann,yes\nbo,no\ncy,yes\n", "--no-header", "1~2/ ann~yes/ bo~no/ cy~yes"),
        ("host role\nant db\n", "--delimiter whitespace", "host~role/ ant~db"),
        ("lat lon\n1.5 2.5\n", "--delimiter none", "lat lon/ 1.5 2.5"),
        ("Doses\n1,5\n3,4\n", "--header-line 2", "1~5/ 3~4"),
        ('a,b\n1,"x\n2,3"\n', "--quoting none", 'a~b/ 1~"x/ 2~3"'),
    ],
)
def test_the_advice_in_a_notice_works_and_ends_the_notice(saved, content, advice, expected):
    assert advice in read(saved(content))[1]
    assert read(saved(content), **as_options(advice)) == (table(expected), "")


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        ("a,b\nx,1\n#y,2\n# z,3\n", "line 3: starts with #"),
        ("t,mass\ns,kg\n1,2\n3,4\n", "line 1: the next row looks like units"),
    ],
)
def test_a_row_that_may_not_be_meant_as_an_item_gets_one_notice(saved, content, notice):
    items = read_csv(saved(content))
    [said] = items.notices
    assert (notice in said, items.count) == (True, 3)


@pytest.mark.parametrize(
    "content",
    [
        "x1,x2\n1,2\n",
        "fq1,fq2\na.fq,b.fq\n",
        "colour\n#ff0000\n",
        'n,to\n1,"2 High St\nYork, UK"\n',
    ],
)
def test_an_ordinary_table_gets_no_notice(saved, content):
    assert read(saved(content))[1] == ""


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,1\ny,2\n", {}, "a~b/ x~1/ y~2"),
        ("x,1,\ny,2,z\n", {}, "a~b~3/ x~1~/ y~2~z"),
        ("# made today\nx y\nz w\n", {}, "a~b/ x~y/ z~w"),
        ("a,b\nx,1\n", {}, "a~b/ x~1"),
        ("a,b\nx,1\n", {"no_header": True}, "a~b/ a~b/ x~1"),
        ("Name,Size (mm)\nx,1\n", {"header_line": 1}, "a~b/ x~1"),
    ],
)
def test_columns_are_named_from_the_left(saved, content, options, expected):
    assert read(saved(content), columns="a, b", **options)[0] == table(expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("c,b,a\nx,y,z\n", {"columns": "a,b"}, "does not pick columns"),
        ("name,size\nx,1\n", {"columns": "a,b"}, "--header-line 1 to replace"),
        ("x,1\n", {"columns": "a,b,c"}, "has 3 names, but this line has 2"),
        ("x,1\n", {"columns": "a,a"}, "'a' 2 times"),
        ("x,1\n", {"columns": "a,"}, "takes names"),
        ("x,1\ny\n", {"no_header": True}, "line 2: the row has 1 cell"),
        ("x,1\n", {"no_header": True, "header_line": 1}, "contradict"),
        ("x,1\n", {"quoting": "all"}, "csv or none"),
        ("x,1\n", {"sheet": "a"}, "leave out --sheet"),
        ("a b\nx   1\n", {"delimiter": "space"}, "--delimiter whitespace"),
    ],
)
def test_options_that_do_not_fit_are_refused(saved, content, options, message):
    with pytest.raises(InputError, match=message):
        read(saved(content), **options)


def test_a_table_with_no_rows_still_has_its_names(saved, pipe):
    name, writer = pipe
    writer.write(b"lr,seed\n")
    writer.close()
    assert read_csv(saved("lr,seed\n")).names() == read_csv(name).names() == ("lr", "seed")
