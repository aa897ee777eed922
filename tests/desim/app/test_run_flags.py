def test_a_time_limit_and_a_model_version(command):
    words = ("simulate", "own-model", "--replications", 2, "--journal", "run.db")
    command(*words, "--model-version", "a", "--timeout", 60)
    assert "version ('a' then, 'b' now)" in command(*words, "--model-version", "b", expect=2).err
    assert "timeout=1e-06" in command("simulate", "own-model", "--timeout", 1e-6, expect=1).err


def test_decide_goes_on_from_a_journal_and_ends_the_small_budget(command, tmp_path):
    (tmp_path / "desk.py").write_text(
        'def desk(streams, n):\n    return {"wait": 12 / n + streams["day"].normal(0, 3)}\n'
    )
    (tmp_path / "desk.toml").write_text(
        """seed = 1
        model = "desk.py:desk"
        variables.n = { type = "integer", low = 1, high = 6 }
        optimize = { minimize = "n", subject_to = ["wait <= 2.8"], budget = 20 }"""
    )
    words = ("optimize", "desk.toml", "--journal", "run.db")
    first = command(*words)
    assert "budget" in first.out.splitlines()[0]
    assert "wait <= 2.8: unclear" in first.out
    decided = command(*words, "--decide", 4000, "--report", "a.html")
    assert "wait <= 2.8: met" in decided.out
    assert "--decide 4000" in (tmp_path / "a.html").read_text()


def test_draft_takes_shares_as_percentages(command, tmp_path):
    command("new", "enquiries")
    words = ("draft", "enquiries-synthetic.csv", "a.toml", "--wait-limit", 3)
    assert "lots" in command(*words, "--target", "lots", expect=2).err
    command(*words, "--target", "90%", "--max-occupancy", "85%")
    assert all(each in (tmp_path / "a.toml").read_text() for each in (">= 0.9", "<= 0.85"))
