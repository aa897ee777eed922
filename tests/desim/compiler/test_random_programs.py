"""Random programs, with ties in time, leave the same state in machine code as in SimPy."""

import pytest
from compiling import outcome, script
from random_programs import program, verdict

import desim
from desim.compiler.linking import Linker


@pytest.mark.parametrize("seed", range(12))
def test_a_random_program_agrees(seed):
    assert verdict(seed) == "agree"


@pytest.mark.parametrize("seed", range(12))
def test_the_check_raises_no_false_alarm(seed, monkeypatch):
    monkeypatch.setattr(Linker, "unchecked", lambda _, digests: digests)
    model = script(program(seed))
    assert outcome(desim.compiled(model, strict=True)) == outcome(model)


@pytest.mark.slow
def test_many_random_programs_agree():
    verdicts = [verdict(seed) for seed in range(12, 300)]
    assert "DIFFERENT" not in verdicts
    assert verdicts.count("agree") > 0.97 * len(verdicts)
