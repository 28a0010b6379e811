import io

import pandas as pd
import pytest

import switchrr as srr


def test_several_values_give_every_combination(run):
    words = "sample-size --rr 0.75 0.5 --baseline 20% --power 80% 0.9 --format csv"
    status, out, _ = run(*words.split())
    expected = srr.sample_size([[0.75], [0.5]], 0.2, "rr", [0.8, 0.9])
    assert status == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), expected, check_dtype=False)


def test_the_sizes_of_the_arms_go_in_pairs(run):
    words = "power --rd 0 --margin 5% --baseline 0.1 0.2 --n1 600 800 --n0 300 400 --format csv"
    table = pd.read_csv(io.StringIO(run(*words.split())[1]))
    expected = srr.power(0, [[0.1], [0.2]], "rd", [600, 800], [300, 400], margin=0.05)
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)


def test_a_plan_is_printed_drawn_and_saved(run, tmp_path):
    words = "sample-size --theta -0.25 --baseline 20% --loss 10% --plot power.png --table plan.md"
    status, out, _ = run(*words.split())
    assert status == 0
    assert "2.5% one-sided" in out
    assert "1004" in out
    assert "1004" in (tmp_path / "plan.md").read_text(encoding="utf-8")
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sample-size --rr 1 --baseline 0.2", "give a --margin"),
        ("sample-size --rr 0.5 --baseline 20", "Write 5% as 0.05"),
        ("sample-size --rr 0.5 0.6 --baseline 0.2 --plot p.png", "one plan"),
        ("sample-size --rr 0.5 --baseline 0.2 --icc 0.1", "--cluster-size"),
        ("power --rr 0.5 --baseline 0.2 --n1 1 2 3 --n0 1 2", "one --n0 for each --n1"),
        ("power --rr 0.5 --baseline 0.2", "--n1"),
    ],
)
def test_a_bad_plan_is_refused_in_one_line(run, words, message):
    status, out, err = run(*words.split())
    assert status
    assert not out
    assert message in err
    assert err.count("\n") == 1
