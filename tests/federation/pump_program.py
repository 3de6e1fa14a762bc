"""A federate that speaks JSON lines. Its argument names a way to misbehave at time 2."""

import json
import os
import signal
import sys
import time

fault = sys.argv[1] if len(sys.argv) > 1 else ""
state = {"due": 1.0, "total": 0.0}


def say(**line):
    print(json.dumps(line), flush=True)


def misbehave():
    print("the pump is stuck", file=sys.stderr, flush=True)
    if fault.startswith("print "):
        sys.stdout.buffer.write(fault[6:].encode("latin-1") + b"\n")
        sys.stdout.flush()
    elif fault == "exit":
        sys.exit(3)
    elif fault == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    elif fault == "hang":
        time.sleep(100)
    elif fault == "close":
        os.close(1)
        time.sleep(100)
    elif fault == "deaf":
        say(publish="total", value=[0, 2])
        say(next=3)
        time.sleep(100)
    while fault == "chatter":
        say(observe="x", value=1)
    while fault == "endless line":
        print("x" * 10_000, end="", flush=True)


for line in sys.stdin:
    call = json.loads(line)
    if call["call"] == "start":
        step = call["set"].get("step", 1.0)
        say(observe="seed", value=call["seed"])
        if "pid_file" in call["set"]:
            with open(call["set"]["pid_file"], "a") as file:
                print(os.getpid(), file=file)
    elif call["call"] == "advance":
        if call["time"] == 2 and fault:
            misbehave()
        say(publish="total", value=[state["total"], call["time"]])
        state["due"] += step
    elif call["call"] == "receive":
        state["total"] += call["value"][0]
    elif call["call"] == "restore":
        state = call["state"]
    elif call["call"] == "finish":
        say(observe="total", value=state["total"])
    say(next=state["due"], **({"state": state} if call["call"] == "save" else {}))
sys.exit(4 * (fault == "exit at the end"))
