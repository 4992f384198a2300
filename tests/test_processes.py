"""Workers, Ctrl-C and the end of a process."""

import pickle
import signal

import jax
import pytest
from cases import assert_close, run_python, start_python

import jaxspread as js

RING = js.brickwork(js.Poisson(0.6), 4)


@pytest.mark.parametrize("sent", ["circuit", "no parameters", "weights", "state"])
def test_float64_is_not_rounded_on_its_way_to_a_worker(sent):
    given = {"weights": js.evolve(RING, "X1", 1).weights, "state": js.ProductState([0.6, 0.8])}
    start = given.get(sent, "X1")
    data = pickle.dumps((js.brickwork(js.Haar(), 4) if sent == "no parameters" else RING, start))
    with jax.enable_x64(False):
        received = pickle.loads(data)
        with pytest.raises(ValueError, match="made in float64.*in each worker"):
            js.evolve(*received, 2)
    late, direct = (js.evolve(*arguments, 2) for arguments in (received, pickle.loads(data)))
    assert late.dtype == direct.dtype == "float64"
    assert_close(late.weights.size_distribution(), direct.weights.size_distribution(), 0)


FORKED = """
import multiprocessing, warnings
warnings.simplefilter("ignore")
def work(circuit):
    return js.evolve(circuit, "X1", 2)["otoc"]
with multiprocessing.get_context("fork").Pool(1) as before:
    ring = js.brickwork(js.Poisson(0.6), 4)
    print(before.apply(work, [ring]).shape)
with multiprocessing.get_context("fork").Pool(1) as after:
    try:
        after.apply(work, [ring])
    except RuntimeError as error:
        print(error)
"""


def test_a_forked_worker_is_told_to_spawn():
    output = run_python(FORKED)
    assert "(3, 4)" in output and "spawn" in output


ENDLESS = {
    "exact": 'js.evolve(js.brickwork(js.Haar(), 22), "X0", 10**6, observe=[])',
    "xla": 'js.evolve(js.brickwork(js.Haar(), 22), "X0", 10**6, observe=[], kernel="xla")',
    "mps": 'js.evolve(js.brickwork(js.Haar(), 400, "open"), "X200", 4000, method="mps", bond=99)',
    "sampled": 'js.sample_strings(js.all_to_all(js.Haar(), 400), "X0", 20000, 10**4, key=0)',
    "front": "js.front_transport(js.LocalTwirl(js.gates.fsim(1.5, 3.1)), 22)",
}


@pytest.mark.parametrize("call", ENDLESS.values(), ids=ENDLESS)
def test_ctrl_c_stops_a_call_that_would_take_hours(call):
    code = f"""
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(5, os.kill, [os.getpid(), signal.SIGINT]).start()
{call}
"""
    with start_python(code) as process:
        try:
            output = process.communicate(timeout=90)[0]  # Only a guard: benchmarks time it.
        finally:
            process.kill()
    assert process.returncode == -signal.SIGINT and "KeyboardInterrupt" in output


def test_a_check_that_failed_on_several_devices_is_not_printed_at_exit():
    code = """
import logging
logging.disable()
jax.config.update("jax_num_cpu_devices", 2)
try:
    js.sweep(js.Poisson, {"alpha": [0.1, 0.2, 1.0, 0.3]}, "mean_depth", order=2)
except ValueError:
    print("caught")
"""
    output = run_python(code)
    assert "caught" in output and "Exception ignored" not in output
