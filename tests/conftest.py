import atexit
import os
import shutil
import signal
import tempfile

from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each command would compile our source anew
if "DESIM_CACHE" not in os.environ:  # the processes that pytest starts then share it
    os.environ["DESIM_CACHE"] = tempfile.mkdtemp(prefix="desim-cache-")
    atexit.register(shutil.rmtree, os.environ["DESIM_CACHE"], ignore_errors=True)

# A script's background jobs ignore Ctrl-C, so a test that sends it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
