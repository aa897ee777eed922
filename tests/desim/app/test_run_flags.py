def test_a_time_limit_and_a_model_version(command):
    words = ("simulate", "own-model", "--replications", 2, "--journal", "run.db")
    command(*words, "--model-version", "a", "--timeout", 60)
    assert "version ('a' then, 'b' now)" in command(*words, "--model-version", "b", expect=2).err
    assert "timeout=1e-06" in command("simulate", "own-model", "--timeout", 1e-6, expect=1).err
