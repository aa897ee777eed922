"""A compiled run logs what SimPy's does, once and in order with what it prints."""

import logging
from unittest import mock

import pytest
from compiling import always_checked, in_process, outcome, report_of, unchecked

import desim
from desim.compiler.jit import jit

SET_UP = """
import sys
logging.root.handlers.clear()
logger = logging.getLogger("desk")
handler = logging.StreamHandler(sys.stdout)
handler.setFormatter(logging.Formatter("%(name)s %(levelname)s: %(message)s"))
logger.handlers, logger.filters = [handler], []
logger.setLevel(logging.INFO)
class Job:
    reads = 0
    def __str__(self):
        Job.reads += 1
        return "a job"
"""
CALLS = (
    "logger.debug('hidden %s', Job()); logger.info('at %.1f, %s', env.now, Job()); print('between')",
    "waiting = [1]; logger.warning('%s', waiting); waiting.append(2); logger.error(waiting)",
    "logger.critical('100%'); logger.log(25, '%(a)d', {'a': 1}); logger.fatal(Job())",
    "logging.getLogger('desk.front').info(f'{env.now}'); logger.getChild('back').debug('hidden')",
    "logger.exception('plain', exc_info=False); logger.info(msg='named', stacklevel=2)",
    "log.extend([logger.name, logger.level, logger.getEffectiveLevel(), logger.isEnabledFor(10)])",
    "print('late', env.now, file=sys.stderr); log.append(Job.reads)",
)


@pytest.fixture(autouse=True)
def _own_root():
    with mock.patch.object(logging.root, "handlers", []):
        yield


@pytest.mark.parametrize("mode", [unchecked, always_checked])
@pytest.mark.parametrize(
    ("more", "lines"),
    [
        ("", CALLS),
        ("logger.addHandler(logging.StreamHandler(sys.stdout)); handler.setLevel(30)", CALLS),
        ("logger.handlers = []", CALLS),
        ("logger.handlers = []", ("logger.error('a'); logging.info('b'); logging.error('c')", *CALLS)),
        ("handler.setFormatter(logging.Formatter('{now} {message}', style='{'))",
         ("for k in range(5000): logger.info('%d', k, extra={'now': k / 2}); print(k)",)),
    ],
)  # fmt: skip
def test_the_output_is_simpys(mode, more, lines, capsys):
    jit(), capsys.readouterr()  # building the runtime is announced on standard error
    model = in_process(*lines, before=SET_UP + more)
    expected = outcome(model), capsys.readouterr().err, len(logging.root.handlers)
    with mode():
        found = outcome(desim.compiled(model, strict=True))
    assert (found, capsys.readouterr().err, len(logging.root.handlers)) == expected
    assert expected[0][1] != "once\n" or expected[1]


def test_a_file_gets_each_record_once_after_a_rollback(tmp_path):
    before = SET_UP + "logger.handlers = [logging.FileHandler(PATH)]"
    model = in_process("logger.info('first')", "id(env)", "logger.info('second')", before=before)
    assert report_of(model, PATH=tmp_path / "run.log").fallback
    logging.getLogger("desk").handlers.pop().close()
    assert (tmp_path / "run.log").read_text() == "first\nsecond\n"


@pytest.mark.parametrize(
    ("more", "line", "reason"),
    [
        ("handler.setFormatter(logging.Formatter('%(lineno)d'))", "logger.info('')", "shows lineno"),
        ("logger.addFilter(lambda record: env.now)", "logger.info('')", "filter of your own"),
        ("class Own(logging.Formatter): pass\nhandler.setFormatter(Own())", "logger.info('')", "Own"),
        ("class Own(logging.NullHandler): pass\nlogger.addHandler(Own())", "logger.info('')", "Own"),
        ("class Own(logging.Logger):\n    def debug(self, _): pass", "OWN.debug('')", "Own"),
        ("", "logger.exception('')", "traceback"),
        ("", "logger.info('%d %d', 1)", "cannot be formatted"),
    ],
)  # fmt: skip
def test_what_could_differ_falls_back(more, line, reason):
    before = SET_UP + more + "\nOWN = Own('own')" * line.startswith("OWN")
    assert reason in report_of(in_process(line, before=before)).fallback.reason
