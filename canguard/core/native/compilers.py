"""The processes that run `build`. They start when a kernel is missing, and end when none has been for a while."""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

from canguard.core.errors import CanguardError
from canguard.core.native import progress
from canguard.core.native.calling import Signature
from canguard.core.native.processor import MachineCode
from canguard.core.threads import usable_cores

IDLE_S = 10.0
MAX_COMPILERS = 4
"""Each holds 200 MB, and takes a second to start."""

_lock, _has_ended = threading.Lock(), threading.Event()
_running: set[subprocess.Popen[bytes]] = set()
_idle: dict[subprocess.Popen[bytes], threading.Timer] = {}


def most_compilers() -> int:
    return min(usable_cores(), MAX_COMPILERS)


@functools.cache
def _turns() -> threading.Semaphore:
    return threading.Semaphore(most_compilers())


def compile_kernel(function: Callable[..., Any], signature: Signature) -> MachineCode:
    progress.report()
    with _turns():
        answer = _ask(pickle.dumps((function.__module__, function.__name__, signature)))
    if isinstance(answer, str):
        raise RuntimeError(f"cannot compile {function.__module__}.{function.__name__}:\n{answer}")
    return MachineCode(*answer)


def _ask(request: bytes) -> Any:
    compiler = _take()
    assert compiler.stdin
    assert compiler.stdout
    try:
        pickle.dump(request, compiler.stdin)
        compiler.stdin.flush()
        answer = pickle.load(compiler.stdout)
    except BaseException as error:
        _end(compiler)
        if isinstance(error, EOFError | BrokenPipeError | pickle.UnpicklingError):
            raise CanguardError("the compiler was stopped. A first run needs 300 MB more memory") from None
        raise
    _give_back(compiler)
    return answer


def _take() -> subprocess.Popen[bytes]:
    with _lock:
        if _idle:
            compiler, timer = _idle.popitem()
            timer.cancel()
            return compiler
    if _has_ended.is_set():
        raise CanguardError("the program has ended")  # and a new compiler would outlive it
    command = [sys.executable, "-P", "-m", "canguard.core.native.build"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)), "NUMBA_OPT": "0"}
    # In a session of its own, so that Ctrl-C reaches only this process, which then ends it.
    pipe = subprocess.PIPE
    compiler = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True)
    _running.add(compiler)
    return compiler


def _give_back(compiler: subprocess.Popen[bytes]) -> None:
    timer = threading.Timer(IDLE_S, _end_if_idle, [compiler])
    timer.daemon = True
    with _lock:
        _idle[compiler] = timer
        timer.start()


def _end_if_idle(compiler: subprocess.Popen[bytes]) -> None:
    with _lock:
        timer = _idle.pop(compiler, None)
    if timer:
        timer.cancel()
        _end(compiler)


def _end(compiler: subprocess.Popen[bytes]) -> None:
    _running.discard(compiler)
    with contextlib.suppress(OSError), compiler:  # which closes its pipes and waits
        compiler.kill()


@atexit.register
def _kill_all() -> None:
    _has_ended.set()
    for compiler in list(_running):
        compiler.kill()
        compiler.wait()


def _forget_all() -> None:
    _running.clear()
    _idle.clear()
    _turns.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_all)  # they answer to the parent
