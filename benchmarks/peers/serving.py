"""A peer's side of `harness.start_peer`."""

import contextlib
import json
import sys


def serve(peer: object) -> None:
    """Answers each line of JSON, [method, arguments], with another."""
    for line in sys.stdin:
        method, arguments = json.loads(line)
        with contextlib.redirect_stdout(sys.stderr):
            answer = getattr(peer, method)(**arguments)
        print(json.dumps(answer), flush=True)
