"""A help desk in plain SimPy, as a model that desim can run."""

import simpy
from simpy.events import ProcessGenerator

import desim


def help_desk(streams: desim.Streams, agents: int = 6, call_rate: float = 2) -> dict[str, float]:
    env = simpy.Environment()
    rec = desim.Recorder(env, warmup=20)
    desk = rec.watch("desk", simpy.Resource(env, agents))
    gap = desim.Exponential(rate=call_rate).sampler(streams["calls"])
    talk = desim.Exponential(mean=2).sampler(streams["talk"])

    def call(duration: float) -> ProcessGenerator:
        with desk.request() as turn:
            yield turn
            yield env.timeout(duration)

    def callers() -> ProcessGenerator:
        while True:
            yield env.timeout(gap())
            env.process(call(talk()))

    env.process(callers())
    env.run(until=1000)
    return rec.outputs()
