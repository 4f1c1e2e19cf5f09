import subprocess
import sys

CALLER = """
from qnexp.compiled import clock, kernel
from callee import number
import time
@kernel
def twice():
    return 2 * number()
wall, ours = time.perf_counter(), clock()
print(twice(), clock() - ours < (time.perf_counter() - wall) / 2)
"""


def test_a_cached_kernel_follows_its_callee_and_compiling_is_not_timed(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    for number in (1, 20):
        callee = f"from qnexp.compiled import kernel\n@kernel\ndef number(): return {number}"
        (tmp_path / "callee.py").write_text(callee)
        said = subprocess.check_output([sys.executable, "caller.py"], cwd=tmp_path, text=True)
        assert said.split() == [str(2 * number), "True"]
